// Package routing knows where an address leads on the other network, who may go there, and whom a caller appears to be.
// Calls, text, presence and commands all follow it. It does no I/O.
package routing

import (
	"slices"
	"strings"

	"jinglesip/internal/config"
	"jinglesip/sipside"
)

// Table is the routes of one version of the settings. It never changes, so it is safe for concurrent use.
type Table struct {
	settings *config.Config
	phones   map[string]*config.Phone // by user, in lower case
	trunks   map[string]*config.Trunk // by name
}

// New indexes the settings, which must not change afterwards.
func New(settings *config.Config) *Table {
	t := &Table{settings: settings, phones: map[string]*config.Phone{}, trunks: map[string]*config.Trunk{}}
	for i := range settings.SIP.Phones {
		phone := &settings.SIP.Phones[i]
		t.phones[strings.ToLower(phone.User)] = phone
	}
	for i := range settings.SIP.Trunks {
		trunk := &settings.SIP.Trunks[i]
		t.trunks[trunk.Name] = trunk
	}
	return t
}

// Settings are those that the table was made from.
func (t *Table) Settings() *config.Config { return t.settings }

// Phone returns the phone of that name in any letter case, or nil.
func (t *Table) Phone(user string) *config.Phone { return t.phones[strings.ToLower(user)] }

// Trunk returns the trunk of that name, or nil.
func (t *Table) Trunk(name string) *config.Trunk { return t.trunks[name] }

// Options returns the settings of a phone or a trunk. Any other peer has the zero value.
func (t *Table) Options(peer sipside.Peer) config.Peer {
	if phone := t.Phone(peer.Phone); phone != nil {
		return phone.Peer
	}
	if trunk := t.Trunk(peer.Trunk); trunk != nil {
		return trunk.Peer
	}
	return config.Peer{}
}

// IsEcho reports whether a name is that of the echo, and the echo is on.
func (t *Table) IsEcho(name string) bool {
	return t.settings.Calls.Echo && strings.EqualFold(name, config.Echo)
}

// Permits reports whether a user, given as a bare JID, may reach a peer. An empty list lets everyone through.
func Permits(peer config.Peer, user string) bool {
	_, domain, _ := strings.Cut(user, "@")
	return len(peer.Users) == 0 || slices.Contains(peer.Users, user) || slices.Contains(peer.Users, domain)
}

// Describe names a peer for people. The host is for one that is neither a phone nor a trunk.
func Describe(peer sipside.Peer, host string) string {
	switch {
	case peer.Phone != "":
		return "phone " + peer.Phone
	case peer.Trunk != "":
		return "trunk " + peer.Trunk
	}
	return "host " + host
}

// Bare is a JID without its resource.
func Bare(jid string) string {
	user, _, _ := strings.Cut(jid, "/")
	return user
}
