package component

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

var hangUp = mapping.Reason{Condition: mapping.Success}

const audioProposal = "<description xmlns='urn:xmpp:jingle:apps:rtp:1' media='audio'/>"

func TestProposalBecomesACall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		session := u.Propose(door, "audio", "video", "audio", "hologram")
		call := r.nextCall()
		expect(t, "the invite", fmt.Sprint(call.invite), fmt.Sprint(Invite{Caller: u.JID, Callee: "door", Kinds: []mapping.Kind{"audio", "video"}, Client: usualClient}))
		u.Tell(door, "propose", session.SID, audioProposal)
		r.expectNoCall()

		call.leg.Ring()
		call.leg.Ring()
		expectXML(t, r.expectStanzas(u, "ringing")[0], "from='"+door+"/sip'", "to='"+u.JID+"'", "<store")
		pass(45 * time.Second) // Monal would have given up by now.
		r.expectStanzas(u, "ringing ringing")
		expect(t, "the reply to an early offer", label(session.AskXML("session-initiate", "<content name='a'/>")), "error:unexpected-request")

		call.leg.Proceed()
		pass(time.Minute)
		r.expectStanzas(u, "available proceed")
		session.Send(mapping.SessionInitiate, description("client", mapping.Audio))
		expect(t, "the offer's ufrag", r.expectEvents("Offered")[0].Remote.Media[0].Transport.Ufrag, "client")
		call.leg.Accept(description("gateway", mapping.Audio))
		expectXML(t, r.expectStanzas(u, "session-accept")[0], "responder='"+door+"/sip'", "ufrag='gateway'")
		expect(t, "the sessions", r.sessions(), 1)

		session.Terminate(mapping.Success)
		r.expectEvents("Ended:success")
		r.expectStanzas(u, "finish")
		expect(t, "the sessions", r.sessions(), 0)
		expectXML(t, session.AskXML("session-info", ""), "<item-not-found", "<unknown-session")
	})
}

func TestOfferWithoutAProposalBecomesACall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.online(alice+"/one", append(desktopFeatures, "urn:xmpp:jingle:apps:rtp:audio", "urn:xmpp:jingle:dtmf:0")...)
		u.NewJingle(door).Send(mapping.SessionInitiate, description("client", mapping.Audio))
		call := r.nextCall()
		expect(t, "the client", call.invite.Client, mapping.Abilities{Dialect: mapping.Current, Audio: true, ICE: true, DTMF: true})
		expect(t, "the offer's contents", len(call.invite.Offer.Media), 1)
		call.leg.Ring()
		expectXML(t, r.expectStanzas(u, "session-info")[0], "<ringing", "from='"+door+"'")
		call.leg.Accept(description("gateway", mapping.Audio))
		call.leg.End(hangUp)
		r.expectStanzas(u, "session-accept session-terminate")
	})
}

func TestBadProposalsRingNothing(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		u := r.device(alice + "/one")
		delayed := func(age time.Duration) {
			delay := "<delay xmlns='urn:xmpp:delay' stamp='" + time.Now().Add(-age).Format(time.RFC3339) + "'/>"
			u.Send("message", door, "type='chat'", "<propose xmlns='"+nsMessageInitiation+"' id='1'>"+audioProposal+"</propose>"+delay)
		}
		u.Propose(door)
		u.Tell(door, "propose", "", audioProposal)
		delayed(2 * time.Minute)
		r.expectStanzas(u, "error:bad-request error:bad-request")
		r.expectNoCall()
		delayed(10 * time.Second)
		r.nextCall()
	})
}

func TestRefusalFollowsThePhaseAndCanBeExplained(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		gone := mapping.Reason{Condition: mapping.Gone}

		u.Propose(door, "audio")
		l := r.nextCall().leg
		l.End(gone)
		l.Say("The phone is <offline>.\n")
		l.Ring()
		stanzas := r.expectStanzas(u, "reject chat")
		expectXML(t, stanzas[0], "<gone")
		expect(t, "the line", stanzas[1].Child("body").Content(), "The phone is <offline>. ")

		u.Propose(door, "audio")
		l = r.nextCall().leg
		l.Proceed()
		l.End(gone)
		r.expectStanzas(u, "available proceed reject finish")

		l, _ = r.answeredCall(u, mapping.Audio)
		l.End(gone)
		r.expectStanzas(u, "session-terminate finish")
	})
}

