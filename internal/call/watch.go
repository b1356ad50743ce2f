package call

import (
	"fmt"
	"math/rand/v2"
	"time"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
	"jinglesip/relay"
)

// saveInterval leaves most of the window to the successor.
const saveInterval = relay.ResumeWindow / 4

// watch looks after a call that is up.
type watch struct {
	timer    mailbox.Timer
	savedAt  time.Time
	excused  [2]time.Time // when each side last had a reason to be silent
	probedAt [2]time.Time
}

func (c *call) startWatch() {
	c.watch.excused = [2]time.Time{time.Now(), time.Now()}
	c.checkAfter(rand.N(c.watchInterval())) // calls that were resumed together spread their saves
}

// checkAfter rounds the time, so that calls wake in a few groups, and the saves of a group share a commit.
func (c *call) checkAfter(delay time.Duration) {
	const groups = 5
	c.watch.timer.Set(c.loop, time.Until(time.Now().Add(delay).Round(c.watchInterval()/groups)), c.check)
}

func (c *call) watchInterval() time.Duration { return min(c.settings.Media.Timeout/4, saveInterval/2) }

func (c *call) check() {
	c.checkAfter(c.watchInterval())
	if time.Since(c.watch.savedAt) > saveInterval-time.Second {
		c.save(nil)
	}
	stats, timeout := c.session.Stats(), c.settings.Media.Timeout
	for side, name := range []string{relay.XMPP: "XMPP", relay.SIP: "SIP"} {
		silent := stats[side].Silence > timeout
		if c.mayBeSilent(relay.Side(side), stats[side]) {
			c.watch.excused[side] = time.Now()
			if silent && time.Since(c.watch.probedAt[side]) > timeout && c.manager.config.Relay.Present() {
				c.watch.probedAt[side] = time.Now()
				c.probe(relay.Side(side))
			}
		} else if silent && time.Since(c.watch.excused[side]) > timeout {
			cause := fmt.Sprintf("no media has come from the %s end for %s", name, timeout)
			if !stats[side].Heard {
				cause = fmt.Sprintf("no media ever came from the %s end: check media.address, and that UDP reaches media.ports", name)
			}
			c.end(failure(mapping.ConnectivityError, cause))
			return
		}
	}
}

// probe asks a party by signalling whether it still has the call.
func (c *call) probe(side relay.Side) {
	if side == relay.SIP && c.sip != nil {
		c.sip.Probe()
	} else if side == relay.XMPP && c.xmpp != nil {
		c.xmpp.Probe()
	}
}

// mayBeSilent tells mute and hold from death. A client with today's ICE keeps checking whatever its user does. A phone
// that sends RTCP keeps that up while muted; of one that sends none, only signalling can tell.
func (c *call) mayBeSilent(side relay.Side, stats relay.Stats) bool {
	client := c.media.Client
	switch {
	case !c.manager.config.Relay.Present():
		return true
	case side == relay.SIP:
		return !c.media.Expects(side) || stats.Heard && !stats.Reports
	case client.ICE && !client.Dialect.Legacy():
		return false
	}
	return !c.media.Expects(side) || c.state.Muted
}
