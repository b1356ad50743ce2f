package relay

import (
	"encoding/binary"
	"time"

	"github.com/pion/rtcp"

	"jinglesip/relay/internal/packet"
)

// politeTries is how often a party is asked with a PLI alone.
const politeTries = 2

// keyframeRequests asks one party for keyframes.
type keyframeRequests struct {
	end      *end
	wanted   bool
	opaque   bool // the codec's keyframes cannot be seen, so one request must do
	tries    int
	askedAt  instant
	sequence uint8 // of the last FIR
	// needsFIR says that the party has not agreed to PLI, and has needed more than that before.
	needsFIR bool
	// ignored says that the party has let the last requests pass, so that it is not worth waiting for.
	ignored bool
	// stillUntil is how long a keyframe is wanted for a still picture, even if nobody is sent the video.
	stillUntil instant
}

// passed notes a packet of the party's.
func (k *keyframeRequests) passed(format packet.Format, key, fresh bool) {
	k.opaque = format == packet.Opaque
	switch {
	case key:
		if k.wanted && k.tries > 0 {
			k.ignored = k.tries > politeTries
		}
		k.satisfied()
	case k.wanted || (fresh && !k.opaque):
		k.wantSoon() // This may be a parameter set with the keyframe behind it, so the asking can wait for a tick.
	}
}

func (k *keyframeRequests) satisfied() { k.wanted, k.tries = false, 0 }

// wantSoon leaves the asking to the next tick.
func (k *keyframeRequests) wantSoon() {
	k.wanted = true
	k.end.session.wake()
}

func (k *keyframeRequests) want() {
	k.wanted = true
	k.askIfDue()
}

// askIfDue asks ever more slowly, for as long as the party sends video.
func (k *keyframeRequests) askIfDue() {
	const firstInterval, longestInterval = 300 * time.Millisecond, 2 * time.Second
	e, now := k.end, k.end.session.now
	stoppedSending := now-e.in.at > longestInterval && k.tries > politeTries
	hasUse := (e.peer.sending && e.feedsPeer()) || now < k.stillUntil
	if !k.wanted || !hasUse || e.link == nil || !e.in.started || stoppedSending {
		return // A packet or a new plan will wake the session.
	}
	e.session.wake()
	if now-k.askedAt < min(firstInterval*time.Duration(max(k.tries, 1)), longestInterval) {
		return
	}
	k.ask()
	k.askedAt = now
	k.tries++
	k.ignored = k.ignored || k.tries > politeTries
	if k.opaque {
		k.satisfied()
	}
}

// ask sends a PLI, whether or not that was agreed. A party that does not obey gets every other form too.
func (k *keyframeRequests) ask() {
	e := k.end
	hasPLI, impatient := e.agreed(feedbackPLI), k.tries >= politeTries
	k.needsFIR = k.needsFIR || (impatient && !hasPLI)
	insist := k.needsFIR || impatient || (k.opaque && !hasPLI)
	requests := []rtcp.Packet{&rtcp.PictureLossIndication{SenderSSRC: e.spec.SSRC, MediaSSRC: e.in.ssrc}}
	if insist || (e.agreed(feedbackFIR) && !hasPLI) {
		k.sequence++
		requests = append(requests, &rtcp.FullIntraRequest{SenderSSRC: e.spec.SSRC, FIR: []rtcp.FIREntry{{SSRC: e.in.ssrc, SequenceNumber: k.sequence}}})
	}
	if insist && e.side == SIP {
		old := rtcp.RawPacket(binary.BigEndian.AppendUint32([]byte{rtpVersion, typeOldFIR, 0, 1}, e.spec.SSRC))
		requests = append(requests, &old)
		e.notify(KeyframeNeeded, "")
	}
	e.sendFeedback(requests...)
	e.session.relay.metrics.keyframeRequests.WithLabelValues(e.side.String(), "sent").Inc()
}
