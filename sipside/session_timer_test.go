package sipside

import (
	"testing"
	"time"
)

func TestSessionEndsWhenThePeerStopsRefreshing(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, aliceURI)
		expectHeader(t, d.Ask("INVITE", s.sdp, "Supported: timer", "Session-Expires: 89"), "Min-SE", "90")
		expectHeader(t, d.Ask("INVITE", s.sdp, "k: timer", "x: 900 ; Refresher = UAC"), "Session-Expires", "900;refresher=uac")
		expectHeader(t, d.Ask("UPDATE", "", "Supported: timer", "Session-Expires: 90;refresher=uac"), "Require", "timer")
		time.Sleep(59 * time.Second)
		expectNone(t, d.Inbox, "BYE")
		expectHeader(t, d.Accept("BYE", ""), "Reason", "did not refresh")
		expectEqual(t, "the status", s.expectEvent(Ended).Status, 408)
	})
}

func TestGatewayRefreshesByUpdateAndRaisesTheInterval(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, aliceURI)
		expectHeader(t, d.Ask("INVITE", s.sdp, "Session-Expires: 90", "Allow: INVITE, UPDATE, BYE"), "Session-Expires", "90;refresher=uas")
		time.Sleep(45 * time.Second)
		expectHeader(t, d.Accept("UPDATE", "", "Session-Expires: 90;refresher=uac"), "Session-Expires", "90;refresher=uac")
		time.Sleep(45 * time.Second)
		d.Reply(d.Expect("UPDATE"), "422 Session Interval Too Small", "", "Min-SE: 120")
		d.Reply(d.Expect("UPDATE.*Session-Expires: 120.*Min-SE: 120"), "481 Call Does Not Exist", "")
		expectText(t, s.expectEvent(Ended).Text, "481")
	})
}

func TestGatewayRefreshesByAnUnchangedInvite(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		_, d := s.callTrunk("200")
		d.Reply(d.Invite, "200 OK", s.sdp, "Session-Expires: 90;refresher=uac", "Require: timer")
		d.Expect("ACK")
		for range 2 {
			time.Sleep(45 * time.Second)
			refresh := d.Accept("INVITE", s.sdp, "Session-Expires: 90;refresher=uac")
			expectEqual(t, "the description", refresh.Body(), d.Invite.Body())
		}
	})
}

func TestRefreshRepeatsThePeersMinimum(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, aliceURI)
		expectStatus(t, d.Ask("INVITE", s.sdp, "Session-Expires: 600", "Min-SE: 300"), 200)
		time.Sleep(300 * time.Second)
		refresh := d.Expect("INVITE")
		expectEqual(t, "Min-SE", refresh.Header("Min-SE"), "300")

		// A proxy has shortened the interval to less than the peer now wants.
		d.Reply(refresh, "422 Session Interval Too Small", "", "Min-SE: 500")
		time.Sleep(75 * time.Second)
		d.Expect("INVITE.*Session-Expires: 600.*Min-SE: 500")
	})
}

func TestAnswerToAnUpdateMayMoveThePeer(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, aliceURI)
		expectStatus(t, d.Ask("INVITE", s.sdp, "Session-Expires: 90", "Allow: INVITE, UPDATE, BYE"), 200)
		time.Sleep(45 * time.Second)
		d.Accept("UPDATE", "", "Session-Expires: 90;refresher=uac", "Contact: <sip:moved@"+trunkHost+">")
		time.Sleep(45 * time.Second)
		expectEqual(t, "the target", d.Expect("UPDATE").URI(), "sip:moved@"+trunkHost)
	})
}
