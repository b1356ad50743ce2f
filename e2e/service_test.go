package e2e

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
)

// installService puts the program and its unit where the package would, and returns the service's config folder.
func installService(t *testing.T) string {
	overlaySystem(t)
	shell(t, fmt.Sprintf(`cd %s
		install -m 755 %s /usr/bin/jinglesip
		install -m 644 deploy/jinglesip.service /lib/systemd/system/
		deploy/prepare-system $PWD/deploy/jinglesip.sysusers`, Root(), program()))
	return "/etc/jinglesip"
}

func TestDoctorChecksAsTheService(t *testing.T) {
	needRoot(t, "become the service's user")
	scenario(t, func(t *testing.T) {
		dir := installService(t)
		g := newGateway(t, StartScriptedServer(t, "127.0.0.1:0").Address, `sip.trunks = []`, `data_dir = "/var/lib/jinglesip"`)
		sound := string(Must(os.ReadFile(g.Config))(t))
		certificate, key := WriteCertificate(t, dir, gatewayIP)
		doctor := func(config string) string {
			WriteFile(t, dir, "jinglesip.toml", config)
			output, err := Command(t, "jinglesip", "doctor").CombinedOutput()
			expectEqual(t, "doctor's failing", err != nil, strings.Contains(string(output), "FAIL"))
			return string(output)
		}
		expectText(t, doctor(sound), "as the service's user, jinglesip", "it is not running: start it with sudo systemctl")

		withTLS := sound + fmt.Sprintf("\nsip.tls_certificate = %q\nsip.tls_key = %q", certificate, key)
		shell(t, "chmod 600 "+key)
		expectText(t, doctor(withTLS), "FAIL  config", "permission denied", "chmod g+r "+key)
		shell(t, "chmod g+r "+key)
		expectNoText(t, doctor(withTLS), "FAIL")

		elsewhere := strings.Replace(sound, "/var/lib/jinglesip", "/var/calls", 1)
		shell(t, "install -d -o jinglesip /var/calls")
		expectText(t, doctor(elsewhere), "FAIL  sandbox", "ReadWritePaths")
		shell(t, `mkdir /etc/systemd/system/jinglesip.service.d
			printf '[Service]\nReadWritePaths=/var/calls\n' >/etc/systemd/system/jinglesip.service.d/override.conf`)
		expectNoText(t, doctor(elsewhere), "FAIL")

		// Root's serve makes files that the service cannot write. Root's restore does not.
		g.Start()
		g.Stop(syscall.SIGTERM)
		expectText(t, doctor(sound), "FAIL  store", "chown -R jinglesip: /var/lib/jinglesip")
		shell(t, "chown -R jinglesip: /var/lib/jinglesip; jinglesip backup /var/calls.backup; rm /var/lib/jinglesip/*; jinglesip restore /var/calls.backup")
		expectNoText(t, doctor(sound), "FAIL")

		output, _ := Command(t, "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "jinglesip", "calls").CombinedOutput()
		expectText(t, string(output), "run this with sudo")
	})
}

// The test plays systemd's part: it gives the folder and the socket, and starts the gateway again after a failure.
func TestRestartOnABadFileFailsAndKeepsTheCall(t *testing.T) {
	scenario(t, func(t *testing.T) {
		runtime := filepath.Join(t.TempDir(), "jinglesip")
		Check(t, os.Mkdir(runtime, 0o700))
		manager := Must(net.ListenPacket("unixgram", "@manager"))(t)
		t.Setenv("RUNTIME_DIRECTORY", runtime)
		t.Setenv("NOTIFY_SOCKET", "@manager")
		expectReady := func() {
			t.Helper()
			state := make([]byte, 100)
			Check(t, manager.SetDeadline(time.Now().Add(Patience)))
			n, _, err := manager.ReadFrom(state)
			expectEqual(t, "what the manager is told", fmt.Sprint(string(state[:n]), err), "READY=1<nil>")
		}
		const unknownKey = `xmpp.secert = "x"`
		_, code := newGateway(t, "127.0.0.1:1", unknownKey).Run("serve")
		expectEqual(t, "the exit code without earlier settings", code, 78)

		r := newRig(t)
		expectReady()
		c := r.fromSIP(webClient(t), plainPhone(t))
		awaitSaved(t, r.Gateway, 1)
		sound := string(Must(os.ReadFile(r.Config))(t))

		// A reload counts afterwards, but for what it could not apply.
		takenPort := `sip.listen = ["udp://` + trunkIP + `:5070"]`
		r.Configure(strings.Replace(onePhone, "door", "gate", 1), takenPort)
		r.Signal(syscall.SIGHUP)
		r.AwaitOutput("the settings are reloaded")
		for bad, advice := range map[string]string{
			unknownKey: "because it cannot use the file",
			takenPort:  "needs a restart for sip.listen",
		} {
			r.Configure(bad)
			r.Stop(syscall.SIGUSR2)
			r.Launch()
			expectEqual(t, "the exit code with "+bad, r.Wait(), 1)
			r.Start()
			expectReady()
			r.AwaitOutput("goes on with the settings that it had before")
			c.expectMedia(audio)
			_, state := r.Get("/")
			expectText(t, state, advice, ">gate<")
			Check(t, os.WriteFile(r.Config, []byte(sound), 0o600))
		}
		c.hangUp()
	})
}

func TestDoctorSaysWhatTheRunningGatewayLacks(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		doctor := func() string {
			output, _ := r.Run("doctor")
			return output
		}
		expectNoText(t, doctor(), "older settings")
		r.Configure(`extensions.7 = "` + bob + `"`)
		expectText(t, doctor(), "older settings for extensions: run sudo systemctl reload")
		r.Signal(syscall.SIGHUP)
		r.AwaitOutput("the settings are reloaded")
		expectNoText(t, doctor(), "older settings")
		r.Configure(`media.ports = "21000-22000"`)
		expectText(t, doctor(), "needs a restart for media.ports")

		phone := NewPhone(t, phoneIP+":5070", gatewaySIP)
		phone.Password = "a typing error"
		phone.Register()
		phones, _ := r.Run("phones")
		refused, _ := r.Run("calls", "refused")
		_, page := r.Get("/")
		for _, text := range []string{doctor(), phones, refused, page} {
			expectText(t, text, phoneIP, "wrong password")
		}
		expectText(t, phones+page, "its login fails", "ready, with trouble")

		phone.Password = Password
		expectStatus(t, phone.Register(), 200)
		expectStatus(t, phone.Register("Expires: 0"), 200)
		phones, _ = r.Run("phones")
		expectNoText(t, phones, "login")
	}, `sip.trunks = [{name = "pbx", uri = "sip:`+trunkIP+`:5070", trust = ["`+trunkIP+`"], probe = "0s"}]`)
}

