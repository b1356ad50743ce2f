package relay

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay/internal/packet"
)

var allFeedback = []string{"nack", "nack pli", "ccm fir", "goog-remb"}

func TestStreamIsUnbrokenWhateverTheSenderDoes(t *testing.T) {
	each(t, setup{clientCodec: PCMU}, func(t *testing.T, r *rig) {
		var got []*rtp.Packet
		for _, start := range []struct {
			ssrc      uint32
			sequence  uint16
			timestamp uint32
		}{{1, 65534, 1<<32 - 200}, {2, 7, 900000}, {2, 30000, 5}, {2, 100, 1 << 31}, {3, 103, 1<<31 + 480}} {
			for i := range 3 {
				r.phone.Send(&rtp.Packet{Header: rtp.Header{Version: 2, SSRC: start.ssrc, SequenceNumber: start.sequence + uint16(i), Timestamp: start.timestamp + 160*uint32(i)}, Payload: []byte{1}})
				got = append(got, r.client.Next())
			}
		}
		expectUnbroken(t, got)
		for i, p := range got[1:] {
			if step := p.Timestamp - got[i].Timestamp; step == 0 || step > 8000 || (i+1)%3 != 0 && step != 160 {
				t.Errorf("the timestamp steps by %d at packet %d", step, i+1)
			}
		}
	})
}

func TestLostSoundLeavesAGapThatALatePacketFills(t *testing.T) {
	each(t, setup{clientCodec: PCMU}, func(t *testing.T, r *rig) {
		var sent []*rtp.Packet
		for i := range 5 {
			sent = append(sent, r.phone.Packet(PCMU.ID, 160*uint32(i), false, []byte{byte(i)}))
		}
		r.phone.Send(sent[0], sent[3], sent[1], sent[4])
		got := take(r.client, 4)
		for _, p := range got {
			expect(t, "the place of a packet", p.SequenceNumber-got[0].SequenceNumber, uint16(p.Payload[0]))
		}
		expect(t, "the loss", r.session.Stats()[SIP].Audio.Lost, 1)
	})
}

func TestPaddingDoesNotReachThePhone(t *testing.T) {
	each(t, setup{clientCodec: VP8}, func(t *testing.T, r *rig) {
		sent := frames(r.client, 3)
		sent[1].Payload, sent[1].Padding, sent[1].Header.PaddingSize = nil, true, 200
		r.client.Send(sent...)
		expectUnbroken(t, take(r.phone, 2))
	})
}

func TestNACKIsAnsweredFromTheGatewaysOwnBuffer(t *testing.T) {
	each(t, setup{client: WebRTC, clientCodec: VP8, feedback: allFeedback}, func(t *testing.T, r *rig) {
		r.client.Tap()
		var last *rtp.Packet
		var lastOnWire []byte
		for i := range 300 {
			r.phone.Send(r.phone.Packet(VP8.ID, uint32(i), true, append(Keyframe(), make([]byte, 1100)...)))
			last, lastOnWire = r.client.Next(), r.client.Wire.Take(t, "a packet", nil)
		}
		neverSent := last.SequenceNumber - 300
		r.client.SendRTCP(&rtcp.TransportLayerNack{MediaSSRC: 1000, Nacks: rtcp.NackPairsFromSequenceNumbers([]uint16{neverSent, last.SequenceNumber})})
		expect(t, "the resent packet being the same", bytes.Equal(r.client.Wire.Take(t, "the resent packet", nil), lastOnWire), true)
		expect(t, "a NACK at the phone", r.phone.RTCP.Has(func(p rtcp.Packet) bool { _, ok := p.(*rtcp.TransportLayerNack); return ok }), false)
	})
}

