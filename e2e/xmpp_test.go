package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pion/rtcp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestProposalFromAClient(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := &call{t: t, jingle: r.alice.Propose(number, "audio", "video"), client: webClient(t), phone: plainPhone(t)}
		ringing := r.alice.Expect("message", "ringing")
		c.dialog = r.trunk.Called(t, "INVITE sip:200@")
		offer := c.dialog.Invite.SDP(t)
		expectEqual(t, "the usual sound", codecNames(offer.Media[audio]), "opus G722 PCMU PCMA telephone-event")
		expectEqual(t, "the usual video", codecNames(offer.Media[video]), "VP8 H264 VP9")
		expectEqual(t, "the profile", offer.Media[video].Profile, mapping.AVP)

		// Neither ringing nor early media is an answer.
		c.dialog.Reply(c.dialog.Invite, "183 Session Progress", c.phone.answer(offer).SDP())
		r.AwaitEntry("183")
		if r.alice.Sync(); r.alice.Inbox.Has(With("message", "proceed")) {
			t.Fatal("proceed came before the answer")
		}
		c.pickUp()
		proceed := r.alice.Expect("message", "proceed")
		for _, message := range []Stanza{ringing, proceed} {
			expectEqual(t, "the sender", message.Attr("from"), number+"/sip")
			expectEqual(t, "the recipient", message.Attr("to"), r.alice.JID)
			expectText(t, message.String(), "type='chat'", "<store xmlns='urn:xmpp:hints'/>", "id='"+c.jingle.SID+"'")
			expectNoText(t, message.String(), "<device")
		}
		c.jingle.Send(mapping.SessionInitiate, c.client.offer())
		c.accepted()
		c.expectMedia(audio, video)
		c.bye()
		expectEqual(t, "the finish's id", r.alice.Expect("message", "finish").Child("finish").Attr("id"), c.jingle.SID)
	})
}

func TestRealCodecsAreSettledByReinvite(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		propose := func(client, phone *party) *call {
			c := &call{t: t, jingle: r.alice.Propose(number, "audio", "video"), client: client, phone: phone}
			c.dialog = r.trunk.Called(t, "INVITE")
			c.pickUp()
			r.alice.Expect("message", "proceed")
			c.jingle.Send(mapping.SessionInitiate, client.offer())
			return c
		}
		// The phone would send VP8, which this client lacks.
		c := propose(webClient(t).with(codecs{PCMU}, codecs{H264}), plainPhone(t).with(codecs{PCMU}, codecs{VP8, H264}))
		expectEqual(t, "the new offer", codecNames(c.reinvited().Media[video]), "H264")
		c.accepted()
		c.expectMedia(audio, video)
		c.hangUp()

		// The only codec in common is not one of the usual ones.
		av1 := mapping.Codec{ID: 45, Name: mapping.AV1, ClockRate: 90000}
		c = propose(webClient(t).with(codecs{PCMU}, codecs{av1}), plainPhone(t).with(codecs{PCMU}, codecs{av1, H264}))
		expectEqual(t, "the new offer", codecNames(c.reinvited().Media[video]), "AV1 H264")
		expectEqual(t, "the accepted video", codecNames(c.accepted().Session.Media[video]), "AV1")
		c.expectMedia(audio, video)
		c.hangUp()
	})
}

func TestVideoThatThePhoneLacksIsAcceptedAndDiscarded(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		picture := VP8
		picture.Feedback = []string{"goog-remb"}
		client := webClient(t).with(codecs{PCMU}, codecs{picture, H264})
		client.edit = func(s *mapping.Session) { slices.Reverse(s.Media); slices.Reverse(s.Bundle) } // as Conversations has them
		c := r.fromXMPP(client, plainPhone(t).with(codecs{PCMU}, nil))
		accepted := client.gateway.Media
		expectEqual(t, "the contents", fmt.Sprint(accepted[0].Name, " ", accepted[1].Name), "video audio")
		expectEqual(t, "the video", fmt.Sprint(codecNames(accepted[0]), " ", accepted[0].Direction), "VP8 sendrecv")
		c.expectMedia(audio)
		client.media[video].Send(client.media[video].Packet(VP8.ID, 0, true, Keyframe()))
		if limit := Feedback[*rtcp.ReceiverEstimatedMaximumBitrate](client.media[video]).Bitrate; limit > 64000 {
			t.Errorf("the client may spend %v bit/s on video that nobody sees", limit)
		}
		expectText(t, r.Call().Streams[video].Why, "the SIP end takes no video")
		c.hangUp()
	})
}

