package call

import (
	"cmp"
	"fmt"

	"jinglesip/component"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
)

func (c *call) xmppEvents(e component.Event) { c.post(func() { c.onXMPP(e) }) }

func (c *call) relayEvents(e relay.Event) { c.post(func() { c.onMedia(e) }) }

func (c *call) onXMPP(e component.Event) {
	if e.Text != "" {
		c.note("xmpp", "%s", e.Text)
	}
	var err error
	switch e.Type {
	case component.Ringing:
		c.calleeRings()
	case component.OfferWanted:
		err = c.clientWantsOffer(e)
	case component.Offered:
		err = c.takeClientOffer(e.Client, e.Remote)
	case component.Early:
		c.media.TakeEarlyFromClient(e.Client, e.Local, e.Remote)
	case component.Accepted:
		err = c.clientAccepted(e)
	case component.Changed:
		c.clientChanged(e.Remote)
	case component.Added:
		c.clientChanged(e.Remote)
		c.clientAdded(e.Content)
	case component.Refused:
		c.media.ContentRefused(e.Content)
	case component.Informed:
		c.clientInformed(e.Info)
	case component.Ended:
		if !c.tryStandIns(e) {
			c.end(c.endedByXMPP(e))
		}
	}
	if err != nil {
		c.end(mediaFailure(err))
	}
}

// clientWantsOffer handles a device that has picked up, or one that knows no proposals and is rung by the offer itself.
func (c *call) clientWantsOffer(e component.Event) error {
	if e.Direct {
		return c.initiate(e)
	}
	c.proceeded = &e
	c.calleePickedUp()
	return nil
}

func (c *call) clientAccepted(e component.Event) error {
	c.calleePickedUp()
	c.record.Callee = routing.Bare(e.Device)
	c.users = []string{c.record.Callee}
	if err := c.media.TakeClientAnswer(e.Client, e.Local, e.Remote); err != nil {
		return fmt.Errorf("the XMPP end's answer: %w", err)
	}
	return nil
}

func (c *call) onSIP(e sipside.Event) {
	if e.Text != "" {
		c.note("sip", "%s", e.Text)
	}
	c.noteFaults(e.Remote)
	switch e.Type {
	case sipside.Ringing:
		c.sipRings(e)
	case sipside.Answered:
		c.sipAnswered(e)
	case sipside.Confirmed:
		c.media.Confirm()
	case sipside.Offered:
		c.sipOffered(e)
	case sipside.Refused:
		c.sipRefused(e)
	case sipside.ToneReceived:
		c.sendTone(relay.SIP, e.Tone)
	case sipside.KeyframeRequested:
		c.session.RequestKeyframe(relay.SIP)
	case sipside.Referred:
		c.sipReferred(e)
	case sipside.ReferEnded:
		c.referEnded(e)
	case sipside.Ended:
		c.sipEnded(e)
	}
}

func (c *call) sipRings(e sipside.Event) {
	c.sip.rang = true
	c.calleeRings()
	c.xmpp.Ring()
	if e.Remote != nil {
		c.media.TakeEarlyFromSIP(*e.Local, *e.Remote, senderOf(e))
	}
	c.saveSoon()
}

func (c *call) onMedia(e relay.Event) {
	side := sideName(e.Side)
	switch e.Type {
	case relay.Connected:
		c.note("media", "%s leg: %s", side, e.Text)
		if e.Side == relay.XMPP {
			c.xmpp.Connected()
		}
		c.saveSoon()
	case relay.Failed:
		c.note("media", "%s leg: %s", side, e.Text)
		c.linkFailed(e)
	case relay.SnapshotDue:
		c.saveSoon()
	case relay.MediaStarted:
		c.mediaStarted(e)
	case relay.FirstKeyframe:
		c.note("media", "the %s end has been sent its first keyframe", side)
		if !c.pickedUpAt.IsZero() {
			c.manager.metrics.sentFirstKeyframe(e.Side, c.pickedUpAt)
		}
	case relay.KeyframeNeeded:
		c.sip.RequestKeyframe()
	case relay.ToneReceived:
		c.sendTone(e.Side, e.Tone)
	case relay.UnexpectedCodec:
		c.note("media", "the %s end sends %s, which was not chosen", side, e.Text)
		c.media.Unexpected(e.Side, e.Kind, e.Text)
	case relay.Adapted:
		c.note("media", "to the %s end: %s", side, e.Text)
	case relay.Broken:
		c.end(failure(mapping.ConnectivityError, e.Text))
	case relay.ConversionFailed:
		c.note("media", "the conversion of the %s end's %s is restarted: %s", side, e.Kind, cmp.Or(e.Text, "it has stopped"))
	}
}

// linkFailed ends a call that waits for that link. A party need not connect before it picks up, and the watch looks
// after a call that is up.
func (c *call) linkFailed(e relay.Event) {
	awaited := c.phase.is(phaseNegotiating, phaseConnecting) || (c.phase == phaseEarlyMedia && e.Side == relay.XMPP)
	if !awaited {
		return
	}
	// A phone that is silent on a line for added video, or for RTCP, still has a call.
	if e.Side == relay.SIP && c.session.Stats()[relay.SIP].Connected {
		return
	}
	c.end(failure(mapping.FailedTransport, fmt.Sprintf("on the %s leg, %s", sideName(e.Side), e.Text)))
}
