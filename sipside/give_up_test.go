package sipside

import (
	"testing"

	"github.com/emiago/sipgo/sip"

	peer "jinglesip/internal/testpeer"
)

// Each wait lasts 64*T1, so the calls share one test.
func TestPeerThatFallsSilentLeavesNothingBehind(t *testing.T) {
	s := newRig(t)

	noAck := s.trunk.Dial(t, "sip:alice@gateway.test")
	expectStatus(t, noAck.Final(noAck.Send("INVITE", s.session.SDP())), 200)

	noPrack := s.trunk.Dial(t, "sip:"+absent+"@gateway.test")
	ringing := noPrack.Send("INVITE", s.session.SDP(), "Require: 100rel")
	expectHeader(t, noPrack.Expect("SIP/2.0 180"), "Require", "100rel")

	cancelled, noRefusal := s.callTrunk(t, "200")
	noRefusal.Reply(noRefusal.Invite, "180 Ringing", "")
	cancelled.End(sip.StatusRequestTerminated, "")
	noRefusal.Accept("CANCEL", "")

	offering, noAnswer := s.callTrunk(t, "201")
	noAnswer.Reply(noAnswer.Invite, "200 OK", s.session.SDP())
	noAnswer.Expect("ACK")
	offering.Offer(s.session)
	noAnswer.Reply(noAnswer.Expect("INVITE"), "100 Trying", "")

	peer.UntilWithin(t, 64*sip.T1+peer.Patience, "every dialog to end", func() (ended bool) {
		s.loop.Wait(func() { ended = len(s.legs) == 0 })
		return ended
	})
	expectHeader(t, noAck.Accept("BYE", ""), "Reason", "never acknowledged the answer")
	expectHeader(t, noPrack.Final(ringing), "Warning", "no PRACK")
	expectHeader(t, noAnswer.Accept("BYE", ""), "Reason", "the SIP peer has gone")
	peer.Until(t, "the unanswered requests to be given up", func() bool {
		var open int
		s.loop.Wait(func() {
			open = len(s.invites)
			for _, c := range s.clients {
				if !c.final {
					open++
				}
			}
		})
		return open == 0
	})
}
