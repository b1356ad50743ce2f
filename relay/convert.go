package relay

import (
	"context"
	"errors"
	"time"

	"jinglesip/internal/base/transcode"
	"jinglesip/mapping"
	"jinglesip/relay/internal/packet"
)

// purpose is why a stream is converted.
type purpose uint8

const (
	// forCodec is for parties that share no codec.
	forCodec purpose = iota
	// forLink is for a party that could take the sender's codec, but not its rate, or not without a new keyframe.
	forLink
)

// conversion is one run of a converter, from the codec of one party to that of another.
type conversion struct {
	purpose  purpose
	from, to mapping.Codec
	stream   *transcode.Stream
	stop     func()
	failures int

	// These are for video.
	format  packet.Format // of from
	picture packet.AccessUnit
}

// serves reports whether the conversion still fits a plan, which has an action for its source and a codec for its target.
func (c *conversion) serves(planned action, to mapping.Codec) bool {
	needed := convert
	if c.purpose == forLink {
		needed = forward
	}
	return planned == needed && c.to.Matches(to)
}

// takeConversion reserves a conversion that the codecs do not need, or says why there is none.
func (s *Session) takeConversion(planned bool) (release func(), err error) {
	release = func() {}
	switch {
	case s.reserveConversion != nil:
		release, err = s.reserveConversion()
	case !planned:
		err = errors.New("conversion is not allowed")
	}
	if err == nil && s.relay.config.FFmpeg == "" {
		release()
		return nil, errors.New("there is no FFmpeg")
	}
	return release, err
}

// runConversion starts the converter of what a party sends.
func (e *end) runConversion(c *conversion, release func()) {
	s := e.session
	ctx, cancel := context.WithCancel(context.Background())
	c.stop = func() {
		cancel()
		release()
	}
	active := s.relay.metrics.conversions.WithLabelValues(string(e.kind))
	active.Inc()
	s.spawn(func() {
		defer active.Dec()
		c.stream.Run(ctx)
	})
}

func (e *end) reportFailedConversion(err error) {
	e.session.relay.metrics.conversionFailures.Inc()
	e.notify(ConversionFailed, err.Error())
}

func (e *end) convertSound(p packet.Packet, r *route) {
	if p.Late() {
		e.session.drop(dropLate)
		return
	}
	from := e.codecOf(r)
	if e.conversion != nil && !e.conversion.from.Matches(from) {
		e.stopSoundConversion()
	}
	if e.conversion == nil {
		e.startSoundConversion(from)
	}
	e.conversion.stream.Write(transcode.Packet{Payload: p.Payload, Timestamp: p.Timestamp})
}

func (e *end) startSoundConversion(from mapping.Codec) {
	s, to := e.session, e.peer
	c := &conversion{from: from, to: to.spec.Codec}
	c.stream = transcode.New(transcode.Config{
		Program: s.relay.config.FFmpeg, From: c.from, To: c.to,
		Output: func(out transcode.Packet) {
			s.do(func() {
				if e.conversion == c && to.sending && !to.tonesOut.playing {
					to.sendSound(converted(out))
				}
			})
		},
		Failed: func(err error) { s.do(func() { e.reportFailedConversion(err) }) },
	})
	e.conversion = c
	to.out.interrupted = true
	e.runConversion(c, func() {})
}

func (e *end) stopSoundConversion() {
	if e.conversion != nil {
		e.conversion.stop()
		e.conversion = nil
		e.peer.out.interrupted = true
	}
}

func converted(out transcode.Packet) packet.Packet {
	return packet.Packet{Payload: out.Payload, Header: packet.Header{Timestamp: out.Timestamp, Source: out.Source, Marker: out.Marker}}
}