func TestOfferSuitsEveryClient(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		opus, picture := Opus, H264
		opus.ID, picture.ID, picture.Feedback = 96, 96, []string{"trr-int 100", "ccm tmmbr"}
		picture.Params = []mapping.Param{{Name: "profile-level-id", Value: "42801F"}, {Name: "packetization-mode", Value: "1"}}
		tones := Tones
		tones.Params = []mapping.Param{{Value: "0-15"}}
		phone := newParty(t, trunkIP, MediaOptions{Suite: mapping.SuiteCM80}, codecs{opus, {ID: 0, Implied: true}, tones}, codecs{picture})
		phone.edit = func(s *mapping.Session) { s.Media[video].Bandwidth = []mapping.Bandwidth{{Type: "AS", Value: 512}} }
		c := &call{t: t, dialog: r.trunk.Dial(t, aliceURI), client: webClient(t).with(codecs{Opus}, codecs{H264}), phone: phone}
		invite := c.dialog.Send("INVITE", phone.offer().SDP(), `From: "Front Door" <sip:200@pbx.test>;tag=1`)
		c.dialog.Local = invite.Header("From")

		proposal := r.alice.Inbox.Take(t, "the proposal", With("message", "propose"))
		expectEqual(t, "the proposal's recipient", proposal.Attr("to"), alice)
		expectText(t, proposal.String(), "type='chat'", "urn:xmpp:hints", "media='audio'", "media='video'", "Front Door")
		r.alice.Inbox.Put(proposal)
		c.jingle = r.alice.Proceed()
		initiate := c.accept()
		expectEqual(t, "the sid", initiate.SID, proposal.Child("propose").Attr("id"))
		expectEqual(t, "the initiator", initiate.Initiator, proposal.Attr("from"))
		expectEqual(t, "the group", fmt.Sprint(initiate.Session.Bundle), "[0 1]")
		expectEqual(t, "the video, with VP8 so that Dino does not decline", codecNames(initiate.Session.Media[video]), "H264 VP8")
		expectEqual(t, "the profile that clients know", initiate.Session.Media[video].Codecs[0].Param("profile-level-id"), "42e01f")
		expectNoText(t, initiate.XML.String(), "<bandwidth", "<crypto", "trr-int", "tmmbr", "0-15")
		ports, numbers := map[string]bool{}, map[string]bool{}
		for content := range initiate.XML.All("content") {
			description, transport := content.Child("description"), content.Child("transport")
			expectText(t, content.String(), "senders='both'", "<rtcp-mux/>", "hash='sha-256' setup='actpass'", "name='cname'", "ufrag='", "pwd='")
			for payloadType := range description.All("payload-type") {
				if payloadType.Attr("name") == "" || payloadType.Attr("clockrate") == "" || numbers[payloadType.Attr("id")] {
					t.Errorf("this lacks a name or a clock rate, or repeats a number of the bundle: %s", payloadType)
				}
				numbers[payloadType.Attr("id")] = true
			}
			for name := range strings.FieldsSeq("component foundation generation id ip port priority protocol type") {
				expectEqual(t, "the candidate's "+name+" being there", transport.Child("candidate").Attr(name) != "", true)
			}
			ports[transport.Child("candidate").Attr("port")] = true
		}
		expectEqual(t, "the number of transports", len(ports), 2)
		c.answered(invite)
		expectEqual(t, "the profile that the phone knows", strings.ToUpper(phone.line(video).Codecs[0].Param("profile-level-id")), "42801F")
		phone.codecs[audio] = codecs{opus}
		c.expectMedia(audio, video)
		c.hangUp()
	})
}

