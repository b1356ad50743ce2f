package relay

import (
	"context"

	"jinglesip/internal/base/transcode"
	"jinglesip/mapping"
)

// conversion turns what a party sends into the other party's codec.
type conversion struct {
	from, to mapping.Codec
	stream   *transcode.Stream
	picture  accessUnit
	stop     context.CancelFunc
}

func (e *end) convert(p *packet, r *route) {
	if p.lost < 0 {
		e.session.drop(dropLate)
		return
	}
	from := &e.spec.Accept[r.accepted]
	if e.conversion != nil && !e.conversion.from.Is(from.Name) {
		e.stopConversion()
	}
	if e.conversion == nil {
		e.startConversion(*from)
	}
	c, in := e.conversion, transcode.Packet{Timestamp: p.timestamp, AfterLoss: p.lost > 0}
	needsKeyframe := false
	if r.format == formatH264 {
		if sps, pps := c.picture.missingSets(p, &e.params); len(sps) > 0 && len(pps) > 0 {
			for _, in.Payload = range [][]byte{sps, pps} {
				needsKeyframe = c.stream.Write(in) || needsKeyframe
				in.AfterLoss = false
			}
		}
	}
	in.Payload, in.Marker = p.payload, p.marker
	if (c.stream.Write(in) || needsKeyframe) && e.kind == mapping.Video {
		e.wantKeyframe()
	}
}

func (e *end) startConversion(from mapping.Codec) {
	s, to := e.session, e.peer
	ctx, stop := context.WithCancel(context.Background())
	c := &conversion{from: from, to: to.spec.Codec, stop: stop}
	c.stream = transcode.New(transcode.Config{
		Program: s.relay.config.FFmpeg, From: c.from, To: c.to,
		Output: func(out transcode.Packet) {
			s.do(func() {
				if e.conversion != c || !to.sending || to.tonesOut.playing {
					return
				}
				to.send(&packet{payload: out.Payload, timestamp: out.Timestamp, source: out.Source, marker: out.Marker}, to.spec.Codec.ID)
				if e.kind == mapping.Video {
					to.keyframeSent() // an encoder starts with one
				}
			})
		},
		Failed: func(err error) {
			s.relay.metrics.conversionFailures.Inc()
			s.do(func() { s.notify(Event{Type: ConversionFailed, Side: e.side, Kind: e.kind, Text: err.Error()}) })
		},
	})
	if e.kind == mapping.Video {
		c.stream.SetLimit(int(e.rateLimit()))
	}
	e.conversion, to.out.interrupted = c, true
	active := s.relay.metrics.conversions.WithLabelValues(string(e.kind))
	active.Inc()
	s.relay.running.Go(func() {
		defer active.Dec()
		c.stream.Run(ctx)
	})
}

func (e *end) stopConversion() {
	if e.conversion != nil {
		e.conversion.stop()
		e.conversion, e.peer.out.interrupted = nil, true
	}
}
