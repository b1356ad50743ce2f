package component

import (
	"testing"
	"time"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func (r *rig) bounceProposal(l *Leg, from string) {
	r.server.Send("<message type='error' id='" + proposalIDPrefix + l.Session().state.SID + "' from='" + from + "' to='" + door + "/sip'>" +
		"<error type='cancel'><service-unavailable xmlns='urn:ietf:params:xml:ns:xmpp-stanzas'/></error></message>")
}

func TestFirstDeviceToProceedWins(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		winner, late := r.online(alice+"/one", mobileFeatures...), r.online(alice+"/two", mobileFeatures...)
		colleague := r.online(bob+"/one", desktopFeatures...)
		l := r.dial(alice, bob)
		expectXML(t, r.expectStanzas(winner, "available propose")[1], "to='"+alice+"'", "media='audio'", "<store", "Front Door")
		l.Initiate(r.expectEvents("OfferWanted")[0].Device, description("gateway", mapping.Audio))
		r.expectStanzas(colleague, "available propose session-initiate")
		expect(t, "the sessions", r.sessions(), 2)

		tell(winner, l, alerting, "")
		tell(winner, l, proceed, "")
		wanted := r.expectEvents("Ringing OfferWanted")[1]
		r.expectStanzas(colleague, "finish retract session-terminate")
		tell(late, l, proceed, "")
		expectXML(t, r.expectStanzas(late, "available propose retract finish")[2], "<private", "answered elsewhere")
		expectXML(t, calledSession(late, l).AskXML("session-terminate", ""), "<unknown-session")
		expect(t, "the sessions", r.sessions(), 1)

		l.Initiate(colleague.JID, description("gateway", mapping.Audio))
		l.Initiate(wanted.Device, description("gateway", mapping.Audio))
		r.expectStanzas(colleague, "")
		expectXML(t, r.expectStanzas(winner, "session-initiate")[0], "initiator='"+door+"/sip'")
		calledSession(winner, l).Send(mapping.SessionAccept, description("client", mapping.Audio))
		accepted := r.expectEvents("Accepted")[0]
		expect(t, "the two ufrags", accepted.Local.Media[0].Transport.Ufrag+" "+accepted.Remote.Media[0].Transport.Ufrag, "gateway client")
	})
}

func TestDeviceThatIsRungDirectlyWins(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		desktop, mobile := r.online(alice+"/desktop", desktopFeatures...), r.online(alice+"/mobile", mobileFeatures...)
		l, session := r.ringDirectly(desktop)
		session.Inform(mapping.Info{Name: mapping.InfoRinging})
		// As Dino does, it trickles for the video before it accepts only the sound.
		session.Send(mapping.TransportInfo, mapping.Session{Media: []mapping.Media{{Name: "video", Transport: iceTransport("client", 4002)}}})
		session.Send(mapping.SessionAccept, description("client", mapping.Audio))
		expect(t, "the accepted contents", len(r.expectEvents("Ringing Accepted")[1].Remote.Media), 1)
		r.expectStanzas(mobile, "available propose finish retract")
		stanzasAt(desktop)
		l.End(hangUp)
		r.expectStanzas(desktop, "session-terminate")
	})
}

func TestXEP0180DescribesBeforeItAccepts(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		_, session := r.ringDirectly(r.online(alice+"/old", legacyFeatures...))
		answer := description("client", mapping.Video)
		answer.Media[0].Codecs[0].ID = 97
		session.Send(mapping.ContentAccept, answer)
		session.Send(mapping.ContentReplace, mapping.Session{Media: []mapping.Media{{Name: "video", Transport: iceTransport("gateway", 9)}}})
		session.Send(mapping.SessionAccept, named("video"))
		video := r.expectEvents("Early Early Accepted")[2].Remote.Media[0]
		expect(t, "the payload type", video.Codecs[0].ID, 97)
		expect(t, "the ufrag", video.Transport.Ufrag, "client")
		expect(t, "the candidates", len(video.Transport.Candidates), 1)
	})
}

func TestWithdrawalFollowsThePhase(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.online(alice+"/one", mobileFeatures...)
		r.dial(alice).End(hangUp)
		expectXML(t, r.expectStanzas(u, "available propose retract")[2], "<cancel")

		r.dial(alice).EndAnsweredElsewhere()
		stanzas := r.expectStanzas(u, "available propose finish retract")
		expectXML(t, stanzas[2], "<success")
		expectXML(t, stanzas[3], "answered elsewhere")

		l := r.dial(alice)
		tell(u, l, proceed, "")
		l.End(hangUp)
		r.expectStanzas(u, "available propose retract finish")
		r.expectEvents("OfferWanted")

		l = r.dial(alice)
		tell(u, l, proceed, "")
		l.Initiate(u.JID, mapping.Session{})
		r.expectEvents("OfferWanted Ended:unsupported-applications")
	})
}

