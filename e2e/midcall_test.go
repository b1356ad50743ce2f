package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// expectClientUndisturbed shows that the gateway has asked the client for no change.
func (c *call) expectClientUndisturbed() {
	c.t.Helper()
	c.jingle.User.Sync()
	for _, s := range c.jingle.User.Inbox.Drain() {
		if action := s.Child("jingle").Attr("action"); action != "" && action != "session-info" {
			c.t.Errorf("the client was sent %s", s)
		}
	}
}

func TestHoldFromSIP(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromSIP(webClient(t), plainPhone(t))
		version := c.phone.gateway.Origin.Version
		expectEqual(t, "the version of an unchanged answer", c.reoffer("INVITE", c.phone.offer()).Origin.Version, version)
		for _, hold := range []struct {
			offer  mapping.Session
			answer mapping.Direction
		}{
			{withDirection(c.phone.offer(), mapping.SendOnly), mapping.RecvOnly},
			{withDirection(c.phone.offer(), mapping.Inactive), mapping.Inactive},
			{withAddress(c.phone.offer(), "0.0.0.0"), mapping.SendRecv},
		} {
			expectEqual(t, "the answer's direction", c.reoffer("INVITE", hold.offer).Media[audio].Direction, hold.answer)
			expectEqual(t, "the info", c.jingle.Expect(mapping.SessionInfo).Info.Name, mapping.InfoHold)
			held, sound := []byte("not for a phone that holds"), c.client.media[audio]
			received := r.Call().Streams[audio].XMPP.Received
			sound.Send(sound.Packet(PCMU.ID, 0, false, held))
			Until(t, "the packet at the gateway", func() bool { return r.Call().Streams[audio].XMPP.Received > received })

			expectEqual(t, "the answer's direction", c.reoffer("UPDATE", c.phone.offer()).Media[audio].Direction, mapping.SendRecv)
			expectEqual(t, "the info", c.jingle.Expect(mapping.SessionInfo).Info.Name, mapping.InfoUnhold)
			c.expectMedia(audio, video)
			if c.phone.media[audio].RTP.Has(func(p *rtp.Packet) bool { return string(p.Payload) == string(held) }) {
				t.Error("sound was sent during the hold")
			}
		}
		expectEqual(t, "the version after four changes", c.phone.gateway.Origin.Version, version+4)
		c.expectClientUndisturbed()
		c.bye()
	})
}

func TestHoldFromXMPP(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t), plainPhone(t))
		modify := func(d mapping.Direction) func() {
			return func() {
				c.jingle.Send(mapping.ContentModify, mapping.Session{Media: []mapping.Media{{Name: "audio", Direction: d}}})
			}
		}
		inform := func(name string) func() { return func() { c.jingle.Inform(mapping.Info{Name: name}) } }
		for _, way := range [][2]func(){{inform(mapping.InfoHold), inform(mapping.InfoActive)}, {modify(mapping.SendOnly), modify(mapping.SendRecv)}} {
			way[0]()
			expectEqual(t, "the offer's direction", c.reinvited().Media[audio].Direction, mapping.SendOnly)
			way[1]()
			expectEqual(t, "the offer's direction", c.reinvited().Media[audio].Direction, mapping.SendRecv)
			c.expectMedia(audio, video)
		}
		c.hangUp()
	})
}

