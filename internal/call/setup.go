package call

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

const (
	// connectTimeout is the time from the callee's answer to media on both legs.
	connectTimeout = 25 * time.Second
	// storeTimeout is how long a new call waits for its first row.
	storeTimeout  = 5 * time.Second
	mostRedirects = 5
)

// setup is what a call needs only until it is answered. A call that is lost before then is not resumed.
type setup struct {
	kinds      []mapping.Kind // that the callee is offered
	answeredAt time.Time

	// Of a call from XMPP.
	user      string
	targets   []target // that are yet to be tried
	attempts  int
	redirects int
	rang      bool
	offered   bool // the client's offer awaits an answer

	// Of a call from SIP.
	invite     sipside.Invite
	unanswered bool
	proceeded  *component.Event // the device that awaits an offer
}

// FromXMPP takes a user's call, and returns where the leg's events go.
func (m *Manager) FromXMPP(leg XMPPLeg, invite component.Invite) func(component.Event) {
	user := bare(invite.Caller)
	c := m.newCall(store.Record{Direction: fromXMPP, Caller: user, Callee: mapping.UnescapeLocalpart(invite.Callee)})
	c.xmpp, c.setup.user = leg, user
	c.begin(func() { c.startFromXMPP(invite) }, quota{"user " + user, c.settings.Calls.MaxPerUser, "calls.max_per_user"})
	return c.xmppEvents
}

// FromSIP takes a call from a phone or a trunk, and returns where the leg's events go.
func (m *Manager) FromSIP(leg SIPLeg, invite sipside.Invite) func(sipside.Event) {
	c := m.newCall(store.Record{
		Direction: fromSIP, Caller: short(cmp.Or(invite.Caller, "anonymous")), Callee: short(invite.Callee.User), Via: describePeer(invite.Peer, ""),
	})
	c.sip, c.setup.invite, c.setup.unanswered = leg, invite, true
	quotas := []quota{{"source " + invite.Source.String(), c.settings.Calls.MaxPerSource, "calls.max_per_source"}}
	if invite.Peer.Phone != "" {
		quotas = append(quotas, quota{"phone " + invite.Peer.Phone, c.settings.Calls.MaxPerUser, "calls.max_per_user"})
	}
	events := c.sipEvents()
	c.begin(c.startFromSIP, quotas...)
	return events
}

func short(text string) string { return fmt.Sprintf("%.200s", mapping.Printable(text)) }

// begin admits the call as the first thing on its goroutine.
func (c *call) begin(start func(), quotas ...quota) {
	c.post(func() {
		if r := c.manager.admit(c, quotas...); r != nil {
			c.refuse(r)
			return
		}
		c.session = c.manager.config.Relay.NewSession(c.relayEvents)
		c.session.AllowConversion(c.conversion.reserve)
		c.log.Info("call started", "direction", c.record.Direction, "caller", c.record.Caller, "callee", c.record.Callee)
		start()
	})
}

// onceStored holds the call back until it has a row, so that every call that reaches anyone gets a record.
func (c *call) onceStored(next func()) {
	c.after(&c.deadline, storeTimeout, func() { c.end(unavailable("the gateway's database does not answer")) })
	c.save(func() {
		c.after(&c.deadline, c.settings.Calls.RingTimeout, func() {
			c.end(ending{outcome: outcomeUnanswered, condition: mapping.Timeout, cause: fmt.Sprintf("nobody answered within %s", c.settings.Calls.RingTimeout)})
		})
		next()
	})
}

func (c *call) startFromXMPP(invite component.Invite) {
	c.setup.kinds = invite.Kinds
	address, err := mapping.AddressOf(invite.Callee)
	if err != nil {
		c.end(ending{outcome: outcomeUnreachable, condition: mapping.Gone, cause: err.Error()})
		return
	}
	if c.media.Echo = address.Host == "" && isEcho(c.settings, address.User); !c.media.Echo {
		var refusal ending
		if c.setup.targets, refusal = c.route(address); len(c.setup.targets) == 0 {
			c.end(refusal)
			return
		}
	}
	if invite.Offer == nil {
		c.xmpp.Ring() // Conversations gives up after 12 s without it
	} else if c.takeClientOffer(invite.Client, *invite.Offer); !c.over {
		c.setup.kinds = c.media.Kinds(relay.XMPP)
	}
	if c.over {
		return
	}
	c.onceStored(func() {
		if c.media.Echo {
			c.calleeAnswered()
		} else {
			c.dialSIP()
		}
	})
}

