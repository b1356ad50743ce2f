package call

import (
	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
)

// mediaStarted handles the first packet of a source.
func (c *call) mediaStarted(e relay.Event) {
	calleePlays := e.Side == relay.SIP && e.Kind == mapping.Audio && c.record.Direction == fromXMPP
	if calleePlays && c.phase == phaseRinging {
		c.playEarlyMedia()
	}
}

// playEarlyMedia lets the caller hear what a trunk plays before its answer. No client plays anything while it rings, so
// for the client the call begins now. That is done only once sound really comes, since many a 183 brings none.
func (c *call) playEarlyMedia() {
	trunk := c.routes.Trunk(c.sip.peer.Trunk)
	if trunk == nil || !trunk.EarlyMedia || !c.media.HasEarlySound() {
		return
	}
	c.enter(phaseEarlyMedia)
	c.note("gateway", "the caller is connected to hear the early media")
	c.manager.metrics.earlyMedia.Inc()
	c.manager.publish(c)
	c.xmpp.Proceed()
}

// askForEarlyVideo has a bell send its picture while it rings, if a snapshot is to be taken from that.
func (c *call) askForEarlyVideo(peer sipside.Peer) {
	if c.routes.Options(peer).Snapshot != config.SnapshotFromEarlyVideo || !c.media.SendsVideo() {
		return
	}
	answer, err := c.media.AnswerEarly()
	if err == nil {
		err = c.applyPlan()
	}
	if err != nil {
		c.note("gateway", "early video cannot be asked for: %v", err)
		return
	}
	c.sip.Progress(answer)
}
