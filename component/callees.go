package component

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"mellium.im/xmpp/stanza"

	"jinglesip/mapping"
)

// This file has what the devices answer to a call that the gateway places.

const (
	// ringsOutAfter is just before Conversations stops ringing, with a reject that looks like its user's.
	ringsOutAfter = 29 * time.Second
	// wakePatience is how long a lack of codecs is kept from the caller, so that push can wake another device.
	wakePatience = 5 * time.Second
)

// handleCalleeStep takes a message of XEP-0353 from one of the devices that ring.
func (l *Leg) handleCalleeStep(device address, name step, reason mapping.Reason) {
	switch name {
	case alerting:
		l.deviceRings(device)
	case proceed:
		l.deviceProceeded(device)
	case reject:
		l.deviceRejected(device, reason)
	}
}

func (l *Leg) deviceRings(device address) {
	l.markRung(device)
	l.component.discoverAgain(device, l.state.Local) // It is awake now, and must be known by the time it answers.
	l.emit(Event{Type: Ringing, Text: string(device) + " is ringing"})
}

// markRung records a device that the proposal to its user has reached. Only as many are recorded as a user may have.
func (l *Leg) markRung(device address) {
	_, recorded := l.ringing.devices[device]
	if !recorded && len(l.ringing.devices) < maxDevicesPerUser*len(l.ringing.call.Users) {
		l.ringing.devices[device] = rungDevice{since: time.Now()}
	}
}

func (l *Leg) deviceProceeded(device address) {
	// The user's other devices get the proceed as a carbon copy, and a retract would end the call on this one.
	l.state.Users = without(l.state.Users, device.bare())
	l.dropDirectDevice(device)
	l.choose(device, l.component.devices.abilitiesOf(device))
	l.state.Proposal = true
	l.state.enter(proceeded)
	l.emit(Event{Type: OfferWanted, Device: string(device), Client: l.state.Client, Text: string(device) + " has proceeded"})
}

// choose makes a device the peer, and stops all others.
func (l *Leg) choose(device address, client mapping.Abilities) {
	delete(l.state.Direct, device)
	l.stopRingingAll(answeredElsewhere)
	l.ringing.wakeTimer.Stop()
	for _, user := range without(l.users, device.bare()) {
		l.leave(user)
	}
	l.state.Peer = device
	l.state.Client = client
}

// dismissLateAnswer stops a device that has proceeded after another. The messages are private, since a carbon copy
// would end the call on the device that won.
func (l *Leg) dismissLateAnswer(device address) {
	for _, name := range []step{retract, finish} {
		l.component.send(privateMessage(l.state.Local, device, l.stepElement(name, answeredElsewhere)))
	}
}

// takeAnswer handles the session-accept of the peer, or of a device that was rung directly.
func (l *Leg) takeAnswer(device address, j mapping.Jingle) {
	x := l.exchanges[device]
	x.describe(j.Session)
	x.dropUndescribed()
	if l.state.ringsDirectly(device) {
		l.choose(device, l.state.Direct[device])
	}
	l.state.enter(active)
	if j.Spelling.Monal {
		l.state.Client.Spelling.Monal = true
	}
	l.emit(Event{
		Type:   Accepted,
		Device: string(device),
		Client: l.state.Client,
		Local:  x.local,
		Remote: x.remote,
		Text:   "session-accept from " + string(device),
	})
}

func (l *Leg) deviceRejected(device address, reason mapping.Reason) {
	since := cmp.Or(l.ringing.devices[device].since, l.ringing.began)
	if reason.Condition == "" && time.Since(since) > ringsOutAfter {
		l.dropUser(device.bare(), mapping.Reason{Condition: mapping.Timeout}, "did not answer")
		return
	}
	l.deviceRefused(device, reason)
}

// deviceRefused handles a device that will not take the call. A person's refusal holds for all of that user's devices.
// A device's own failure holds only for itself.
func (l *Leg) deviceRefused(device address, reason mapping.Reason) {
	l.dropDirectDevice(device)
	switch reason.Condition {
	case "", mapping.Success, mapping.Cancel, mapping.Decline, mapping.Busy, mapping.Expired:
		l.dropUser(device.bare(), reason, "declined")
	default:
		l.deviceFailed(device, reason)
	}
}

