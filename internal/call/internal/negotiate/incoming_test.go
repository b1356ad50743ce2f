package negotiate

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"jinglesip/mapping"
	"jinglesip/relay"
)

var (
	g711Line = []string{"m=audio 4000 RTP/AVP 0 8 101", "a=rtpmap:101 telephone-event/8000"}
	vp8Line  = []string{"m=video 4002 RTP/AVP 96", "a=rtpmap:96 VP8/90000"}
	baresip  = []string{
		"m=audio 4000 RTP/AVP 96 0 8 101", "a=rtpmap:96 opus/48000/2", "a=fmtp:96 stereo=1", "a=rtpmap:101 telephone-event/8000",
		"m=video 4002 RTP/AVP 96 97 98", "a=rtpmap:96 VP8/90000",
		"a=rtpmap:97 H264/90000", "a=fmtp:97 packetization-mode=0;profile-level-id=42e01f",
		"a=rtpmap:98 H264/90000", "a=fmtp:98 packetization-mode=1;profile-level-id=42e01f",
	}
)

// door has G.711, and H.264 with the given parameters.
func door(fmtp string, more ...string) []string {
	return slices.Concat(g711Line, []string{"m=video 4002 RTP/AVP 96", "a=rtpmap:96 H264/90000", "a=fmtp:96 " + fmtp}, more)
}

// pickUp has a client answer a phone's INVITE, and returns the offer to the client and the answer to the phone.
func pickUp(t *testing.T, m *Media, invite []string, c client) (toClient, toPhone mapping.Session) {
	t.Helper()
	check(t, m.TakeInvite(Policy{}, new(sdp(t, invite...)), fromPhone))
	toClient, err := m.OfferToClient(modern, m.Kinds(relay.SIP))
	check(t, err)
	check(t, m.TakeClientAnswer(modern, toClient, c.answer(toClient)))
	toPhone, err = m.AnswerInvite()
	check(t, err)
	m.Confirm()
	return toClient, toPhone
}

