package component

import (
	"testing"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// placedCall is a call to a device, with sound, that is up. The device accepts with the given element.
func (r *rig) placedCall(u *peer.User, accept mapping.Jingle) (*Leg, *peer.Jingle, Event) {
	r.t.Helper()
	l := r.dial(alice)
	tell(u, l, proceed, "")
	l.Initiate(u.JID, description("gateway", mapping.Audio))
	r.expectStanzas(u, "available propose session-initiate")
	session := calledSession(u, l)
	accept.Action = mapping.SessionAccept
	session.Ask(accept)()
	return l, session, r.expectEvents("OfferWanted Accepted")[1]
}

func TestTrickleRestartAndInfo(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		l, session := r.answeredCall(u, mapping.Audio, mapping.Video)
		trickle := func(name string, transport mapping.Transport) peer.Stanza {
			return session.Ask(mapping.Jingle{Action: mapping.TransportInfo, Session: mapping.Session{Media: []mapping.Media{{Name: name, Transport: transport}}}})()
		}
		trickle("video", iceTransport("client", 4002))
		trickle("video", iceTransport("restarted", 4004))
		events := r.expectEvents("Changed Changed")
		expect(t, "the candidates before the restart", len(events[0].Remote.Named("video").Transport.Candidates), 2)
		expect(t, "the candidates after it", len(events[1].Remote.Named("video").Transport.Candidates), 1)
		expect(t, "the reply for an unknown content", label(trickle("other", iceTransport("client", 4006))), "error:bad-request")
		l.Restart(description("new", mapping.Audio, mapping.Video))
		expectXML(t, r.expectStanzas(u, "transport-info transport-info")[0], "ufrag='new' pwd='new-secret'", "!<description")

		session.Inform(mapping.Info{Name: mapping.InfoHold})
		session.Inform(mapping.Info{})
		expect(t, "the info", r.expectEvents("Informed")[0].Info.Name, mapping.InfoHold)
		l.Inform(mapping.Info{Name: mapping.InfoUnhold})
		expectXML(t, r.expectStanzas(u, "session-info")[0], "<unhold")

		expect(t, "the reply to an unknown action", label(session.AskXML("security-info", "")), "result")
		session.Send(mapping.TransportReplace, named("audio"))
		r.expectStanzas(u, "transport-reject")
		session.AskXML("content-modify", "<content name='video' senders='initiator'/>")
		expect(t, "the direction", r.expectEvents("Changed")[0].Remote.Named("video").Direction, mapping.SendOnly)
	})
}

func TestCallThatIsUpEndsOnlyWhenAProbeFails(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		u := r.device(alice + "/one")
		l, _ := r.answeredCall(u, mapping.Audio)
		goOffline(u)
		tell(u, l, retract, "")
		l.Probe()
		r.expectStanzas(u, "session-info")
		u.Asleep.Store(true) // Monal never answers a session-info.
		l.Probe()
		pass(requestTimeout)
		r.expectEvents("")
		u.Asleep.Store(false)
		refuseWith(u, "recipient-unavailable", "")
		l.Probe()
		r.expectEvents("Ended:connectivity-error")
	})
}

func TestRemovingTheLastContentIsAHangUp(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		_, session := r.answeredCall(u, mapping.Audio, mapping.Video)
		session.Send(mapping.ContentRemove, named("audio"))
		expect(t, "the contents that remain", len(r.expectEvents("Changed")[0].Remote.Media), 1)
		session.Send(mapping.ContentRemove, named("video"))
		r.expectEvents("Ended:success")
		expectXML(t, r.expectStanzas(u, "session-terminate finish")[0], "<success")
		session.Terminate(mapping.Success) // Gajim's own crosses ours, and is acknowledged.

		_, session, _ = r.placedCall(u, mapping.Jingle{Session: description("client", mapping.Audio)})
		session.Send(mapping.ContentRemove, named("audio"))
		r.expectEvents("Ended:success")
	})
}

func TestClientAddsAContent(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		l, session := r.answeredCall(u, mapping.Audio)
		video := description("client", mapping.Video)
		session.Send(mapping.ContentAdd, video)
		expect(t, "the added content", r.expectEvents("Added")[0].Content, "video")
		l.RejectContent("video")
		l.RejectContent("video")
		expectXML(t, r.expectStanzas(u, "content-reject")[0], "media='video'", "ice-udp")
		expect(t, "the contents that remain", len(r.expectEvents("Changed")[0].Remote.Media), 1)

		session.Send(mapping.ContentAdd, video)
		l.AcceptContent(description("gateway", mapping.Audio, mapping.Video), "video")
		expectXML(t, r.expectStanzas(u, "content-accept")[0], "media='video'", "!media='audio'")
		expectXML(t, session.Ask(mapping.Jingle{Action: mapping.ContentAdd, Session: video})(), "already has a content")
		expectXML(t, session.AskXML("content-add", ""), "no content to add")
	})
}

func TestGatewayAddsAContent(t *testing.T) {
	both := description("gateway", mapping.Audio, mapping.Video)
	video := description("client", mapping.Video)
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		l, session := r.answeredCall(u, mapping.Audio)
		add := func() {
			l.AddContent(both, "video")
			expectXML(t, r.expectStanzas(u, "content-add")[0], "media='video'", "!media='audio'")
		}
		add()
		session.Send(mapping.ContentReject, named("video"))
		r.expectEvents("Refused Changed")

		add()
		session.Send(mapping.ContentAdd, video) // The initiator wins.
		r.expectEvents("Refused Added")
		session.Send(mapping.ContentRemove, named("video"))
		r.expectEvents("Changed")

		add()
		session.AskXML("content-modify", "<content name='video' senders='responder'/>")
		session.Send(mapping.ContentAccept, video)
		expect(t, "the direction that Dino has narrowed", r.expectEvents("Changed Changed")[1].Remote.Named("video").Direction, mapping.RecvOnly)
	})
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/one")
		l, session, _ := r.placedCall(u, mapping.Jingle{Session: description("client", mapping.Audio)})
		refuseWith(u, "feature-not-implemented", "")
		l.AddContent(both, "video")
		r.expectEvents("Refused")

		u.Asleep.Store(true)
		l.AddContent(both, "video")
		expectXML(t, session.Ask(mapping.Jingle{Action: mapping.ContentAdd, Session: video})(), "<tie-break")
		pass(requestTimeout)
		r.expectEvents("Refused")
	})
}

func TestMonalIsNotAskedToAddAContent(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		monal := r.device(alice+"/one", mobileFeatures...)
		monal.Name = "Monal 6"
		monal.Online(door)
		stanzasAt(monal)
		l, _ := r.answeredCall(monal, mapping.Audio)
		l.AddContent(description("gateway", mapping.Audio, mapping.Video), "video")
		r.expectEvents("Refused")
		r.expectStanzas(monal, "")
	})
}

func TestMovimSpeaksAsAnInitiator(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		u := r.device(alice + "/movim")
		answer := description("client", mapping.Audio)
		answer.Media[0].Direction = mapping.SendOnly // That is senders='responder', by which Movim means that it only receives.
		l, session, accepted := r.placedCall(u, mapping.Jingle{Initiator: alice, Session: answer})
		expect(t, "the direction", accepted.Remote.Media[0].Direction, mapping.RecvOnly)
		session.Send(mapping.ContentAdd, description("client", mapping.Video))
		l.AcceptContent(description("gateway", mapping.Audio, mapping.Video), "video")
		expectXML(t, r.expectStanzas(u, "session-accept")[0], "media='video'", "media='audio'")
	})
}