func TestClientThatDoesNotBundle(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		dino := func() *party {
			return newParty(t, clientIP, MediaOptions{ICE: true, Mux: true, DTLS: true, Suite: mapping.SuiteCM80}, codecs{Opus, PCMU}, codecs{VP8})
		}
		client := dino()
		client.edit = func(s *mapping.Session) {
			for i := range s.Media {
				s.Media[i].Crypto = []mapping.Crypto{mapping.NewCrypto(1, mapping.SuiteCM80)}
			}
		}
		c := r.fromXMPP(client, plainPhone(t))
		for _, line := range client.gateway.Media {
			expectEqual(t, "the keys beside a fingerprint", len(line.Crypto), 0)
			expectEqual(t, "the role", line.Transport.Fingerprint.Setup, mapping.Active)
			expectEqual(t, "the number of codecs", len(line.Codecs), 1)
		}
		expectEqual(t, "the group", len(client.gateway.Bundle), 0)
		c.expectMedia(audio, video)
		c.hangUp()
		c = r.fromSIP(dino(), plainPhone(t))
		c.expectMedia(audio, video)
		c.bye()
	})
}

func TestCandidatesThatComeLater(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := &call{t: t, jingle: r.alice.NewJingle(number), client: webClient(t), phone: plainPhone(t)} // to no resource
		offer := c.client.offer()
		trickled := mapping.Session{Media: []mapping.Media{{Name: "audio", Transport: offer.Media[audio].Transport}}}
		offer.Media[audio].Transport.Candidates, offer.Media[video].Transport.Candidates = nil, nil
		c.jingle.Send(mapping.SessionInitiate, offer)
		c.dialog = r.trunk.Called(t, "INVITE")
		c.pickUp()
		// Monal withholds its candidates until it has the answer.
		accept := r.alice.Inbox.Take(t, "the accept", c.jingle.Is(mapping.SessionAccept))
		expectEqual(t, "the responder", accept.Attr("from"), number)
		r.alice.Inbox.Put(accept)
		c.jingle.Send(mapping.TransportInfo, trickled)
		c.accepted()
		c.expectMedia(audio, video)
		for action, content := range map[string]string{
			"session-info":      "<rotate xmlns='urn:example'/>",
			"description-info":  "<content creator='initiator' name='audio'/>",
			"security-info":     "",
			"transport-replace": "<content creator='initiator' name='audio'><transport xmlns='urn:example'/></content>",
			"transport-info":    "<content name='audio'><transport xmlns='urn:xmpp:jingle:transports:ice-udp:1'><gathering-complete/><candidate ip='x.local' port='9' rel_port='1'/></transport></content>",
		} {
			expectEqual(t, "the reply to "+action, c.jingle.AskXML(action, content).Attr("type"), "result")
		}
		c.expectMedia(audio, video)
		c.hangUp()
		expectEqual(t, "the reply after the end", condition(c.jingle.AskXML("session-info", "")), "item-not-found")
	})
}

func TestMonalIsAddressedInItsSpelling(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		const spelled = "<parameter name='profile_level_id' value='4382751'/>"
		monal := r.xmpp.User(t, bob+"/monal", todaysFeatures...)
		monal.Name = "Monal 6.4"
		c := &call{t: t, jingle: monal.NewJingle(number + "/sip"), client: webClient(t).with(codecs{PCMU}, codecs{H264}), phone: h264Phone(t)}
		c.jingle.Ask(mapping.Jingle{Action: mapping.SessionInitiate, Session: c.client.offer(), Spelling: mapping.Spelling{Monal: true}})()
		c.dialog = r.trunk.Called(t, "INVITE")
		expectText(t, c.dialog.Invite, "packetization-mode=1;profile-level-id=42e01f")
		c.pickUp()
		accept := c.accepted().XML.String()
		expectText(t, accept, spelled, "name='packetization_mode' value='1'")
		expectNoText(t, accept, "profile-level-id")
		c.expectMedia(audio, video)
		c.hangUp()

		// As the callee it is known by its discovery identity, which is asked for while it rings.
		c.dialog = r.trunk.Dial(t, "sip:bob@"+gatewayIP)
		invite := c.dialog.Send("INVITE", c.phone.offer().SDP())
		proposal := monal.Expect("message", "propose")
		monal.Tell(proposal.Attr("from"), "ringing", proposal.Child("propose").Attr("id"), "")
		monal.Expect("iq", "query")
		monal.Inbox.Put(proposal)
		c.jingle = monal.Proceed()
		expectText(t, c.jingle.Expect(mapping.SessionInitiate).XML.String(), spelled)
		c.jingle.AskXML("session-terminate", "<reason><application-error/></reason>")
		expectStatus(t, c.dialog.Final(invite), 488)
	})
}

