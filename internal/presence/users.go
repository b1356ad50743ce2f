package presence

import (
	"slices"
	"sync"

	"jinglesip/component"
	"jinglesip/internal/routing"
	"jinglesip/sipside"
)

// Users shows a user to a SIP watcher as far as that user shares presence with the watcher's contact.
type Users struct {
	Routes func() *routing.Table
	// WatchUser is component.Component.Watch.
	WatchUser func(user, contact string, notify func(component.Presence)) (stop func())
}

// Watch is a sipside.Config.Watch. An extension is as reachable as the most reachable of its users.
func (u Users) Watch(w sipside.Watcher, notify func(sipside.Presence)) (stop func()) {
	routes := u.Routes()
	users := routes.Named(w.Callee).Users
	if len(users) == 0 {
		return nil
	}
	contact := routes.Contact(w.Peer, w.Caller)
	group := &group{notify: notify, members: make([]*sipside.Presence, len(users))}
	var stops []func()
	for i, user := range users {
		stops = append(stops, u.WatchUser(user, contact, func(p component.Presence) { group.update(i, toSIP(p)) }))
	}
	return func() {
		for _, stop := range stops {
			stop()
		}
	}
}

// toSIP is the mapping of RFC 8048, with the activities of RFC 4480 that phones show.
func toSIP(p component.Presence) sipside.Presence {
	mapped := sipside.Presence{Open: p.Online, Note: p.Status}
	switch p.Show {
	case "away", "xa":
		mapped.Activity = "away"
	case "dnd":
		mapped.Activity = "busy"
	}
	return mapped
}

// group merges the presence of the users behind one address.
type group struct {
	notify func(sipside.Presence)

	mu       sync.Mutex
	members  []*sipside.Presence // nil until a member's first report
	reported *sipside.Presence
}

// update reports nothing until every member has been heard of.
func (g *group) update(member int, p sipside.Presence) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.members[member] = &p
	if slices.Contains(g.members, nil) {
		return
	}
	best := slices.MinFunc(g.members, func(a, b *sipside.Presence) int { return distance(*a) - distance(*b) })
	if g.reported == nil || *g.reported != *best {
		g.reported = best
		g.notify(*best)
	}
}

// distance is lowest for a user who is likeliest to answer.
func distance(p sipside.Presence) int {
	activities := []string{"", "busy", "away"}
	if !p.Open {
		return len(activities)
	}
	return slices.Index(activities, p.Activity)
}
