// Package presence shows phones to users as contacts with a name and a state, and shows users to the phones that
// subscribe to them.
package presence

import (
	"slices"
	"strings"
	"sync"
	"time"

	"jinglesip/component"
	"jinglesip/internal/call"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// Phones knows how each phone is to look. It is safe for concurrent use, and none of its methods waits.
type Phones struct {
	routes  func() *routing.Table
	refresh func(contact string)

	// Phones are named in lower case here.
	mu         sync.Mutex
	registered map[string]bool
	phoneOf    map[string]string // by the id of each call that is up with a phone
	calls      map[string]int    // how many of those each phone has
}

// NewPhones starts from the registrations that an earlier run has stored. refresh is told of each contact whose state
// may have changed, and must not block.
func NewPhones(routes func() *routing.Table, stored []sipside.Registration, refresh func(contact string)) *Phones {
	p := &Phones{
		routes:     routes,
		refresh:    refresh,
		registered: map[string]bool{},
		phoneOf:    map[string]string{},
		calls:      map[string]int{},
	}
	for _, r := range stored {
		if isLive(r) {
			p.registered[strings.ToLower(r.User)] = true
		}
	}
	return p
}

func isLive(r sipside.Registration) bool { return time.Now().Before(r.Expires) }

// Describe is the zero Card for a contact that is no phone. So is it for a user who may not call the phone, and who
// must not learn that it exists. A phone is never unavailable, since some clients would take the call button away.
func (p *Phones) Describe(user, contact string) component.Card {
	local, _, isContact := strings.Cut(contact, "@")
	phone := p.routes().Phone(mapping.UnescapeLocalpart(local))
	if !isContact || phone == nil || !routing.Permits(phone.Peer, user) {
		return component.Card{}
	}
	name := strings.ToLower(phone.User)
	card := component.Card{Name: phone.Name, Avatar: avatarOf(name)}

	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.calls[name] > 0:
		card.Show, card.Status = "dnd", "In a call"
	case !p.registered[name]:
		card.Show, card.Status = "xa", "Offline"
	}
	return card
}

// Registered takes all of a phone's registrations after a change.
func (p *Phones) Registered(phone string, all []sipside.Registration) {
	name := strings.ToLower(phone)
	p.mu.Lock()
	defer p.mu.Unlock()
	online := slices.ContainsFunc(all, isLive)
	if online == p.registered[name] {
		return
	}
	if online {
		p.registered[name] = true
	} else {
		delete(p.registered, name)
	}
	p.changed(name)
}

// Observe follows the calls. A phone is in one from the answer until the end, or until it is transferred away.
func (p *Phones) Observe(e call.Event) {
	var phone string
	if e.Type != call.Ringing && e.Type != call.Ended {
		phone = strings.ToLower(e.Peer.Phone)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.phoneOf[e.Record.ID]
	if phone == before {
		return
	}
	if before != "" {
		delete(p.phoneOf, e.Record.ID)
		p.countCall(before, -1)
	}
	if phone != "" {
		p.phoneOf[e.Record.ID] = phone
		p.countCall(phone, +1)
	}
}

func (p *Phones) countCall(phone string, change int) {
	p.calls[phone] += change
	if p.calls[phone] == 0 {
		delete(p.calls, phone)
	}
	p.changed(phone)
}

func (p *Phones) changed(phone string) {
	p.refresh(p.routes().Contact(sipside.Peer{Phone: phone}, phone))
}
