package call

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"jinglesip/component"
	"jinglesip/internal/config"
	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "166") // the command line may choose others
	_ = flag.Set("rapid.checks", "1000")
	goleak.VerifyTestMain(m)
}

func settings(t testing.TB, text string) *config.Config {
	const required = `xmpp = {server = "127.0.0.1:5347", domain = "sip.example.test", secret = "s", user_domains = ["example.test", "other.test"]}
		media.address = "127.0.0.1"
		`
	return Must(config.Load(WriteFile(t, t.TempDir(), "jinglesip.toml", required+text), nil))(t)
}

// world is all that a manager talks to but the relay, which is real. Its lock covers its legs too.
type world struct {
	*Manager
	registry *prometheus.Registry

	mu       sync.Mutex
	xmpp     []*fakeXMPP
	sip      []*fakeSIP
	commits  []func()
	live     map[string][]byte
	progress []byte // the last of any call
	saves    []string
	records  []store.Record
	faults   []string
	observed []Event
}

// newRelay sends nothing if the address is not this machine's.
func newRelay(t testing.TB, address string, firstPort uint16) (*relay.Relay, *prometheus.Registry) {
	registry := prometheus.NewRegistry()
	r := Must(relay.New(relay.Config{
		Addresses: []netip.Addr{netip.MustParseAddr(address)}, Floating: true, FirstPort: firstPort, LastPort: firstPort + 999,
		Logger: slog.New(slog.DiscardHandler), Metrics: registry,
	}))(t)
	t.Cleanup(r.Close)
	return r, registry
}

func newWorld(s *config.Config, r *relay.Relay, registry *prometheus.Registry) *world {
	w := &world{live: map[string][]byte{}, registry: registry}
	logger := slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: slog.LevelError}))
	w.Manager = NewManager(Config{Settings: s, Networks: w, Relay: r, Store: w, Logger: logger, Observe: w.observe})
	return w
}

func (w *world) locked(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *world) Write(line []byte) (int, error) {
	w.locked(func() { w.faults = append(w.faults, string(line)) })
	return len(line), nil
}

// settle returns once the calls have handled what they were sent, and what that has brought about.
func (w *world) settle(calls []*call) {
	for range 3 {
		for _, c := range calls {
			c.loop.Wait(func() {})
		}
	}
}

func (w *world) commit() {
	var commits []func()
	w.locked(func() { commits, w.commits = w.commits, nil })
	for _, committed := range commits {
		committed()
	}
}

// finish stops the manager, and lists what is wrong or left over.
func (w *world) finish() string {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	w.Stop(ctx, HangUp)
	w.mu.Lock()
	defer w.mu.Unlock()
	require := func(ok bool, fault string) {
		if !ok {
			w.faults = append(w.faults, fault)
		}
	}
	for _, l := range w.xmpp {
		require(l.endedOnce(), "an XMPP leg has not ended once")
	}
	for _, l := range w.sip {
		require(l.endedOnce(), "a SIP leg has not ended once")
	}
	ports := map[string]float64{}
	families, _ := w.registry.Gather()
	for _, f := range families {
		ports[f.GetName()] = f.GetMetric()[0].GetGauge().GetValue()
	}
	require(ports["jinglesip_media_ports_free"] == 1000, "ports are left")
	require(len(w.records) == 1 && len(w.live) == 0, "a call has not exactly one record, or is still stored as live")
	require(len(w.calls)+len(w.byCaller)+len(w.byParties)+len(w.byLeg) == 0 && w.conversions == 0, "a call still counts against a limit")
	return strings.Join(w.faults, "\n")
}

func (w *world) observe(e Event) { w.locked(func() { w.observed = append(w.observed, e) }) }

func (w *world) Fault() error                  { return nil }
func (w *world) XMPPFault() error              { return nil }
func (w *world) Trunks() []sipside.TrunkStatus { return nil }