func TestWhatTheGatewayMissesIsAskedForAndPassedOnInOrder(t *testing.T) {
	each(t, setup{client: WebRTC, clientCodec: VP8, feedback: allFeedback}, func(t *testing.T, r *rig) {
		sent := frames(r.client, 7)
		r.client.Send(sent[0], sent[3], sent[4])
		expect(t, "the NACK", fmt.Sprint(Feedback[*rtcp.TransportLayerNack](r.client).Nacks[0].PacketList()), fmt.Sprint([]uint16{sent[1].SequenceNumber, sent[2].SequenceNumber}))
		r.client.Send(sent[2], sent[1])
		got := take(r.phone, 5)
		expectUnbroken(t, got)
		for i, p := range got {
			expect(t, "the order", bytes.Equal(p.Payload, sent[i].Payload), true)
		}
		// One that never comes leaves a gap, and costs a keyframe.
		r.client.Send(sent[6])
		expect(t, "the step over the gap", r.phone.Next().SequenceNumber-got[4].SequenceNumber, 2)
		Feedback[*rtcp.PictureLossIndication](r.client)
	})
}

func TestGapIsGivenUp(t *testing.T) {
	places := func(packets []*rtp.Packet) (list []uint16) {
		for _, p := range packets {
			list = append(list, p.SequenceNumber-packets[0].SequenceNumber)
		}
		return list
	}
	for name, codec := range map[string]mapping.Codec{"VP8": VP8, "H264": H264} {
		t.Run("and a straggler still gets its place in "+name, func(t *testing.T) {
			each(t, setup{clientCodec: codec}, func(t *testing.T, r *rig) {
				sent := frames(r.phone, 3)
				for _, p := range sent {
					p.PayloadType = codec.ID
				}
				r.phone.Send(sent[0], sent[2])
				got := take(r.client, 2)
				r.phone.Send(sent[1])
				expect(t, "the order", fmt.Sprint(places(append(got, r.client.Next()))), "[0 2 1]")
			})
		})
	}
	t.Run("when another source takes over", func(t *testing.T) {
		each(t, setup{clientCodec: VP8, feedback: allFeedback}, func(t *testing.T, r *rig) {
			sent := frames(r.phone, 4)
			sent[3].SSRC++
			r.phone.Send(sent[0], sent[2], sent[3])
			expect(t, "the order", fmt.Sprint(places(take(r.client, 3))), "[0 2 3]")
		})
	})
}

func TestReceiverThatComesLateGetsTheLastKeyframe(t *testing.T) {
	each(t, setup{clientCodec: VP8}, func(t *testing.T, r *rig) {
		r.stream.Ends[XMPP].Send = false
		r.apply()
		sent := frames(r.phone, 6)
		sent[2].Payload = Keyframe()
		r.phone.Send(sent[:5]...)
		r.awaitReceived(SIP, 5)
		r.stream.Ends[XMPP].Send = true
		r.apply()
		r.phone.Send(sent[5])
		got := take(r.client, 4)
		expectUnbroken(t, got)
		for i, p := range got {
			expect(t, "the packet", bytes.Equal(p.Payload, sent[2+i].Payload), true)
			expect(t, "its time", p.Timestamp-got[0].Timestamp, 3000*uint32(i))
		}
		expect(t, "who got a keyframe", r.event(FirstKeyframe).Side, XMPP)
	})
}

func TestEveryFormOfKeyframeRequestBecomesAPLI(t *testing.T) {
	old := rtcp.RawPacket{0x80, typeOldFIR, 0, 1, 0, 0, 0, 9}
	for name, ask := range map[string]func(*rig){
		"PLI":          func(r *rig) { r.phone.SendRTCP(&rtcp.PictureLossIndication{}) },
		"RFC 5104 FIR": func(r *rig) { r.phone.SendRTCP(&rtcp.FullIntraRequest{FIR: []rtcp.FIREntry{{SSRC: 1001}}}) },
		"RFC 2032 FIR": func(r *rig) { r.phone.SendRTCP(&old) },
		"INFO":         func(r *rig) { r.session.RequestKeyframe(SIP) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, newRelay(t, false), setup{client: WebRTC, clientCodec: VP8, feedback: allFeedback})
			r.client.Send(frames(r.client, 1)...)
			r.phone.Next()
			ask(r)
			expect(t, "the PLI's stream", Feedback[*rtcp.PictureLossIndication](r.client).MediaSSRC, r.client.SSRC)
		})
	}
}

