package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

const hepCollector = "127.0.0.1:9060"

// callWithSecrets is a phone's call with a digest, SDES keys, ICE passwords and a pressed key. It returns those secrets.
func (r *rig) callWithSecrets() (secrets []string) {
	t := r.t
	phone := r.registered(phoneIP + ":0")
	secure := newParty(t, phoneIP, MediaOptions{Suite: mapping.SuiteCM80}, codecs{PCMU}, nil)
	c := &call{t: t, dialog: phone.Dial(t, aliceURI), client: webClient(t), phone: secure}
	invite := c.dialog.SendLoggedIn("INVITE", c.phone.offer().SDP())
	c.jingle = r.alice.Proceed()
	c.accept()
	answer := c.answered(invite)
	c.expectMedia(audio)
	expectStatus(t, c.dialog.Ask("INFO", "Signal=7\r\nDuration=100\r\n", "Content-Type: application/dtmf-relay"), 200)
	c.hangUp()
	phone.Sync()

	for _, match := range regexp.MustCompile(`(?:inline:|response=")([\w+/]+)`).FindAllStringSubmatch(string(invite+answer), -1) {
		secrets = append(secrets, match[1])
	}
	expectEqual(t, "the number of keys and digests", len(secrets), 3)
	return append(secrets, "Signal=7", c.client.line(audio).Transport.Pwd)
}

// sipFlow is the messages of callWithSecrets as tshark reads them in a capture, without repeats.
func sipFlow(t *testing.T, capture string) string {
	t.Helper()
	command := Command(t, "tshark", "-r", capture, "-Y", "sip && !_ws.malformed", "-T", "fields", "-e", "sip.Method", "-e", "sip.Status-Code")
	return strings.Join(slices.Compact(strings.Fields(string(Must(command.Output())(t)))), " ")
}

// expectWholeCall allows for the 180, and for the repeats that a busy machine causes.
func expectWholeCall(t *testing.T, flow string) {
	t.Helper()
	if !regexp.MustCompile(`^INVITE 401 .*ACK .*INVITE .*100 .*200 ACK .*INFO 200 BYE 200`).MatchString(flow) {
		t.Errorf("the SIP messages are %q", flow)
	}
}

func expectNoSecrets(t *testing.T, text string, secrets []string) {
	t.Helper()
	for _, secret := range secrets {
		expectNoText(t, text, secret)
	}
}

func TestTraceIsReadByPeopleSngrepAndTshark(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		secrets := r.callWithSecrets()
		id := r.Ended().ID
		text, code := r.Run("calls", "trace", id)
		expectEqual(t, "the exit code", code, 0)
		expectText(t, text, "SIP 401 Unauthorized to udp://"+phoneIP, "m=audio", "XMPP session-accept from "+alice, "session-terminate", "BYE sip:")
		expectNoSecrets(t, text, secrets)

		data, _ := r.Run("calls", "trace", id, "--format", "pcap")
		expectNoSecrets(t, data, secrets)
		dir := t.TempDir()
		WriteFile(t, dir, "call.pcap", data)
		capture := filepath.Join(dir, "call.pcap")
		expectWholeCall(t, sipFlow(t, capture))
		expectText(t, Run(t, "tshark", "-r", capture, "-T", "fields", "-e", "xmpp.jingle.action"), "session-initiate", "session-accept", "session-terminate")
		checked := Run(t, "tshark", "-r", capture, "-V", "-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE")
		expectText(t, checked, "[correct]")
		expectNoText(t, checked, "incorrect")

		expectText(t, Run(t, "sngrep", "--no-config", "--no-interface", "--calls", "--input", capture), "Dialog count: 1")
	})
}

func TestSngrepCollectsACallByHEP(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		capture := filepath.Join(t.TempDir(), "hep.pcap")
		sngrep := Start(t, Command(t, "sngrep", "--no-config", "--no-interface", "--calls", "--eep-listen", "udp:"+hepCollector, "--output", capture))
		Until(t, "sngrep's port", func() bool { return strings.Contains(shell(t, "ss -uln"), hepCollector) })
		secrets := r.callWithSecrets()
		Until(t, "the response to the BYE at sngrep", func() bool {
			data, _ := os.ReadFile(capture)
			return strings.Count(string(data), " BYE\r\n") >= 2
		})
		sngrep.Stop(syscall.SIGTERM)
		expectText(t, sngrep.Output(), "Dialog count: 1")
		expectWholeCall(t, sipFlow(t, capture))
		expectNoSecrets(t, string(Must(os.ReadFile(capture))(t)), secrets)
		expectEqual(t, "the dropped messages", r.Metric("jinglesip_trace_hep_packets_total", `result="dropped"`), 0)
	}, `trace.hep = "`+hepCollector+`"`)
}
