package relay

import (
	"cmp"
	"flag"
	"log/slog"
	"net/netip"
	"testing"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"go.uber.org/goleak"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay/internal/udpio"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "3711") // the command line may choose another
	goleak.VerifyTestMain(m)
}

const loopback = "127.0.0.1"

func newRelay(t testing.TB, portable bool) *Relay { return newRelayAt(t, 24000, portable) }

func newRelayAt(t testing.TB, port uint16, portable bool) *Relay {
	config := Config{FirstPort: port, LastPort: port + 999}
	if portable {
		config.poller = udpio.NewPortable
	}
	return newRelayWith(t, config)
}

func newRelayWith(t testing.TB, config Config) *Relay {
	config.Addresses = []netip.Addr{netip.MustParseAddr(loopback)}
	config.Logger, config.Metrics = slog.New(slog.DiscardHandler), prometheus.NewRegistry()
	r := Must(New(config))(t)
	t.Cleanup(r.Close)
	return r
}

// rig is a session with one medium between two scripted ends.
type rig struct {
	t             testing.TB
	relay         *Relay
	session       *Session
	plan          Plan
	stream        *Stream
	client, phone *Media
	events        Inbox[Event]
	lines         [2]mapping.Media // the gateway's
}

type setup struct {
	client, phone           MediaOptions
	clientCodec, phoneCodec mapping.Codec
	feedback                []string
	role                    mapping.Setup // the gateway's in DTLS, if not passive
}

// each runs a test on the fast path and on the portable one.
func each(t *testing.T, s setup, test func(*testing.T, *rig)) {
	for name, portable := range map[string]bool{"fast": false, "portable": true} {
		t.Run(name, func(t *testing.T) { test(t, newRig(t, newRelay(t, portable), s)) })
	}
}

func newRig(t testing.TB, relay *Relay, s setup) *rig {
	r := &rig{t: t, relay: relay, client: NewMedia(t, loopback, s.client), phone: NewMedia(t, loopback, s.phone)}
	r.session, r.stream = relay.NewSession(r.events.Put), &r.plan.Audio
	kind := mapping.Audio
	if s.clientCodec.ClockRate == 90000 {
		r.stream, kind = &r.plan.Video, mapping.Video
	}
	if s.phoneCodec.Name == "" {
		s.phoneCodec = s.clientCodec
	}
	lines := &r.lines
	for side, end := range []*Media{r.client, r.phone} {
		options, c := [2]MediaOptions{s.client, s.phone}[side], [2]mapping.Codec{s.clientCodec, s.phoneCodec}[side]
		theirs, ours := end.Line(kind), &lines[side]
		link := Link{Port: Must(r.session.Open(true))(t), Side: Side(side), Remote: theirs.Transport, RTCPMux: options.Mux, Signalling: end.Address().Addr()}
		ours.Transport = mapping.Transport{IP: end.Address().Addr(), Port: link.Port, Candidates: relay.Candidates(link.Port, true), Fingerprint: r.session.Fingerprint()}
		if options.ICE {
			link.Ufrag, link.Pwd = "gate", "a-password-of-22-bytes"
			ours.Transport.Ufrag, ours.Transport.Pwd = link.Ufrag, link.Pwd
		}
		if options.DTLS {
			link.Setup = cmp.Or(s.role, mapping.Passive)
			ours.Transport.Fingerprint.Setup = link.Setup
		} else if options.Suite != "" {
			link.SendKey, link.ReceiveKey = mapping.NewCrypto(1, options.Suite), theirs.Crypto[0]
			ours.Crypto = []mapping.Crypto{link.SendKey}
		}
		r.plan.Links = append(r.plan.Links, link)
		r.stream.Ends[side] = End{Port: link.Port, SSRC: 1000 + uint32(side), Accept: []mapping.Codec{c, Tones}, Codec: c, Tones: Tones, Send: true, Feedback: s.feedback}
	}
	r.apply()
	r.client.Connect(lines[XMPP], true)
	r.phone.Connect(lines[SIP], true)
	Until(t, "both links", func() bool { stats := r.session.Stats(); return stats[XMPP].Connected && stats[SIP].Connected })
	return r
}

func (r *rig) video(side Side) *end { return r.session.end(mapping.Video, side) }

func (r *rig) apply() { Check(r.t, r.session.Apply(r.plan)) }

func (r *rig) event(kind EventType) Event {
	r.t.Helper()
	return r.events.Take(r.t, "an event", func(e Event) bool { return e.Type == kind })
}

func (r *rig) awaitDrops(cause dropCause, n float64) {
	r.t.Helper()
	Until(r.t, dropNames[cause]+" drops", func() bool { return testutil.ToFloat64(r.relay.metrics.drops[cause]) == n })
}

// awaitReceived returns once the session has handled that many of a side's packets.
func (r *rig) awaitReceived(side Side, n uint64) {
	r.t.Helper()
	Until(r.t, "the packets to be handled", func() bool { s := r.session.Stats()[side]; return s.Audio.Received+s.Video.Received == n })
}

func delta(n byte) []byte { return []byte{0x10, 1, 0, n} }

// frames makes a keyframe of VP8 and then delta frames, a packet each.
func frames(m *Media, n int) (packets []*rtp.Packet) {
	for i := range n {
		payload := delta(byte(i))
		if i == 0 {
			payload = Keyframe()
		}
		packets = append(packets, m.Packet(VP8.ID, 3000*uint32(i), true, payload))
	}
	return packets
}

func take(m *Media, n int) (packets []*rtp.Packet) {
	for range n {
		packets = append(packets, m.Next())
	}
	return packets
}

func expect[V comparable](t testing.TB, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, not %v", what, got, want)
	}
}

func expectUnbroken(t *testing.T, packets []*rtp.Packet) {
	t.Helper()
	for i, p := range packets[1:] {
		if before := packets[i]; p.SSRC != before.SSRC || p.SequenceNumber != before.SequenceNumber+1 {
			t.Errorf("%d/%d follows %d/%d", p.SSRC, p.SequenceNumber, before.SSRC, before.SequenceNumber)
		}
	}
}

func rawWith(m *Media, t *testing.T, kind, format byte) []byte {
	t.Helper()
	return *m.RTCP.Take(t, "a raw RTCP message", func(p rtcp.Packet) bool {
		raw, ok := p.(*rtcp.RawPacket)
		return ok && (*raw)[1] == kind && (*raw)[0]&0x1f == format
	}).(*rtcp.RawPacket)
}