// deviceFailed lets the call ring on while the user's proposal stands. Which devices sleep cannot be known, and push
// may be waking one.
func (l *Leg) deviceFailed(device address, reason mapping.Reason) {
	user := device.bare()
	l.markRung(device)
	if rung, recorded := l.ringing.devices[device]; recorded {
		rung.failed = true
		l.ringing.devices[device] = rung
	}
	proposalStands := slices.Contains(l.state.Users, user)
	if !proposalStands && !l.hasWorkingDevice(user) {
		l.dropUser(user, reason, "cannot take the call")
		return
	}
	l.note("%s cannot take the call (%s)", device, cmp.Or(reason.Text, string(reason.Condition)))

	// A caller that hears of a lack of codecs can offer others, so that is not kept until the ringing ends.
	if reason == noCommonCodec {
		l.ringing.lackingCodecs = append(l.ringing.lackingCodecs, user)
		l.ringing.wakeTimer.Set(l.component.loop, wakePatience, l.dropUsersLackingCodecs)
	}
}

func (l *Leg) dropUsersLackingCodecs() {
	users := l.ringing.lackingCodecs
	l.ringing.lackingCodecs = nil
	for _, user := range users {
		if l.ringsUser(user) && !l.mayStillAnswer(user) {
			l.dropUser(user, noCommonCodec, "cannot take the call")
		}
	}
}

// hasWorkingDevice reports whether one of a user's devices is known to have the call, and has not failed.
func (l *Leg) hasWorkingDevice(user address) bool {
	for device, rung := range l.ringing.devices {
		if device.bare() == user && !rung.failed {
			return true
		}
	}
	return false
}

// mayStillAnswer reports whether a user has a device that works, or one that is online and may be asleep.
func (l *Leg) mayStillAnswer(user address) bool {
	devices := &l.component.devices
	mayWake := func(device address) bool {
		return l.mayRing(device) && devices.profileOf(device).reach != reachNone
	}
	return l.hasWorkingDevice(user) || slices.ContainsFunc(devices.of(user), mayWake)
}

// Offline reports whether everyone who is being rung is known to have no device online. That is known only of users
// who share their presence with a contact. It waits for the loop, so an event function must not call it.
func (l *Leg) Offline() (offline bool) {
	l.component.loop.Wait(func() {
		mayBeOnline := func(user address) bool { return !l.component.devices.isOffline(user) || l.hasWorkingDevice(user) }
		offline = l.state.ringsDevices() && len(l.users) > 0 && !slices.ContainsFunc(l.users, mayBeOnline)
	})
	return offline
}

// proposalBounced handles a server's word that the user does not exist, or has no device online and nothing is stored.
func (l *Leg) proposalBounced(user address, condition stanza.Condition) {
	if l.ringsByProposal(user) {
		return // The server speaks only of one device that it has lost.
	}
	l.state.Users = without(l.state.Users, user)
	text := fmt.Sprintf("the XMPP server answered <%.50s/>", condition)
	if condition == stanza.ServiceUnavailable || condition == stanza.ItemNotFound {
		text = "the XMPP server knows no such user (or the user is offline, and it stores no messages)"
	}
	if !l.hasWorkingDevice(user) {
		l.dropUser(user, mapping.Reason{Condition: mapping.Gone, Text: text}, "cannot be reached")
	}
}

// ringsByProposal reports whether the proposal is known to have reached one of a user's devices.
func (l *Leg) ringsByProposal(user address) bool {
	for device, rung := range l.ringing.devices {
		if device.bare() == user && !rung.failed && !l.state.ringsDirectly(device) {
			return true
		}
	}
	return false
}

// dropUser stops ringing a user, and ends the call if that was the last. what says what the user did.
func (l *Leg) dropUser(user address, reason mapping.Reason, what string) {
	l.stopRingingUser(user, mapping.Reason{Condition: mapping.Cancel})
	l.leave(user)

	reason.Condition = cmp.Or(reason.Condition, mapping.Decline)
	saysMore := l.ringing.refusal.Condition == "" || reason.Condition != mapping.Gone
	if saysMore {
		l.ringing.refusal = reason
	}
	if len(l.users) == 0 {
		l.endedByPeer(l.ringing.refusal, string(user)+" "+what)
	} else {
		l.note("%s %s", user, what)
	}
}