// route puts the trunks that are thought to be down last. None is ruled out, since a probe may be wrong.
func (c *call) route(address mapping.Address) ([]target, ending) {
	targets, refusal := routeToSIP(c.settings, c.setup.user, address)
	if len(targets) > 1 {
		down := map[string]int{}
		for _, t := range c.manager.config.Networks.Trunks() {
			down[t.Name] = min(len(t.Fault), 1)
		}
		slices.SortStableFunc(targets, func(a, b target) int { return down[a.peer.Trunk] - down[b.peer.Trunk] })
	}
	return targets, refusal
}

func (c *call) setOptions(options config.Peer) {
	c.media.Policy = negotiate.Policy{Encryption: options.Encryption, RTCPMux: options.RTCPMux}
	c.state.TonesByInfo = options.DTMF == config.DTMFByInfo
}

func (c *call) dialSIP() {
	next := c.setup.targets[0]
	c.setup.targets, c.record.Via, c.setup.rang = c.setup.targets[1:], next.String(), false
	c.setup.attempts++
	c.setOptions(next.options)
	offer, err := c.media.FirstOfferToSIP(c.setup.kinds)
	if err != nil {
		c.end(mediaFailure(err))
		return
	}
	c.sip = c.manager.config.Networks.DialSIP(sipside.Call{
		Peer: next.peer, Callee: next.address, Offer: offer, Impatient: len(c.setup.targets) > 0,
		Caller: sipName(c.settings, c.setup.user), DisplayName: c.setup.user,
	}, c.sipEvents())
	c.stage(stageDialled)
	c.saveSoon()
}

// tryElsewhere follows a redirect with the caller's own permissions, or fails over to the next trunk.
func (c *call) tryElsewhere(e sipside.Event) bool {
	if c.record.Direction != fromXMPP || c.media.SIP.Live {
		return false
	}
	var redirected []target
	for _, address := range e.Redirects {
		if targets, refusal := c.route(address); len(targets) == 0 {
			c.note("gateway", "a redirect is not followed: %s", refusal.cause)
		} else if c.setup.redirects++; c.setup.redirects <= mostRedirects {
			redirected = append(redirected, targets...)
		}
	}
	outage := !c.setup.rang && (e.Status == 408 || e.Status/100 == 5)
	if c.setup.targets = append(redirected, c.setup.targets...); len(c.setup.targets) == 0 || len(redirected) == 0 && !outage {
		return false
	}
	c.dialSIP()
	return true
}

func (c *call) takeClientOffer(client mapping.Abilities, offer mapping.Session) {
	if err := c.media.TakeClientOffer(client, offer); err != nil {
		c.end(mediaFailure(fmt.Errorf("the XMPP end's offer: %w", err)))
		return
	}
	c.setup.offered = true
	if c.media.Asking() {
		c.askSIP()
	}
}

// askSIP bounds the wait for the SIP end's word on the client's codecs.
func (c *call) askSIP() {
	const patience = 4 * time.Second
	c.after(&c.asking, patience, c.media.OfferRefused)
}

// calleeAnswered starts the time in which media must flow.
func (c *call) calleeAnswered() {
	if c.stages[stageAnswered] {
		return
	}
	c.stage(stageAnswered)
	c.after(&c.deadline, connectTimeout, func() {
		c.end(failure(mapping.ConnectivityError, "the call was answered, but its media never connected"))
	})
	if c.record.Direction == fromXMPP {
		c.xmpp.Proceed()
	}
}