func TestKeyframeIsAskedForUntilOnePasses(t *testing.T) {
	vp9 := mapping.Codec{ID: 98, Name: mapping.VP9, ClockRate: 90000}
	for _, c := range []struct {
		codec      mapping.Codec
		delta, key []byte
	}{
		{VP8, []byte{0x90, 0xe0, 0x81, 2, 3, 0x20, 1}, []byte{0x90, 0xe0, 0x81, 2, 3, 0x20, 0}},
		{vp9, []byte{0x4c, 0}, []byte{0x0c, 0}},
		{H264, []byte{0x41, 0}, []byte{0x7c, 0x85, 0x88}},
	} {
		t.Run(c.codec.Name, func(t *testing.T) {
			r := newRig(t, newRelay(t, false), setup{clientCodec: c.codec})
			r.phone.Send(r.phone.Packet(c.codec.ID, 0, true, c.delta))
			r.client.Next()
			for range 50 {
				r.session.RequestKeyframe(XMPP)
			}
			// A phone without rtcp-fb that ignores PLI is asked in every other way.
			Feedback[*rtcp.FullIntraRequest](r.phone)
			rawWith(r.phone, t, typeOldFIR, 0)
			r.event(KeyframeNeeded)
			plis := 0
			for r.phone.RTCP.Has(func(p rtcp.Packet) bool { _, ok := p.(*rtcp.PictureLossIndication); return ok }) {
				plis++
			}
			expect(t, fmt.Sprint(plis, " PLIs for 50 requests being few"), plis >= 3 && plis < 6, true)
			r.phone.Send(r.phone.Packet(c.codec.ID, 3000, true, c.key))
			r.event(FirstKeyframe)
			r.session.do(func() { expect(t, "a keyframe still being wanted", r.video(SIP).videoIn.keyframes.wanted, false) })
		})
	}
}

func TestUnknownCodecIsForwardedAndAskedOnce(t *testing.T) {
	theora := mapping.Codec{ID: 96, Name: "theora", ClockRate: 90000}
	r := newRig(t, newRelay(t, false), setup{clientCodec: theora, feedback: allFeedback})
	r.phone.Reaches(r.client, theora)
	r.client.SendRTCP(&rtcp.PictureLossIndication{})
	Feedback[*rtcp.PictureLossIndication](r.phone)
	Until(t, "the asking to end", func() (done bool) {
		r.session.do(func() { done = !r.video(SIP).videoIn.keyframes.wanted })
		return done
	})
}

func TestReceiversLimitIsPassedOn(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: VP8, feedback: allFeedback})
	r.stream.Ends[SIP].Feedback, r.stream.Ends[SIP].MaxBitrate = []string{"ccm tmmbr"}, 500_000
	r.apply()
	r.client.Reaches(r.phone, VP8)
	r.phone.Reaches(r.client, VP8)
	remb := func(below float32) float32 {
		return r.client.RTCP.Take(t, "a REMB", func(p rtcp.Packet) bool {
			estimate, ok := p.(*rtcp.ReceiverEstimatedMaximumBitrate)
			return ok && estimate.Bitrate < below
		}).(*rtcp.ReceiverEstimatedMaximumBitrate).Bitrate
	}
	expect(t, "the REMB for b=, less headers", remb(1e9), 460_000)
	r.phone.SendRTCP(bitrateMessage(formatTMMBR, r.phone.SSRC, 1001, 1<<26|100_000<<9))
	expect(t, "the REMB for a TMMBR", remb(460_000), 200_000)
	rawWith(r.phone, t, 205, formatTMMBN)

	rawWith(r.phone, t, 205, formatTMMBR)
	r.client.SendRTCP(&rtcp.ReceiverEstimatedMaximumBitrate{Bitrate: 120_000, SSRCs: []uint32{1000}})
	expect(t, "the TMMBR for a REMB", binary.BigEndian.Uint32(rawWith(r.phone, t, 205, formatTMMBR)[16:])>>9, 120_000)

	// Loss that only the phone sees slows the client down too.
	for range 30 {
		r.client.Reaches(r.phone, VP8)
	}
	r.phone.SendRTCP(&rtcp.ReceiverReport{Reports: []rtcp.ReceptionReport{{SSRC: 1001, FractionLost: 100, TotalLost: 1}}})
	Until(t, "the report", func() bool { return r.session.Stats()[SIP].Video.RemoteLost == 1 })
	r.client.Reaches(r.phone, VP8)
	remb(200_000)
}

