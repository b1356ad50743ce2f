package e2e

import (
	"encoding/base64"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

const (
	tmp = "urn:xmpp:tmp:jingle"
	xep = "http://www.xmpp.org/extensions/xep-"
)

// namespaces are those of a dialect, as its documents spell them.
type namespaces struct{ jingle, audio, video, ice, raw, codecErrors string }

var dialects = map[mapping.Dialect]namespaces{
	mapping.Video013: {tmp, tmp + ":apps:audio-rtp", tmp + ":apps:video-rtp", tmp + ":transports:ice-udp", tmp + ":transports:raw-udp", tmp + ":apps:video:errors"},
	mapping.Video09:  {xep + "0166.html#ns", xep + "0167.html#ns", xep + "0180.html#ns", xep + "0176.html#ns-udp", xep + "0177.html#ns", xep + "0180.html#ns-errors"},
	mapping.SDPContent: {
		"urn:xmpp:jingle:1", "urn:xmpp:jingle:apps:sdp", "urn:xmpp:jingle:apps:sdp", "urn:xmpp:jingle:transports:ice-udp:1", "urn:xmpp:jingle:transports:raw-udp:1", "",
	},
	mapping.Current: {
		"urn:xmpp:jingle:1", "urn:xmpp:jingle:apps:rtp:1", "urn:xmpp:jingle:apps:rtp:1", "urn:xmpp:jingle:transports:ice-udp:1", "urn:xmpp:jingle:transports:raw-udp:1", "",
	},
}

var legacy = []mapping.Dialect{mapping.Video013, mapping.Video09}

func (n namespaces) transport(options MediaOptions) string {
	if options.ICE {
		return n.ice
	}
	return n.raw
}

// speaker is a device of bob's that has one dialect and one transport.
func (r *rig) speaker(d mapping.Dialect, options MediaOptions) *User {
	n := dialects[d]
	advertised := slices.Compact([]string{n.jingle, n.audio, n.video, n.transport(options)})
	if options.DTLS {
		advertised = append(advertised, "urn:xmpp:jingle:apps:dtls:0")
	}
	u := r.xmpp.User(r.t, bob+"/"+string(d), advertised...)
	u.Introduce()
	return u
}

func (r *rig) session(u *User, d mapping.Dialect) *Jingle {
	j := u.NewJingle(number + "/sip")
	j.Dialect = d
	return j
}

func expectDialect(t *testing.T, e Element, n namespaces, options MediaOptions) {
	t.Helper()
	expectEqual(t, "the namespace of "+string(e.Action), e.XML.Space, n.jingle)
	for content := range e.XML.All("content") {
		if space := content.Child("description").Space; space != n.audio && space != n.video {
			t.Errorf("a description is in %s", space)
		}
		expectEqual(t, "the transport's namespace", content.Child("transport").Space, n.transport(options))
		expectEqual(t, "the content's creator", content.Attr("creator"), "initiator")
	}
}

// withoutCandidates splits a description as clients of XEP-0180 send it.
func withoutCandidates(s mapping.Session) (described, trickled mapping.Session) {
	for _, line := range s.Media {
		trickled.Media = append(trickled.Media, mapping.Media{Name: line.Name, Transport: line.Transport})
		line.Transport = mapping.Transport{ICE: true, Fingerprint: line.Transport.Fingerprint}
		described.Media = append(described.Media, line)
	}
	return described, trickled
}

func (r *rig) callInDialect(u *User, d mapping.Dialect, options MediaOptions, client *party) *call {
	t := r.t
	c, offer := &call{t: t, jingle: r.session(u, d), client: client, phone: plainPhone(t)}, client.offer()
	var trickled mapping.Session
	if d.Legacy() && options.ICE {
		offer, trickled = withoutCandidates(offer)
	}
	acknowledged := c.jingle.Ask(mapping.Jingle{Action: mapping.SessionInitiate, Session: offer})
	if len(trickled.Media) > 0 {
		c.jingle.Send(mapping.TransportInfo, trickled)
	}
	c.dialog = r.trunk.Called(t, "INVITE")
	c.pickUp()
	expectEqual(t, "the acknowledgement", acknowledged().Attr("type"), "result")
	if !d.Legacy() {
		expectDialect(t, c.accepted(), dialects[d], options)
		return c
	}
	// The transport is negotiated between content-accept and session-accept.
	accept := c.jingle.Expect(mapping.ContentAccept)
	expectDialect(t, accept, dialects[d], options)
	client.gateway = accept.Session
	if options.ICE {
		candidate := c.jingle.Expect(mapping.TransportInfo).XML.Child("content").Child("transport").Child("candidate")
		expectEqual(t, "the credentials on the candidate", candidate.Attr("ufrag") != "" && candidate.Attr("pwd") != "", true)
	}
	client.connect(true)
	expectDialect(t, c.jingle.Expect(mapping.SessionAccept), dialects[d], options)
	return c
}

func (r *rig) calledInDialect(u *User, d mapping.Dialect, options MediaOptions, client *party) *call {
	t := r.t
	c := &call{t: t, dialog: r.trunk.Dial(t, "sip:bob@"+gatewayIP), client: client, phone: plainPhone(t).with(client.codecs[audio], client.codecs[video])}
	invite := c.dialog.Send("INVITE", c.phone.offer().SDP())
	var initiate Element
	c.jingle, initiate = u.Called()
	expectEqual(t, "the dialect", initiate.Dialect, d)
	expectDialect(t, initiate, dialects[d], options)
	answer := client.answer(initiate.Session)
	if d.Legacy() {
		// An answer may list types that were not offered, and in version 0.9 the session-accept may describe nothing.
		answer.Media[len(answer.Media)-1].Codecs = append(codecs{{ID: 33, Name: "MP2T", ClockRate: 90000}}, answer.Media[len(answer.Media)-1].Codecs...)
		c.jingle.Send(mapping.ContentAccept, answer)
		client.connect(false)
		for i := range answer.Media {
			if d == mapping.Video09 {
				answer.Media[i].Codecs = nil
			}
			if options.ICE { // it names the pair by the other party's candidate
				answer.Media[i].Transport = initiate.Session.Media[i].Transport
				answer.Media[i].Transport.Fingerprint = mapping.Fingerprint{}
			}
		}
	}
	if c.jingle.Send(mapping.SessionAccept, answer); !d.Legacy() {
		client.connect(false)
	}
	c.answered(invite)
	return c
}

func TestCallsInEachDialect(t *testing.T) {
	transports := map[string]MediaOptions{"raw UDP": {}, "ICE": {ICE: true}, "ICE and DTLS": {ICE: true, DTLS: true}}
	for d := range dialects {
		for name, options := range transports {
			t.Run(string(d)+" over "+name, func(t *testing.T) {
				options.Mux = !d.Legacy()
				withRig(t, func(t *testing.T, r *rig) {
					u := r.speaker(d, options)
					for _, start := range []func(*User, mapping.Dialect, MediaOptions, *party) *call{r.callInDialect, r.calledInDialect} {
						c := start(u, d, options, newParty(t, clientIP, options, codecs{PCMU}, codecs{VP8}))
						c.expectMedia(audio, video)
						// RTCP crosses too, which before XEP-0167 has a component of its own.
						c.phone.media[video].SendRTCP(&rtcp.PictureLossIndication{})
						Feedback[*rtcp.PictureLossIndication](c.client.media[video])
						c.jingle.Inform(mapping.Info{})
						c.jingle.Inform(mapping.Info{Name: mapping.InfoHold})
						c.reinvited()
						expectEqual(t, "the encryption", r.Call().Streams[video].XMPP.Encryption, map[bool]string{true: "dtls", false: "none"}[options.DTLS])
						c.bye()

						c = start(u, d, options, newParty(t, clientIP, options, nil, codecs{VP8}))
						c.expectMedia(video)
						c.hangUp()
					}
				})
			})
		}
	}
}

func TestDialectsAreAdvertised(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		advertised := features(r.alice.Ask(door, "get", discoInfo)())
		wanted := []string{tmp + ":apps:video", "urn:xmpp:jingle:apps:sdp"}
		for _, d := range legacy {
			n := dialects[d]
			wanted = append(wanted, n.jingle, n.audio, n.video, n.ice, n.raw)
		}
		for _, feature := range wanted {
			expectEqual(t, "the feature "+feature, slices.Contains(advertised, feature), true)
		}
		// A client with the other spelling, and with no sound, is offered video alone.
		u := r.xmpp.User(t, bob+"/old", tmp, tmp+":apps:video", tmp+":transports:raw-udp")
		u.Introduce()
		d, invite := r.ring("sip:bob@" + gatewayIP)
		session, initiate := u.Called()
		expectEqual(t, "the offer", fmt.Sprint(initiate.Dialect, len(initiate.Session.Media), initiate.Session.Media[0].Kind), "xep0180-0.131video")
		session.Terminate(mapping.Busy)
		expectStatus(t, d.Final(invite), 486)
	})
}