// convertCodec starts a conversion for a party that cannot take the sender's codec. The call has planned for that,
// unless the sender is a camera, whose codec it does not know.
func (v *videoOut) convertCodec(r *route, fromCache bool) {
	const retryInterval = 2 * time.Second
	s, a := v.end.session, &v.adaptation
	if v.end.origin != s.camera {
		v.startConversion(forCodec, r, fromCache, func() {})
		return
	}
	if s.now < a.retryAt {
		return
	}
	release, err := s.takeConversion(a.planConverts)
	if err == nil {
		v.startConversion(forCodec, r, fromCache, release)
		return
	}
	if a.retryAt == 0 {
		v.end.notify(Adapted, "the camera's video needs converting, and is not sent: "+err.Error())
	}
	a.retryAt = s.now + retryInterval
}

// startConversion converts the sender's video of a route. With fromCache it starts at once, from the cached keyframe.
func (v *videoOut) startConversion(why purpose, r *route, fromCache bool, release func()) {
	e, sender := v.end, v.end.origin
	s := e.session
	c := &conversion{purpose: why, from: sender.codecOf(r), to: e.spec.Codec, format: r.format}
	whileCurrent := func(f func()) {
		s.do(func() {
			if v.conversion == c {
				f()
			}
		})
	}
	format, sets := packet.FormatOf(c.to), new(packet.ParameterSets)
	c.stream = transcode.New(transcode.Config{
		Program: s.relay.config.FFmpeg, From: c.from, To: c.to,
		Reordered:         sender.reordered,
		PeriodicKeyframes: !e.agreed(feedbackPLI) && !e.agreed(feedbackFIR),
		Output: func(out transcode.Packet) {
			p := converted(out)
			p.Key = format.StartsKeyframe(p.Payload)
			whileCurrent(func() {
				if format == packet.H264 {
					sets.Learn(p.Payload)
				}
				v.pass(p, format, sets)
			})
		},
		Changed: func(q transcode.Quality) {
			whileCurrent(func() { e.notify(Adapted, "the converted video has "+q.String()) })
		},
		Failed: func(err error) { whileCurrent(func() { v.conversionFailed(err) }) },
	})
	c.stream.SetLimit(v.link.budget.Target())
	v.enter(converting)
	v.conversion = c
	sender.runConversion(c, release)
	if fromCache {
		v.convertCache()
	}
}

func (v *videoOut) conversionFailed(err error) {
	const mostFailures = 3
	c := v.conversion
	v.end.origin.reportFailedConversion(err)
	c.failures++
	if c.purpose == forLink && c.failures == mostFailures {
		v.adaptation.conversionFailed()
	}
}

func (v *videoOut) convertCache() {
	c, in := v.conversion, v.source()
	if in.cache.Empty() || in.end.routes[in.cache.PayloadType()].format != c.format {
		return
	}
	_, newest := in.cache.Timestamps()
	for p := range in.cache.All() {
		if len(p.Payload) > 0 {
			c.write(p, &in.sets, p.Timestamp != newest)
		}
	}
}

func (v *videoOut) convert(p packet.Packet) {
	in := v.source()
	if p.Late() {
		v.end.session.drop(dropLate)
		return
	}
	if needsKeyframe := v.conversion.write(p, &in.sets, false); needsKeyframe {
		in.keyframes.want()
	}
}

// write gives the converter a packet of video, and reports whether it is waiting for a keyframe.
func (c *conversion) write(p packet.Packet, sets *packet.ParameterSets, past bool) (needsKeyframe bool) {
	in := transcode.Packet{Timestamp: p.Timestamp, AfterLoss: p.Lost > 0, Past: past, Key: p.Key}
	if c.format == packet.H264 && c.picture.NeedsSets(p, sets) {
		for _, set := range [][]byte{sets.SPS, sets.PPS} {
			in.Payload = set
			needsKeyframe = c.stream.Write(in) || needsKeyframe
			in.AfterLoss = false
		}
	}
	in.Payload, in.Marker = p.Payload, p.Marker
	return c.stream.Write(in) || needsKeyframe
}