func TestBrowserIsToldWhenItsPacketsArrive(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{client: WebRTC, clientCodec: VP8})
	r.stream.Ends[XMPP].TransportCC = 3
	r.apply()
	p := frames(r.client, 1)[0]
	Check(t, p.SetExtension(3, []byte{1, 2}))
	r.client.Send(p)
	expect(t, "the first number", Feedback[*rtcp.TransportLayerCC](r.client).BaseSequenceNumber, 0x102)
}

// The phone sends its picture 300 ms late, and says so in its reports. The client must be able to work that out.
func TestSenderReportsKeepLipsInSync(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{client: MediaOptions{Mux: true}, phone: MediaOptions{Mux: true}, clientCodec: VP8})
	for side, end := range r.plan.Video.Ends {
		r.plan.Audio.Ends[side] = End{Port: end.Port, SSRC: end.SSRC + 10, Accept: []mapping.Codec{PCMU}, Codec: PCMU, Send: true}
	}
	r.apply()
	const soundSSRC, ntp = 77, 5000 << 32
	send := func(sound, picture uint32) (packets []*rtp.Packet) {
		r.phone.Send(&rtp.Packet{Header: rtp.Header{Version: 2, SSRC: soundSSRC, SequenceNumber: uint16(sound / 160), Timestamp: sound}, Payload: []byte{1}})
		r.phone.Send(r.phone.Packet(VP8.ID, picture, true, Keyframe()))
		return take(r.client, 2)
	}
	send(8000, 700_000)
	r.phone.SendRTCP(&rtcp.SenderReport{SSRC: soundSSRC, NTPTime: ntp, RTPTime: 8000}, &rtcp.SenderReport{SSRC: r.phone.SSRC, NTPTime: ntp, RTPTime: 700_000 + 27_000})
	var sampled [2]time.Duration
	for i, p := range send(8160, 701_800) {
		report := r.client.RTCP.Take(t, "a sender report", func(packet rtcp.Packet) bool {
			sr, ok := packet.(*rtcp.SenderReport)
			return ok && sr.SSRC == p.SSRC && sr.PacketCount == 2
		}).(*rtcp.SenderReport)
		sampled[i] = fromNTP(report.NTPTime) + span(int32(p.Timestamp-report.RTPTime), []int64{8000, 90000}[i])
		r.client.SendRTCP(&rtcp.ReceiverReport{Reports: []rtcp.ReceptionReport{{SSRC: p.SSRC, LastSenderReport: uint32(report.NTPTime >> 16)}}})
	}
	expect(t, "how much older the picture is", (sampled[0] - sampled[1]).Round(time.Millisecond), 300*time.Millisecond)
	Until(t, "the round trip", func() bool { return r.session.Stats()[XMPP].Video.RoundTrip > 0 })
}

func TestJitterIsMeasured(t *testing.T) {
	var s source
	route := &route{clockRate: PCMU.ClockRate}
	for i := range 400 {
		late := time.Duration(i%2) * 10 * time.Millisecond
		s.admit(1, &packet.Packet{Header: packet.Header{Sequence: uint16(i), Timestamp: 160 * uint32(i)}}, route, time.Hour+time.Duration(i)*20*time.Millisecond+late)
	}
	expect(t, "the jitter", s.jitter.Round(time.Millisecond), 10*time.Millisecond)
}

func TestToneWhoseEndIsLostIsStillReported(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: PCMU})
	r.phone.Send(r.phone.Packet(Tones.ID, 800, true, []byte{11, 10, 3, 32}))
	expect(t, "the tone", r.event(ToneReceived).Tone, mapping.Tone{Key: '#', Duration: 100 * time.Millisecond})
}

func TestRunOfDuplicatesIsANewNumberingOnlyIfItLasts(t *testing.T) {
	var s source
	admit := func(sequence uint16, at time.Duration) bool {
		return s.admit(1, &packet.Packet{Header: packet.Header{Sequence: sequence}}, &route{clockRate: VP8.ClockRate}, time.Hour+at)
	}
	for round := range 2 {
		for i := range uint16(30) {
			expect(t, "being admitted", admit(i, time.Duration(round)*30*time.Millisecond), round == 0)
		}
	}
	expect(t, "being admitted much later", admit(0, 200*time.Millisecond), true)
}
