package component

import (
	"fmt"
	"slices"
	"time"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// This file has the ringing of a call that the gateway places. callees.go has what the devices answer.

const (
	// loginPatience is how long a device that has logged in may take to answer a ping, before it is rung anyway.
	loginPatience = 2 * time.Second
	// maxLogins bounds the logins for which one call rings again.
	maxLogins = 64
)

// Call is a call to place.
type Call struct {
	// Caller is the bare JID of one of the gateway's contacts.
	Caller      string
	DisplayName string
	// Users are bare JIDs. All their devices ring, and the first to answer wins.
	Users []string
	Kinds []mapping.Kind
}

// ringing is what a leg keeps until a device answers.
type ringing struct {
	call    Call
	began   time.Time
	devices map[address]rungDevice // those that have been rung on their own, or have replied to the proposal
	logins  int
	// refusal is the most telling one so far. It ends the call once every user is out.
	refusal mapping.Reason

	// lackingCodecs are the users who are given up when wakeTimer fires, unless another of their devices can answer.
	lackingCodecs []address
	wakeTimer     mailbox.Timer
}

// rungDevice is one device's part in the ringing.
type rungDevice struct {
	since  time.Time
	failed bool // It cannot take the call.
}

// Dial places a call. notify must not block.
func (c *Component) Dial(call Call, notify func(Event)) *Leg {
	l := c.newLeg(session{
		SID:    newID(),
		Role:   mapping.Initiator,
		Local:  address(call.Caller).withResource(),
		Phase:  proposed,
		Direct: map[address]mapping.Abilities{},
	})
	l.notify = notify
	l.ringing = ringing{call: call, began: time.Now(), devices: map[address]rungDevice{}}
	l.do(l.ringUsers)
	return l
}

func (l *Leg) ringUsers() {
	c := l.component
	if c.stream == nil || !c.owns(l.state.Local) {
		l.fail(mapping.Reason{Condition: mapping.ConnectivityError, Text: "the link to the XMPP server is down"})
		return
	}
	for _, name := range l.ringing.call.Users {
		user := address(name)
		// Monal would take a second proposal as replacing the call that it has, and answer unasked.
		if len(c.legs.between(user, l.state.Local)) == 0 {
			l.ringUser(user)
		}
	}
	if len(l.users) == 0 {
		l.fail(mapping.Reason{Condition: mapping.Busy, Text: "the user is already in a call with this contact"})
	}
}

// ringUser proposes the call to the bare JID, which reaches the devices that are online and wakes those that sleep.
func (l *Leg) ringUser(user address) {
	c := l.component
	l.join(user)
	l.state.Users = append(l.state.Users, user)
	c.sendAvailable(l.state.Local, user)
	c.send(l.proposal(storedMessage, user))
	l.note("proposal to %s", user)
	for _, device := range c.devices.of(user) {
		c.discoverAgain(device, l.state.Local)
		l.ringDirectlyIfNeeded(device)
	}
}

// proposal wraps the leg's <propose/> in a stored or a private message.
func (l *Leg) proposal(wrap func(from, to address, payload *xmltree.Element) *xmltree.Element, to address) *xmltree.Element {
	call := l.ringing.call
	payload := l.stepElement(propose, mapping.Reason{})
	for _, kind := range call.Kinds {
		payload.Add(xmltree.New(nsRTP, "description", "media", string(kind)))
	}
	message := wrap(l.state.Local, to, payload).Set("id", proposalIDPrefix+l.state.SID)
	if call.DisplayName != "" {
		message.Add(xmltree.New(nsNick, "nick").WithText(call.DisplayName))
	}
	return message
}

// ringsUser reports whether the call is still open to a user's devices.
func (l *Leg) ringsUser(user address) bool {
	return l.status == live && l.state.ringsDevices() && slices.Contains(l.users, user)
}

// mayRing reports whether a device is yet to be rung on its own.
func (l *Leg) mayRing(device address) bool {
	_, rung := l.ringing.devices[device]
	return !rung && l.ringsUser(device.bare())
}

// ringDirectlyIfNeeded asks for an offer to a device that is known to take calls, but no proposal.
func (l *Leg) ringDirectlyIfNeeded(device address) {
	p := l.component.devices.profileOf(device)
	if p.reach != reachDirectly || !l.mayRing(device) {
		return
	}
	l.ringing.devices[device] = rungDevice{since: time.Now()}
	l.state.Direct[device] = p.abilities
	l.emit(Event{
		Type:   OfferWanted,
		Direct: true,
		Device: string(device),
		Client: p.abilities,
		Text:   fmt.Sprintf("%s is called directly, in %s", device, p.abilities.Dialect),
	})
}

// deviceLoggedIn rings a device that has come online during the ringing, as one does that push has woken.
//
// Conversations takes the stored proposal for a missed call, so it needs a live one. It ignores even that until the
// server has answered the ping that it sends after a login. A round trip to the device puts the proposal behind that
// answer, and behind the device's answer to discovery.
func (l *Leg) deviceLoggedIn(device address) {
	if !l.ringsUser(device.bare()) || l.state.ringsDirectly(device) {
		return
	}
	if l.ringing.logins == maxLogins {
		l.component.metrics.refused(refusedLimit)
		return
	}
	l.ringing.logins++
	delete(l.ringing.devices, device) // What it did before this login is void.
	l.component.afterRoundTrip(l.state.Local, device, loginPatience, func(bool) { l.ringLateDevice(device) })
}

func (l *Leg) ringLateDevice(device address) {
	c := l.component
	// The server would pass a proposal for a device that has left again to the user's other devices.
	online := c.devices.find(device) != nil
	if !online || !l.mayRing(device) {
		return
	}
	switch c.devices.profileOf(device).reach {
	case reachNone:
	case reachDirectly:
		l.ringDirectlyIfNeeded(device)
	case reachByProposal, reachUnknown:
		l.ringing.devices[device] = rungDevice{since: time.Now()}
		c.sendAvailable(l.state.Local, device)
		c.send(l.proposal(privateMessage, device))
		l.note("proposal to %s, which has logged in", device)
	}
}

// Initiate sends the offer that an OfferWanted event has asked for. An offer without media gives that device up.
func (l *Leg) Initiate(device string, offer mapping.Session) {
	l.do(func() { l.initiate(address(device), offer) })
}

func (l *Leg) initiate(device address, offer mapping.Session) {
	hasProceeded := device == l.state.Peer && l.state.Phase == proceeded
	if !hasProceeded && !l.state.ringsDirectly(device) {
		return // Another device has answered meanwhile, or this one has gone.
	}
	if len(offer.Media) == 0 {
		const text = "the XMPP device takes none of the call's media in a way that is allowed"
		l.giveUpDevice(device, mapping.Reason{Condition: mapping.UnsupportedApplications, Text: text})
		return
	}
	if hasProceeded {
		l.state.enter(initiated)
	}
	l.exchanges[device] = &exchange{local: offer}
	l.sendDescription(device, mapping.SessionInitiate, offer, func(reply *xmltree.Element) {
		if isError(reply) {
			l.giveUpDevice(device, reasonInError(reply))
		}
	})
}

// stopRingingAll withdraws the call from everyone.
func (l *Leg) stopRingingAll(reason mapping.Reason) {
	for _, user := range l.state.Users {
		l.retractProposal(user, reason)
	}
	for device := range l.state.Direct {
		l.stopRingingDevice(device, reason)
	}
}

// stopRingingUser withdraws the call from one user's devices.
func (l *Leg) stopRingingUser(user address, reason mapping.Reason) {
	if slices.Contains(l.state.Users, user) {
		l.retractProposal(user, reason)
	}
	for _, device := range l.directDevicesOf(user) {
		l.stopRingingDevice(device, reason)
	}
}

func (l *Leg) directDevicesOf(user address) (devices []address) {
	for device := range l.state.Direct {
		if device.bare() == user {
			devices = append(devices, device)
		}
	}
	return devices
}

// retractProposal makes the call show as missed, unless it was answered elsewhere.
func (l *Leg) retractProposal(user address, reason mapping.Reason) {
	l.state.Users = without(l.state.Users, user)
	f := &farewell{}
	if reason == answeredElsewhere {
		// Monal reads a finish during the ringing as "answered elsewhere". The other clients need the retract.
		finished := mapping.Reason{Condition: mapping.Success, Text: reason.Text}
		f.messages = append(f.messages, storedMessage(l.state.Local, user, l.stepElement(finish, finished)))
	}
	f.messages = append(f.messages, storedMessage(l.state.Local, user, l.stepElement(retract, beforeAnswer(reason))))
	l.component.sayFarewell(f)
}

func (l *Leg) stopRingingDevice(device address, reason mapping.Reason) {
	terminate := l.terminateElement(device, beforeAnswer(reason))
	l.component.sayFarewell(&farewell{from: l.state.Local, to: device, terminate: terminate})
	l.dropDirectDevice(device)
}

func (l *Leg) dropDirectDevice(device address) {
	delete(l.state.Direct, device)
	delete(l.exchanges, device)
}

// beforeAnswer turns a plain hang-up into what it is for a call that nobody has answered.
func beforeAnswer(reason mapping.Reason) mapping.Reason {
	if reason.Condition == mapping.Success {
		reason.Condition = mapping.Cancel
	}
	return reason
}
