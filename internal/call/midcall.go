package call

import (
	"time"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// showHold tells the client when the SIP end holds. No client acts on it, but some show it.
func (c *call) showHold() {
	held := c.media.HeldBySIP()
	if held == c.holdShown || !c.phase.agreed() || c.xmpp == nil {
		return
	}
	c.holdShown = held
	if held {
		c.note("sip", "the SIP end has put the call on hold")
		c.xmpp.Inform(mapping.Info{Name: mapping.InfoHold})
	} else {
		c.note("sip", "the SIP end has resumed the call")
		c.xmpp.Inform(mapping.Info{Name: mapping.InfoUnhold})
	}
}

func (c *call) clientChanged(remote mapping.Session) {
	restarted := c.media.TakeClientChange(remote)
	if restarted {
		c.note("xmpp", "the XMPP end has restarted ICE")
		c.watch.excused[relay.XMPP] = time.Now()
		c.xmpp.Restart(c.media.XMPP.Local)
	}
	if c.phase.agreed() {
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
		c.muted = info.Name == mapping.InfoMute
	case mapping.InfoActive:
		c.media.Hold(false)
		c.muted = false
	default:
		return
	}
	c.note("xmpp", "session-info: %s", info.Name)
	c.saveSoon()
}

// sendTone passes a key on. The timeline leaves the key out, since it may be part of a door code.
func (c *call) sendTone(from relay.Side, tone mapping.Tone) {
	// A trunk may ask for a PIN before it answers.
	if !c.phase.agreed() && c.phase != phaseEarlyMedia {
		return
	}
	form := c.deliverTone(c.media.Listener(from), tone)
	if form == "" {
		c.note(from.String(), "a key was pressed, but the XMPP end takes none")
	} else {
		c.note(from.String(), "a key was pressed, and passed on by %s", form)
	}
}

// deliverTone sends a key in the best form that a side takes, and returns the name of that form, if there is one.
func (c *call) deliverTone(to relay.Side, tone mapping.Tone) (form string) {
	onlyByInfo := to == relay.SIP && c.media.SIP.Policy.TonesByInfo
	if !onlyByInfo {
		sent := c.session.SendTone(to, tone)
		if sent {
			return "RFC 4733"
		}
	}
	switch {
	case to == relay.SIP:
		c.sip.SendTone(tone)
		return "INFO"
	case c.media.Client.DTMF:
		c.xmpp.Inform(mapping.Info{Name: mapping.InfoDTMF, Tone: tone})
		return "XEP-0181"
	}
	return ""
}
