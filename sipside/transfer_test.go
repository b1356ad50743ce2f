package sipside

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// upWithTrunk returns both ends of a dialled call that is up.
func (s *rig) upWithTrunk() (*Leg, *peer.Dialog) {
	l, d := s.callTrunk("200")
	d.Reply(d.Invite, "200 OK", s.sdp)
	d.Expect("ACK")
	return l, d
}

// acceptedRefer has the trunk transfer a call, as far as the first NOTIFY.
func (s *rig) acceptedRefer() (*Leg, *peer.Dialog) {
	l, d := s.upWithTrunk()
	refer := d.Send("REFER", "", "Refer-To: <sip:201@"+trunkIP+">")
	s.expectEvent(Referred)
	l.AcceptRefer()
	expectStatus(s.t, d.Final(refer), 202)
	expectReport(s.t, d.Accept("NOTIFY", ""), "100 Trying", "active;expires=180")
	return l, d
}

func expectReport(t *testing.T, notify peer.Message, status, state string) {
	t.Helper()
	expectEqual(t, "the report", notify.Body(), "SIP/2.0 "+status+"\r\n")
	expectHeader(t, notify, "Subscription-State", state)
	expectHeader(t, notify, "Event", "refer;id=1")
	expectHeader(t, notify, "Content-Type", "message/sipfrag")
}

func tagOf(address string) string {
	_, tag, _ := strings.Cut(address, ";tag=")
	return tag
}

// replacing is the value of a Replaces header that names a scripted peer's dialog to the gateway.
func replacing(d *peer.Dialog) string {
	return fmt.Sprintf("%s;to-tag=%s;from-tag=%s", d.CallID, tagOf(d.Remote), tagOf(d.Local))
}

func TestByeWaitsForTheLastReportOfATransfer(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		l, d := s.acceptedRefer()
		expectStatus(t, d.Ask("REFER", "", "Refer-To: <sip:202@"+trunkIP+">"), 491)
		l.ReportRefer(180)
		expectReport(t, d.Accept("NOTIFY", ""), "180 Ringing", "active")
		l.ReportRefer(200)
		l.End(200, "")
		last := d.Expect("NOTIFY")
		expectReport(t, last, "200 OK", "terminated")
		expectNone(t, d.Inbox, "BYE")
		d.Reply(last, "200 OK", "")
		d.Accept("BYE", "")
		s.expectNothingLeft()
	})
}

func TestTransferIsReportedAfterAnEarlyBye(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		l, d := s.acceptedRefer()
		expectStatus(t, d.Ask("BYE", ""), 200)
		s.expectEvent(Ended)
		l.ReportRefer(200)
		expectReport(t, d.Accept("NOTIFY", ""), "200 OK", "terminated")
		s.expectNothingLeft()
		expectNone(t, d.Inbox, "BYE")
	})
}

func TestFailedTransferLeavesTheCallAndAllowsAnother(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		l, d := s.acceptedRefer()
		l.ReportRefer(486)
		expectReport(t, d.Accept("NOTIFY", ""), "486 Busy Here", "terminated")
		refer := d.Send("REFER", "", "r: sip:202@"+trunkIP)
		s.expectEvent(Referred)
		l.RefuseRefer(403, "not there")
		expectHeader(t, d.Final(refer), "Warning", "not there")
		expectStatus(t, d.Ask("REFER", "", "Refer-To: <sip:203@"+trunkIP+">"), 603) // nobody decides
		expectStatus(t, d.Ask("UPDATE", ""), 200)
	})
}

func TestTransferThatIsNeverReportedEnds(t *testing.T) {
	for status, end := range map[string]func(*Leg){
		"487 Request Terminated": func(l *Leg) { l.End(200, "") },
		"408 Request Timeout":    func(*Leg) { time.Sleep(transferTimeout) },
	} {
		simulate(t, func(t *testing.T, s *rig) {
			l, d := s.acceptedRefer()
			end(l)
			expectReport(t, d.Accept("NOTIFY", ""), status, "terminated")
		})
	}
}

func TestPeerMayTurnTheReportsDown(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		l, d := s.upWithTrunk()
		refer := d.Send("REFER", "", "Refer-To: <sip:201@"+trunkIP+">", "Refer-Sub: false", "Require: norefersub")
		s.expectEvent(Referred)
		l.AcceptRefer()
		expectHeader(t, d.Final(refer), "Refer-Sub", "false")
		l.ReportRefer(200)
		l.End(200, "")
		d.Accept("BYE", "")
		expectNone(t, d.Inbox, "NOTIFY")

		l, d = s.acceptedRefer()
		expectHeader(t, d.Ask("SUBSCRIBE", "", "Event: refer", "Expires: 0"), "Expires", "0")
		expectReport(t, d.Accept("NOTIFY", ""), "100 Trying", "terminated")
		l.ReportRefer(200)
		expectNone(t, d.Inbox, "NOTIFY")
	})
}

func TestWhomAReferNames(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		l, d := s.upWithTrunk()
		for referTo, want := range map[string]string{
			"<sip:201@" + trunkIP + ">":          "201@pbx",
			`"Desk" <sip:*9%23@10.0.0.1:5060>`:   "*9#",
			"sip:201@gateway.test":               "201",
			"<tel:+49-30-555>":                   "+4930555",
			"<sip:carol@far.test;method=INVITE>": "carol@far.test",
		} {
			refer := d.Send("REFER", "", "Refer-To: "+referTo)
			expectEqual(t, referTo, s.expectEvent(Referred).Target.String(), want)
			l.RefuseRefer(403, "")
			d.Final(refer)
		}
		_, other := s.upWithTrunk()
		for header, want := range map[string]int{
			"Subject: no target":                    400,
			"Refer-To: <sip:a@b>, <sip:c@d>":        400,
			"Refer-To: <http://far.test/>":          403,
			"Refer-To: <sip:a@far.test;method=BYE>": 403,
			"Refer-To: <sip:bob@10.0.0.1?Replaces=" + url.QueryEscape(replacing(other)) + ">": 603,
		} {
			expectEqual(t, header, d.Ask("REFER", "", header).Status(), want)
		}
	})
}