func TestNoCommonCodecInXEP0180(t *testing.T) {
	for _, d := range legacy {
		t.Run(string(d), func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				u := r.speaker(d, MediaOptions{})
				initiate := func() (*Jingle, func() Stanza, *Dialog) {
					j := r.session(u, d)
					reply := j.Ask(mapping.Jingle{Action: mapping.SessionInitiate, Session: newParty(t, clientIP, MediaOptions{}, nil, codecs{VP8}).offer()})
					return j, reply, r.trunk.Called(t, "INVITE")
				}
				_, reply, dialog := initiate()
				dialog.Reply(dialog.Invite, "488 Not Acceptable Here", "")
				refusal := reply().Child("error")
				expectEqual(t, "the error", fmt.Sprint(refusal.Attr("type"), " ", refusal.Children[0].Name), "cancel not-acceptable")
				expectEqual(t, "its namespace", refusal.Child("unsupported-codecs").Space, dialects[d].codecErrors)

				// After three seconds the acknowledgement goes out, and only a session-terminate is left.
				j, reply, dialog := initiate()
				dialog.Reply(dialog.Invite, "100 Trying", "")
				expectEqual(t, "the late reply", reply().Attr("type"), "result")
				dialog.Reply(dialog.Invite, "488 Not Acceptable Here", "")
				expectEqual(t, "the reason", j.Expect(mapping.SessionTerminate).Reason.Condition, mapping.MediaError)

				u.Refuse(func(Stanza) string {
					return stanzaError("not-acceptable", "<unsupported-codecs xmlns='"+dialects[d].codecErrors+"'/>")
				})
				dialog, invite := r.ring("sip:bob@" + gatewayIP)
				expectStatus(t, dialog.Final(invite), 488)
			})
		})
	}
}