func TestPhoneCallsClient(t *testing.T) {
	const fromG711 = "PCMU PCMA opus G722 tones | "
	for _, row := range []struct {
		name          string
		invite        []string
		client        client
		withoutFFmpeg bool

		toClient, toPhone, paths string
	}{
		{
			name: "baresip to Chromium", invite: baresip, client: chromium,
			toClient: "opus PCMU PCMA G722 tones | VP8 H264(42e0,1)", toPhone: "opus tones | VP8", paths: "direct direct",
		},
		{
			name: "baresip to Monal, which shuffles its answer", invite: baresip, client: monal, withoutFFmpeg: true,
			toClient: "opus PCMU PCMA tones | VP8 H264(42e0,1)", toPhone: "opus tones | VP8", paths: "direct direct",
		},
		{
			name: "Baseline door to Conversations", invite: door("profile-level-id=42801F;packetization-mode=1"), client: conversations,
			toClient: fromG711 + "H264(42e0,1) VP8", toPhone: "PCMU tones | H264(4280,1)", paths: "direct direct",
		},
		{
			name: "door in mode 0 to Movim", invite: door("profile-level-id=42001f"), client: movim,
			toClient: fromG711 + "H264(42e0,0) H264(42e0,1) VP8", toPhone: "PCMU tones | H264(4200,0)", paths: "direct direct",
		},
		{
			name: "door that only sends video to Dino", invite: door("profile-level-id=42801F;packetization-mode=1", "a=sendonly"), client: dino,
			toClient: fromG711 + "H264(42e0,1) VP8", toPhone: "PCMU tones | H264(4280,1) recvonly", paths: "direct converted",
		},
		{
			name: "door to Dino without FFmpeg", invite: door("profile-level-id=42801F;packetization-mode=1"), client: dino, withoutFFmpeg: true,
			toClient: "PCMU PCMA tones | H264(42e0,1) VP8", toPhone: "PCMU tones | -", paths: "direct none",
		},
		{
			name: "High door to Conversations", invite: door("profile-level-id=64001f;packetization-mode=1"), client: conversations,
			toClient: fromG711 + "H264(6400,1) H264(640c,1) VP8 H264(42e0,1) H264(42e0,0)", toPhone: "PCMU tones | H264(6400,1)", paths: "direct direct",
		},
		{
			name: "High door in mode 0 to Monal", invite: door("profile-level-id=640028"), client: monal, withoutFFmpeg: true,
			toClient: "PCMU PCMA tones | H264(6400,0) H264(6400,1) H264(640c,1) VP8", toPhone: "PCMU tones | H264(6400,0)", paths: "direct direct",
		},
		{
			name: "Hikvision's Main to Chromium", invite: door("profile-level-id=4D001F;packetization-mode=1"), client: chromium,
			toClient: fromG711 + "H264(4d00,1) VP8 H264(42e0,1) H264(42e0,0)", toPhone: "PCMU tones | H264(4d00,1)", paths: "direct direct",
		},
		{
			name: "Hikvision's Main to Monal", invite: door("profile-level-id=4D001F;packetization-mode=1"), client: monal,
			toClient: fromG711 + "H264(4d00,1) VP8 H264(42e0,1) H264(42e0,0)", toPhone: "PCMU tones | H264(4d00,1)", paths: "direct converted",
		},
		{
			name: "BTicino's Speex to Dino without FFmpeg", client: dino, withoutFFmpeg: true,
			invite:   []string{"m=audio 4000 RTP/SAVP 110", "a=rtpmap:110 speex/8000", sdesKey},
			toClient: "speex tones", toPhone: "speex", paths: "direct none",
		},
		{
			name: "room system with BFCP and slides to Chromium", client: chromium,
			invite:   slices.Concat(g711Line, []string{"m=application 4008 UDP/BFCP *", "m=video 4006 RTP/AVP 96", "a=rtpmap:96 VP8/90000", "a=content:slides"}, vp8Line),
			toClient: fromG711 + "VP8 H264(42e0,1) H264(42e0,0)", toPhone: "PCMU tones | - | - | VP8", paths: "direct direct",
		},
		{
			name: "phone with a plain and a secure line to Chromium", client: chromium, withoutFFmpeg: true,
			invite:   []string{"m=audio 4000 RTP/AVP 0", "m=audio 4002 RTP/SAVP 8", sdesKey},
			toClient: "PCMA tones", toPhone: "- | PCMA", paths: "direct none",
		},
		{
			name: "phone whose video cannot be reached to Chromium", client: chromium, withoutFFmpeg: true,
			invite:   slices.Concat(g711Line, []string{"m=video 4002 RTP/AVP 96", "c=IN IP6 2001:db8::2", "a=rtpmap:96 VP8/90000"}),
			toClient: "PCMU PCMA tones", toPhone: "PCMU tones | -", paths: "direct none",
		},
	} {
		t.Run(row.name, func(t *testing.T) {
			m := newMedia(row.withoutFFmpeg)
			toClient, toPhone := pickUp(t, m, row.invite, row.client)
			expect(t, "the offer to the client", brief(toClient), row.toClient)
			expect(t, "the answer to the phone", brief(toPhone), row.toPhone)
			expect(t, "the paths", paths(m), row.paths)
			if next := m.SIP.Exchange.Next; next != (Purpose{}) {
				t.Errorf("a re-INVITE is due: %+v", next)
			}
			seen := map[uint8]bool{}
			for _, line := range toClient.Media {
				for _, c := range line.Codecs {
					if seen[c.ID] {
						t.Errorf("the bundle has the payload type %d twice", c.ID)
					}
					seen[c.ID] = true
				}
			}
		})
	}
}

func TestAnswerToADoorLineByLine(t *testing.T) {
	m := newMedia(false)
	_, answer := pickUp(t, m, door("profile-level-id=42801F;packetization-mode=1", "a=rtcp-fb:96 nack pli", "a=rtcp-fb:96 ack rpsi"), chromium)
	_, lines, _ := strings.Cut(answer.SDP(), "m=")
	got := strings.Split(strings.TrimSpace("m="+lines), "\r\n")
	want := []string{
		"m=audio 20006 RTP/AVP 0 101", "a=rtpmap:101 telephone-event/8000", "a=fmtp:101 0-15", "a=sendrecv",
		"m=video 20008 RTP/AVP 96", "a=rtpmap:96 H264/90000", "a=fmtp:96 packetization-mode=1;profile-level-id=42801f",
		"a=rtcp-fb:96 nack pli", "a=sendrecv",
	}
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Errorf("the answer lacks %q:\n%s", line, strings.Join(got, "\n"))
		}
	}
	if strings.Contains(lines, "rpsi") {
		t.Error("the answer has feedback that the gateway does not know")
	}
}