func TestPhoneNamesTheGatewayByTheDomainThatItRegisteredIn(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		phone := s.phoneAt(phoneHost)
		phone.Register("To: <sip:door@box.home.test>")
		s.dialDoor()
		d := phone.Called(t, "INVITE")
		d.Reply(d.Invite, "200 OK", s.sdp)
		d.Send("REFER", "", "Refer-To: <sip:201@box.home.test>")
		expectEqual(t, "the target", s.expectEvent(Referred).Target, mapping.Address{User: "201"})
	})
}

func TestAttendedTransferCarriesReplacesToTheTarget(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		_, d := s.upWithTrunk()
		d.Send("REFER", "", "Refer-To: <sip:201@"+trunkIP+"?Subject=x&replaces=c%40h%3Bto-tag%3D1%3Bfrom-tag%3D2%0D%0AEvil:%201>", `b: "Desk" <sip:200@pbx.test>`)
		referred := s.expectEvent(Referred)
		call := Call{Peer: Peer{Trunk: "pbx"}, Callee: referred.Target, Caller: "alice", Offer: s.session}
		call.Replaces = referred.Replaces
		call.ReferredBy = referred.ReferredBy
		s.Dial(call, s.events.Put)
		invite := s.trunk.Called(t, "INVITE sip:201@").Invite
		expectHeader(t, invite, "Replaces", "c@h;to-tag=1;from-tag=2")
		expectEqual(t, "Referred-By", invite.Header("Referred-By"), "<sip:200@pbx.test>")
		expectEqual(t, "a header of the sender's", invite.Header("Evil"), "")
	})
}

func TestInviteWithReplaces(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		invite := func(replaces string) int {
			return s.trunk.Dial(t, aliceURI).Ask("INVITE", s.sdp, "Replaces: "+replaces, "Require: replaces").Status()
		}
		l, up := s.upWithTrunk()
		expectEqual(t, "the status for a call that is up", invite(replacing(up)), 200)
		expectEqual(t, "the replaced leg", s.expectInvite().Replaces, l)
		expectEqual(t, "the status for early-only", invite(replacing(up)+";early-only"), 486)
		expectEqual(t, "the status for a wrong tag", invite(replacing(up)+"x"), 481)
		expectEqual(t, "the status without tags", invite(up.CallID), 400)
		expectStatus(t, s.phoneAt("203.0.113.9:5060").Dial(t, aliceURI).Ask("INVITE", s.sdp, "Replaces: "+replacing(up)), 401)
		up.Ask("BYE", "")
		expectEqual(t, "the status for a call that has ended", invite(replacing(up)), 603)

		dialled, ringing := s.callTrunk("201")
		ringing.Reply(ringing.Invite, "180 Ringing", "")
		expectEqual(t, "the status for a pick-up", invite(replacing(ringing)+";early-only"), 200)
		expectEqual(t, "the leg that is picked up", s.expectInvite().Replaces, dialled)

		alerting := s.trunk.Dial(t, "sip:"+absent+"@gateway.test")
		alerting.Send("INVITE", s.sdp)
		alerting.Remote = alerting.Expect("SIP/2.0 180").Header("To")
		expectEqual(t, "the status for the peer's own early call", invite(replacing(alerting)), 481)
	})
}

func TestHowTheGatewaysReferEnds(t *testing.T) {
	notify := func(d *peer.Dialog, event, state, fragment string) {
		d.Ask("NOTIFY", "SIP/2.0 "+fragment+"\r\n", "Event: "+event, "Subscription-State: "+state, "Content-Type: message/sipfrag")
	}
	for name, c := range map[string]struct {
		status string
		then   func(*peer.Dialog)
		want   int
	}{
		"refused": {"403 Forbidden", func(*peer.Dialog) {}, 403},
		"answered": {"202 Accepted", func(d *peer.Dialog) {
			notify(d, "refer", "active", "100 Trying")
			notify(d, "refer", "terminated", "200 OK")
		}, 200},
		"busy":         {"200 OK", func(d *peer.Dialog) { notify(d, "refer;id=2000000000", "terminated", "486 Busy Here") }, 486},
		"not reported": {"202 Accepted", func(d *peer.Dialog) { notify(d, "refer", "terminated;reason=timeout", "100 Trying") }, 202},
		"hung up":      {"202 Accepted", func(d *peer.Dialog) { d.Ask("BYE", "") }, 202},
		"silent":       {"202 Accepted", func(*peer.Dialog) { time.Sleep(transferTimeout) }, 408},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, s *rig) {
				l, d := s.upWithTrunk()
				l.Refer(mapping.Address{User: "20#1", Host: "pbx"})
				refer := d.Expect("REFER")
				expectEqual(t, "Refer-To", refer.Header("Refer-To"), "<sip:20%231@"+trunkHost+">")
				d.Reply(refer, c.status, "")
				c.then(d)
				expectEqual(t, "the status", s.expectEvent(ReferEnded).Status, c.want)
				time.Sleep(2 * transferTimeout)
				expectEqual(t, "a second end", s.events.Has(func(e Event) bool { return e.Type == ReferEnded }), false)
			})
		})
	}
}
