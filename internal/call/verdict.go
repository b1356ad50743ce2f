package call

import (
	"fmt"
	"time"

	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/mapping"
	"jinglesip/relay"
)

// People hang up on a call that does not work, which looks like any other hang-up. This file tells the two apart.

// fairChance is how long sound, a picture or an ACK must have been due before its lack counts as a fault.
const fairChance = 5 * time.Second

// stopwatch adds up the times in which something holds.
type stopwatch struct {
	total time.Duration
	since time.Time // zero while it stands still
}

func (w *stopwatch) set(running bool) {
	w.total = w.elapsed()
	w.since = time.Time{}
	if running {
		w.since = time.Now()
	}
}

func (w *stopwatch) elapsed() time.Duration {
	if w.since.IsZero() {
		return w.total
	}
	return w.total + time.Since(w.since)
}

// dues is for how long each side should have sent sound, and got a picture. Hold and mute do not count.
type dues [2]struct {
	sound, picture stopwatch
	// before is what the side's earlier parties had sent.
	before relay.Stats
}

// restart begins anew for a side that has a new party.
func (d *dues) restart(side relay.Side, now relay.Stats) {
	d[side].before = now
	d[side].sound = stopwatch{}
	d[side.Other()].picture = stopwatch{}
}

// followDues runs the stopwatches as the call now stands.
func (c *call) followDues() {
	for _, side := range bothSides {
		// Clients mute sound and picture with the same word, so a mute excuses both.
		soundMuted := c.muted && side == relay.XMPP
		pictureMuted := c.muted && c.media.Listener(relay.XMPP) == side
		c.dues[side].sound.set(c.phase.agreed() && !soundMuted && c.media.ExpectsSound(side))
		c.dues[side].picture.set(c.phase.agreed() && !pictureMuted && c.media.OwesPicture(side))
	}
}

// judge replaces the cause of a call's end with a truer one, where there is one.
func (c *call) judge(e ending) ending {
	if cause := c.missingAck(); cause != "" {
		return failure(mapping.ConnectivityError, cause)
	}
	if !e.orderly || !c.phase.agreed() || c.session == nil {
		return e
	}
	if lack := c.lackOfMedia(); lack != "" {
		e.lacking = true
		e.cause = fmt.Sprintf("%s (then %s)", lack, e.cause)
	}
	return e
}

func (c *call) missingAck() (cause string) {
	awaited := c.sip != nil && !c.sip.answeredAt.IsZero() && !c.media.SIP.Live
	if !awaited || time.Since(c.sip.answeredAt) < fairChance {
		return ""
	}
	// An ACK whose answer was of no use has a cause of its own.
	if c.media.SIP.Exchange.State == negotiate.Stable {
		return ""
	}
	return fmt.Sprintf("the SIP peer sent no ACK: it was told to reach the gateway at %s, so check media.address, "+
		"media.local_networks, and that SIP is forwarded to that port", c.sip.Announced())
}

// lackOfMedia names the first leg that sent no sound or got no picture although it should have, and counts it.
func (c *call) lackOfMedia() (cause string) {
	stats := c.session.Stats()
	for _, side := range bothSides {
		due := &c.dues[side]
		if due.sound.elapsed() >= fairChance && stats[side].Audio.Received == due.before.Audio.Received {
			c.manager.metrics.lacked(side, mapping.Audio)
			return fmt.Sprintf("no sound came from the %s end: %s", sideName(side), remedy(side, stats[side]))
		}
	}
	for _, side := range bothSides {
		if c.dues[side].picture.elapsed() < fairChance {
			continue
		}
		if why := c.whyNoPicture(side, stats); why != "" {
			c.manager.metrics.lacked(side, mapping.Video)
			return fmt.Sprintf("the %s end got no picture: %s", sideName(side), why)
		}
	}
	return ""
}

// whyNoPicture is empty if the side has had one.
func (c *call) whyNoPicture(side relay.Side, stats [2]relay.Stats) string {
	picture := c.media.Picture()
	sender := c.media.Listener(side)
	senderIsSilent := picture.Source != negotiate.FromCamera && stats[sender].Video.Received == c.dues[sender].before.Video.Received
	switch {
	case picture.Obstructed:
		return picture.Why
	case senderIsSilent:
		return fmt.Sprintf("the %s end sent no video; check its camera, and that UDP reaches all of media.ports", sideName(sender))
	case stats[side].Video.Pictured:
		return ""
	case !stats[side].Connected:
		return remedy(side, stats[side])
	case picture.Source == negotiate.FromCamera:
		return "the camera gave none that could be used; the timeline says what it answered"
	case stats[side].Video.Sent == 0 && picture.Convert:
		return "the converter made none; run jinglesip doctor, and see the timeline"
	}
	return fmt.Sprintf("no whole keyframe of the %s end's reached it; shorten that end's keyframe interval, and look at the loss on both legs", sideName(sender))
}

// remedy is the likely cure for a leg on which no media passes.
func remedy(side relay.Side, stats relay.Stats) string {
	switch {
	case side == relay.XMPP && !stats.Connected:
		return "its media never connected; check media.address, that UDP reaches media.ports, and whether its network needs TURN"
	case side == relay.XMPP:
		return "it was connected, so check the device's microphone, and the app's permission to use it"
	}
	return "check that it can reach media.address by UDP on media.ports, and that media.local_networks is right"
}

// unansweredAfter is why a call has rung out.
func (c *call) unansweredAfter(limit time.Duration) ending {
	e := rangOut(limit)
	switch {
	case c.record.Direction == fromXMPP || !c.rangAt.IsZero():
	case c.xmpp.Offline():
		e.outcome = outcomeUnreachable
		e.cause = fmt.Sprintf("%s is offline: no device came online within %s", c.record.Callee, limit)
	default:
		// Dino never says that it rings, and a user need not share its presence.
		e.cause += ", and no device said that it rang, so the user may be offline"
	}
	return e
}
