package e2e

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"syscall"
	"testing"

	"jinglesip/internal/config"
	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/store"
)

const (
	alice = "alice@" + UserDomain
	bob   = "bob@" + UserDomain
	door  = "door@" + Domain
	// number is a contact that the trunk takes.
	number   = "200@" + Domain
	aliceURI = "sip:alice@" + gatewayIP

	onePhone = `sip.phones = [{user = "door", password = "` + Password + `"}]`
)

func oneTrunk(more string) string {
	return `sip.trunks = [{name = "pbx", uri = "sip:` + trunkIP + `:5070", trust = ["` + trunkIP + `"]` + more + `}]`
}

// The discovery features of each kind of client.
var (
	rtpFeatures = []string{
		"urn:xmpp:jingle:1", "urn:xmpp:jingle:apps:rtp:1", "urn:xmpp:jingle:apps:rtp:audio", "urn:xmpp:jingle:apps:rtp:video",
		"urn:xmpp:jingle:transports:ice-udp:1", "urn:xmpp:jingle:apps:dtls:0",
	}
	todaysFeatures = append([]string{"urn:xmpp:jingle-message:0"}, rtpFeatures...)
)

func newGateway(t *testing.T, server string, settings ...string) *Gateway {
	return NewGateway(t, program(), append([]string{
		fmt.Sprintf("xmpp.server = %q", server), `media.address = "` + gatewayIP + `"`, `media.max_conversions = 0`,
		`sip.listen = ["udp://` + gatewaySIP + `", "tcp://` + gatewaySIP + `"]`, onePhone, oneTrunk(""),
	}, settings...)...)
}

// startGateway starts a gateway that must leave nothing behind when the test is over.
func startGateway(t *testing.T, server string, settings ...string) *Gateway {
	t.Helper()
	g := newGateway(t, server, settings...)
	g.Start()
	return g
}

func openStore(t *testing.T, g *Gateway) *store.Store {
	options := Must(config.Load(g.Config, nil))(t).StoreConfig(slog.New(slog.DiscardHandler))
	options.ReadOnly = true
	db := Must(store.Open(context.Background(), options))(t)
	t.Cleanup(db.Close)
	return db
}

// expectClean ends every test: no call, dialog, port, converter, goroutine or row is left, and the log is in order.
func expectClean(t *testing.T, g *Gateway) {
	t.Helper()
	if t.Failed() {
		return
	}
	for _, gauge := range []string{"calls_active", "sip_dialogs", "xmpp_sessions", "conversions_active", "converted_calls"} {
		g.AwaitMetric(0, "jinglesip_"+gauge)
	}
	g.AwaitMetric(g.Metric("jinglesip_media_ports"), "jinglesip_media_ports_free")
	var goroutines, idle float64
	defer func() {
		if goroutines > idle {
			t.Logf("%v goroutines are left, where %v would be idle", goroutines, idle)
			g.Stop(syscall.SIGQUIT) // which puts their stacks in its output
		}
	}()
	Until(t, "the goroutines of the calls to end", func() bool {
		goroutines, idle = g.Goroutines(), g.Idle
		return goroutines <= idle
	})
	if code := g.Stop(syscall.SIGTERM); code != 0 {
		t.Errorf("the gateway ended with %d", code)
	}
	if live := Must(openStore(t, g).LiveCalls(context.Background()))(t); len(live) > 0 {
		t.Errorf("%d live rows are left", len(live))
	}
	expectOrderlyLog(t, g.Process)
}

func expectOrderlyLog(t *testing.T, p *Process) {
	t.Helper()
	log := p.Output()
	for _, text := range []string{"DATA RACE", "panic", Secret, Password, "inline:"} {
		if i := strings.Index(log, text); i >= 0 {
			t.Errorf("the gateway's log has %q:\n%.5000s", text, log[max(i-200, 0):])
		}
	}
}

// rig is a gateway between a scripted XMPP server and a scripted trunk.
type rig struct {
	*Gateway
	t     *testing.T
	xmpp  *ScriptedServer
	alice *User
	trunk *Phone
}

// newPeers is a rig that has no gateway and no user yet.
func newPeers(t *testing.T) *rig {
	return &rig{t: t, xmpp: StartScriptedServer(t, "127.0.0.1:0"), trunk: NewPhone(t, trunkIP+":5070", gatewaySIP)}
}

func newRig(t *testing.T, settings ...string) *rig {
	t.Helper()
	r := newPeers(t)
	r.Gateway = startGateway(t, r.xmpp.Address, settings...)
	r.alice, r.trunk.User = r.xmpp.User(t, alice+"/one", todaysFeatures...), "200"
	return r
}

// withRig is scenario with a rig that must be clean at the end.
func withRig(t *testing.T, test func(t *testing.T, r *rig), settings ...string) {
	scenario(t, func(t *testing.T) {
		r := newRig(t, settings...)
		test(t, r)
		expectClean(t, r.Gateway)
	})
}

// registered is the phone door.
func (r *rig) registered(address string) *Phone {
	r.t.Helper()
	p := NewPhone(r.t, address, gatewaySIP)
	p.Password = Password
	expectStatus(r.t, p.Register(), 200)
	return p
}

func expectStatus(t *testing.T, response Message, want int) {
	t.Helper()
	if response.Status() != want {
		t.Fatalf("wanted %d, and got:\n%s", want, response)
	}
}

func expectEqual[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, not %v", what, got, want)
	}
}

func expectText[S ~string](t *testing.T, text S, wanted ...string) {
	t.Helper()
	for _, part := range wanted {
		if !strings.Contains(string(text), part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func expectNoText[S ~string](t *testing.T, text S, unwanted ...string) {
	t.Helper()
	for _, part := range unwanted {
		if strings.Contains(string(text), part) {
			t.Errorf("%q must not be in:\n%s", part, text)
		}
	}
}

func (r *rig) expectOutcome(outcome, cause string) {
	r.t.Helper()
	if record := r.Ended(); record.Outcome != outcome || !strings.Contains(record.Cause, cause) {
		r.t.Errorf("the call is recorded as %s (%s), not as %s (%s)", record.Outcome, record.Cause, outcome, cause)
	}
}

func condition(reply Stanza) string {
	if e := reply.Child("error"); e != nil && len(e.Children) > 0 {
		return e.Children[0].Name
	}
	return ""
}

// stanzaError is an <error/> for User.Refuse. more may hold an application's condition.
func stanzaError(condition, more string) string {
	return "<error type='cancel'><" + condition + " xmlns='urn:ietf:params:xml:ns:xmpp-stanzas'/>" + more + "</error>"
}

func codecNames(line mapping.Media) string {
	var names []string
	for _, c := range line.Codecs {
		names = append(names, c.Name)
	}
	return strings.Join(slices.Compact(names), " ")
}