func TestTransferIsOneUnbrokenStream(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromSIP(webClient(t), plainPhone(t))
		c.phone.media[audio].Reaches(c.client.media[audio], PCMU)
		// The PBX moves the call to a phone with another address, SSRC, numbering and payload type.
		picture := VP8
		picture.ID = 117
		c.phone = newParty(t, phoneIP, MediaOptions{}, codecs{PCMA, PCMU}, codecs{picture})
		expectEqual(t, "the codec that the client has", codecNames(c.reoffer("INVITE", c.phone.offer()).Media[audio]), "PCMU")
		c.phone.connect(false)
		before := c.client.media[audio].RTP.Drain()
		after := c.phone.media[audio].Reaches(c.client.media[audio], PCMU)
		expectEqual(t, "the SSRC", after.SSRC, c.client.line(audio).Sources[0].SSRC)
		if len(before) > 0 && after.SequenceNumber-before[len(before)-1].SequenceNumber > 5 {
			t.Error("the numbering has jumped")
		}
		c.expectMedia(audio, video)

		// A codec that the client lacks is refused, and the call goes on as it was.
		gsm := plainPhone(t).with(codecs{{ID: 3, Name: "GSM", ClockRate: 8000}}, codecs{VP8})
		refusal := c.dialog.Ask("INVITE", gsm.offer().SDP())
		expectStatus(t, refusal, 488)
		expectText(t, refusal.Header("Warning"), "the XMPP end has PCMU and the SIP end has GSM")
		c.expectMedia(audio, video)
		c.expectClientUndisturbed()
		c.hangUp()
	})
}

func TestChangeOfCodecIsConverted(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromSIP(webClient(t), plainPhone(t))
		c.reoffer("INVITE", c.phone.with(codecs{PCMA}, codecs{VP8}).offer())
		const loudALaw, loudMuLaw = 0xaa, 0x80
		sound, n := c.phone.media[audio], uint32(0)
		Until(t, "the converted sound", func() bool {
			n++
			sound.Send(sound.Packet(PCMA.ID, 160*n, false, slices.Repeat([]byte{loudALaw}, 160)))
			return c.client.media[audio].RTP.Has(func(p *rtp.Packet) bool { return p.PayloadType == PCMU.ID && p.Payload[80] == loudMuLaw })
		})
		c.expectClientUndisturbed()
		c.hangUp()
	}, conversions)
}

func TestVideoAddedAndRemovedBySIP(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone := plainPhone(t)
		c := r.fromSIP(webClient(t), phone.with(codecs{PCMU}, nil))
		c.reoffer("INVITE", phone.with(codecs{PCMU}, codecs{VP8}).offer())
		phone.connect(false)
		add := c.jingle.Expect(mapping.ContentAdd)
		expectEqual(t, "the whole group", fmt.Sprint(add.Session.Bundle), "[0 1]")
		whole := mapping.Session{Media: slices.Concat(c.client.gateway.Media, add.Session.Media)}
		answer := c.client.answer(whole)
		answer.Media = answer.Media[1:]
		c.jingle.Send(mapping.ContentAccept, answer)
		c.expectMedia(audio, video)

		removed := phone.offer()
		removed.Media[video].Refused = true
		expectEqual(t, "the answer to port 0", c.reoffer("INVITE", removed).Media[video].Refused, true)
		c.expectMedia(audio)
		c.reoffer("INVITE", phone.offer())
		c.expectMedia(audio, video)
		c.expectClientUndisturbed()
		c.hangUp()

		// A client that will not have it keeps its call, and the phone is told.
		c = r.fromSIP(webClient(t), phone.with(codecs{PCMU}, nil))
		c.reoffer("INVITE", phone.with(codecs{PCMU}, codecs{VP8}).offer())
		c.jingle.Send(mapping.ContentReject, c.jingle.Expect(mapping.ContentAdd).Session)
		expectEqual(t, "the video in the new offer being refused", c.reinvited().Media[video].Refused, true)
		c.expectMedia(audio)
		c.hangUp()

		// So does one that knows no content-add.
		c = r.fromSIP(webClient(t), phone.with(codecs{PCMU}, nil))
		r.alice.Refuse(func(Stanza) string { return stanzaError("feature-not-implemented", "") })
		c.reoffer("INVITE", phone.with(codecs{PCMU}, codecs{VP8}).offer())
		expectEqual(t, "the video in the new offer being refused", c.reinvited().Media[video].Refused, true)
		c.expectMedia(audio)
		c.hangUp()
	})
}

