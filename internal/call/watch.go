package call

import (
	"fmt"
	"math/rand/v2"
	"time"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
	"jinglesip/relay"
)

// saveInterval leaves most of the time in which a call can be resumed to the process that resumes it.
const saveInterval = relay.ResumeWindow / 4

// watch looks after a call that is up: it saves the call now and then, and ends it when a party has gone.
type watch struct {
	timer mailbox.Timer
	// excused is when each side last had a reason to be silent.
	excused  [2]time.Time
	probedAt [2]time.Time
}

func (c *call) startWatch() {
	for _, side := range bothSides {
		c.watch.excused[side] = time.Now()
	}
	// The first delay is random, so that calls that were resumed together spread their saves.
	c.checkAfter(rand.N(c.watchInterval()))
}

// checkAfter rounds the time, so that calls wake in a few groups, and the saves of a group share a commit.
func (c *call) checkAfter(delay time.Duration) {
	const groups = 5
	at := time.Now().Add(delay).Round(c.watchInterval() / groups)
	c.watch.timer.Set(c.loop, time.Until(at), c.check)
}

func (c *call) watchInterval() time.Duration { return min(c.settings.Media.Timeout/4, saveInterval/2) }

func (c *call) check() {
	c.checkAfter(c.watchInterval())
	if time.Since(c.saved.at) > saveInterval-time.Second {
		c.saveChanges()
	}
	stats := c.session.Stats()
	for _, side := range bothSides {
		if cause := c.checkSilence(side, stats[side]); cause != "" {
			c.end(failure(mapping.ConnectivityError, cause))
			return
		}
	}
}

// checkSilence says why a side counts as gone, if it does. One that may just be muted is asked by signalling.
func (c *call) checkSilence(side relay.Side, stats relay.Stats) (cause string) {
	timeout := c.settings.Media.Timeout
	silent := stats.Silence > timeout
	if c.mayBeSilent(side, stats) {
		c.watch.excused[side] = time.Now()
		probeDue := silent && time.Since(c.watch.probedAt[side]) > timeout
		if probeDue && c.manager.config.Relay.Present() {
			c.probe(side)
		}
		return ""
	}
	switch {
	case !silent || time.Since(c.watch.excused[side]) <= timeout:
		return ""
	case stats.Heard:
		return fmt.Sprintf("no media has come from the %s end for %s", sideName(side), timeout)
	}
	return fmt.Sprintf("no media ever came from the %s end: check media.address, and that UDP reaches media.ports", sideName(side))
}

// probe asks a party by signalling whether it still has the call.
func (c *call) probe(side relay.Side) {
	c.watch.probedAt[side] = time.Now()
	switch {
	case side == relay.SIP && c.sip != nil:
		c.sip.Probe()
	case side == relay.XMPP && c.xmpp != nil:
		c.xmpp.Probe()
	}
}

// mayBeSilent tells mute and hold from death.
func (c *call) mayBeSilent(side relay.Side, stats relay.Stats) bool {
	// Nothing can arrive while a floating address is on another machine.
	if !c.manager.config.Relay.Present() {
		return true
	}
	if side == relay.SIP {
		// A phone that sends RTCP keeps that up while muted. Of one that sends none, only signalling can tell.
		sendsNoRTCP := stats.Heard && !stats.Reports
		return sendsNoRTCP || !c.media.Expects(side)
	}
	// A client with today's ICE keeps checking, whatever its user does.
	if client := c.media.Client; client.ICE && !client.Dialect.Legacy() {
		return false
	}
	return c.muted || !c.media.Expects(side)
}
