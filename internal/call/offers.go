package call

import (
	"slices"
	"time"

	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// sipPatience is how long a client's offer waits for the SIP end's word on it.
const sipPatience = 4 * time.Second

// clientOffer is an offer of the client's that awaits the gateway's answer.
type clientOffer struct {
	// content is the name in a content-add, and empty for a session-initiate.
	content string
	// answerBy is when the client is answered in any case. It is zero until the offer's turn has come.
	answerBy time.Time
}

// passClientOffer takes an offer from the client to the phone and back. It runs after every event, and goes as far as
// it can each time.
func (c *call) passClientOffer() error {
	offer := c.clientOffer
	exchange := &c.media.SIP.Exchange

	// 1. An offer that came with the call waits until the phone has picked up, or plays early media.
	if offer == nil || c.phase.is(phaseStoring, phaseRinging) {
		return nil
	}

	// 2. The phone is to be asked if the client adds a medium, or has codecs that may spare a conversion.
	if offer.answerBy.IsZero() {
		offer.answerBy = time.Now().Add(sipPatience)
		if offer.content == "" {
			c.media.AskSIP()
		} else {
			c.media.AskSIPAboutAdded(offer.content)
		}
	}

	// 3. The re-INVITE goes out as soon as no other offer is under way. sipAnswered or sipRefused takes the reply.
	if exchange.Asking() {
		c.offerToSIP()
	}

	// 4. The client waits for that reply, but not for long. One that comes later still changes the SIP leg.
	if exchange.Asking() && time.Now().Before(offer.answerBy) {
		return nil
	}

	// 5. The client is answered with one codec for each medium, which it keeps for the rest of the call.
	c.clientOffer = nil
	if offer.content == "" {
		return c.acceptSession()
	}
	c.answerContent(offer.content)
	return nil
}

func (c *call) acceptSession() error {
	answer, err := c.media.AnswerClient()
	if err != nil {
		return err
	}
	if err := c.applyPlan(); err != nil {
		return err
	}
	c.xmpp.Accept(answer)
	return nil
}

// clientAdded keeps a content-add for passClientOffer.
func (c *call) clientAdded(name string) {
	if c.clientOffer != nil || !c.media.TakeAdded(name) {
		c.xmpp.RejectContent(name)
		return
	}
	c.clientOffer = &clientOffer{content: name}
}

// answerContent answers a content-add. Like every change in mid-call, it cannot cost the call.
func (c *call) answerContent(name string) {
	local, err := c.media.AnswerAdded(name)
	if err != nil {
		c.note("gateway", "the added content is rejected: %v", err)
		c.xmpp.RejectContent(name)
		return
	}
	c.xmpp.AcceptContent(local, name)
	c.saveSoon()
}

// offerToSIP sends the re-INVITE that some change has made due.
func (c *call) offerToSIP() {
	if c.sip != nil && c.media.SIP.Exchange.Due(time.Now()) {
		c.sip.Offer(c.media.NextOfferToSIP())
	}
}

// sipAnswered takes the answer to any offer of the gateway's. That to an INVITE also says that the callee has picked up.
func (c *call) sipAnswered(e sipside.Event) {
	if err := c.media.TakeSIPAnswer(*e.Local, *e.Remote, senderOf(e)); err != nil {
		c.end(unusableAnswer(err))
		return
	}
	c.calleePickedUp()
	c.saveSoon()
}

func (c *call) sipRefused(e sipside.Event) {
	if e.Retry == 0 {
		c.media.OfferRefused()
	} else {
		c.media.SIP.Exchange.Postpone(time.Now().Add(e.Retry))
	}
}

// setAlarm has advance run when the next wait of an offer is over. The alarm itself changes nothing, so one that is no
// longer needed can do no harm.
func (c *call) setAlarm() {
	var times []time.Time
	if offer := c.clientOffer; offer != nil && !offer.answerBy.IsZero() {
		times = append(times, offer.answerBy)
	}
	if exchange := c.media.SIP.Exchange; exchange.State == negotiate.Postponed {
		times = append(times, exchange.RetryAt)
	}
	if len(times) == 0 {
		c.alarm.Stop()
		return
	}
	c.after(&c.alarm, time.Until(slices.MinFunc(times, time.Time.Compare)), func() {})
}

// sipOffered answers a re-INVITE or an UPDATE on the spot. The client is not asked, since most cannot renegotiate.
func (c *call) sipOffered(e sipside.Event) {
	reply, err := c.replyToSIP(e)
	if err != nil {
		refusal := mediaFailure(err)
		c.note("gateway", "the offer is refused, and the call goes on as it was: %s", refusal.cause)
		c.sip.Refuse(refusal.sipStatus(), refusal.cause)
		return
	}
	c.sip.Answer(reply)
	c.saveSoon()
}

// replyToSIP returns the answer to a request's offer, or an offer if the request has none.
func (c *call) replyToSIP(e sipside.Event) (reply mapping.Session, err error) {
	if e.Remote == nil {
		reply = c.media.RequestedOfferToSIP()
	} else {
		reply, err = c.media.AnswerSIP(*e.Remote, senderOf(e))
	}
	if err != nil || c.phase == phaseResuming {
		return reply, err
	}
	return reply, c.applyPlan()
}

// offerAddedContent offers the client a medium that the SIP end has added.
func (c *call) offerAddedContent() {
	if !c.phase.agreed() || c.clientOffer != nil {
		return
	}
	local, name, err := c.media.ContentToAdd()
	switch {
	case err != nil:
		c.note("gateway", "what the SIP end has added cannot be offered: %v", err)
	case name != "":
		c.note("gateway", "the XMPP end is asked to add what the SIP end has added")
		c.xmpp.AddContent(local, name)
	}
}