func TestCallerGivesUp(t *testing.T) {
	for name, c := range map[string]struct {
		act  func(u *peer.User, l *Leg)
		want string
	}{
		"retract": {func(u *peer.User, l *Leg) { tell(u, l, retract, "") }, "Ended:cancel"},
		"reject":  {func(u *peer.User, l *Leg) { tell(u, l, reject, mapping.Busy) }, "Ended:busy"},
		"finish":  {func(u *peer.User, l *Leg) { tell(u, l, finish, mapping.Success) }, "Ended:success"},
		"offline": {func(u *peer.User, _ *Leg) { goOffline(u) }, "Ended:gone"},
		"an unreadable offer": {func(u *peer.User, l *Leg) {
			calledSession(u, l).AskXML("session-initiate", "")
		}, "Ended:failed-application"},
		"an error for the answer": {func(u *peer.User, l *Leg) {
			calledSession(u, l).Send(mapping.SessionInitiate, description("client", mapping.Audio))
			refuseWith(u, "not-acceptable", "")
			l.Accept(description("gateway", mapping.Audio))
		}, "Offered Ended:failed-application"},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(_ *testing.T, r *rig) {
				u, sibling := r.device(alice+"/one"), r.device(alice+"/two")
				u.Propose(door, "audio")
				l := r.nextCall().leg
				l.Proceed()
				tell(sibling, l, finish, "")
				r.expectEvents("")
				c.act(u, l)
				r.expectEvents(c.want)
			})
		})
	}
}

func TestOfferForAnEndedCallDialsNobody(t *testing.T) {
	for name, end := range map[string]func(u *peer.User, l *Leg){
		"the phone hangs up":    func(_ *peer.User, l *Leg) { l.Proceed(); l.End(hangUp) },
		"the phone refuses":     func(_ *peer.User, l *Leg) { l.End(mapping.Reason{Condition: mapping.Busy}) },
		"the user retracts":     func(u *peer.User, l *Leg) { l.Proceed(); tell(u, l, retract, "") },
		"the device is offline": func(u *peer.User, l *Leg) { l.Proceed(); goOffline(u) },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				u := r.device(alice + "/one")
				session := u.Propose(door, "audio")
				end(u, r.nextCall().leg)
				stanzasAt(u)
				pass(time.Minute)
				session.Send(mapping.SessionInitiate, description("client", mapping.Audio))
				expectXML(t, r.expectStanzas(u, "session-terminate")[0], "sid='"+session.SID+"'")
				r.expectNoCall()

				pass(endedCallMemory)
				session.Send(mapping.SessionInitiate, description("client", mapping.Audio))
				r.nextCall()
			})
		})
	}
}

func TestOfferThatIsSentAgainDialsNobody(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		u := r.device(alice + "/one")
		offer := mapping.Jingle{Action: mapping.SessionInitiate, SID: "s", Session: description("client", mapping.Audio)}.String()
		u.Send("iq", door, "type='set' id='first'", offer)
		r.nextCall().leg.End(hangUp)
		r.expectStanzas(u, "result session-terminate")
		u.Send("iq", door, "type='set' id='first'", offer)
		r.expectStanzas(u, "result session-terminate")
		r.expectNoCall()
		u.Send("iq", door, "type='set' id='second'", offer)
		r.nextCall()
	})
}

func TestNewProposalReplacesTheOldCall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		r.answeredCall(u, mapping.Audio)
		u.Propose(door, "audio")
		r.expectEvents("Ended:expired")
		r.expectStanzas(u, "session-terminate finish")
		r.nextCall()
		expect(t, "the sessions", r.sessions(), 1)
	})
}

func TestLowerIDWinsWhenProposalsCross(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		r.dial(alice)
		u.Tell(door, "propose", "~highest", audioProposal)
		expectXML(t, r.expectStanzas(u, "available propose reject")[2], "<tie-break", "id='~highest'")
		r.expectNoCall()
		u.Tell(door, "propose", "!lowest", audioProposal)
		r.expectStanzas(u, "retract")
		r.expectEvents("Ended:busy")
		r.nextCall()
	})
}

