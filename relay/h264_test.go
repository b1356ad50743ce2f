package relay

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtcp"
	"github.com/pion/rtp/codecs"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay/internal/packet"
	"jinglesip/relay/internal/udpio"
)

var (
	sps, pps  = []byte{0x67, 0x42, 0xe0, 0x1f}, []byte{0x68, 0xce, 0x3c}
	h264Mode0 = mapping.Codec{ID: 98, Name: mapping.H264, ClockRate: 90000}
)

func unit(kind byte, size int) []byte {
	data := []byte{0x60 | kind}
	for i := 1; i < size; i++ {
		data = append(data, byte(i%127+0x80))
	}
	return data
}

func aggregate(units ...[]byte) []byte {
	data := []byte{0x60 | packet.STAPA}
	for _, u := range units {
		data = append(binary.BigEndian.AppendUint16(data, uint16(len(u))), u...)
	}
	return data
}

func fragments(u []byte) [][]byte { return new(codecs.H264Payloader).Payload(1000, u) }

// picture sends one frame, and returns the type of each packet that arrives and the stream that they hold.
func picture(t *testing.T, from, to *Media, payloadType uint8, timestamp uint32, payloads ...[]byte) (types string, stream []byte) {
	t.Helper()
	for i, payload := range payloads {
		if p := from.Packet(payloadType, timestamp, i == len(payloads)-1, payload); payload != nil { // nil is lost
			from.Send(p)
		}
	}
	var depacketizer codecs.H264Packet
	got := take(to, 1)
	for !got[len(got)-1].Marker {
		got = append(got, to.Next())
	}
	if !slices.ContainsFunc(payloads, func(p []byte) bool { return p == nil }) {
		expectUnbroken(t, got)
	}
	for _, p := range got {
		types, stream = types+fmt.Sprint(" ", packet.NALType(p.Payload[0])), append(stream, Must(depacketizer.Unmarshal(p.Payload))(t)...)
	}
	return strings.TrimSpace(types), stream
}

func annexB(units ...[]byte) []byte {
	return bytes.Join(append([][]byte{nil}, units...), []byte{0, 0, 0, 1})
}

func TestParameterSetsGoBeforeEachIDR(t *testing.T) {
	signalled := h264Mode0
	signalled.Params = []mapping.Param{{Name: "sprop-parameter-sets", Value: "Z0LgHw==,"}} // with an empty PPS
	each(t, setup{clientCodec: H264, phoneCodec: signalled}, func(t *testing.T, r *rig) {
		idr, newer := unit(packet.IDR, 100), []byte{0x67, 0x42, 0xe0, 0x0d}
		for i, c := range []struct{ sent, want [][]byte }{
			{[][]byte{pps, unit(1, 9)}, [][]byte{pps, unit(1, 9)}},
			{[][]byte{idr, idr}, [][]byte{sps, pps, idr, idr}},
			{[][]byte{newer, pps, idr}, [][]byte{newer, pps, idr}},
			{[][]byte{idr}, [][]byte{newer, pps, idr}},
		} {
			_, stream := picture(t, r.phone, r.client, signalled.ID, 3000*uint32(i), c.sent...)
			expect(t, fmt.Sprint("picture ", i), fmt.Sprintf("%x", stream), fmt.Sprintf("%x", annexB(c.want...)))
		}
	})
}

func TestMode1IsRepackedForAMode0Phone(t *testing.T) {
	each(t, setup{clientCodec: H264, phoneCodec: h264Mode0}, func(t *testing.T, r *rig) {
		idr, huge := unit(packet.IDR, 3500), unit(1, 10000)
		types, stream := picture(t, r.client, r.phone, H264.ID, 0, append([][]byte{aggregate(sps, pps)}, fragments(idr)...)...)
		expect(t, "the packets", types, "7 8 5")
		expect(t, "the stream being whole", bytes.Equal(stream, annexB(sps, pps, idr)), true)

		types, stream = picture(t, r.client, r.phone, H264.ID, 3000, fragments(huge)...)
		expect(t, "a unit that fits no datagram staying in fragments", strings.Trim(types, "28 "), "")
		expect(t, "the stream being whole", bytes.Equal(stream, annexB(huge)), true)

		damaged := append(fragments(unit(1, 2500)), unit(1, 9))
		damaged[1] = nil
		_, stream = picture(t, r.client, r.phone, H264.ID, 6000, damaged...)
		expect(t, "a unit with a hole being left out", bytes.Equal(stream, annexB(unit(1, 9))), true)

		types, stream = picture(t, r.phone, r.client, h264Mode0.ID, 0, unit(1, 3000))
		expect(t, "a large unit towards the client", types, "28 28 28")
		expect(t, "the stream being whole", bytes.Equal(stream, annexB(unit(1, 3000))), true)
	})
}

