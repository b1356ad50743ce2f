package relay

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay/internal/consent"
)

func TestMediaFollowsAClientToAnotherAddress(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	r.client.Reaches(r.phone, PCMU)
	r.client.Rebind()
	r.client.Reaches(r.phone, PCMU)
	r.phone.Reaches(r.client, PCMU)
}

func TestAddressThatAnswersNoCheckGetsNoMedia(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	thief := NewMedia(t, loopback, MediaOptions{Mux: true})
	thief.Tap()
	thief.Connect(mapping.Media{Transport: mapping.Transport{IP: netip.MustParseAddr(loopback), Port: r.plan.Links[XMPP].Port}}, false)
	Until(t, "a stolen packet to be taken", func() bool {
		thief.Write(r.client.Seal(r.client.Packet(PCMU.ID, 0, false, []byte{1})))
		return r.phone.RTP.Has(nil)
	})
	r.phone.Reaches(r.client, PCMU)
	expect(t, "media at the thief", thief.Wire.Has(nil), false)
}

func TestNothingIsSentWithoutConsent(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	path := &r.session.links[XMPP].rtp
	age := func(by time.Duration) {
		r.session.do(func() {
			path.ice.grantedAt, path.ice.checkDueAt = r.session.now-by, r.session.now+time.Hour
			r.session.wake()
		})
	}
	r.session.do(func() { path.ice.grantedAt, path.ice.checkDueAt = r.session.now-consent.Lifetime/2, 0 })
	Until(t, "the answer to a check", func() (renewed bool) {
		r.session.do(func() { renewed = r.session.now-path.ice.grantedAt < consent.Lifetime/2 })
		return renewed
	})

	age(consent.Lifetime)
	r.event(Adapted)
	r.phone.Send(r.phone.Packet(PCMU.ID, 0, false, []byte{1}))
	r.awaitReceived(SIP, 1)
	expect(t, "the packets that were sent", r.session.Stats()[XMPP].Audio.Sent, 0)

	r.client.Connect(r.lines[XMPP], true) // It is back, and checks again.
	r.phone.Reaches(r.client, PCMU)

	r.client.Reaches(r.phone, PCMU)
	age(2 * consent.Lifetime)
	r.event(Broken)
}

func TestPhoneThatSendsFromAnotherPortThanItListensOn(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: PCMU})
	mouth := r.newSource()
	mouth.Reaches(r.client, PCMU)
	r.client.Reaches(r.phone, PCMU)
	r.client.Reaches(mouth, PCMU) // It could as well be a NAT's port.
}

func TestMediaIsTakenFromWhereAProxySawThePhone(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: PCMU})
	r.plan.Links[SIP].Origin = netip.MustParseAddr("127.0.0.78")
	r.behindNAT(4000)
	for _, ip := range []string{"127.0.0.79", "127.0.0.78"} {
		source := NewMedia(t, ip, MediaOptions{})
		source.Connect(r.lines[SIP], false)
		source.Send(source.Packet(PCMU.ID, 0, false, []byte(ip)))
	}
	expect(t, "the source that is heard", string(r.client.Next().Payload), "127.0.0.78")
	r.awaitDrops(dropStranger, 1)
}

func TestPhoneShakesHandsAgain(t *testing.T) {
	for _, role := range []mapping.Setup{mapping.Passive, mapping.Active} {
		t.Run(string(role), func(t *testing.T) {
			r := newRig(t, newRelay(t, false), setup{phone: MediaOptions{DTLS: true, Mux: true}, clientCodec: PCMU, role: role})
			for range 2 {
				r.phone.Reaches(r.client, PCMU)
				r.plan.Links[SIP].Exchanges++
				r.apply()
				r.phone.ShakeHandsAgain(r.lines[SIP])
				r.client.Reaches(r.phone, PCMU)
			}
		})
	}
}

func TestKeyWithAnMKI(t *testing.T) {
	for _, suite := range []string{mapping.SuiteCM80, mapping.SuiteCM32, mapping.SuiteGCM128} {
		t.Run(suite, func(t *testing.T) {
			r := newRig(t, newRelay(t, false), setup{phone: MediaOptions{Suite: suite, Mux: true}, clientCodec: PCMU})
			link := &r.plan.Links[SIP]
			link.ReceiveKey.KeyParams += "|2^31|7:4"
			r.apply()
			key, salt, _ := link.ReceiveKey.Key()
			context := Must(srtp.CreateContext(key, salt, sdesProfiles[suite], srtp.MasterKeyIndicator([]byte{0, 0, 0, 7})))(t)
			plain := Must(r.phone.Packet(PCMU.ID, 0, false, []byte("sound")).Marshal())(t)
			r.phone.Write(Must(context.EncryptRTP(nil, plain, nil))(t))
			expect(t, "the payload", string(r.client.Next().Payload), "sound")
			r.phone.Write(Must(context.EncryptRTCP(nil, Must((&rtcp.ReceiverReport{SSRC: 1}).Marshal())(t), nil))(t))
			Until(t, "the report", func() bool { return r.session.Stats()[SIP].Reports })
		})
	}
}