func TestFaultyContentIsNotedAndCostsNoCall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		const contents = `<content name='v'><description xmlns='%[1]s' media='video'><payload-type id='96'/></description></content>
			<content name='a'><description xmlns='%[1]s' media='audio'><payload-type id='0'/></description>
			<transport xmlns='urn:xmpp:jingle:transports:ice-udp:1'/></content>`
		reply := r.device(alice+"/one").NewJingle(door).AskXML("session-initiate", fmt.Sprintf(contents, nsRTP))
		expect(t, "the reply", label(reply), "result")
		expect(t, "the client's ICE", r.nextCall().invite.Client.ICE, true)
		r.expectNote("the dynamic payload type 96 has no name")
	})
}

func TestXEP0180HoldsItsReplies(t *testing.T) {
	for _, dialect := range []mapping.Dialect{mapping.Video013, mapping.Video09} {
		withRig(t, func(t *testing.T, r *rig) {
			u := r.device(alice + "/one")
			initiate := func(offer mapping.Session) *Leg {
				session := u.NewJingle(door)
				session.Dialect = dialect
				session.Ask(mapping.Jingle{Action: mapping.SessionInitiate, Session: offer})
				r.expectStanzas(u, "")
				return r.nextCall().leg
			}
			offer, answer := description("client", mapping.Video), description("gateway", mapping.Video)
			noCodec := mapping.Reason{Condition: mapping.FailedApplication}

			initiate(offer).End(noCodec)
			expectXML(t, r.expectStanzas(u, "error:not-acceptable")[0], "<unsupported-codecs")
			initiate(offer).End(mapping.Reason{Condition: mapping.Busy})
			r.expectStanzas(u, "result session-terminate")
			l := initiate(offer)
			pass(acknowledgeWithin)
			l.End(noCodec)
			r.expectStanzas(u, "result session-terminate")

			l = initiate(offer)
			l.Accept(answer)
			expectXML(t, r.expectStanzas(u, "result content-accept transport-info")[1], "initiator='"+u.JID+"'")
			l.Connected()
			l.Connected()
			pass(acceptWithin)
			r.expectStanzas(u, "session-accept")

			initiate(offer).Accept(answer)
			pass(acceptWithin)
			r.expectStanzas(u, "result content-accept transport-info session-accept")

			offer.Media[0].Transport, answer.Media[0].Transport = mapping.Transport{}, mapping.Transport{}
			initiate(offer).Accept(answer)
			r.expectStanzas(u, "result content-accept session-accept")
		})
	}
}

func TestSuccessorTakesACallOver(t *testing.T) {
	var stored []byte
	var sid string
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		l, session := r.answeredCall(u, mapping.Audio)
		stored, sid = peer.Must(json.Marshal(l.Detach()))(t), session.SID
		session.Ask(mapping.Jingle{Action: mapping.SessionTerminate})
		l.End(hangUp)
		r.expectStanzas(u, "")
		r.expectEvents("")
	})
	withRig(t, func(t *testing.T, r *rig) {
		var state Session
		peer.Check(t, json.Unmarshal(stored, &state))
		r.component.Resume(state, description("client", mapping.Audio), r.events.Put)
		session := r.device(alice + "/one").NewJingle(door + "/sip")
		session.SID = sid
		session.Send(mapping.TransportInfo, mapping.Session{Media: []mapping.Media{{Name: "audio", Transport: iceTransport("client", 4002)}}})
		expect(t, "the candidates", len(r.expectEvents("Changed")[0].Remote.Media[0].Transport.Candidates), 2)
		session.Terminate(mapping.Success)
		r.expectEvents("Ended:success")
	})
}

func TestResumedCallThatWasNotUpIsEndedInEveryWay(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		for stored, want := range map[string]string{
			`{"sid":"1","role":"responder","local":"` + door + `/sip","peer":"` + u.JID + `","phase":"proceeded","proposal":true}`:   "session-terminate reject finish",
			`{"sid":"2","role":"initiator","local":"` + door + `/sip","phase":"proposed","users":["` + alice + `"]}`:                 "retract",
			`{"sid":"3","role":"initiator","local":"` + door + `/sip","phase":"proposed","direct":{"` + u.JID + `":{"dialect":""}}}`: "session-terminate",
			`{"sid":"4","role":"responder","local":"door@old.test/sip","peer":"` + u.JID + `","phase":"active"}`:                     "",
		} {
			var state Session
			peer.Check(t, json.Unmarshal([]byte(stored), &state))
			r.component.Resume(state, mapping.Session{}, r.events.Put).End(hangUp)
			r.expectStanzas(u, want)
		}
	})
}
