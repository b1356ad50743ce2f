package sipside

import (
	"testing"
	"time"
)

func TestReliableResponseToAReinviteIsAcknowledged(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		l, d := s.upWithTrunk()
		s.expectEvent(Answered)
		l.Offer(s.session)
		invite := d.Expect("INVITE")
		for range 2 {
			d.Reply(invite, "183 Session Progress", sdpAt("10.0.0.77"), "Require: 100rel", "RSeq: 7")
		}
		expectEqual(t, "RAck", d.Accept("PRACK", "").Header("RAck"), "7 "+invite.Header("CSeq"))
		expectNone(t, d.Inbox, "PRACK")

		d.Reply(invite, "200 OK", "")
		d.Expect("ACK")
		expectText(t, s.expectEvent(Answered).Remote.SDP(), "10.0.0.77")
	})
}

func TestReinviteThatOnlyRingsIsCancelledAndTheCallGoesOn(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		l, d := s.upWithTrunk()
		l.Offer(s.session)
		invite := d.Expect("INVITE")
		d.Reply(invite, "180 Ringing", "")
		time.Sleep(transactionTimeout)
		expectEqual(t, "the CANCEL's Via", d.Accept("CANCEL", "").Header("Via"), invite.Header("Via"))
		d.Reply(invite, "487 Request Terminated", "")
		expectEqual(t, "the status", s.expectEvent(Refused).Status, 487)

		time.Sleep(2 * transactionTimeout)
		expectNone(t, d.Inbox, "BYE")
		expectStatus(t, d.Ask("UPDATE", ""), 200)
	})
}

func TestAnswerIsRepeatedAfterAnUpdateThatHasCrossedIt(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, aliceURI)
		invite := d.Send("INVITE", s.sdp)
		d.Final(invite) // The peer takes only the tag from it, as if from a 180.
		expectStatus(t, d.Ask("UPDATE", ""), 200)
		expectStatus(t, d.Final(invite), 200)
		d.Send("ACK", "", "CSeq: 1 ACK")
		s.expectEvent(Confirmed)
	})
}
