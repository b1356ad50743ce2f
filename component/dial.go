package component

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// proposalIDPrefix lets an error that echoes a stanza's id be traced to its call.
const proposalIDPrefix = "jm-propose-"

// Call is a call to place.
type Call struct {
	// Caller is the bare JID of one of the gateway's contacts.
	Caller      string
	DisplayName string
	// Users are bare JIDs. All their devices ring, and the first to answer wins.
	Users []string
	Kinds []mapping.Kind
}

// ringsOutAfter is just before Conversations stops ringing, with a reject that looks like its user's.
const ringsOutAfter = 29 * time.Second

// Dial places a call. notify must not block.
func (c *Component) Dial(call Call, notify func(Event)) *Leg {
	l := c.newLeg(session{
		SID: newID(), Role: mapping.Initiator, Local: address(call.Caller).device(), Phase: proposed, Direct: map[address]mapping.Abilities{},
	})
	l.notify, l.dialledAt = notify, time.Now()
	l.do(func() {
		if c.stream == nil || l.state.Local.domain() != c.config.Domain {
			l.fail(mapping.Reason{Condition: mapping.ConnectivityError, Text: "the link to the XMPP server is down"})
			return
		}
		for _, user := range call.Users {
			// Monal would take a second proposal as replacing the call that it has, and answer unasked.
			if len(c.legs[pair{address(user), l.state.Local.bare()}]) == 0 {
				l.ring(address(user), call)
			}
		}
		if len(l.pairs) == 0 {
			l.fail(mapping.Reason{Condition: mapping.Busy, Text: "the user is already in a call with this contact"})
		}
	})
	return l
}

func (l *Leg) ring(user address, call Call) {
	c := l.component
	l.register(user)
	l.state.Users = append(l.state.Users, user)
	propose := xmltree.New(nsMessageInitiation, "propose", "id", l.state.SID)
	for _, kind := range call.Kinds {
		propose.Add(xmltree.New(nsRTP, "description", "media", string(kind)))
	}
	stanza := message(l.state.Local, user, propose).Set("id", proposalIDPrefix+l.state.SID)
	if call.DisplayName != "" {
		stanza.Add(xmltree.New("http://jabber.org/protocol/nick", "nick").WithText(call.DisplayName))
	}
	c.send(presence("", l.state.Local, user))
	c.send(stanza)
	l.note("proposal to %s", user)
	for _, device := range slices.Sorted(maps.Keys(c.devices.online[user])) {
		if p := c.devices.profileOf(device); p.callable && !p.proposals {
			l.state.Direct[device] = p.Abilities
			l.emit(Event{Type: OfferWanted, Direct: true, Device: string(device), Client: p.Abilities, Text: fmt.Sprintf("%s is called directly, in %s", device, p.Dialect)})
		}
	}
}

func (l *Leg) handleCalleeMessage(s received, name string, reason mapping.Reason) {
	c, state := l.component, &l.state
	switch {
	case name == "proceed" && state.Peer != "":
		// A carbon copy would end the call on the device that won.
		for _, late := range l.messages(s.from, mapping.Reason{Condition: mapping.Cancel, Text: "answered elsewhere"}, "retract", "finish") {
			late.Children = []*xmltree.Element{late.Children[0], xmltree.New("urn:xmpp:carbons:2", "private"), xmltree.New(nsHints, "no-copy"), xmltree.New(nsHints, "no-store")}
			c.send(late)
		}
	case state.Peer != "" || s.from == s.from.bare():
	case name == "ringing":
		if c.devices.online[s.from.bare()][s.from] == nil {
			c.discover(s.from, state.Local, nil)
		}
		l.emit(Event{Type: Ringing, Text: string(s.from) + " is ringing"})
	case name == "reject" && reason.Condition == "" && time.Since(l.dialledAt) > ringsOutAfter:
		l.userOut(s.from.bare(), mapping.Reason{Condition: mapping.Timeout}, "did not answer")
	case name == "reject":
		l.userOut(s.from.bare(), reason, "declined")
	case name == "proceed":
		l.choose(s.from, c.abilitiesOf(s.from))
		state.Phase, state.Proposal = proceeded, true
		l.emit(Event{Type: OfferWanted, Device: string(s.from), Client: state.Client, Text: string(s.from) + " has proceeded"})
	}
}

// choose makes a device the peer, and stops all others.
func (l *Leg) choose(device address, client mapping.Abilities) {
	s := &l.state
	if _, direct := s.Direct[device]; !direct { // the user's other devices see the proceed as a carbon copy
		s.Users = slices.DeleteFunc(s.Users, func(user address) bool { return user == device.bare() })
	}
	delete(s.Direct, device)
	l.stopRinging(func(address) bool { return true }, mapping.Reason{Condition: mapping.Cancel, Text: "answered elsewhere"})
	l.keepOnly(func(user address) bool { return user == device.bare() })
	s.Peer, s.Client = device, client
}