func (w *world) SaveCall(r store.Record, state []byte, committed func()) {
	w.locked(func() {
		w.live[r.ID] = state
		w.saves = append(w.saves, "whole")
		if committed != nil {
			w.commits = append(w.commits, committed)
		}
	})
}

func (w *world) SaveProgress(_ string, _ []store.Stream, progress []byte, committed func()) {
	w.locked(func() {
		w.progress = progress
		w.saves = append(w.saves, "progress")
		w.commits = append(w.commits, committed)
	})
}

func (w *world) EndCall(r store.Record) {
	w.locked(func() {
		delete(w.live, r.ID)
		w.records = append(w.records, r)
	})
}

func (w *world) addXMPP(l *fakeXMPP) *fakeXMPP {
	w.locked(func() { l.world, w.xmpp = w, append(w.xmpp, l) })
	return l
}

func (w *world) addSIP(l *fakeSIP) *fakeSIP {
	w.locked(func() { l.world, w.sip = w, append(w.sip, l) })
	return l
}

func (w *world) DialXMPP(c component.Call, notify func(component.Event)) XMPPLeg {
	return w.addXMPP(&fakeXMPP{notify: notify, ringing: true, users: c.Users})
}

func (w *world) ResumeXMPP(s component.Session, remote mapping.Session, notify func(component.Event)) XMPPLeg {
	return w.addXMPP(&fakeXMPP{notify: notify, stored: s, remote: remote, leg: leg{up: true}})
}

func (w *world) DialSIP(c sipside.Call, notify func(sipside.Event)) SIPLeg {
	return w.addSIP(&fakeSIP{notify: notify, dialled: c, leg: leg{offer: &c.Offer}})
}

func (w *world) ResumeSIP(d sipside.Dialog, notify func(sipside.Event)) SIPLeg {
	return w.addSIP(&fakeSIP{notify: notify, stored: d, leg: leg{up: true}})
}

type leg struct {
	world *world
	offer *mapping.Session // the gateway's, until it is answered
	up    bool
	gone  bool // by its own party's doing
	ends  int
}

func (l *leg) Ring()  {}
func (l *leg) Probe() {}

func (l *leg) endedOnce() bool { return l.ends == 1 || l.ends == 0 && l.gone }

func (l *leg) end() { l.world.locked(func() { l.ends++ }) }

func (l *leg) offered(s mapping.Session) { l.world.locked(func() { l.offer = &s }) }

type fakeXMPP struct {
	leg
	notify    func(component.Event)
	stored    component.Session
	remote    mapping.Session
	ringing   bool
	proceeded bool
	offline   bool
	adding    string
	users     []string
	// told lists what a scenario may check of all that the client has been sent.
	told []string
}

func (l *fakeXMPP) tell(what string) { l.world.locked(func() { l.told = append(l.told, what) }) }

func (l *fakeXMPP) Say(line string)                           { l.tell(line) }
func (l *fakeXMPP) AcceptContent(_ mapping.Session, _ string) { l.tell("content-accept") }
func (l *fakeXMPP) RejectContent(string)                      { l.tell("content-reject") }

func (l *fakeXMPP) Accept(mapping.Session) {
	l.tell("session-accept")
	l.world.locked(func() { l.up = true })
}

func (l *fakeXMPP) End(reason mapping.Reason) {
	l.tell(string(reason.Condition))
	l.end()
}

func (l *fakeXMPP) EndAnsweredElsewhere() {
	l.tell("elsewhere")
	l.end()
}

func (l *fakeXMPP) Proceed()                             { l.world.locked(func() { l.proceeded = true }) }
func (l *fakeXMPP) Initiate(_ string, s mapping.Session) { l.offered(s) }
func (l *fakeXMPP) Connected()                           {}
func (l *fakeXMPP) Restart(mapping.Session)              {}
func (l *fakeXMPP) Inform(mapping.Info)                  {}
func (l *fakeXMPP) Session() component.Session           { return l.stored }
func (l *fakeXMPP) Detach() component.Session            { l.end(); return l.stored }

