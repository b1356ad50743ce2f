package call

import (
	"cmp"
	"fmt"

	"jinglesip/component"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
)

func (c *call) onXMPP(e component.Event) {
	if e.Text != "" {
		c.note("xmpp", "%s", e.Text)
	}
	var err error
	switch e.Type {
	case component.Ringing:
		c.stage(stageRinging)
	case component.OfferWanted:
		if e.Direct {
			err = c.initiate(e)
		} else {
			c.setup.proceeded = &e
			c.calleeAnswered()
		}
	case component.Offered:
		c.takeClientOffer(e.Client, e.Remote)
	case component.Early:
		c.media.TakeEarlyFromClient(e.Client, e.Local, e.Remote)
	case component.Accepted:
		c.calleeAnswered()
		c.record.Callee = bare(e.Device)
		if err = c.media.TakeClientAnswer(e.Client, e.Local, e.Remote); err != nil {
			err = fmt.Errorf("the XMPP end's answer: %w", err)
		}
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
		c.end(c.endedByXMPP(e))
	}
	if err != nil {
		c.end(mediaFailure(err))
	}
}

func (c *call) onSIP(e sipside.Event) {
	if e.Text != "" {
		c.note("sip", "%s", e.Text)
	}
	switch e.Type {
	case sipside.Ringing:
		c.setup.rang = true
		c.stage(stageRinging)
		if c.xmpp.Ring(); e.Remote != nil {
			c.media.TakeEarlyFromSIP(*e.Local, *e.Remote, e.Source)
		}
		c.saveSoon()
	case sipside.Answered:
		c.offering = false
		if err := c.media.TakeSIPAnswer(*e.Local, *e.Remote, e.Source); err != nil {
			c.end(mediaFailure(fmt.Errorf("the SIP end's answer: %w", err)))
			return
		}
		c.calleeAnswered()
		c.saveSoon()
	case sipside.Confirmed:
		c.media.SIP.Live = true
	case sipside.Offered:
		c.sipOffered(e)
	case sipside.Refused:
		c.sipRefused(e)
	case sipside.ToneReceived:
		c.sendTone(relay.SIP, e.Tone)
	case sipside.KeyframeRequested:
		c.session.RequestKeyframe(relay.SIP)
	case sipside.Ended:
		if !c.tryElsewhere(e) {
			c.end(c.endedBySIP(e))
		}
	}
}

func (c *call) onMedia(e relay.Event) {
	side := map[relay.Side]string{relay.XMPP: "XMPP", relay.SIP: "SIP"}[e.Side]
	switch e.Type {
	case relay.Connected:
		if c.note("media", "%s leg: %s", side, e.Text); e.Side == relay.XMPP {
			c.xmpp.Connected()
		}
		c.saveSoon()
	case relay.Failed:
		// A party may not connect before it answers. A phone that is silent on a line for added video, or for RTCP, still has a call.
		c.note("media", "%s leg: %s", side, e.Text)
		if c.stages[stageAnswered] && !c.state.Connected && (e.Side == relay.XMPP || !c.session.Stats()[e.Side].Connected) {
			c.end(failure(mapping.FailedTransport, fmt.Sprintf("on the %s leg, %s", side, e.Text)))
		}
	case relay.FirstKeyframe:
		c.firstKeyframe(e.Side)
		c.note("media", "the %s end has been sent its first keyframe", side)
	case relay.KeyframeNeeded:
		c.sip.RequestKeyframe()
	case relay.ToneReceived:
		c.sendTone(e.Side, e.Tone)
	case relay.UnexpectedCodec:
		c.note("media", "the %s end sends %s, which was not chosen", side, e.Text)
		c.media.Unexpected(e.Side, e.Kind)
	case relay.Adapted:
		c.note("media", "to the %s end: %s", side, e.Text)
	case relay.Broken:
		c.end(failure(mapping.ConnectivityError, e.Text))
	case relay.ConversionFailed:
		c.note("media", "the conversion of the %s end's %s is restarted: %s", side, e.Kind, cmp.Or(e.Text, "it has stopped"))
	}
}