func TestDoctorChecksADoorsSettings(t *testing.T) {
	scenario(t, func(t *testing.T) {
		link := fmt.Sprintf("Component %q\ncomponent_secret = %q\n", Domain, Secret)
		upload := func(name string, allowed ...string) string {
			return fmt.Sprintf("Component %q \"http_file_share\"\nhttp_external_url = \"https://files.test/\"\nhttp_file_share_access = { \"%s\" }\n",
				name, strings.Join(allowed, `", "`))
		}
		server := StartProsody(t, ProsodyOptions{Component: link + upload("open.test", UserDomain, Domain) + upload("closed.test", UserDomain)})
		settings := `sip.phones = [{user = "door", password = "p", snapshot = "early-video", commands = {open = "1"}}]`
		for service, want := range map[string]string{"open.test": "takes snapshots", "closed.test": "add " + Domain + " to Prosody's http_file_share_access"} {
			g := newGateway(t, server.Component, settings, `sip.trunks = []`, fmt.Sprintf("xmpp.upload = %q", service))
			stopped, _ := g.Run("doctor")
			expectText(t, stopped, want, "everyone with an account at "+UserDomain+" may use its commands", "needs FFmpeg")
			g.Start()
			running, _ := g.Run("doctor")
			expectText(t, running, want)
			g.Stop(syscall.SIGTERM)
		}
	})
}