func TestSecureProfileIsNeverAnsweredInTheClear(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for _, profiles := range [][2]string{{"UDP/TLS/RTP/SAVP", "RTP/AVP"}, {"RTP/AVP", "UDP/TLS/RTP/AVP"}, {"RTP/SAVP", ""}} {
			r.alice.Ask(number, "set", fmt.Sprintf(`<jingle xmlns='%[1]s' action='session-initiate' sid='s'><content name='v' profile='%[2]s'>
				<description xmlns='%[1]s:apps:video-rtp' profile='%[3]s'><payload-type id='28'/></description>
				<transport xmlns='%[1]s:transports:raw-udp'><candidate ip='%[4]s' port='4000'/></transport></content></jingle>`, tmp, profiles[0], profiles[1], clientIP))()
			expectText(t, r.alice.Expect("iq", "jingle").String(), "session-terminate", "comes without a")
			r.expectOutcome("failed", "cannot be encrypted as required")
		}
		if r.trunk.Sync(); r.trunk.Inbox.Has(Starts("INVITE")) {
			t.Error("the call went on")
		}
	})
}

func TestTodaysJingleWithoutDTLS(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for _, options := range []MediaOptions{{Suite: mapping.SuiteCM80}, {Suite: mapping.SuiteGCM128, ICE: true, Mux: true}} {
			c := r.fromXMPP(newParty(t, clientIP, options, codecs{PCMU}, codecs{VP8}), plainPhone(t))
			expectEqual(t, "the answer's suite", c.client.line(video).Crypto[0].Suite, options.Suite)
			c.expectMedia(audio, video)
			c.hangUp()
		}
		options := MediaOptions{Suite: mapping.SuiteCM80, Mux: true}
		c := r.calledInDialect(r.speaker(mapping.Current, options), mapping.Current, options, newParty(t, clientIP, options, codecs{PCMU}, codecs{VP8}))
		c.expectMedia(audio, video)
		c.hangUp()

		// A client that has DTLS is offered nothing else.
		both := r.xmpp.User(t, "carol@"+UserDomain+"/one", append([]string{dialects[mapping.Current].raw}, rtpFeatures...)...)
		both.Introduce()
		d, invite := r.ring("sip:carol@" + gatewayIP)
		session, initiate := both.Called()
		expectNoText(t, initiate.XML.String(), "raw-udp", "<crypto")
		session.Terminate(mapping.Decline)
		d.Final(invite)
	})
}

