package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"

	. "jinglesip/internal/testpeer"
)

// manualSettings returns the first TOML example in a section of docs/devices.md. The scripted trunk takes the place
// of the given host.
func manualSettings(t *testing.T, section, host string) []string {
	t.Helper()
	page := string(Must(os.ReadFile("../docs/devices.md"))(t))
	_, text, found := strings.Cut(page, "\n## "+section+"\n")
	if !found {
		t.Fatalf("the manual has no section %q", section)
	}
	_, text, _ = strings.Cut(text, "```toml\n")
	text, _, _ = strings.Cut(text, "```")
	text = strings.NewReplacer("sip:"+host, "sip:"+trunkIP+":5070", host, trunkIP, "example.org", UserDomain, `"..."`, `"`+Password+`"`).Replace(text)

	var example struct {
		SIP        struct{ Trunks []map[string]any }
		Extensions map[string][]string
	}
	Check(t, toml.Unmarshal([]byte(text), &example))
	inline := func(key string, value any) string {
		var line strings.Builder
		Check(t, toml.NewEncoder(&line).SetTablesInline(true).Encode(map[string]any{key: value}))
		return line.String()
	}
	settings := []string{"sip." + inline("trunks", example.SIP.Trunks)}
	for name, users := range example.Extensions {
		settings = append(settings, "extensions."+inline(name, users))
	}
	return settings
}

func TestSettingsInTheManualCarryCallsBothWays(t *testing.T) {
	for name, c := range map[string]struct {
		section, host string
		// login is the digest's user, for a peer at which the gateway registers.
		login string
		// to is whom the peer's call names, and dialled is whom Alice calls.
		to, dialled string
	}{
		"Asterisk":     {"Asterisk", "192.0.2.5", "", "alice", "101"},
		"FRITZ!Box":    {"FRITZ!Box", "192.168.178.1", "jinglesip", "030555", "**610"},
		"3CX":          {"3CX", "pbx.example.net", "k7Qp2xLm", "100", "101"},
		"provider":     {"A provider", "proxy.example.net", "K0012345", "+4930123", "+4940555"},
		"door station": {"A door station that is the registrar", "192.0.2.7", "9901#1", "9901", "8001"},
		"own account":  {"An account of one user's own", "sip.example.net", "alice.smith", "alice.smith", "carol"},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				target := aliceURI
				if c.login != "" {
					d := r.trunk.Called(t, "REGISTER")
					d.Reply(d.Invite, "401 Unauthorized", "", `WWW-Authenticate: Digest realm="peer", nonce="n1"`)
					expectText(t, d.Accept("REGISTER", "", "Contact:").Header("Authorization"), fmt.Sprintf("username=%q", c.login))
					r.trunk.Sync()
					target = d.Target
				}
				call, invite := r.ring(target, "To: <sip:"+c.to+"@peer.test>")
				r.alice.Expect("message", "propose")
				call.SendFor(invite, "CANCEL")
				expectStatus(t, call.Final(invite), 487)

				r.alice.Propose(c.dialled+"@"+Domain, "audio")
				d := refuseAt(t, r.trunk, "INVITE", "486 Busy Here")
				expectText(t, d.Invite.URI(), "sip:"+c.dialled+"@")
				r.alice.Expect("message", "reject")
			}, manualSettings(t, c.section, c.host)...)
		})
	}
}