// stopRinging withdraws the call from some users. It then shows as missed.
func (l *Leg) stopRinging(of func(user address) bool, reason mapping.Reason) {
	s, c := &l.state, l.component
	if reason.Condition == mapping.Success {
		reason.Condition = mapping.Cancel
	}
	s.Users = slices.DeleteFunc(s.Users, func(user address) bool {
		if of(user) {
			c.sayFarewell(&farewell{messages: l.messages(user, reason, "retract")})
		}
		return of(user)
	})
	for device, client := range s.Direct {
		if !of(device.bare()) {
			continue
		}
		c.sayFarewell(&farewell{from: s.Local, to: device, terminate: l.element(client, mapping.Jingle{Action: mapping.SessionTerminate, Reason: reason}, device)})
		delete(s.Direct, device)
		delete(l.exchanges, device)
	}
}

// userOut takes one device's refusal as its user's word.
func (l *Leg) userOut(user address, reason mapping.Reason, what string) {
	reason.Condition = cmp.Or(reason.Condition, mapping.Decline)
	l.stopRinging(func(other address) bool { return other == user }, mapping.Reason{Condition: mapping.Cancel})
	l.keepOnly(func(other address) bool { return other != user })
	if l.refusal.Condition == "" || reason.Condition != mapping.Gone {
		l.refusal = reason
	}
	if what = string(user) + " " + what; len(l.pairs) == 0 {
		l.endedByPeer(l.refusal, what)
	} else {
		l.note("%s", what)
	}
}

func (l *Leg) ringsDirectly(user address) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(l.state.Direct)), func(device address) bool { return device.bare() == user })
}

// proposalBounced handles a server's word that the user has no device online, or does not exist.
func (l *Leg) proposalBounced(s received) {
	if user := s.from.bare(); l.state.Peer == "" && s.from == user {
		if l.state.Users = slices.DeleteFunc(l.state.Users, func(other address) bool { return other == user }); !l.ringsDirectly(user) {
			l.userOut(user, mapping.Reason{Condition: mapping.Gone, Text: string(errorCondition(s.Element))}, "cannot be reached")
		}
	}
}

// deviceOut handles the failure of a device that was called directly. Its user may have others.
func (l *Leg) deviceOut(device address, reason mapping.Reason) {
	user := device.bare()
	delete(l.state.Direct, device)
	delete(l.exchanges, device)
	others := l.ringsDirectly(user)
	for _, sibling := range l.component.devices.online[user] {
		others = others || sibling.profile.proposals && slices.Contains(l.state.Users, user)
	}
	switch reason.Condition {
	case "", mapping.Success, mapping.Decline, mapping.Busy:
		l.userOut(user, reason, "declined")
	default:
		if others {
			l.note("%s cannot take the call (%s)", device, reason.Condition)
		} else {
			l.userOut(user, reason, "cannot take the call")
		}
	}
}

// Initiate sends the offer that an OfferWanted event has asked for. An offer without media gives that device up.
func (l *Leg) Initiate(device string, offer mapping.Session) {
	l.do(func() {
		s, to := &l.state, address(device)
		client, direct := s.Direct[to]
		refused := func(reason mapping.Reason) {
			if _, ringing := s.Direct[to]; ringing {
				l.deviceOut(to, reason)
			} else if s.Peer == to && s.Phase != active {
				l.fail(reason)
			}
		}
		switch {
		case len(offer.Media) == 0:
			refused(mapping.Reason{Condition: mapping.UnsupportedApplications, Text: "the XMPP device takes none of the call's media in a way that is allowed"})
			return
		case s.Peer == to && s.Phase == proceeded:
			client, s.Phase = s.Client, initiated
		case !direct:
			return
		}
		l.exchanges[to] = &exchange{local: offer}
		l.sendWithCandidates(to, client, mapping.SessionInitiate, offer, func(reply *xmltree.Element) {
			if reply.Attr("type") == "error" && !l.ended {
				refused(refusalOf(reply))
			}
		})
	})
}

// refusalOf is the reason in an error reply to an offer or an answer.
func refusalOf(reply *xmltree.Element) mapping.Reason {
	text := fmt.Sprintf("the XMPP device answered <%.50s/>", errorCondition(reply))
	switch holder := reply.Child("error"); {
	case holder.Child("unsupported-codecs") != nil:
		return mapping.Reason{Condition: mapping.FailedApplication, Text: "the XMPP device has none of the offered codecs"}
	case holder.Child("busy") != nil:
		return mapping.Reason{Condition: mapping.Busy, Text: text}
	case holder.Child("unsupported-transports") != nil || holder.Child("unsupported-content") != nil || holder.Child("not-acceptable") != nil:
		return mapping.Reason{Condition: mapping.FailedApplication, Text: text}
	}
	return mapping.Reason{Condition: mapping.Gone, Text: text}
}
