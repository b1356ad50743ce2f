package testpeer

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"jinglesip/store"
)

// Gateway is the real program.
type Gateway struct {
	*Process
	// HTTP is its address, and Config the path of its file.
	HTTP, Config string
	// Program is the command line before "serve".
	Program []string
	// Idle is the number of goroutines that it had when it was first ready.
	Idle float64

	t T
}

// NewGateway writes a config and starts nothing. Each setting is a line of TOML with its whole key, as in
// `media.timeout = "2s"`, and replaces an earlier one of the same key.
func NewGateway(t T, program string, settings ...string) *Gateway {
	dir := t.TempDir()
	g := &Gateway{t: t, HTTP: loopback(FreePort(t)), Config: filepath.Join(dir, "jinglesip.toml"), Program: []string{program}}
	g.Configure(slices.Concat([]string{
		`data_dir = "data"`, fmt.Sprintf("http.listen = %q", g.HTTP), `log.level = "debug"`,
		fmt.Sprintf("xmpp.domain = %q", Domain), fmt.Sprintf("xmpp.secret = %q", Secret), fmt.Sprintf("xmpp.user_domains = [%q]", UserDomain),
	}, settings)...)
	return g
}

// Configure changes settings in the file.
func (g *Gateway) Configure(settings ...string) {
	data, _ := os.ReadFile(g.Config) // it is missing at first
	lines := strings.Split(string(data), "\n")
	for _, setting := range settings {
		key, _, _ := strings.Cut(setting, "=")
		lines = append(slices.DeleteFunc(lines, func(line string) bool { return strings.HasPrefix(line, key+"=") }), strings.ReplaceAll(setting, "\n", " "))
	}
	WriteFile(g.t, filepath.Dir(g.Config), filepath.Base(g.Config), strings.Join(lines, "\n"))
}

// Launch starts the program without waiting for it.
func (g *Gateway) Launch() {
	g.Process = Start(g.t, Command(g.t, g.Program[0], slices.Concat(g.Program[1:], []string{"serve", "--config", g.Config})...))
}

// Start starts the program, and waits until it is ready.
func (g *Gateway) Start() {
	g.t.Helper()
	g.Launch()
	g.AwaitReady()
}

// AwaitReady waits for /readyz.
func (g *Gateway) AwaitReady() {
	g.t.Helper()
	Until(g.t, "/readyz", func() bool {
		if g.Exited() {
			g.t.Fatalf("the gateway has ended")
		}
		return g.Ready()
	})
	if g.Idle == 0 {
		g.Idle = AtRest(9, g.Goroutines)
	}
}

// AtRest is the usual one of n readings. A scrape counts some of its own goroutines and descriptors: more than usual in
// about one reading of six, and fewer in one of twenty. A baseline that is too low may never be reached again, so the
// lowest third of the readings is passed over.
func AtRest(n int, read func() float64) float64 {
	readings := make([]float64, n)
	for i := range readings {
		readings[i] = read()
	}
	slices.Sort(readings)
	return readings[n/3]
}

// Goroutines leaves out the two that each SIP connection has.
func (g *Gateway) Goroutines() float64 {
	_, metrics := g.Get("/metrics")
	return g.sumIn(metrics, "go_goroutines") - 2*g.sumIn(metrics, "jinglesip_sip_connections")
}

// Ready asks /readyz.
func (g *Gateway) Ready() bool {
	status, _ := g.Get("/readyz")
	return status == http.StatusOK
}

var client = http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 10 * time.Second}

// Get fetches a URL. The status is zero if nothing answers.
func Get(url string) (status int, body string) {
	response, err := client.Get(url)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	data, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(data)
}

// Get fetches a route.
func (g *Gateway) Get(path string) (status int, body string) { return Get("http://" + g.HTTP + path) }

// Metric is the sum of a metric's series that have all the given labels, as in `leg="sip"`.
func (g *Gateway) Metric(name string, labels ...string) float64 {
	g.t.Helper()
	_, metrics := g.Get("/metrics")
	return g.sumIn(metrics, name, labels...)
}

func (g *Gateway) sumIn(metrics, name string, labels ...string) (sum float64) {
	g.t.Helper()
	found := false
	for line := range strings.Lines(metrics) {
		if !strings.HasPrefix(line, name+" ") && !strings.HasPrefix(line, name+"{") ||
			slices.ContainsFunc(labels, func(label string) bool { return !strings.Contains(line, label) }) {
			continue
		}
		value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
		sum, found = sum+value, true
	}
	if !found {
		g.t.Fatalf("there is no metric %s%v", name, labels)
	}
	return sum
}

// AwaitMetric waits for a metric to have a value.
func (g *Gateway) AwaitMetric(want float64, name string, labels ...string) {
	g.t.Helper()
	Until(g.t, fmt.Sprint(name, labels, " to be ", want), func() bool { return g.Metric(name, labels...) == want })
}

// Run runs a command with the gateway's config, and returns all its output and its exit code.
func (g *Gateway) Run(args ...string) (output string, code int) {
	command := Command(g.t, g.Program[len(g.Program)-1], append(args, "--config", g.Config)...)
	data, _ := command.CombinedOutput()
	return string(data), command.ProcessState.ExitCode()
}

func (g *Gateway) decode(path string, into any) {
	g.t.Helper()
	if status, body := g.Get(path); status != http.StatusOK || json.Unmarshal([]byte(body), into) != nil {
		g.t.Fatalf("%s gives %d: %s", path, status, body)
	}
}

// Calls lists the live and the past calls, the newest of each first.
func (g *Gateway) Calls() (records []store.Record) {
	g.t.Helper()
	g.decode("/api/calls?limit=100000", &records)
	return records
}

// Call is the newest call, with its timeline.
func (g *Gateway) Call() (record store.Record) {
	g.t.Helper()
	Until(g.t, "a call", func() bool { return len(g.Calls()) > 0 })
	g.decode("/api/calls/"+g.Calls()[0].ID, &record)
	return record
}

// Ended waits until no call is live, and returns the newest.
func (g *Gateway) Ended() store.Record {
	g.t.Helper()
	g.AwaitMetric(0, "jinglesip_calls_active")
	return g.Call()
}

// AwaitEntry waits for a text in the newest call's timeline.
func (g *Gateway) AwaitEntry(text string) {
	g.t.Helper()
	Until(g.t, strconv.Quote(text)+" in the timeline", func() bool {
		return slices.ContainsFunc(g.Call().Timeline, func(e store.Entry) bool { return strings.Contains(e.Text, text) })
	})
}
