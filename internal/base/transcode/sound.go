package transcode

import (
	"context"
	"time"

	"github.com/pion/rtp"
)

// convertSound feeds one child every frame. It returns when the context ends or the child has failed.
func (s *Stream) convertSound(ctx context.Context) error {
	from, _ := soundCodecOf(s.config.From)
	to, _ := soundCodecOf(s.config.To)
	f, _, ok := s.queue.take(ctx)
	if !ok {
		return nil
	}
	output := &soundOutput{codec: to, emit: s.config.Output, timeline: timeline{rate: int64(from.clockRate)}}
	c, err := startChild(ctx, s.config.Program, soundArguments(from, to), soundHeader(from), output.take)
	if err != nil {
		return err
	}
	defer c.stop()
	for source := int64(0); ok; f, _, ok = s.queue.take(ctx) {
		source += int64(int32(f.timestamp - uint32(source)))
		if err := c.write(time.Duration(output.timeline.place(source))*time.Millisecond, f); err != nil {
			return err
		}
	}
	return nil
}

// soundOutput hands a child's packets on, with timestamps that follow the source's.
type soundOutput struct {
	codec    soundCodec
	emit     func(Packet)
	timeline timeline
	clock    rtpClock
	rawTicks int64
}

func (o *soundOutput) take(datagram []byte) {
	payload, ticks := datagram, o.rawTicks
	o.rawTicks += o.codec.rawTicks
	if o.codec.rawFormat == "" {
		var packet rtp.Packet
		if packet.Unmarshal(datagram) != nil {
			return
		}
		payload, ticks = packet.Payload, o.clock.elapsed(packet.Timestamp)
	}
	rate := int64(o.codec.clockRate)
	source := o.timeline.source(ticks, rate)
	o.emit(Packet{Payload: payload, Timestamp: uint32(source * rate / o.timeline.rate), Source: uint32(source)})
}