func TestCancellingFollowsTheState(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		told := func(step func()) string {
			dialog, invite := r.ring(aliceURI)
			step()
			expectStatus(t, dialog.Final(dialog.SendFor(invite, "CANCEL")), 200)
			expectStatus(t, dialog.Final(invite), 487)
			r.expectOutcome("cancelled", "hung up before an answer")
			r.alice.Sync()
			var names []string
			for _, s := range r.alice.Inbox.Drain() {
				if e := s.In("urn:xmpp:jingle-message:0"); e != nil {
					names = append(names, e.Name)
				} else if s.Child("jingle") != nil {
					names = append(names, s.Child("jingle").Attr("action"))
				}
			}
			return strings.Join(names, " ")
		}
		expectEqual(t, "before proceed", told(func() { r.alice.Expect("message", "propose") }), "retract")
		expectEqual(t, "after the initiate", told(func() { r.alice.Proceed().Expect(mapping.SessionInitiate) }), "session-terminate finish")

		// An INVITE without an offer keeps the call between proceed and initiate.
		dialog := r.trunk.Dial(t, aliceURI)
		invite := dialog.Send("INVITE", "")
		r.alice.Proceed()
		dialog.Final(invite)
		dialog.Ask("BYE", "")
		r.alice.Expect("message", "retract")
		r.alice.Expect("message", "finish")

		session := r.alice.Propose(number, "audio")
		dialog = r.trunk.Called(t, "INVITE")
		dialog.Reply(dialog.Invite, "180 Ringing", "")
		r.alice.Tell(number, "retract", session.SID, "")
		dialog.Accept("CANCEL", "")
		dialog.Reply(dialog.Invite, "487 Request Terminated", "")
		dialog.Expect("ACK")
		r.expectOutcome("cancelled", "hung up before an answer")
	})
}

func TestAllDevicesRingAndTheFirstWins(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		late, colleague, old := r.xmpp.User(t, alice+"/two", todaysFeatures...), r.xmpp.User(t, bob+"/one"), r.xmpp.User(t, bob+"/old", rtpFeatures...)
		old.Introduce()
		c := &call{t: t, dialog: r.trunk.Dial(t, "sip:100@"+gatewayIP), client: webClient(t), phone: plainPhone(t)}
		invite := c.dialog.Send("INVITE", c.phone.offer().SDP())
		colleague.Expect("message", "propose")
		direct, _ := old.Called()
		c.jingle = r.alice.Proceed()
		c.accept()
		late.Proceed()
		expectText(t, late.Expect("message", "retract").String(), "no-copy")
		colleague.Expect("message", "retract")
		direct.Expect(mapping.SessionTerminate)
		c.answered(invite)
		c.expectMedia(audio, video)
		if r.alice.Sync(); r.alice.Inbox.Has(With("message", "retract")) || late.Inbox.Has(With("iq", "jingle")) {
			t.Error("the winner was told to stop, or the loser to start")
		}
		intruder := *c.jingle
		intruder.User = late
		expectEqual(t, "another device's hang-up", condition(intruder.AskXML("session-terminate", "")), "item-not-found")
		expectEqual(t, "the recorded callee", r.Call().Callee, alice)
		c.hangUp()

		// The call is refused only once everyone has refused, and a device without XEP-0353 can win too.
		c = &call{t: t, dialog: r.trunk.Dial(t, "sip:100@"+gatewayIP), client: webClient(t), phone: plainPhone(t)}
		invite = c.dialog.Send("INVITE", c.phone.offer().SDP())
		proposal := r.alice.Expect("message", "propose")
		r.alice.Tell(proposal.Attr("from"), "reject", proposal.Child("propose").Attr("id"), "")
		var initiate Element
		c.jingle, initiate = old.Called()
		c.jingle.Send(mapping.SessionAccept, c.client.answer(initiate.Session))
		c.client.connect(false)
		c.answered(invite)
		colleague.Expect("message", "retract")
		c.expectMedia(audio, video)
		c.bye()
	}, `extensions.100 = ["ALICE@`+UserDomain+`", "`+bob+`"]`)
}