func TestSettingRefusesAllUnencryptedMedia(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		session := r.alice.NewJingle(number)
		session.Send(mapping.SessionInitiate, newParty(t, clientIP, MediaOptions{}, codecs{PCMU}, nil).offer())
		expectEqual(t, "the reason", session.Expect(mapping.SessionTerminate).Reason.Condition, mapping.SecurityError)
		d, invite := r.ring(aliceURI)
		expectStatus(t, d.Final(invite), 488)

		secure := func() *party {
			return newParty(t, trunkIP, MediaOptions{Suite: mapping.SuiteCM80}, codecs{PCMU}, codecs{VP8})
		}
		// A device that cannot encrypt gets no offer. The call rings on, since its user may have another.
		old := r.speaker(mapping.Video09, MediaOptions{})
		d = r.trunk.Dial(t, "sip:bob@"+gatewayIP)
		invite = d.Send("INVITE", secure().offer().SDP())
		r.AwaitEntry("takes none of the call's media in a way that is allowed")
		expectStatus(t, d.Final(d.SendFor(invite, "CANCEL")), 200)
		expectStatus(t, d.Final(invite), 487)
		old.Sync()
		expectEqual(t, "an offer in the clear", old.Inbox.Has(With("iq", "jingle")), false)

		c := r.fromXMPP(webClient(t), secure())
		expectEqual(t, "the profile offered to SIP", c.phone.line(video).Profile, mapping.SAVP)
		c.expectMedia(audio, video)
		c.hangUp()
	}, `media.require_encryption = true`)
}

// This is the flow of Jingle SDP Content's examples, with their slips.
func TestSDPContentAsItsDocumentHasIt(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := &call{t: t, jingle: r.session(r.alice, mapping.SDPContent), client: webClient(t), phone: plainPhone(t)}
		own := c.client.media[audio].Line(mapping.Audio).Transport
		session := func(group string) string {
			return "<session xmlns='urn:xmpp:jingle:apps:sdp'>\n  v=0\n  o=- 1 2 IN IP4 127.0.0.1\n  s=-\n  t=0 0\n  a=group:BUNDLE " + group + "\n</session>"
		}
		content := func(name, lines string) string {
			return fmt.Sprintf(`<content creator='initiator' name='%s'><description xmlns='urn:xmpp:jingle:apps:sdp'>
				%s
				c=IN IP4 0.0.0.0
				a=rtcp-mux
				a=crypto:1 AES_CM_128_HMAC_SHA1_80 %s
				</description><transport xmlns='urn:xmpp:jingle:transports:ice-udp:1' ufrag='%s' pwd='%s'>
				<fingerprint xmlns='urn:xmpp:tmp:jingle:apps:dtls:0' hash='sha-256'>
				%s
				</fingerprint></transport></content>`, name, lines, mapping.NewCrypto(1, mapping.SuiteCM80).KeyParams, own.Ufrag, own.Pwd, own.Fingerprint.Value)
		}
		c.jingle.AskXML("session-initiate", session("sound")+content("sound", "m=audio 1 RTP/SAVPF 0\na=mid:sound"))
		reply := c.jingle.AskXML("transport-info", fmt.Sprintf(`<content creator='initiator' name='not-its-name'>
			<transport xmlns='urn:xmpp:jingle:transports:ice-udp:1' ufrag='%s' pwd='%s'>
			<candidate component='1' foundation='1' ip='%s' port='%d' priority='21149780477' protocol='udp' type='host'/></transport></content>`,
			own.Pwd, own.Ufrag, clientIP, own.Candidates[0].Port))
		expectEqual(t, "the reply to a transport-info with three slips", reply.Attr("type"), "result")
		c.dialog = r.trunk.Called(t, "INVITE")
		c.pickUp()
		accept := c.accepted().XML
		expectText(t, accept.Child("session").Content(), "v=0\n", "a=group:BUNDLE sound\n")
		expectText(t, accept.Child("content").Child("description").Content(), "RTP/SAVPF 0\n", "a=mid:sound\n")
		expectNoText(t, accept.Child("content").Child("description").Content(), "a=ice-", "a=fingerprint", "a=candidate", "a=crypto")
		expectEqual(t, "the fingerprint's namespace", accept.Child("content").Child("transport").Child("fingerprint").Space, "urn:xmpp:tmp:jingle:apps:dtls:0")
		c.expectMedia(audio)

		const picture = "m=video 1 RTP/SAVPF 96\na=rtpmap:96 VP8/90000\n"
		for name, says := range map[string]string{picture + "a=mid:picture": "differs from its a=mid", picture: "already has a content named"} {
			reply = c.jingle.AskXML("session-initiate", session("sound picture")+content("sound", name))
			expectEqual(t, "the reply to a content that reuses a name", condition(reply), "bad-request")
			expectText(t, reply.Child("error").Child("text").Content(), says)
		}
		c.jingle.AskXML("session-initiate", session("sound picture")+content("picture", picture+"a=mid:picture"))
		c.reinvited()
		added := c.jingle.Expect(mapping.ContentAccept)
		expectText(t, added.XML.Child("session").Content(), "a=group:BUNDLE sound picture\n")
		c.client.gateway.Media = append(c.client.gateway.Media, added.Session.Media...)
		c.phone.connect(false)
		c.expectMedia(audio, video)
		expectEqual(t, "the restarts", strings.Count(fmt.Sprint(r.Call().Timeline), "restarted ICE"), 0)
		c.hangUp()
	})
}