func TestAnotherDeviceBehindThePBXGetsAKeyframe(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: VP8, feedback: allFeedback})
	r.client.Reaches(r.phone, VP8)
	r.phone.Reaches(r.client, VP8)
	r.rest()
	r.client.RTCP.Drain()
	r.phone.SSRC++
	r.phone.Send(frames(r.phone, 1)...)
	Feedback[*rtcp.PictureLossIndication](r.client)
}

func TestCameraTakesThePlaceOfThePhonesVideo(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: H264})
	idr := unit(5, 3000)
	r.session.FeedCamera(Picture{Codec: H264, Key: true, Data: annexB(sps, pps, idr)})
	r.stream.Source, r.stream.Ends[XMPP].Send = FromCamera, false
	r.apply()
	r.stream.Ends[XMPP].Send = true
	r.apply()
	r.phone.Send(r.phone.Packet(H264.ID, 0, true, []byte{0x41, 9}))
	r.session.FeedCamera(Picture{Codec: H264, Timestamp: 3000, Data: annexB(unit(1, 9))})
	got := Clip{Codec: H264}
	got.Record(r.client)
	got.Record(r.client)
	expect(t, "the keyframe being whole", slices.Equal(got.Frames[0], annexB(sps, pps, idr)), true)
	expect(t, "the next picture being the camera's", slices.Equal(got.Frames[1], annexB(unit(1, 9))), true)
	r.client.Reaches(r.phone, H264)
}

func TestCacheEndsWithTheMeaningOfItsPayloadType(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: VP8, feedback: allFeedback})
	r.phone.Reaches(r.client, VP8)
	renumbered := H264
	renumbered.ID = VP8.ID
	for _, codec := range []mapping.Codec{VP8, renumbered} {
		r.stream.Ends[SIP].Accept = []mapping.Codec{codec}
		r.apply()
		r.session.do(func() { expect(t, "the cache being empty", r.video(SIP).videoIn.cache.Empty(), codec.Is(mapping.H264)) })
	}
}

func TestDoorsKeyframeIsKeptForAReceiverThatAgreedToNoFeedback(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: H264})
	_, first := picture(t, r.phone, r.client, H264.ID, 0, sps, pps, unit(5, 100))
	Until(t, "the keyframe again", func() bool {
		r.client.SendRTCP(&rtcp.PictureLossIndication{})
		return r.client.RTP.Has(func(p *rtp.Packet) bool { return bytes.HasSuffix(first, p.Payload) && p.Marker })
	})
}

func TestStillIsAskedForWhileNobodyReceives(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: VP8})
	r.stream.Ends[XMPP].Send = false
	r.apply()
	r.phone.Send(r.phone.Packet(VP8.ID, 0, true, delta(1)))
	Until(t, "a request", func() bool {
		r.session.Keyframe(SIP)
		return r.phone.RTCP.Has(func(p rtcp.Packet) bool { _, ok := p.(*rtcp.PictureLossIndication); return ok })
	})
}

func TestKeyframeIsHandedOutOnceItIsWhole(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: H264})
	r.stream.Ends[XMPP].Send = false // It still rings.
	r.apply()
	idr := unit(5, 2500)
	var sent []*rtp.Packet
	for i, payload := range append([][]byte{sps, pps}, fragments(idr)...) {
		sent = append(sent, r.phone.Packet(H264.ID, 0, i == 4, payload))
	}
	r.phone.Send(sent[:4]...)
	r.awaitReceived(SIP, 4)
	_, whole := r.session.Keyframe(SIP)
	expect(t, "a part of it being whole", whole, false)
	r.phone.Send(sent[4])
	Until(t, "the keyframe", func() bool {
		picture, whole := r.session.Keyframe(SIP)
		return whole && slices.Equal(picture.Data, annexB(sps, pps, idr))
	})
	expect(t, "who has started", r.event(MediaStarted).Side, SIP)
}