func TestVideoAddedAndRemovedByXMPP(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		add := func(c *call) {
			offer := c.client.with(codecs{PCMU}, codecs{VP8}).offer()
			offer.Media = offer.Media[1:]
			c.jingle.Send(mapping.ContentAdd, offer)
			c.reinvited()
		}
		c := r.fromXMPP(webClient(t).with(codecs{PCMU}, nil), plainPhone(t))
		add(c)
		accept := c.jingle.Expect(mapping.ContentAccept).Session
		expectEqual(t, "the whole group", fmt.Sprint(accept.Bundle), "[audio video]")
		c.client.gateway.Media = append(c.client.gateway.Media, accept.Media...)
		c.phone.connect(false)
		c.expectMedia(audio, video)
		c.jingle.Send(mapping.ContentRemove, mapping.Session{Media: []mapping.Media{{Name: "video"}}})
		expectEqual(t, "the video in the new offer being refused", c.reinvited().Media[video].Refused, true)
		c.expectMedia(audio)
		c.hangUp()

		c = r.fromXMPP(webClient(t).with(codecs{PCMU}, nil), plainPhone(t).with(codecs{PCMU}, nil))
		add(c)
		expectText(t, c.jingle.Expect(mapping.ContentReject).XML.String(), "name='video'", "senders='both'", "media='video'", "<transport xmlns='urn:xmpp:jingle:transports:ice-udp:1'")
		c.expectMedia(audio)
		c.hangUp()
	})
}

func TestCrossedContentAdds(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone := plainPhone(t)
		c := r.fromSIP(webClient(t), phone.with(codecs{PCMU}, nil))
		c.reoffer("INVITE", phone.with(codecs{PCMU}, codecs{VP8}).offer())
		c.jingle.Expect(mapping.ContentAdd)
		own := mapping.Session{Media: c.client.offer().Media[1:]}
		reply := c.jingle.Ask(mapping.Jingle{Action: mapping.ContentAdd, Session: own})()
		expectText(t, reply.String(), "<conflict", "<tie-break")
		c.expectMedia(audio)
		c.hangUp()
	})
}

func TestCrossedReinvites(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromSIP(webClient(t), plainPhone(t))
		c.jingle.Inform(mapping.Info{Name: mapping.InfoHold})
		crossed := c.dialog.Expect("INVITE")
		expectStatus(t, c.dialog.Ask("INVITE", c.phone.offer().SDP()), 491)
		c.dialog.Reply(crossed, "491 Request Pending", "")
		c.dialog.Expect("ACK")
		expectEqual(t, "the offer that is tried again", c.reinvited().Media[audio].Direction, mapping.SendOnly)

		// An old request that arrives late changes nothing.
		c.dialog.Seq -= 2
		expectStatus(t, c.dialog.Ask("UPDATE", withAddress(c.phone.offer(), strangerIP).SDP()), 500)
		c.dialog.Seq += 2

		// A peer that has lost the call ends it.
		c.jingle.Inform(mapping.Info{Name: mapping.InfoUnhold})
		c.dialog.Reply(c.dialog.Expect("INVITE"), "481 Call Does Not Exist", "")
		c.jingle.Expect(mapping.SessionTerminate)
		c.dialog.Accept("BYE", "")
		r.expectOutcome("dropped", "the SIP peer has gone")
	})
}

