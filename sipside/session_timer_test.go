package sipside

import "testing"

func TestSessionEndsWhenThePeerStopsRefreshing(t *testing.T) {
	s := newRig(t)
	d := s.trunk.Dial(t, "sip:alice@gateway.test")
	expectHeader(t, d.Ask("INVITE", s.session.SDP(), "Supported: timer", "Session-Expires: 900;refresher=uac"), "Session-Expires", "900;refresher=uac")
	expectHeader(t, d.Ask("UPDATE", "", "Supported: timer", "Session-Expires: 1;refresher=uac"), "Require", "timer")
	expectHeader(t, d.Accept("BYE", ""), "Reason", "did not refresh")
	s.events.Take(t, "the end", func(e Event) bool { return e.Type == Ended && e.Status == 408 })
}

func TestGatewayRefreshesByUpdateAndRaisesTheInterval(t *testing.T) {
	s := newRig(t)
	d := s.trunk.Dial(t, "sip:alice@gateway.test")
	expectHeader(t, d.Ask("INVITE", s.session.SDP(), "Session-Expires: 1", "Allow: INVITE, UPDATE, BYE"), "Session-Expires", "1;refresher=uas")
	expectHeader(t, d.Accept("UPDATE", "", "Session-Expires: 1;refresher=uac"), "Session-Expires", "1;refresher=uac")
	d.Reply(d.Expect("UPDATE"), "422 Session Interval Too Small", "", "Min-SE: 2")
	d.Reply(d.Expect("UPDATE.*Session-Expires: 2"), "481 Call Does Not Exist", "")
	s.events.Take(t, "the end", func(e Event) bool { return e.Type == Ended })
}

func TestGatewayRefreshesByAnUnchangedInvite(t *testing.T) {
	s := newRig(t)
	_, d := s.callTrunk(t, "200")
	d.Reply(d.Invite, "200 OK", s.session.SDP(), "Session-Expires: 1;refresher=uac", "Require: timer")
	d.Expect("ACK")
	for range 2 {
		if refresh := d.Accept("INVITE", s.session.SDP(), "Session-Expires: 1;refresher=uac"); refresh.Body() != d.Invite.Body() {
			t.Errorf("the refresh changes the description:\n%s\n%s", d.Invite.Body(), refresh.Body())
		}
	}
}
