package call

import (
	"time"

	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
)

// offerToSIP sends the re-INVITE that some change has made due.
func (c *call) offerToSIP() {
	if !c.media.Stale || c.offering || !c.media.SIP.Live {
		return
	}
	c.offering = true
	c.sip.Offer(c.media.NextOfferToSIP())
}

func (c *call) sipRefused(e sipside.Event) {
	if e.Retry == 0 {
		c.offering = false
		c.media.OfferRefused()
		return
	}
	c.media.Stale, c.offering = true, true
	c.after(&c.retry, e.Retry, func() { c.offering = false })
}

// sipOffered answers a re-INVITE or an UPDATE on the spot. The client is not asked: most cannot renegotiate.
func (c *call) sipOffered(e sipside.Event) {
	var session mapping.Session
	var err error
	if e.Remote == nil {
		session = c.media.RequestedOfferToSIP()
	} else {
		session, err = c.media.AnswerSIP(*e.Remote, e.Source)
	}
	// The ports must follow before the peer hears of them, but a resumed call sends nothing until it has been saved.
	if err == nil && !c.dormant {
		err = c.session.Apply(c.media.Plan())
	}
	if err != nil {
		refusal := mediaFailure(err)
		c.note("gateway", "the offer is refused, and the call goes on as it was: %s", refusal.cause)
		c.sip.Refuse(refusal.sipStatus(), refusal.cause)
		return
	}
	c.sip.Answer(session)
	c.saveSoon()
}

// showHold tells the client when the SIP end holds. No client acts on it, but some show it.
func (c *call) showHold() {
	held := c.media.HeldBySIP()
	if held == c.state.HoldShown || !c.answered() || c.xmpp == nil {
		return
	}
	c.state.HoldShown = held
	if held {
		c.note("sip", "the SIP end has put the call on hold")
		c.xmpp.Inform(mapping.Info{Name: mapping.InfoHold})
	} else {
		c.note("sip", "the SIP end has resumed the call")
		c.xmpp.Inform(mapping.Info{Name: mapping.InfoUnhold})
	}
}

func (c *call) clientChanged(remote mapping.Session) {
	if c.media.TakeClientChange(remote) {
		c.note("xmpp", "the XMPP end has restarted ICE")
		c.watch.excused[relay.XMPP] = time.Now()
		c.xmpp.Restart(c.media.XMPP.Local)
	}
	if c.answered() {
		c.saveSoon()
	}
}

func (c *call) clientInformed(info mapping.Info) {
	switch info.Name {
	case mapping.InfoDTMF:
		c.sendTone(relay.XMPP, info.Tone)
		return
	case mapping.InfoHold, mapping.InfoUnhold:
		c.media.Hold(info.Name == mapping.InfoHold)
	case mapping.InfoMute, mapping.InfoUnmute:
		c.state.Muted = info.Name == mapping.InfoMute
	case mapping.InfoActive:
		c.media.Hold(false)
		c.state.Muted = false
	default:
		return
	}
	c.note("xmpp", "session-info: %s", info.Name)
	c.saveSoon()
}

func (c *call) clientAdded(name string) {
	if c.adding != "" || !c.media.TakeAdded(name) {
		c.xmpp.RejectContent(name)
		return
	}
	c.adding = name
	c.askSIP()
}

// answerAdded answers the client's content-add, once the SIP end has had its say.
func (c *call) answerAdded() {
	name := c.adding
	if name == "" || c.media.Asking() {
		return
	}
	c.adding = ""
	local, err := c.media.AnswerAdded(name)
	if err != nil {
		c.note("gateway", "the added content is rejected: %v", err)
		c.xmpp.RejectContent(name)
		return
	}
	c.xmpp.AcceptContent(local, name)
	c.saveSoon()
}

// addContent offers the client a medium that the SIP end has added.
func (c *call) addContent() {
	if !c.answered() || c.adding != "" {
		return
	}
	local, name, err := c.media.ContentToAdd()
	if err != nil {
		c.note("gateway", "what the SIP end has added cannot be offered: %v", err)
	} else if name != "" {
		c.note("gateway", "the XMPP end is asked to add what the SIP end has added")
		c.xmpp.AddContent(local, name)
	}
}

// sendTone passes a key on in the best form that the other end takes. The timeline leaves the key out, since it may be
// part of a door code.
func (c *call) sendTone(from relay.Side, tone mapping.Tone) {
	to, form := from.Other(), "RFC 4733"
	if c.media.Echo {
		to = from
	}
	switch {
	case !c.answered():
		return
	case (to == relay.XMPP || !c.state.TonesByInfo) && c.session.SendTone(to, tone):
	case to == relay.SIP:
		form = "INFO"
		c.sip.SendTone(tone)
	case c.media.Client.DTMF:
		form = "XEP-0181"
		c.xmpp.Inform(mapping.Info{Name: mapping.InfoDTMF, Tone: tone})
	default:
		c.note(from.String(), "a key was pressed, but the XMPP end takes none")
		return
	}
	c.note(from.String(), "a key was pressed, and passed on by %s", form)
}