func TestInviteThatIsRefusedBeforeAnyoneIsRung(t *testing.T) {
	for _, row := range []struct {
		name   string
		invite []string
		policy Policy
		err    error
		cause  string
	}{
		{name: "Hikvision closes every line", invite: []string{"m=audio 0 RTP/AVP 0", "m=video 0 RTP/AVP 34"}, err: ErrNoMedia},
		{name: "G.729 alone", invite: []string{"m=audio 4000 RTP/AVP 18"}, err: ErrNoCodec, cause: "only G729"},
		{name: "G.729 with video", invite: slices.Concat([]string{"m=audio 4000 RTP/AVP 18"}, vp8Line), err: ErrNoCodec, cause: "only G729"},
		{name: "SAVP without a key", invite: []string{"m=audio 4000 RTP/SAVP 0"}, err: ErrInsecure},
		{name: "clear where SDES is demanded", invite: g711Line, policy: Policy{Encryption: mapping.EncryptSDES}, err: ErrInsecure},
		{name: "sound that cannot be reached", invite: slices.Concat(g711Line[:1], []string{"c=IN IP6 2001:db8::2"}, vp8Line), err: ErrTransport},
	} {
		t.Run(row.name, func(t *testing.T) {
			err := newMedia(false).TakeInvite(row.policy, new(sdp(t, row.invite...)), fromPhone)
			if !errors.Is(err, row.err) || !strings.Contains(err.Error(), row.cause) {
				t.Errorf("got %v, and wanted %v with %q", err, row.err, row.cause)
			}
		})
	}
}

func TestReinvite(t *testing.T) {
	for _, row := range []struct {
		name          string
		offer         []string
		answer, paths string // no answer: refused
		held          bool
	}{
		{name: "hold", offer: slices.Concat(g711Line, []string{"a=sendonly"}, vp8Line), answer: "PCMU tones recvonly | VP8", paths: "direct direct", held: true},
		{name: "hold by address", offer: []string{"m=audio 4000 RTP/AVP 0", "c=IN IP4 0.0.0.0"}, answer: "PCMU", paths: "direct none", held: true},
		{name: "another order", offer: slices.Concat([]string{"m=audio 4000 RTP/AVP 8 0"}, vp8Line), answer: "PCMU | VP8", paths: "direct direct"},
		{name: "another codec", offer: slices.Concat([]string{"m=audio 4000 RTP/AVP 9"}, vp8Line), answer: "G722 | VP8", paths: "converted direct"},
		{name: "video closed", offer: slices.Concat(g711Line, []string{"m=video 0 RTP/AVP 96"}), answer: "PCMU tones | -", paths: "direct none"},
		{name: "sound that the client lacks", offer: slices.Concat([]string{"m=audio 4000 RTP/AVP 18"}, vp8Line), paths: "direct direct"},
		{name: "fax", offer: []string{"m=image 4000 udptl t38"}, paths: "direct direct"},
	} {
		t.Run(row.name, func(t *testing.T) {
			m := newMedia(false)
			pickUp(t, m, slices.Concat(g711Line, vp8Line), chromium)
			toClient := brief(m.XMPP.Local)
			answer, _ := m.AnswerSIP(sdp(t, row.offer...), fromPhone)
			expect(t, "the answer", brief(answer), row.answer)
			expect(t, "the paths", paths(m), row.paths)
			expect(t, "the hold", fmt.Sprint(m.HeldBySIP()), fmt.Sprint(row.held))
			expect(t, "the client's description", brief(m.XMPP.Local), toClient)
		})
	}
}

func TestAsteriskKeepsItsDTLSRoleAndTheRelayLearnsOfEachReinvite(t *testing.T) {
	line := func(setup string) []string {
		return []string{"m=audio 4000 UDP/TLS/RTP/SAVPF 0", "a=setup:" + setup, "a=fingerprint:sha-256 " + fingerprint}
	}
	for first, role := range map[string]mapping.Setup{"active": mapping.Passive, "passive": mapping.Active} {
		m := newMedia(false)
		pickUp(t, m, line(first), chromium)
		before := m.link(relay.SIP, audio)
		_, err := m.AnswerSIP(sdp(t, line("actpass")...), fromPhone)
		check(t, err)
		if after := m.link(relay.SIP, audio); after.Setup != role || after.Exchanges != before.Exchanges+1 {
			t.Errorf("towards a peer that was %s, the link went from %+v to %+v", first, before, after)
		}
	}
}

func TestICERestartOffersTheAddressThatTheGatewayHasNow(t *testing.T) {
	m := newMedia(false)
	pickUp(t, m, baresip, conversations)
	m.Resources.(*gateway).address = gatewayIP.Prev()
	remote := m.XMPP.Remote
	remote.Media = slices.Clone(remote.Media)
	remote.Media[0].Transport.Ufrag = "new"
	if restarted := m.TakeClientChange(remote); !restarted {
		t.Fatal("new credentials are no restart")
	}
	want := mapping.Candidate{Address: gatewayIP.Prev().String(), Port: m.XMPP.Ports[audio], Generation: 1}
	for _, line := range m.XMPP.Local.Media {
		expect(t, "the candidates", fmt.Sprint(line.Transport.Candidates), fmt.Sprint([]mapping.Candidate{want}))
	}
}

