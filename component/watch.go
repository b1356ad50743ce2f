package component

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
)

const (
	// probePatience is how long a watch waits for the user's server before its first report.
	probePatience = 2 * time.Second
	// lateAnswerPatience is for ejabberd, which answers a probe only after the ping that follows it.
	lateAnswerPatience = 500 * time.Millisecond
	longestStatus      = 200 // characters
)

// showOrder lists the values of <show/>, the most reachable first. Busy comes before away, since the user is there.
var showOrder = []string{"chat", "", "dnd", "away", "xa"}

// Presence is that of a user's most reachable device. The zero value is a user who is offline, or does not say.
type Presence struct {
	Online       bool
	Show, Status string
}

// watch follows one user's presence on behalf of a contact.
type watch struct {
	user, contact address
	notify        func(Presence)
	devices       map[address]Presence
	// reported is nil until the user's server has had time to answer the probe.
	reported *Presence
	patience mailbox.Timer
}

// watches holds the open watches.
type watches map[pair][]*watch

// Watch reports the presence that a user shares with a contact: once at the start, and then on each change. A user who
// shares none appears offline, and is not asked. Both JIDs are bare, and notify must not block.
func (c *Component) Watch(user, contact string, notify func(Presence)) (stop func()) {
	w := &watch{user: address(user), contact: address(contact), notify: notify, devices: map[address]Presence{}}
	key := pair{user: w.user, contact: w.contact}
	c.loop.Post(func() {
		c.watches[key] = append(c.watches[key], w)
		c.probe(w)
	})
	return func() {
		c.loop.Post(func() {
			w.notify = func(Presence) {}
			c.watches[key] = without(c.watches[key], w)
			if len(c.watches[key]) == 0 {
				delete(c.watches, key)
			}
		})
	}
}

// probe asks for the user's presence. The server gives it only if the user has approved the contact's subscription.
func (c *Component) probe(w *watch) {
	if !c.isUser(w.user) || !c.owns(w.contact) {
		w.report()
		return
	}
	if c.stream == nil { // At the start the link is about to come up, and the user should not flicker offline.
		w.patience.Set(c.loop, probePatience, w.report)
		return
	}
	w.patience.Stop()
	c.sendPresence(stanza.ProbePresence, w.contact, w.user)
	c.afterRoundTrip(w.contact, w.user, probePatience, func(bool) {
		if len(w.devices) > 0 {
			w.report()
		} else {
			w.patience.Set(c.loop, lateAnswerPatience, w.report)
		}
	})
}

func (c *Component) probeWatchedUsers() {
	for _, list := range c.watches {
		for _, w := range list {
			c.probe(w)
		}
	}
}

// take passes a user's presence stanza to the watches of the contact that it is addressed to.
func (all watches) take(s received) {
	for _, w := range all[pair{user: s.from.bare(), contact: s.to.bare()}] {
		w.take(s)
		if w.reported != nil {
			w.report()
		}
	}
}

// linkDown shows everyone as offline, since nothing more is known.
func (all watches) linkDown() {
	for _, list := range all {
		for _, w := range list {
			clear(w.devices)
			w.report()
		}
	}
}

func (w *watch) take(s received) {
	kind := stanza.PresenceType(s.kind)
	_, known := w.devices[s.from]
	switch {
	case kind == stanza.AvailablePresence && (known || len(w.devices) < maxDevicesPerUser):
		w.devices[s.from] = presenceIn(s)
	case kind == stanza.UnavailablePresence && !s.from.isBare():
		delete(w.devices, s.from)
	case kind == stanza.UnavailablePresence || kind == stanza.UnsubscribedPresence:
		clear(w.devices)
	}
}

func presenceIn(s received) Presence {
	p := Presence{Online: true, Status: fmt.Sprintf("%.*s", longestStatus, mapping.Printable(s.Child("status").Content()))}
	if show := s.Child("show").Content(); slices.Contains(showOrder, show) {
		p.Show = show
	}
	return p
}

// report tells the watcher the presence, unless it has been told that already.
func (w *watch) report() {
	var best Presence
	for _, device := range slices.Sorted(maps.Keys(w.devices)) {
		p := w.devices[device]
		if !best.Online || slices.Index(showOrder, p.Show) < slices.Index(showOrder, best.Show) {
			best = p
		}
	}
	if w.reported == nil || *w.reported != best {
		w.reported = &best
		w.notify(best)
	}
}
