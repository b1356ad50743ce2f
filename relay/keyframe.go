package relay

import (
	"encoding/binary"
	"time"

	"github.com/pion/rtcp"

	"jinglesip/mapping"
)

// format is a video codec whose keyframes the relay can see.
type format uint8

const (
	formatOpaque format = iota
	formatVP8
	formatVP9
	formatH264
)

func formatOf(c mapping.Codec) format {
	switch {
	case c.Is(mapping.VP8):
		return formatVP8
	case c.Is(mapping.VP9):
		return formatVP9
	case c.Is(mapping.H264) && c.PacketizationMode() != 2:
		return formatH264
	}
	return formatOpaque
}

// startsVP8Keyframe reads the payload descriptor of RFC 7741, section 4.2.
func startsVP8Keyframe(payload []byte) bool {
	const extended, startOfFirstPartition = 0x80, 0x10
	if len(payload) < 4 || payload[0]&0x17 != startOfFirstPartition {
		return false
	}
	n := 1
	if payload[0]&extended != 0 {
		flags := payload[1]
		n++
		if flags&0x80 != 0 { // a picture id of one or two bytes
			n += 1 + int(payload[2]>>7)
		}
		if flags&0x40 != 0 {
			n++
		}
		if flags&0x30 != 0 {
			n++
		}
	}
	return n < len(payload) && payload[n]&1 == 0
}

// startsVP9Keyframe looks for the beginning of a frame that is not predicted (RFC 9628, section 4.2).
func startsVP9Keyframe(payload []byte) bool {
	const predicted, beginning = 0x40, 0x08
	return payload[0]&(predicted|beginning) == beginning
}

// keyframeRequests is the state of asking one party for a keyframe.
type keyframeRequests struct {
	wanted   bool
	opaque   bool // the codec's keyframes cannot be seen, so one request must do
	tries    int
	askedAt  instant
	sequence uint8
	stubborn bool // it has needed more than a PLI before
}

// inspect reports whether a video packet starts a keyframe.
func (e *end) inspect(p *packet, f format) (key bool) {
	switch f {
	case formatVP8:
		key = startsVP8Keyframe(p.payload)
	case formatVP9:
		key = startsVP9Keyframe(p.payload)
	case formatH264:
		key = e.params.inspect(p.payload)
	}
	k := &e.keyframes
	if k.opaque = f == formatOpaque; key {
		k.wanted, k.tries = false, 0
	} else if k.wanted || p.fresh && f != formatOpaque {
		e.wantKeyframeSoon() // unless this is a parameter set with the keyframe behind it
	}
	return key
}

func (e *end) keyframeSent() {
	if !e.out.sawKeyframe {
		e.out.sawKeyframe = true
		e.session.notify(Event{Type: FirstKeyframe, Side: e.side, Kind: mapping.Video})
	}
}

// keyframeRequested handles the party's request, in whatever form it came.
func (e *end) keyframeRequested() {
	e.session.relay.metrics.keyframeRequests.WithLabelValues(e.side.String(), "received").Inc()
	e.peer.wantKeyframe()
}

// wantKeyframeSoon leaves the asking to the next tick.
func (e *end) wantKeyframeSoon() {
	e.keyframes.wanted = true
	e.session.wake()
}

func (e *end) wantKeyframe() {
	e.keyframes.wanted = true
	e.askForKeyframe()
}

// askForKeyframe asks with a PLI, whether or not that was agreed. A party that does not obey gets every other form
// too, ever more slowly, for as long as it sends video.
func (e *end) askForKeyframe() {
	const firstInterval, longestInterval, politeTries = 300 * time.Millisecond, 2 * time.Second, 2
	k, now := &e.keyframes, e.session.now
	if !k.wanted || !e.peer.sending || e.link == nil || !e.in.started || now-e.in.at > longestInterval && k.tries > politeTries {
		return // until a packet or a new plan wakes the session
	}
	if e.session.wake(); now-k.askedAt < min(firstInterval*time.Duration(max(k.tries, 1)), longestInterval) {
		return
	}
	k.stubborn = k.stubborn || k.tries >= politeTries && !e.agreed("nack pli")
	insist := k.stubborn || k.tries >= politeTries || k.opaque && !e.agreed("nack pli")
	requests := []rtcp.Packet{&rtcp.PictureLossIndication{SenderSSRC: e.spec.SSRC, MediaSSRC: e.in.ssrc}}
	if insist || e.agreed("ccm fir") && !e.agreed("nack pli") {
		k.sequence++
		requests = append(requests, &rtcp.FullIntraRequest{SenderSSRC: e.spec.SSRC, FIR: []rtcp.FIREntry{{SSRC: e.in.ssrc, SequenceNumber: k.sequence}}})
	}
	if insist && e.side == SIP {
		old := rtcp.RawPacket(binary.BigEndian.AppendUint32([]byte{0x80, typeOldFIR, 0, 1}, e.spec.SSRC))
		requests = append(requests, &old)
		e.session.notify(Event{Type: KeyframeNeeded, Side: e.side, Kind: mapping.Video})
	}
	e.sendFeedback(requests...)
	e.session.relay.metrics.keyframeRequests.WithLabelValues(e.side.String(), "sent").Inc()
	if k.askedAt, k.tries = now, k.tries+1; k.opaque {
		k.wanted, k.tries = false, 0
	}
}