func TestInviteWithoutAnOffer(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := &call{t: t, dialog: r.trunk.Dial(t, aliceURI), client: webClient(t).with(codecs{Opus, PCMU}, codecs{VP8, H264}), phone: h264Phone(t)}
		ack := func(invite Message) {
			c.dialog.Send("ACK", c.phone.answer(c.dialog.Final(invite).SDP(t)).SDP())
			c.phone.connect(false)
		}
		invite := c.dialog.Send("INVITE", "")
		c.jingle = r.alice.Proceed()
		ack(invite)
		c.accept()
		c.expectMedia(audio, video)
		expectEqual(t, "the video's path", r.Call().Streams[video].Path, "direct")

		// Cisco resumes with a re-INVITE that has none either.
		c.reoffer("INVITE", withDirection(c.phone.offer(), mapping.Inactive))
		c.phone = newParty(t, phoneIP, MediaOptions{}, codecs{PCMU}, codecs{H264})
		ack(c.dialog.Send("INVITE", ""))
		expectEqual(t, "the offer's direction", c.phone.line(audio).Direction, mapping.SendRecv)
		c.expectMedia(audio, video)

		// A hold may also close the video's port.
		held := c.phone.offer()
		held.Media[video].Refused = true
		c.reoffer("INVITE", held)
		ack(c.dialog.Send("INVITE", ""))
		c.expectMedia(audio, video)
		c.bye()
	})
}

func TestKeyframeRequestsBySignalling(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t), plainPhone(t))
		c.expectMedia(video)
		client, phone := c.client.media[video], c.phone.media[video]
		client.RTCP.Drain()
		c.dialog.Ask("INFO", "<media_control><vc_primitive><to_encoder><picture_fast_update/></to_encoder></vc_primitive></media_control>",
			"Content-Type: application/media_control+xml")
		expectEqual(t, "the stream that the PLI names", Feedback[*rtcp.PictureLossIndication](client).MediaSSRC, client.SSRC)

		// The phone has no rtcp-fb, and ignores the PLIs that it is sent all the same.
		client.SendRTCP(&rtcp.PictureLossIndication{MediaSSRC: c.client.line(video).Sources[0].SSRC})
		Feedback[*rtcp.PictureLossIndication](phone)
		expectText(t, c.dialog.Accept("INFO", ""), "application/media_control+xml", "picture_fast_update")
		c.hangUp()
	})
}

func TestOnlyKeyframeThatCameBeforeTheAnswer(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := &call{t: t, jingle: r.alice.Propose(number, "audio", "video"), client: webClient(t), phone: plainPhone(t)}
		c.dialog = r.trunk.Called(t, "INVITE")
		c.phone.gateway = c.dialog.Invite.SDP(t)
		c.phone.connect(false)
		camera, keyframe := c.phone.media[video], Keyframe()
		camera.Send(camera.Packet(VP8.ID, 0, true, keyframe), camera.Packet(VP8.ID, 3000, true, []byte{0x10, 1, 0, 0}))
		c.pickUp()
		r.alice.Expect("message", "proceed")
		c.jingle.Send(mapping.SessionInitiate, c.client.offer())
		c.client.media[video].Tap()
		c.accepted()
		first := c.client.media[video].Wire.Take(t, "the first packet", nil)
		expectEqual(t, "the size of the first packet, with its GCM tag", len(first), 12+len(keyframe)+16)
		r.AwaitEntry("the XMPP end has been sent its first keyframe")
		c.hangUp()
	})
}