func TestStrayCodecIsConvertedOnlyIfItCanBe(t *testing.T) {
	for codec, want := range map[string]string{"PCMA/8000": "converted none", "G729/8000": "direct none"} {
		m := newMedia(false)
		pickUp(t, m, []string{"m=audio 4000 RTP/AVP 0 8 18"}, chromium)
		m.Unexpected(relay.SIP, mapping.Audio, codec)
		expect(t, "the paths after "+codec, paths(m), want)
	}
}

func TestEchoTakesAnyCodec(t *testing.T) {
	m := newMedia(true)
	m.SetSource(mapping.Audio, SameLeg)
	m.SetSource(mapping.Video, SameLeg)
	check(t, m.TakeInvite(Policy{}, new(sdp(t, "m=audio 4000 RTP/AVP 18 0", "m=video 4002 RTP/AVP 34")), fromPhone))
	answer, err := m.AnswerInvite()
	check(t, err)
	expect(t, "the answer", brief(answer), "G729 | H263")
	if plan := m.Plan(); plan.Audio.Source != relay.FromSameSide || plan.Video.Source != relay.FromSameSide {
		t.Errorf("the plan is no echo: %+v", plan)
	}
}

func TestCameraGivesABellAPicture(t *testing.T) {
	for _, row := range []struct {
		name          string
		camera        Camera
		client        client
		withoutFFmpeg bool
		codec, paths  string
	}{
		{name: "not heard yet to Chromium", client: chromium, codec: "H264(42e0,1)", paths: "direct direct"},
		{name: "Main to Chromium", camera: Camera{Codec: h264(96, "4d0028", "0")}, client: chromium, codec: "H264(4d00,1)", paths: "direct direct"},
		{name: "High to Monal", camera: Camera{Codec: high}, client: monal, codec: "H264(640c,1)", paths: "direct direct"},
		{name: "B-frames to Monal", camera: Camera{Codec: high, Reordered: true}, client: monal, codec: "VP8", paths: "direct converted"},
		{name: "MJPEG to Chromium", camera: Camera{Codec: mapping.Codec{Name: "JPEG"}}, client: chromium, codec: "VP8", paths: "direct converted"},
		{name: "Baseline to Dino", camera: Camera{Codec: baseline}, client: dino, codec: "VP8", paths: "direct converted"},
		{name: "Baseline to Dino without FFmpeg", camera: Camera{Codec: baseline}, client: dino, withoutFFmpeg: true, codec: "VP8", paths: "direct none"},
	} {
		t.Run(row.name, func(t *testing.T) {
			m := newMedia(row.withoutFFmpeg)
			check(t, m.TakeInvite(Policy{Camera: true}, new(sdp(t, g711Line...)), fromPhone))
			m.TakeCamera(row.camera)
			offer, err := m.OfferToClient(modern, m.KindsForClient())
			check(t, err)
			check(t, m.TakeClientAnswer(modern, offer, row.client.answer(offer)))
			answer, err := m.AnswerInvite()
			check(t, err)
			expect(t, "the answer to the bell", brief(answer), "PCMU tones")
			expect(t, "the client's codec", label(m.Plan().Video.Ends[relay.XMPP].Codec), row.codec)
			expect(t, "the paths", paths(m), row.paths)
			if m.Plan().Video.Source != relay.FromCamera {
				t.Error("the plan does not name the camera")
			}
		})
	}
}

func TestFinalAnswerRepeatsTheEarlyOne(t *testing.T) {
	m := newMedia(true)
	check(t, m.TakeInvite(Policy{}, new(sdp(t, door("profile-level-id=42801F;packetization-mode=1")...)), fromPhone))
	early, err := m.AnswerEarly()
	check(t, err)
	offer, err := m.OfferToClient(modern, m.KindsForClient())
	check(t, err)
	check(t, m.TakeClientAnswer(modern, offer, dino.answer(offer)))
	final, err := m.AnswerInvite()
	check(t, err)
	expect(t, "the 200", final.SDP(), early.SDP())
	m.Confirm()
	expect(t, "what follows a wrong guess", fmt.Sprint(settle(t, m, deskPhone)), "[PCMU tones | -]")
}
