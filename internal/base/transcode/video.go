package transcode

import (
	"context"
	"math"
	"time"

	"github.com/pion/rtp"
)

// videoConverter runs one child after another. FFmpeg cannot change its picture size or its bits for a picture while it
// runs, so each change of quality takes a new child, which must start at a keyframe of the sender's.
type videoConverter struct {
	stream *Stream
	// shownUpTo is the time of the last picture that any child was to encode.
	shownUpTo time.Duration
	quality   Quality

	relief int
	// reliefUntil is when a larger picture is tried again, and reliefLasts how long the last relief was for.
	reliefUntil, reliefLasts time.Duration
}

// videoChild is a child with what it was started for.
type videoChild struct {
	*child
	format    string
	quality   Quality
	step      time.Duration
	startedAt time.Duration
	fed       int // frames
	selector  selector
	clock     rtpClock
	emit      func(Packet)
}

// runChild returns when the context ends, when the child has failed, or when another is due.
func (v *videoConverter) runChild(ctx context.Context) error {
	s := v.stream
	s.queue.rewind()
	f, p, ok := s.queue.take(ctx)
	for ; ok && !f.key; f, p, ok = s.queue.take(ctx) {
		s.needsKeyframe.Store(true)
	}
	if !ok {
		return nil
	}
	c, err := v.startChild(ctx, f, p)
	if err != nil {
		return err
	}
	defer c.stop()
	for {
		if err := v.feed(c, f, p); err != nil {
			return err
		}
		f, p, ok = s.queue.take(ctx)
		if !ok || v.needsNewChild(c, f, p) {
			return nil
		}
	}
}

// encoderLimit leaves room for the packets' headers.
func (v *videoConverter) encoderLimit() int {
	const payloadShare = 0.93
	return int(payloadShare * float64(v.stream.limit.Load()))
}

// stepFor is the time between the pictures that will be encoded, as an even number of milliseconds.
func stepFor(q Quality, p progress) time.Duration {
	return max(p.interval, time.Second/time.Duration(q.FPS)).Round(2 * time.Millisecond)
}

func (v *videoConverter) startChild(ctx context.Context, key frame, p progress) (c *videoChild, err error) {
	config := v.stream.config
	q := qualityFor(v.encoderLimit(), v.relief)
	c = &videoChild{format: key.format, quality: q, step: stepFor(q, p), startedAt: p.newest, selector: selector{fps: q.FPS}, emit: config.Output}
	c.child, err = startChild(ctx, config.Program, videoArguments(config, q, c.step, key.pixels), videoHeader(config.From), c.take)
	if err == nil && q != v.quality && config.Changed != nil {
		config.Changed(q)
	}
	v.quality = q
	return c, err
}

func (v *videoConverter) feed(c *videoChild, f frame, p progress) error {
	const longestReordering = 4
	c.fed++
	mayDelay := v.stream.config.Reordered || v.stream.config.From.Is(H265.Name)
	withheld := mayDelay && c.fed <= longestReordering // The decoder puts nothing out for these yet.
	f.past = f.past || withheld || f.at <= v.shownUpTo
	order, chosen := c.selector.choose(f, p.newest, int(v.stream.limit.Load()))
	if chosen {
		first := order == time.Second // An encoder starts with a keyframe, and counts its time from there.
		if v.stream.keyframeWanted.Swap(false) && !first {
			order += orderKeyframe
		}
		v.shownUpTo = f.at
	}
	return c.write(order, f)
}

// take hands a packet of the child's on, with the sender's timestamp.
func (c *videoChild) take(datagram []byte) {
	const ticksPerMillisecond = 90
	var packet rtp.Packet
	if packet.Unmarshal(datagram) != nil || len(packet.Payload) == 0 {
		return
	}
	elapsed := time.Duration(c.clock.elapsed(packet.Timestamp)/ticksPerMillisecond) * time.Millisecond
	number := int64((elapsed + c.step/2) / c.step)
	if timestamp, known := c.selector.came(number, len(packet.Payload), packet.Marker); known {
		c.emit(Packet{Payload: packet.Payload, Marker: packet.Marker, Timestamp: timestamp, Source: timestamp})
	}
}

// needsNewChild waits for the sender's next keyframe where it can, since a new child then has nothing to decode again.
func (v *videoConverter) needsNewChild(c *videoChild, f frame, p progress) bool {
	const fewFrames, manyFrames, farOff = 50, 300, 2.0
	if f.key && f.format != "" && f.format != c.format { // FFmpeg would scale the new picture size to the old one.
		return true
	}
	v.followLoad(c, p.newest)
	wanted := v.wantedQuality(c, p)
	sameRate := math.Abs(math.Log(float64(stepFor(wanted, p))/float64(c.step))) < math.Log(1.3)
	if wanted == c.quality {
		return f.key && !sameRate
	}
	affordable := fewFrames
	switch {
	case wanted.Relief > 0:
		affordable = fewFrames / 5
	case float64(c.quality.Kbits) > farOff*float64(wanted.Kbits):
		affordable = manyFrames
	}
	if p.kept >= 0 && p.kept <= affordable {
		return true
	}
	v.stream.needsKeyframe.Store(true)
	return false
}

// wantedQuality keeps to the present one while the limit only wavers.
func (v *videoConverter) wantedQuality(c *videoChild, p progress) Quality {
	const slack, shortestLife, shortestLifeBeforeRise = 1.1, time.Second, 3 * time.Second
	limit, age := float64(v.encoderLimit()), p.newest-c.startedAt
	present := c.quality.Kbits * 1000
	switch {
	case age < shortestLife:
		return c.quality
	case slack*limit < float64(present):
		return qualityFor(int(limit), v.relief)
	case age < shortestLifeBeforeRise:
		return qualityFor(present, v.relief)
	}
	return qualityFor(max(int(limit/slack), present), v.relief)
}

// followLoad makes the picture smaller when the child misses pictures, and tries a larger one again after a while.
func (v *videoConverter) followLoad(c *videoChild, now time.Duration) {
	const overloaded, swamped = 0.2, 0.5
	const firstLasts, longestLasts = time.Minute, 16 * time.Minute
	missed, known := c.selector.missedShare()
	changeIsDue := qualityFor(c.quality.Kbits*1000, v.relief) != c.quality
	switch {
	case !known || changeIsDue:
	case missed > overloaded && v.relief < mostRelief:
		for v.relief < mostRelief && qualityFor(c.quality.Kbits*1000, v.relief) == c.quality {
			v.relief++
		}
		if missed > swamped {
			v.relief = min(v.relief+1, mostRelief)
		}
		v.reliefLasts = min(max(2*v.reliefLasts, firstLasts), longestLasts)
		v.reliefUntil = now + v.reliefLasts
	case missed == 0 && v.relief > 0 && now > v.reliefUntil:
		v.relief--
		v.reliefUntil = now + v.reliefLasts
	}
}
