package e2e

import (
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.yaml.in/yaml/v3"

	"jinglesip/internal/config"
	. "jinglesip/internal/testpeer"
)

func shipped(t *testing.T, path string) []byte {
	return Must(os.ReadFile(filepath.Join(Root(), path)))(t)
}

type alertRule struct{ Alert, Expr string }

func alertRules(t *testing.T) []alertRule {
	var file struct{ Groups []struct{ Rules []alertRule } }
	Check(t, yaml.Unmarshal(shipped(t, "deploy/alerts.yml"), &file))
	return file.Groups[0].Rules
}

func TestAlertRules(t *testing.T) {
	t.Parallel()
	Run(t, "promtool", "check", "config", Root()+"/deploy/prometheus.yml")
	Run(t, "promtool", "test", "rules", Root()+"/deploy/alerts_test.yml")
	for _, rule := range alertRules(t) {
		expectText(t, string(shipped(t, "deploy/alerts_test.yml")), "- alertname: "+rule.Alert+"\n", "{alertname: "+rule.Alert+",")
		expectText(t, string(shipped(t, "docs/monitoring.md")), "`"+rule.Alert+"`")
	}
}

func panelQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct {
			Title   string
			GridPos struct{ X, W int }
			Targets []struct{ Expr string }
		}
	}
	Check(t, json.Unmarshal(shipped(t, "grafana/dashboards/jinglesip.json"), &dashboard))
	variables := strings.NewReplacer("$job", "jinglesip.*", "$instance", ".+", "$__rate_interval", "1m")
	for _, panel := range dashboard.Panels {
		expectEqual(t, panel.Title+" fitting the grid", panel.GridPos.W > 0 && panel.GridPos.X+panel.GridPos.W <= 24, true)
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	return queries
}

func TestPrometheusAnswersEveryPanelAndAlert(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		dir, address := t.TempDir(), fmt.Sprint("127.0.0.1:", FreePort(t))
		WriteFile(t, dir, "alerts.yml", string(shipped(t, "deploy/alerts.yml")))
		settings := strings.NewReplacer("15s", "500ms", "127.0.0.1:9471", r.HTTP).Replace(string(shipped(t, "deploy/prometheus.yml")))
		prometheus := Start(t, Command(t, "prometheus", "--config.file", WriteFile(t, dir, "prometheus.yml", settings), "--storage.tsdb.path", dir, "--web.listen-address", address))
		defer prometheus.Stop(syscall.SIGKILL) // its connection has goroutines in the gateway
		prometheus.AwaitPort(address)
		results := func(query string) int {
			var reply struct {
				Error string
				Data  struct{ Result []json.RawMessage }
			}
			_, body := Get("http://" + address + "/api/v1/query?query=" + url.QueryEscape(query))
			if json.Unmarshal([]byte(body), &reply) == nil && reply.Error != "" {
				t.Fatalf("%s: %s", query, reply.Error)
			}
			return len(reply.Data.Result)
		}
		r.fromSIP(webClient(t), plainPhone(t)).bye()
		c := r.fromXMPP(webClient(t), plainPhone(t))
		c.expectMedia(audio, video)
		Until(t, "two scrapes during the call", func() bool {
			return results("count_over_time(jinglesip_calls_active[1m]) > 1 and jinglesip_calls_active == 1") == 1
		})
		queries := panelQueries(t)
		for _, query := range queries {
			expectEqual(t, "data for "+query, results(query) > 0, true)
		}
		for _, rule := range alertRules(t) {
			expectEqual(t, "the series that fire "+rule.Alert, results(rule.Expr), 0)
			queries = append(queries, rule.Expr)
		}
		for _, selector := range regexp.MustCompile(`\b(up|(jinglesip|process)_\w+)(\{[^}]*\})?`).FindAllString(strings.Join(queries, " "), -1) {
			expectEqual(t, "series for "+selector, results(selector) > 0, true)
		}

		_, metrics := r.Get("/metrics")
		lint := Command(t, "promtool", "check", "metrics")
		lint.Stdin = strings.NewReader(strings.Join(regexp.MustCompile(`(?m)^(# \w+ )?jinglesip_.*\n`).FindAllString(metrics, -1), ""))
		if output, err := lint.CombinedOutput(); err != nil {
			t.Errorf("the metrics break Prometheus's conventions:\n%s", output)
		}
		for _, match := range regexp.MustCompile(`# TYPE jinglesip_(\w+)`).FindAllStringSubmatch(metrics, -1) {
			expectEqual(t, match[1]+" being in the docs", strings.Contains(string(shipped(t, "docs/monitoring.md")), "`"+match[1]+"`"), true)
		}
		expectNoText(t, metrics, "10.99.", "alice", r.Call().ID)
		c.hangUp()
	}, conversions)
}