func TestDeadMediaEndsTheCallAndSilenceDoesNot(t *testing.T) {
	const timeout = `media.timeout = "1s"`
	// alive keeps an end's media going while it waits for something.
	alive := func(t *testing.T, p *party, what string, reached func() bool) {
		t.Helper()
		Until(t, what, func() bool {
			p.media[audio].SendRTCP()
			return reached()
		})
	}
	for name, death := range map[string]struct {
		survivor func(*call) *party
		cause    string
	}{
		"the phone has gone": {func(c *call) *party {
			c.phone.media[audio].SendRTCP()
			return c.client
		}, "no media has come from the SIP end for 1s"},
		"the phone never sends": {func(c *call) *party { return c.client }, "no media ever came from the SIP end: check media.address"},
		"the client has gone":   {func(c *call) *party { return c.phone }, "from the XMPP end"},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				c := r.fromXMPP(webClient(t), plainPhone(t))
				alive(t, death.survivor(c), "the end", func() bool { return r.Metric("jinglesip_calls_active") == 0 })
				expectEqual(t, "the reason", c.jingle.Expect(mapping.SessionTerminate).Reason.Condition, mapping.ConnectivityError)
				expectText(t, c.dialog.Accept("BYE", "").Header("Reason"), death.cause)
				r.expectOutcome("dropped", death.cause)
			}, timeout)
		})
	}
	t.Run("a client without ICE is muted", func(t *testing.T) {
		withRig(t, func(t *testing.T, r *rig) {
			c := r.fromXMPP(newParty(t, clientIP, MediaOptions{}, codecs{PCMU}, nil), plainPhone(t))
			c.jingle.Inform(mapping.Info{Name: mapping.InfoMute})
			for range 2 {
				alive(t, c.phone, "a probe", func() bool { return r.alice.Inbox.Has(c.jingle.Is(mapping.SessionInfo)) })
			}
			expectEqual(t, "the live calls", r.Metric("jinglesip_calls_active"), 1)
			r.alice.Refuse(func(Stanza) string { return stanzaError("service-unavailable", "") })
			alive(t, c.phone, "the end", func() bool { return r.Metric("jinglesip_calls_active") == 0 })
			c.dialog.Accept("BYE", "")
			r.expectOutcome("dropped", "the XMPP device has gone")
		}, timeout)
	})
	for name, silence := range map[string]func(*call){
		"a phone without RTCP is muted": func(c *call) { c.phone.media[audio].Reaches(c.client.media[audio], PCMU) },
		"a phone holds":                 func(c *call) { c.reoffer("INVITE", withDirection(c.phone.offer(), mapping.Inactive)) },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				c := r.fromXMPP(webClient(t), plainPhone(t))
				silence(c)
				for _, status := range []string{"200 OK", "200 OK", "481 Call Does Not Exist"} {
					alive(t, c.client, "a probe", func() bool {
						probe, found := c.dialog.Inbox.Poll(0, Starts("OPTIONS"))
						if found {
							expectEqual(t, "the live calls", r.Metric("jinglesip_calls_active"), 1)
							c.dialog.Reply(probe, status, "")
						}
						return found
					})
				}
				c.dialog.Accept("BYE", "")
				r.expectOutcome("dropped", "the SIP peer has gone")
			}, timeout)
		})
	}
}

func TestICERestart(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for _, c := range []struct {
			start       func(client, phone *party) *call
			controlling bool
		}{{r.fromXMPP, true}, {r.fromSIP, false}} {
			up := c.start(webClient(t), plainPhone(t))
			up.expectMedia(audio, video)
			moved := up.client.media[audio].Moved(strangerIP)
			up.client.media = [2]*Media{moved, moved}
			// As Conversations does it: new credentials for each content, and no candidates.
			transport := moved.Line(mapping.Audio).Transport
			transport.Candidates = nil
			var restart mapping.Session
			for _, line := range up.client.gateway.Media {
				restart.Media = append(restart.Media, mapping.Media{Name: line.Name, Transport: transport})
			}
			up.jingle.Send(mapping.TransportInfo, restart)
			for range restart.Media {
				reply := up.jingle.Expect(mapping.TransportInfo).Session.Media
				fresh, old := reply[0].Transport, up.client.gateway.Media[0].Transport
				if len(reply) != 1 || len(fresh.Candidates) != 1 || fresh.Pwd == "" || fresh.Pwd == old.Pwd || fresh.Ufrag == old.Ufrag {
					t.Fatalf("each reply must have one content, one candidate and new credentials: %+v", reply)
				}
				restart.Media[0].Transport = fresh
			}
			moved.Connect(restart.Media[0], c.controlling)
			up.expectMedia(audio, video)
			expectEqual(t, "the restarts", strings.Count(fmt.Sprint(r.Call().Timeline), "restarted ICE"), 1)
			up.hangUp()
		}
	})
}