// fuzzDatagrams feeds a session pairs of datagrams, as its worker would.
func fuzzDatagrams(f *testing.F, build func(n uint16, data []byte) []byte) {
	relay := newRelay(f, false)
	var rigs []*rig
	for _, s := range []setup{
		{clientCodec: H264, phoneCodec: h264Mode0}, {clientCodec: VP8}, {clientCodec: mapping.Codec{ID: 96, Name: mapping.VP9, ClockRate: 90000}}, {clientCodec: PCMU},
	} {
		s.client.Mux, s.phone.Mux, s.feedback = true, true, allFeedback
		r := newRig(f, relay, s)
		r.client.Close()
		r.phone.Close()
		r.stream.Ends[XMPP].TransportCC = 1
		r.apply()
		rigs = append(rigs, r)
	}
	batch, n := new(udpio.Batch), uint16(0)
	f.Fuzz(func(t *testing.T, first, second []byte) {
		for _, data := range [][]byte{first, second} {
			n++
			for _, r := range rigs {
				for side, end := range []*Media{r.client, r.phone} {
					datagram := build(n, data[:min(len(data), udpio.MaxDatagram-12)])
					if len(datagram) > 1 && datagram[1] == 0xff {
						datagram[1] = r.stream.Ends[side].Codec.ID
					}
					r.session.links[side].rtp.Receive([]udpio.Datagram{{Data: datagram, From: end.Address()}}, batch)
				}
				if r.events.Has(func(e Event) bool { return e.Type == Broken }) {
					t.Fatal("the session has panicked")
				}
			}
		}
	})
}

func FuzzPayload(f *testing.F) {
	f.Add(aggregate(sps, pps), unit(packet.IDR, 2000))
	f.Add(fragments(unit(packet.IDR, 1500))[0], fragments(unit(packet.IDR, 1500))[1])
	f.Add(Keyframe(), []byte{0x90, 0xf0, 0x80, 1})
	fuzzDatagrams(f, func(n uint16, payload []byte) []byte {
		return append([]byte{0x80, 0xff, byte(n >> 8), byte(n), 0, 0, byte(n >> 8), byte(n), 0, 0, 0, 1}, payload...)
	})
}

func transportFeedback() rtcp.Packet {
	recorder := twcc.NewRecorder(1)
	for i := range uint16(40) {
		recorder.Record(1000, 3*i, 5000*int64(i))
	}
	return recorder.BuildFeedbackPacket()[0]
}

func FuzzRTPAndRTCP(f *testing.F) {
	for _, p := range []rtcp.Packet{
		&rtcp.SenderReport{SSRC: 1, NTPTime: 1 << 40, Reports: []rtcp.ReceptionReport{{SSRC: 1000, LastSenderReport: 1}}}, &rtcp.PictureLossIndication{},
		&rtcp.TransportLayerNack{MediaSSRC: 1000, Nacks: []rtcp.NackPair{{PacketID: 1, LostPackets: 0xffff}}},
		&rtcp.ReceiverEstimatedMaximumBitrate{Bitrate: 1e5}, bitrateMessage(formatTMMBR, 1, 1000, 1<<31), transportFeedback(),
	} {
		f.Add([]byte{0x90, 0xff, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1, 0xbe, 0xde, 0, 1, 0x11, 0, 5, 0, 0x10, 0, 0, 0}, Must(p.Marshal())(f))
	}
	f.Add([]byte{0x80, 101, 0, 9, 0, 0, 0, 1, 0, 0, 0, 1, 5, 0x8a, 1, 0}, []byte{0x80, typeOldFIR, 0, 1, 0, 0, 0, 9})
	fuzzDatagrams(f, func(_ uint16, data []byte) []byte { return bytes.Clone(data) })
}
