package e2e

import (
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// dial calls the trunk with a client's offer, as far as the INVITE.
func (r *rig) dial(phone *party) *call {
	r.t.Helper()
	return dial(r.t, r.alice, number, r.trunk, webClient(r.t).with(codecs{PCMU}, nil), phone)
}

func TestPersonsRefusalCountsForMoreThanAFault(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		first, second := r.registered(phoneIP+":0"), r.registered(phoneIP+":0")
		for _, try := range []struct{ first, second, cause string }{
			{"486 Busy Here", "404 Not Found", "486"},
			{"500 Server Error", "486 Busy Here", "486"},
			{"503 Unavailable", "488 Not Acceptable Here", "488"},
			{"486 Busy Here", "603 Decline", "603"},
		} {
			r.alice.Propose(door, "audio")
			refuseAt(t, first, "INVITE", try.first, `Warning: 399 door "as it says"`)
			refuseAt(t, second, "INVITE", try.second, `Warning: 399 door "as it says"`)
			r.alice.Expect("message", "reject")
			expectText(t, r.Ended().Cause, try.cause, "as it says")
		}
	})
}

func TestAnswerThatCannotBeUsedIsHungUp(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		otherSuite := newParty(t, trunkIP, MediaOptions{Suite: mapping.SuiteCM32}, codecs{PCMU}, nil).offer().SDP()
		for body, cause := range map[string]string{"": "the 200 has no SDP", "junk": "the answer cannot be read", otherSuite: "does not take up the offered keys"} {
			c := r.dial(nil)
			c.dialog.Reply(c.dialog.Invite, "200 OK", body)
			c.dialog.Expect("ACK")
			c.dialog.Accept("BYE", "")
			c.jingle.Expect(mapping.SessionTerminate)
			expectText(t, r.Ended().Cause, cause)
		}
	}, oneTrunk(`, encryption = "sdes"`))
}

func TestAckWithoutTheAnswerIsHungUp(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		d := r.trunk.Dial(t, "sip:echo@"+gatewayIP)
		expectStatus(t, d.Ask("INVITE", ""), 200)
		expectText(t, d.Accept("BYE", "").Header("Reason"), "the ACK has no answer")
	})
}

func TestExpiresEndsOnlyTheRinging(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		echo := r.trunk.Dial(t, "sip:echo@"+gatewayIP)
		expectStatus(t, echo.Ask("INVITE", plainPhone(t).offer().SDP(), "Expires: 2"), 200)
		d, invite := r.ring(aliceURI, "Expires: 2")
		expectStatus(t, d.Final(invite), 487)
		r.alice.Expect("message", "retract")
		expectStatus(t, echo.Ask("BYE", "", `Reason: Q.850;cause=16`), 200)
		r.Ended()
		expectText(t, r.Calls()[1].Cause, "the SIP peer hung up (Q.850;cause=16)")
	})
}

func TestByeOfACallThatRings(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		d, invite := r.ring(aliceURI)
		d.Remote = d.Expect("SIP/2.0 180").Header("To")
		expectStatus(t, d.Ask("BYE", ""), 200)
		expectStatus(t, d.Final(invite), 487)
		r.alice.Expect("message", "retract")
		r.expectOutcome("cancelled", "hung up")
	})
}

func TestInviteIsRepeatedWithTheSessionIntervalThatAProxyDemands(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.dial(plainPhone(t))
		c.dialog.Reply(c.dialog.Invite, "422 Session Interval Too Small", "", "Min-SE: 1800")
		c.dialog.Expect("ACK")
		c.dialog.Invite = c.dialog.Expect("INVITE")
		expectText(t, c.dialog.Invite, "Session-Expires: 1800", "Min-SE: 1800")
		c.pickUp()
		c.accepted()
		c.hangUp()
	})
}

func TestStrictRouterGetsItselfAsTheTarget(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c, proxy := r.dial(plainPhone(t)), "sip:proxy@"+trunkIP+":5070"
		c.dialog.Reply(c.dialog.Invite, "200 OK", c.phone.answer(c.dialog.Invite.SDP(t)).SDP(), "Record-Route: <"+proxy+">", "Contact: <sip:200@192.168.7.7>")
		c.accepted()
		c.jingle.Terminate(mapping.Success)
		for _, request := range []Message{c.dialog.Expect("ACK"), c.dialog.Accept("BYE", "")} {
			expectEqual(t, "the target and the route", request.URI()+" "+request.Header("Route"), proxy+" <sip:200@192.168.7.7>")
		}
	})
}

func TestChangeWaitsForThePeer(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromSIP(webClient(t), plainPhone(t))

		// The phone's re-INVITE lacks its ACK yet.
		c.dialog.Final(c.dialog.Send("INVITE", c.phone.offer().SDP()))
		c.jingle.Inform(mapping.Info{Name: mapping.InfoHold})
		c.dialog.Expect("SIP/2.0 200") // again
		expectEqual(t, "an offer before the ACK", c.dialog.Inbox.Has(Starts("INVITE")), false)
		c.dialog.Send("ACK", "")

		c.dialog.Reply(c.dialog.Expect("INVITE"), "500 Server Error", "", "Retry-After: 1")
		c.dialog.Expect("ACK")
		expectEqual(t, "the offer that is tried again", c.reinvited().Media[audio].Direction, mapping.SendOnly)

		// A 200 without an answer leaves the call as it was.
		c.jingle.Inform(mapping.Info{Name: mapping.InfoUnhold})
		c.dialog.Accept("INVITE", "")
		r.AwaitEntry("the 200 has no answer")
		c.hangUp()
	})
}

func TestPhoneChoosesItsDTLSRole(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone := func(role mapping.Setup) *party {
			p := newParty(t, trunkIP, MediaOptions{DTLS: true, Mux: true}, codecs{PCMU}, nil)
			p.edit = func(s *mapping.Session) { s.Media[audio].Transport.Fingerprint.Setup = role }
			return p
		}
		for theirs, ours := range map[mapping.Setup]mapping.Setup{mapping.Active: mapping.Passive, mapping.Passive: mapping.Active} {
			c := r.fromSIP(webClient(t), phone(theirs))
			expectEqual(t, "the gateway's role", c.phone.line(audio).Transport.Fingerprint.Setup, ours)
			c.expectMedia(audio)
			c.hangUp()
		}
		for _, role := range []mapping.Setup{mapping.Passive, ""} { // RFC 4145's default
			c := r.dial(phone(role))
			c.dialog.Reply(c.dialog.Invite, "200 OK", c.phone.answer(c.dialog.Invite.SDP(t)).SDP())
			c.phone.line(audio).Transport.Fingerprint.Setup = mapping.Active // which makes the scripted end the server
			c.phone.connect(false)
			c.accepted()
			c.expectMedia(audio)
			c.hangUp()
		}
	}, oneTrunk(`, encryption = "dtls", rtcp_mux = true`))
}
