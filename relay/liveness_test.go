package relay

import (
	"net/netip"
	"testing"
	"time"

	"github.com/pion/stun/v4"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestPartyThatShakesHandsOnlyAfterItAnswersConnects(t *testing.T) {
	for name, longWait := range map[string]func(*handshake){
		"in vain":    func(h *handshake) { h.cancel() },
		"until late": func(h *handshake) { h.startedAt -= connectTimeout / 2 },
	} {
		t.Run(name, func(t *testing.T) {
			var events Inbox[Event]
			s, phone := newRelay(t, false).NewSession(events.Put), NewMedia(t, loopback, MediaOptions{DTLS: true, Mux: true})
			plan := Plan{Links: []Link{{Port: Must(s.Open(false))(t), Remote: phone.Line(mapping.Audio).Transport, RTCPMux: true, Setup: mapping.Passive, Early: true}}}
			Check(t, s.Apply(plan))
			var first *handshake
			s.do(func() {
				first = s.links[0].rtp.dtls
				longWait(first)
			})
			if name == "in vain" {
				expect(t, "the first event", events.Take(t, "the failure", nil).Type, Failed)
			}
			plan.Links[0].Early = false
			Check(t, s.Apply(plan))
			s.do(func() { expect(t, "the handshake being a new one", s.links[0].rtp.dtls != first, true) })
			phone.Connect(mapping.Media{Transport: mapping.Transport{IP: netip.MustParseAddr(loopback), Port: plan.Links[0].Port, Fingerprint: s.Fingerprint()}}, false)
			expect(t, "the event", events.Take(t, "the result", nil).Type, Connected)
		})
	}
}

func TestIndicationIsASignOfLife(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{client: WebRTC, clientCodec: PCMU})
	r.session.do(func() { r.session.sides[XMPP].heardAt -= time.Minute })
	Until(t, "the silence to end", func() bool {
		r.client.Write(stun.MustBuild(stun.TransactionID, stun.NewType(stun.MethodBinding, stun.ClassIndication)).Raw)
		return r.session.Stats()[XMPP].Silence < time.Minute
	})
}

func TestWhatIsKnownOfAPartyOutlastsARestartButNotATransfer(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: PCMU})
	r.phone.Reaches(r.client, PCMU)
	r.resume(r.session.Detach())
	expect(t, "the phone having been heard", r.session.Stats()[SIP].Heard, true)

	r.phone.SendRTCP()
	Until(t, "the report", func() bool { return r.session.Stats()[SIP].Reports })
	r.plan.Links[SIP].Remote = NewMedia(t, loopback, MediaOptions{}).Line(mapping.Audio).Transport
	r.apply()
	expect(t, "the new phone sending reports", r.session.Stats()[SIP].Reports, false)
}