func TestUserWhoIsInACallWithTheContactIsBusy(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		u := r.device(alice + "/one")
		r.answeredCall(u, mapping.Audio)
		r.dial(alice)
		r.expectEvents("Ended:busy")
		r.expectStanzas(u, "")
	})
}

func TestCallEndsOnceEveryUserIsOut(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		u, sibling := r.online(alice+"/one", mobileFeatures...), r.online(alice+"/two", mobileFeatures...)
		l := r.dial(alice, bob)
		tell(u, l, reject, mapping.Busy)
		r.expectStanzas(sibling, "available propose retract")
		r.expectEvents("")
		r.bounceProposal(l, bob)
		r.expectEvents("Ended:busy") // That says more than that Bob is gone.

		r.bounceProposal(r.dial(bob), bob)
		r.expectEvents("Ended:gone")
	})
}

func TestLateRejectWithoutAReasonIsNoAnswer(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		u := r.device(alice+"/one", mobileFeatures...)
		for rung, want := range map[time.Duration]string{time.Second: "Ended:decline", 30 * time.Second: "Ended:timeout"} {
			l := r.dial(alice)
			pass(rung)
			tell(u, l, reject, "")
			r.expectEvents(want)
		}

		// The time counts from when the device began to ring.
		l := r.dial(alice)
		pass(25 * time.Second)
		u.Online(door)
		pass(10 * time.Second)
		tell(u, l, reject, "")
		r.expectEvents("Ended:decline")
	})
}

func TestDeviceThatLogsInDuringTheRingingIsRung(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		desktop := r.online(alice+"/desktop", mobileFeatures...)
		l := r.dial(alice)
		stanzasAt(desktop)

		mobile := r.device(alice+"/mobile", mobileFeatures...)
		mobile.Name = "Monal 6"
		mobile.Online(door)
		proposal := r.expectStanzas(mobile, "query ping available propose")[3]
		expectXML(t, proposal, "to='"+mobile.JID+"'", "id='"+l.Session().state.SID+"'", "Front Door", "<private", "<no-store", "!<delay")

		// A change of status rings nothing again, and another login does.
		mobile.Online(door)
		desktop.Online(door)
		r.expectStanzas(mobile, "")
		r.expectStanzas(desktop, "")
		goOffline(mobile)
		mobile.Online(door)
		r.expectStanzas(mobile, "ping available propose")

		tell(mobile, l, proceed, "")
		expect(t, "Monal's spelling", r.expectEvents("OfferWanted")[0].Client.Spelling.Monal, true)
		tooLate := r.device(alice+"/tablet", mobileFeatures...)
		tooLate.Online(door)
		r.expectStanzas(tooLate, "")
	})
}

func TestLoginIsRungInTheWayThatSuitsIt(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		l := r.dial(alice)
		login := func(resource string, asleep bool, features ...string) *peer.User {
			u := r.device(alice+"/"+resource, features...)
			u.Asleep.Store(asleep)
			u.Online(door)
			r.expectStanzas(u, "query ping")
			return u
		}
		textOnly, desktop := login("text", false), login("desktop", false, desktopFeatures...)
		wanted := r.expectEvents("OfferWanted")[0]
		expect(t, "the device that is called directly", wanted.Direct && wanted.Device == desktop.JID, true)

		slow := login("slow", true, mobileFeatures...)
		ringsAlready := login("rings", true, mobileFeatures...)
		tell(ringsAlready, l, alerting, "")
		left := login("left", true, mobileFeatures...)
		goOffline(left)
		pass(loginPatience)
		r.expectStanzas(slow, "available propose")
		r.expectStanzas(ringsAlready, "query")
		for _, u := range []*peer.User{textOnly, desktop, left} {
			r.expectStanzas(u, "")
		}
	})
}

func TestLoginsThatRingAgainAreBounded(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.dial(alice)
		u := r.device(alice+"/one", mobileFeatures...)
		for range maxLogins + 1 {
			stanzasAt(u)
			goOffline(u)
			u.Online(door)
		}
		r.expectStanzas(u, "")
		expect(t, "the count", r.refusals(refusedLimit), 1)
	})
}

func TestClientThatSleptThroughDiscoveryIsAskedAgain(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		monal := r.device(alice+"/monal", mobileFeatures...)
		monal.Name = "Monal 6"
		desktop := r.device(bob+"/desktop", desktopFeatures...)
		for _, u := range []*peer.User{monal, desktop} {
			u.Asleep.Store(true)
			u.Online(door)
			r.expectStanzas(u, "query")
		}
		pass(time.Hour)

		desktop.Asleep.Store(false)
		l := r.dial(alice, bob)
		expect(t, "the device that is called directly", r.expectEvents("OfferWanted")[0].Device, desktop.JID)
		stanzasAt(monal)
		monal.Asleep.Store(false)
		tell(monal, l, alerting, "")
		tell(monal, l, alerting, "")
		r.expectStanzas(monal, "query")
		tell(monal, l, proceed, "")
		expect(t, "Monal's spelling", r.expectEvents("Ringing Ringing OfferWanted")[2].Client.Spelling.Monal, true)
	})
}

