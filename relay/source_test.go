package relay

import (
	"bytes"
	"testing"
	"time"

	"github.com/pion/rtcp"

	. "jinglesip/internal/testpeer"
	"jinglesip/relay/internal/packet"
)

func TestWhatAPacketMeansAfterAPause(t *testing.T) {
	for name, c := range map[string]struct {
		sequence uint16
		fresh    bool
		lost     int
	}{
		"the next":                    {sequence: 1003},
		"one that overtook two":       {sequence: 1005, lost: 2},
		"one behind a burst of loss":  {sequence: 1002 + longestStep, lost: longestStep - 1},
		"the one that was missing":    {sequence: 1001, lost: -1},
		"a numbering that leaps":      {sequence: 1003 + longestStep, fresh: true},
		"a numbering that starts low": {sequence: 1000, fresh: true},
	} {
		t.Run(name, func(t *testing.T) {
			var s source
			r, p := &route{clockRate: 90000}, &packet.Packet{Header: packet.Header{Sequence: c.sequence}}
			s.admit(1, &packet.Packet{Header: packet.Header{Sequence: 1000}}, r, 0)
			s.admit(1, &packet.Packet{Header: packet.Header{Sequence: 1002}}, r, 0)
			expect(t, "its being admitted", s.admit(1, p, r, time.Second), true)
			expect(t, "its starting a numbering", p.Fresh, c.fresh)
			expect(t, "the loss before it", p.Lost, c.lost)
		})
	}
}

func TestLossIsRepairedInAPictureThatSeldomChanges(t *testing.T) {
	each(t, setup{clientCodec: VP8, feedback: allFeedback}, func(t *testing.T, r *rig) {
		sent := frames(r.phone, 3)
		r.phone.Send(sent[0])
		r.client.Next()
		r.session.do(func() { r.video(SIP).in.at -= time.Second })
		r.phone.Send(sent[2])
		expect(t, "what is asked for", Feedback[*rtcp.TransportLayerNack](r.phone).Nacks[0].PacketID, sent[1].SequenceNumber)
		r.phone.Send(sent[1])
		for i, p := range take(r.client, 2) {
			expect(t, "the order", bytes.Equal(p.Payload, sent[1+i].Payload), true)
		}
	})
}