// acceptClient answers a client's first offer, once the SIP end has answered.
func (c *call) acceptClient() error {
	if !c.setup.offered || !c.stages[stageAnswered] || c.media.Asking() {
		return nil
	}
	answer, err := c.media.AnswerClient()
	if err == nil { // the ports must be ready before the client hears of them
		err = c.session.Apply(c.media.Plan())
	}
	if err == nil {
		c.setup.offered = false
		c.xmpp.Accept(answer)
	}
	return err
}

func (c *call) startFromSIP() {
	invite := c.setup.invite
	c.setOptions(optionsOf(c.settings, invite.Peer))
	c.media.Echo = isEcho(c.settings, invite.Callee.User) && c.settings.Extensions[config.Echo] == nil
	c.setup.kinds = []mapping.Kind{mapping.Audio, mapping.Video}
	if invite.Offer != nil {
		if err := c.media.TakeSIPOffer(*invite.Offer, invite.Source); err != nil {
			c.end(mediaFailure(fmt.Errorf("the SIP end's offer: %w", err)))
			return
		}
		c.setup.kinds = c.media.Kinds(relay.SIP)
	}
	if c.media.Echo {
		c.onceStored(c.calleeAnswered)
		return
	}
	users := routeToXMPP(c.settings, invite.Callee)
	if fault := c.manager.config.Networks.XMPPFault(); len(users) == 0 {
		c.end(ending{outcome: outcomeUnreachable, status: 404, cause: fmt.Sprintf("%q is neither an extension nor a user's name", c.record.Callee)})
		return
	} else if fault != nil {
		c.end(unavailable("the link to the XMPP server is down"))
		return
	}
	c.record.Callee = strings.Join(users, ", ")
	c.onceStored(func() {
		c.xmpp = c.manager.config.Networks.DialXMPP(component.Call{
			Caller: callerJID(c.settings, invite), DisplayName: invite.DisplayName, Users: users, Kinds: c.setup.kinds,
		}, c.xmppEvents)
		c.sip.Ring() // clients need not say that they ring
		c.stage(stageDialled)
		c.saveSoon()
	})
}

// initiate sends a device its offer. One that has proceeded must get exactly the media that were proposed.
func (c *call) initiate(e component.Event) error {
	kinds := c.setup.kinds
	if e.Direct {
		kinds = slices.DeleteFunc(slices.Clone(kinds), func(k mapping.Kind) bool {
			return k == mapping.Audio && !e.Client.Audio || k == mapping.Video && !e.Client.Video
		})
	}
	offer, err := c.media.OfferToClient(e.Client, kinds)
	if err == nil {
		err = c.session.Apply(c.media.Plan())
	}
	if err == nil {
		c.xmpp.Initiate(e.Device, offer)
		c.saveSoon()
	}
	return err
}

// offerToClient sends the device that has proceeded its offer, once the SIP end's codecs are known.
func (c *call) offerToClient() error {
	e := c.setup.proceeded
	if e == nil || c.setup.invite.Offer == nil && !c.media.SIP.Live {
		return nil
	}
	c.setup.proceeded = nil
	return c.initiate(*e)
}

// answerCaller sends the 200. An INVITE without an offer gets it as soon as the user has answered, because only the
// ACK will tell what the caller has.
func (c *call) answerCaller() (err error) {
	invite := c.setup.invite
	if !c.setup.unanswered || !c.stages[stageAnswered] || invite.Offer != nil && !c.media.XMPP.Live && !c.media.Echo {
		return nil
	}
	var session mapping.Session
	if invite.Offer != nil {
		session, err = c.media.AnswerSIP(*invite.Offer, invite.Source)
	} else if c.offering = true; c.media.XMPP.Live {
		session, err = c.media.FirstOfferToSIP(c.media.Kinds(relay.XMPP))
	} else {
		session, err = c.media.FirstOfferToSIP(c.setup.kinds)
	}
	if err == nil {
		c.setup.unanswered = false
		c.sip.Answer(session)
		c.saveSoon()
	}
	return err
}