// No container engine is at hand, so this runs what the Compose file would: its settings, and its Prosody.
func TestComposeFile(t *testing.T) {
	scenario(t, func(t *testing.T) {
		var compose struct {
			Services map[string]struct {
				Environment map[string]string
				Volumes     []string
			}
		}
		Check(t, yaml.Unmarshal(shipped(t, "deploy/compose/compose.yaml"), &compose))
		values := map[string]string{"DOMAIN": UserDomain, "ADDRESS": gatewayIP}
		environment := func(service string) (list []string) {
			for name, text := range compose.Services[service].Environment {
				list = append(list, name+"="+os.Expand(text, func(variable string) string {
					variable = strings.TrimSuffix(variable, ":?")
					expectText(t, string(shipped(t, "deploy/compose/env.example")), "\n"+variable+"=")
					if values[variable] == "" {
						return Secret
					}
					return values[variable]
				}))
			}
			return list
		}
		for name, service := range compose.Services {
			environment(name)
			for _, volume := range service.Volumes {
				if source, _, _ := strings.Cut(volume, ":"); strings.HasPrefix(source, ".") && source != "./certs" {
					Must(os.Stat(filepath.Join(Root(), "deploy/compose", source)))(t)
				}
			}
		}
		settings := Must(config.Load(config.DefaultPath, environment("jinglesip")))(t)
		expectEqual(t, "the phone", settings.SIP.Phones[0].User, "door")

		dir := t.TempDir()
		prosody := Command(t, "prosody", "-F", "--config",
			WriteFile(t, dir, "prosody.cfg.lua", fmt.Sprintf("run_as_root = true\ndata_path = %q\n%s", dir, shipped(t, "deploy/compose/prosody.cfg.lua"))))
		prosody.Env = append(os.Environ(), environment("prosody")...)
		Start(t, prosody).AwaitPort(settings.XMPP.Server)
		gateway := Command(t, program(), "serve")
		gateway.Env = slices.Concat(environment("jinglesip"), []string{"JINGLESIP_STORE_URL=", "JINGLESIP_DATA_DIR=" + dir})
		Start(t, gateway).AwaitOutput("the XMPP link is up")
	})
}

// overlaySystem lets a test install into folders that only it sees.
func overlaySystem(t *testing.T) {
	shell(t, `mount -t tmpfs none /run
		for d in etc usr var; do
			mkdir /run/$d /run/$d.work
			mount -t overlay overlay -o lowerdir=/$d,upperdir=/run/$d,workdir=/run/$d.work /$d
		done`)
}

// asService runs the commands as the README has them, and the server as the unit does.
func asService(t *testing.T, unit string) func(args ...string) []string {
	Run(t, "systemd-analyze", "verify", unit)
	Run(t, "systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
	text := string(Must(os.ReadFile(unit))(t))
	setting := func(name string) string {
		return regexp.MustCompile(`(?m)^` + name + `=(.*)`).FindStringSubmatch(text)[1]
	}
	expectEqual(t, "the signal of a restart", setting("RestartKillSignal"), "SIGUSR2")
	expectEqual(t, "the time within which starts are limited", setting("StartLimitIntervalSec"), "0")
	t.Chdir("/")
	return func(args ...string) []string {
		if args[0] == "serve" {
			user := setting("User")
			return append([]string{"setpriv", "--reuid", user, "--regid", user, "--clear-groups", "--no-new-privs"}, strings.Fields(setting("ExecStart"))...)
		}
		return append([]string{"jinglesip"}, args...)
	}
}

func TestInstalledGatewayCarriesACall(t *testing.T) {
	needRoot(t, "run the gateway under the service's own user")
	for name, install := range map[string]func(t *testing.T, clone string) (unit string){
		"deb": func(t *testing.T, clone string) string {
			built := strings.Fields(Run(t, "make", "-s", "--no-print-directory", "-C", clone, "dist"))
			expectText(t, Run(t, "tar", "-tzf", filepath.Join(clone, built[0])), "/jinglesip\n", "/deploy/jinglesip.service\n", "/docs/setup.md\n")
			Run(t, "dpkg", "-i", filepath.Join(clone, built[1]))
			expectText(t, Run(t, "cat", "/usr/share/doc/jinglesip/copyright"), "github.com/pion/srtp", "modernc.org/sqlite", "The Go Authors")
			expectText(t, Run(t, "zcat", "/usr/share/man/man1/jinglesip.1.gz"), ".TH JINGLESIP")
			expectEqual(t, "what bash completes", Run(t, "bash", "-c", `. /usr/share/bash-completion/completions/jinglesip
				COMP_WORDS=(jinglesip -c x calls --format c) COMP_CWORD=5; _jinglesip jinglesip c; echo "${COMPREPLY[@]}"`), "csv\n")
			return "/lib/systemd/system/jinglesip.service"
		},
		"make install": func(t *testing.T, clone string) string {
			Run(t, "make", "-C", clone, "install")
			return "/usr/local/lib/systemd/system/jinglesip.service"
		},
	} {
		t.Run(name, func(t *testing.T) {
			alone(t, func(t *testing.T) {
				clone := filepath.Join(t.TempDir(), "clone")
				if _, err := os.Stat(filepath.Join(Root(), ".git")); err == nil {
					Run(t, "git", "clone", "-q", Root(), clone)
				} else { // the source came as an archive
					Run(t, "cp", "-r", Root(), clone)
				}
				overlaySystem(t)
				unit := install(t, clone)
				Check(t, os.RemoveAll(clone))
				followREADME(t, asService(t, unit))
			})
		})
	}
}