func TestOneCallForEachPair(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromSIP(webClient(t), plainPhone(t))
		second, invite := r.ring(aliceURI)
		expectStatus(t, second.Final(invite), 486)
		c.expectMedia(audio)

		// A client that has lost the call, and calls again, replaces it.
		again := r.alice.Propose(number, "audio")
		c.dialog.Accept("BYE", "")
		dialog := r.trunk.Called(t, "INVITE")
		dialog.Reply(dialog.Invite, "486 Busy Here", "")
		reject := r.alice.Expect("message", "reject").Child("reject")
		expectEqual(t, "the rejected call", reject.Attr("id"), again.SID)
		expectText(t, reject.String(), "<busy/>")

		// Of crossed proposals the lower id wins.
		dialog, invite = r.ring(aliceURI)
		r.alice.Expect("message", "propose")
		r.alice.Tell(number, "propose", "~highest", "<description xmlns='urn:xmpp:jingle:apps:rtp:1' media='audio'/>")
		expectText(t, r.alice.Expect("message", "reject").String(), "<tie-break/>")
		r.alice.Tell(number, "propose", "!lowest", "<description xmlns='urn:xmpp:jingle:apps:rtp:1' media='audio'/>")
		expectStatus(t, dialog.Final(invite), 486)
		dialog = r.trunk.Called(t, "INVITE")
		dialog.Reply(dialog.Invite, "603 Decline", "")
	})
}

func TestStrangersOnXMPPAreForbidden(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		stranger := r.xmpp.User(t, "mallory@other.test/one")
		reply := stranger.NewJingle(door).Ask(mapping.Jingle{Action: mapping.SessionInitiate, Session: webClient(t).offer()})()
		expectEqual(t, "the reply to an initiate", condition(reply), "forbidden")
		stranger.Propose(door, "audio")
		expectEqual(t, "the reply to a proposal", condition(stranger.Expect("message", "error")), "forbidden")
		stranger.Send("presence", door, "type='subscribe'", "")
		stranger.ExpectPresence("unsubscribed")
		expectEqual(t, "the number of calls", len(r.Calls()), 0)
		r.AwaitMetric(3, "jinglesip_xmpp_refused_total", `cause="forbidden"`)
	})
}

func TestOddStanzasCostNoCall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t), plainPhone(t))
		jingle := func(content string) string {
			return "<jingle xmlns='urn:xmpp:jingle:1' action='session-initiate' sid='odd'>" + content + "</jingle>"
		}
		description := func(content string) string {
			return jingle("<content name='a'><description xmlns='urn:xmpp:jingle:apps:rtp:1' media='audio'>" + content + "</description></content>")
		}
		for payload, want := range map[string]string{
			"":                               "bad-request",
			"only text":                      "bad-request",
			"<unknown xmlns='urn:example'/>": "service-unavailable",
			"<error xmlns='http://etherx.jabber.org/streams'/>": "service-unavailable",
			jingle(""):                            "bad-request",
			jingle("<content/>"):                  "bad-request",
			description("<payload-type id='x'/>"): "bad-request",
			description(strings.Repeat("<payload-type id='0'/>", 5000)): "policy-violation",
			strings.Repeat("<a>", 200) + strings.Repeat("</a>", 200):    "policy-violation",
			"<a>" + strings.Repeat("x", 1<<20) + "</a>":                 "policy-violation",
		} {
			expectEqual(t, fmt.Sprintf("the reply to %.60q", payload), condition(r.alice.Ask(door, "set", payload)()), want)
		}
		r.xmpp.Send("<iq type='get' from='☃@" + UserDomain + "' to='" + door + "' id='1'/><iq/><unknown/><message to='x@elsewhere.test' from='" + alice + "'><body>1</body></message>")
		r.alice.Send("message", door, "type='chat'", "<body>hello</body>")
		expectText(t, r.alice.Expect("message", "error").String(), "The message was not delivered")
		c.expectMedia(audio, video)
		expectEqual(t, "the number of connections", r.Metric("jinglesip_xmpp_connections_total"), 1)
		c.hangUp()
	})
}