// The decoder gets its configuration only from the gateway's SDP, so it shows nothing unless that has crossed whole.
func TestTheoraIsDecodedAtTheFarEnd(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		camera := Must(net.ListenPacket("udp", "127.0.0.1:0"))(t)
		encoder := Start(t, Command(t, "gst-launch-1.0", strings.Fields(fmt.Sprintf(`-v videotestsrc is-live=true pattern=red num-buffers=600 !
			video/x-raw,format=I420,width=160,height=128,framerate=30/1 ! theoraenc keyframe-force=10 ! rtptheorapay ! udpsink host=127.0.0.1 port=%d`,
			camera.LocalAddr().(*net.UDPAddr).Port))...))
		pattern := regexp.MustCompile(`configuration=\(string\)"?([^",]+)["\\,]`)
		Until(t, "Theora's configuration", func() bool { return pattern.MatchString(encoder.Output()) })
		configuration := strings.ReplaceAll(pattern.FindStringSubmatch(encoder.Output())[1], `\`, "")
		if size := len(Must(base64.StdEncoding.DecodeString(configuration))(t)); size < 2000 {
			t.Fatalf("the configuration has only %d bytes", size)
		}
		theora := mapping.Codec{ID: 96, Name: "theora", ClockRate: 90000}
		described := theora
		described.Params = []mapping.Param{{Name: "width", Value: "160"}, {Name: "height", Value: "128"}, {Name: "configuration", Value: configuration}}
		c := &call{t: t, jingle: r.session(r.alice, mapping.Video09), client: newParty(t, clientIP, MediaOptions{}, nil, codecs{described}), phone: plainPhone(t).with(nil, codecs{theora})}
		c.jingle.Ask(mapping.Jingle{Action: mapping.SessionInitiate, Session: c.client.offer()})
		c.dialog = r.trunk.Called(t, "INVITE")
		offered := c.dialog.Invite.SDP(t).Media[0].Codecs[0]

		dir := t.TempDir()
		decoder := Start(t, Command(t, "gst-launch-1.0", "udpsrc", "address="+trunkIP, "port=7000",
			fmt.Sprintf(`caps=application/x-rtp,media=video,clock-rate=90000,encoding-name=THEORA,configuration=(string)"%s"`, strings.ReplaceAll(offered.Param("configuration"), "=", `\=`)),
			"!", "rtptheoradepay", "!", "theoradec", "!", "videoconvert", "!", "video/x-raw,format=RGB", "!", "multifilesink", "location="+dir+"/%03d.rgb"))
		decoder.AwaitOutput("PLAYING")
		c.phone.edit = func(s *mapping.Session) { s.Media[0].Transport.Port = 7000 }
		c.pickUp()
		c.accepted()
		go func() {
			buffer := make([]byte, 2048)
			for n, _, err := camera.ReadFrom(buffer); err == nil; n, _, err = camera.ReadFrom(buffer) {
				if packet := new(rtp.Packet); packet.Unmarshal(buffer[:n]) == nil {
					c.client.media[video].Send(packet)
				}
			}
		}()
		Until(t, "twenty decoded frames", func() bool { _, err := os.Stat(filepath.Join(dir, "020.rgb")); return err == nil })
		frame := Must(os.ReadFile(filepath.Join(dir, "019.rgb")))(t)
		if len(frame) != 160*128*3 || frame[0] < 230 || frame[1] > 25 || frame[2] > 25 {
			t.Errorf("the frame has %d bytes and starts with %v, which is not red", len(frame), frame[:3])
		}
		Check(t, camera.Close())
		c.hangUp()
	})
}
