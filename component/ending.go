package component

import (
	"slices"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// answeredElsewhere is the reason for which ringing stops without a missed call.
var answeredElsewhere = mapping.Reason{Condition: mapping.Cancel, Text: "answered elsewhere"}

// End hangs up, in whichever way the state of the call demands.
func (l *Leg) End(reason mapping.Reason) { l.do(func() { l.end(reason) }) }

// EndAnsweredElsewhere stops the ringing of a call that somebody else has answered on the SIP side.
func (l *Leg) EndAnsweredElsewhere() { l.End(answeredElsewhere) }

// fail ends the call for a cause of the leg's own.
func (l *Leg) fail(reason mapping.Reason) {
	l.emit(Event{Type: Ended, Reason: reason, Text: reason.Text})
	l.end(reason)
}

// endedByPeer ends the call at the client's word, so the client is told nothing.
func (l *Leg) endedByPeer(reason mapping.Reason, what string) {
	if reason.Condition != "" && reason.Condition != mapping.Success {
		what += " (" + string(reason.Condition) + ")"
	}
	if reason.Text != "" {
		what += ": " + reason.Text
	}
	l.emit(Event{Type: Ended, Reason: reason, Text: what})
	l.acknowledgeInitiate()
	l.retire(reason)
}

// end tells the peer, or everyone who is being rung, that the call is over.
func (l *Leg) end(reason mapping.Reason) {
	switch {
	case l.held.initiate != nil && reason.Condition == mapping.FailedApplication:
		l.refuseInitiate()
	case l.state.ringsDevices():
		l.stopRingingAll(reason)
	default:
		l.acknowledgeInitiate()
		l.component.sayFarewell(l.farewellToPeer(reason))
	}
	l.retire(reason)
}

// farewellToPeer is what ends the call in its present phase.
func (l *Leg) farewellToPeer(reason mapping.Reason) *farewell {
	s := &l.state
	f := &farewell{from: s.Local, to: s.Peer}
	if !s.awaitsOffer() || l.resumed {
		f.terminate = l.terminateElement(s.Peer, reason)
	}

	// Between proceed and session-initiate, each client heeds only one of the two messages.
	var steps []step
	switch {
	case s.Phase == proposed:
		steps = []step{reject}
	case s.Phase == proceeded && s.Role == mapping.Initiator:
		steps = []step{retract, finish}
	case s.Phase == proceeded:
		steps = []step{reject, finish}
	case s.Proposal:
		steps = []step{finish}
	}
	for _, name := range steps {
		f.messages = append(f.messages, storedMessage(s.Local, s.Peer, l.stepElement(name, reason)))
	}
	return f
}

func (l *Leg) terminateElement(device address, reason mapping.Reason) *xmltree.Element {
	return l.jingleElement(device, mapping.Jingle{Action: mapping.SessionTerminate, Reason: reason})
}

// retire drops a leg whose call is over, and remembers the call for the stanzas that are still on their way.
func (l *Leg) retire(reason mapping.Reason) {
	if !l.state.ringsDevices() {
		l.component.endedCalls.add(l, reason)
	}
	l.forget()
}

// forget drops the leg without a word to anyone.
func (l *Leg) forget() {
	l.status = ended
	l.notify = nil
	l.stopTimers()
	l.closeTapSoon()
	for _, user := range l.users {
		l.leave(user)
	}
}

// deviceWentOffline ends a call that the device had only begun. One that is up may well outlive its XMPP connection.
func (l *Leg) deviceWentOffline(device address) {
	if l.status == live {
		l.giveUpDevice(device, mapping.Reason{Condition: mapping.Gone, Text: "the XMPP device went offline"})
	}
}

// giveUpDevice handles a device with which no call can be set up. It does nothing to a call that is up.
func (l *Leg) giveUpDevice(device address, reason mapping.Reason) {
	switch {
	case l.state.ringsDirectly(device):
		l.deviceRefused(device, reason)
	case device == l.state.Peer && l.state.Phase != active:
		l.fail(reason)
	}
}

// Probe ends the call if the client has forgotten it or is offline. It is for when no media tells.
func (l *Leg) Probe() {
	gone := []stanza.Condition{stanza.ItemNotFound, stanza.ServiceUnavailable, stanza.RecipientUnavailable}
	l.do(func() {
		l.pingSession(func(condition stanza.Condition) {
			if slices.Contains(gone, condition) {
				l.fail(mapping.Reason{Condition: mapping.ConnectivityError, Text: "the XMPP device has gone"})
			}
		})
	})
}

// checkAfterOutage asks whether the client still has the call. While the link was down, its hang-up would have bounced.
func (l *Leg) checkAfterOutage() {
	l.pingSession(func(condition stanza.Condition) {
		if condition == stanza.ItemNotFound {
			l.endedByPeer(mapping.Reason{}, "the XMPP user hung up while the link to the server was down")
		}
	})
}

// pingSession sends an empty session-info, if the call is up.
func (l *Leg) pingSession(onError func(stanza.Condition)) {
	if l.state.Phase != active {
		return
	}
	l.askDevice(l.state.Peer, mapping.Jingle{Action: mapping.SessionInfo}, func(reply *xmltree.Element) {
		if isError(reply) {
			onError(errorCondition(reply))
		}
	})
}