func TestFailingDeviceLeavesTheCallToOneThatWakes(t *testing.T) {
	offer := description("gateway", mapping.Audio)
	for name, fail := range map[string]func(u *peer.User, l *Leg){
		"it terminates": func(u *peer.User, l *Leg) {
			l.Initiate(u.JID, offer)
			calledSession(u, l).Terminate(mapping.FailedApplication)
		},
		"it answers with an error": func(u *peer.User, l *Leg) {
			refuseWith(u, "feature-not-implemented", "")
			l.Initiate(u.JID, offer)
		},
		"its answer is unreadable": func(u *peer.User, l *Leg) {
			l.Initiate(u.JID, offer)
			calledSession(u, l).AskXML("session-accept", "<content/>")
		},
		"it goes offline":        func(u *peer.User, _ *Leg) { goOffline(u) },
		"it can be offered none": func(u *peer.User, l *Leg) { l.Initiate(u.JID, mapping.Session{}) },
		"it rejects for a fault": func(u *peer.User, l *Leg) { tell(u, l, reject, mapping.MediaError) },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(_ *testing.T, r *rig) {
				desktop, mobile := r.online(alice+"/desktop", desktopFeatures...), r.device(alice+"/mobile", mobileFeatures...)
				l := r.dial(alice)
				r.expectEvents("OfferWanted")
				fail(desktop, l)
				r.expectNote(desktop.JID + " cannot take the call")
				pass(time.Minute)
				r.expectStanzas(mobile, "available propose")
				tell(mobile, l, proceed, "")
				r.expectEvents("OfferWanted")
			})
		})
	}
}

func TestRefusalOnOneDeviceIsTheUsersWord(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		desktop := r.online(alice+"/desktop", desktopFeatures...)
		for _, condition := range []mapping.Condition{mapping.Decline, mapping.Busy, mapping.Cancel} {
			_, session := r.ringDirectly(desktop)
			session.Terminate(condition)
			r.expectEvents("Ended:" + string(condition))
			r.expectStanzas(desktop, "retract")
		}

		_, session := r.ringDirectly(desktop)
		session.Send(mapping.ContentRemove, named("audio"))
		r.expectEvents("")
		session.Send(mapping.ContentRemove, named("video"))
		r.expectEvents("Ended:decline")
		r.expectStanzas(desktop, "session-terminate retract")
	})
}

func TestBounceEndsTheRingingOnlyIfNoDeviceHasTheCall(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		desktop := r.online(alice+"/desktop", desktopFeatures...)
		l, session := r.ringDirectly(desktop)
		r.bounceProposal(l, alice)
		r.expectEvents("")
		session.Terminate(mapping.FailedTransport)
		r.expectEvents("Ended:failed-transport")

		mobile := r.online(bob+"/mobile", mobileFeatures...)
		l = r.dial(bob)
		r.bounceProposal(l, bob+"/lost")
		tell(mobile, l, alerting, "")
		r.bounceProposal(l, bob)
		r.expectEvents("Ringing")
		l.End(hangUp)
		r.expectStanzas(mobile, "available propose retract")
	})
}

func TestLackOfCodecsIsReportedUnlessAnotherDeviceMayAnswer(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		old := r.online(alice+"/old", legacyFeatures...)
		refuseWith(old, "not-acceptable", "<unsupported-codecs xmlns='urn:xmpp:tmp:jingle:apps:video:errors'/>")
		r.ringDirectly(old)
		pass(wakePatience)
		r.expectEvents("Ended:failed-application")

		l, _ := r.ringDirectly(old)
		pass(wakePatience - time.Second)
		r.device(alice+"/mobile", mobileFeatures...).Online(door)
		pass(time.Minute)
		r.expectEvents("")
		l.End(hangUp)

		r.ringDirectly(old) // The mobile is known to be online now, though it says nothing.
		pass(time.Minute)
		r.expectEvents("")
	})
}

func TestOfflineIsKnownOnlyOfAUserWhoSharesPresence(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice+"/one", mobileFeatures...)
		l := r.dial(alice)
		expect(t, "being offline without a subscription", l.Offline(), false)
		u.Send("presence", door, "type='subscribe'", "")
		goOffline(u)
		stanzasAt(u)
		expect(t, "being offline", l.Offline(), true)
		tell(u, l, alerting, "")
		goOffline(u)
		stanzasAt(u)
		expect(t, "being offline after a device has rung", l.Offline(), false)
	})
}