func (l *fakeXMPP) AddContent(_ mapping.Session, name string) {
	l.world.locked(func() { l.adding = name })
}

type fakeSIP struct {
	leg
	notify         func(sipside.Event)
	stored         sipside.Dialog
	dialled        sipside.Call
	pending        bool // the peer's request awaits the gateway's answer
	wantsOffer     bool
	unacknowledged bool
	referred       bool             // the gateway's REFER awaits its result
	early, reply   *mapping.Session // the bodies of the 183 and the last 200
	told           []string
}

func (l *fakeSIP) Refuse(int, string)      { l.world.locked(func() { l.pending = false }) }
func (l *fakeSIP) Offer(s mapping.Session) { l.offered(s) }
func (l *fakeSIP) SendTone(mapping.Tone)   {}
func (l *fakeSIP) RequestKeyframe()        {}
func (l *fakeSIP) Dialog() sipside.Dialog  { return l.stored }
func (l *fakeSIP) Detach() sipside.Dialog  { l.end(); return l.stored }

func (l *fakeSIP) Answer(s mapping.Session) {
	l.world.locked(func() {
		l.reply = &s
		if l.pending, l.unacknowledged = false, !l.up && !l.wantsOffer; l.wantsOffer {
			l.offer = &s
		}
	})
}

func (l *fakeXMPP) Offline() bool { return l.offline }

func (l *fakeSIP) tell(what ...any) {
	l.world.locked(func() { l.told = append(l.told, fmt.Sprint(what...)) })
}

func (l *fakeSIP) AcceptRefer()                     { l.tell("accepted") }
func (l *fakeSIP) RefuseRefer(status int, _ string) { l.tell("refused ", status) }
func (l *fakeSIP) ReportRefer(status int)           { l.tell("notify ", status) }
func (l *fakeSIP) Announced() netip.AddrPort        { return netip.MustParseAddrPort("192.0.2.1:5060") }

func (l *fakeSIP) Progress(s mapping.Session) { l.world.locked(func() { l.early = &s }) }

func (l *fakeSIP) Refer(to mapping.Address) {
	l.tell("refer ", to)
	l.world.locked(func() { l.referred = true })
}

func (l *fakeSIP) End(status int, _ string) {
	l.tell("end ", status)
	l.end()
}

// fakeSession is for tests on synctest's clock, which the relay's goroutines do not share.
type fakeSession struct {
	lastPort uint16
	plan     relay.Plan
	stats    [2]relay.Stats
	pictures int // from the camera
	keys     string
	snapshot relay.Snapshot
	saved    int // snapshots that the store has taken
}

func (s *fakeSession) Open(bool) (uint16, error) {
	s.lastPort += 2
	return s.lastPort, nil
}

func (s *fakeSession) Fingerprint() mapping.Fingerprint       { return mapping.Fingerprint{} }
func (s *fakeSession) AllowConversion(func() (func(), error)) {}
func (s *fakeSession) RequestKeyframe(relay.Side)             {}
func (s *fakeSession) Snapshot() relay.Snapshot               { return s.snapshot }
func (s *fakeSession) Saved(relay.Snapshot)                   { s.saved++ }
func (s *fakeSession) Detach() relay.Snapshot                 { return relay.Snapshot{} }
func (s *fakeSession) Close()                                 {}

func (s *fakeSession) SendTone(_ relay.Side, tone mapping.Tone) bool {
	s.keys += string(rune(tone.Key))
	return true
}

func (s *fakeSession) Stats() [2]relay.Stats                     { return s.stats }
func (s *fakeSession) FeedCamera(relay.Picture)                  { s.pictures++ }
func (s *fakeSession) Keyframe(relay.Side) (relay.Picture, bool) { return relay.Picture{}, false }

func (s *fakeSession) Apply(plan relay.Plan) error {
	s.plan = plan
	return nil
}

func (l *fakeXMPP) Tap(func(component.Stanza)) {}
func (l *fakeSIP) Tap(func(sipside.Packet))    {}
