package routing

import (
	"crypto/rand"
	"strings"

	"jinglesip/mapping"
	"jinglesip/sipside"
)

// A caller is shown on the other network by the address that would call it back.

// SIPName is the user part at which a phone can call a user back.
func (t *Table) SIPName(user string) string {
	local, domain, _ := strings.Cut(user, "@")
	name := mapping.UnescapeLocalpart(local)
	meansAnother := t.settings.Extensions[name] != nil || t.IsEcho(name) || strings.Contains(name, "@")
	if meansAnother || domain != t.settings.XMPP.UserDomains[0] {
		return name + "@" + domain
	}
	return name
}

// Contact is the bare JID that would call a SIP caller back. A trunk's caller has the trunk's name as its host where
// the bare name would lead elsewhere, so it can never be a phone's or the echo's.
func (t *Table) Contact(peer sipside.Peer, caller string) string {
	domain := t.settings.XMPP.Domain
	address := mapping.Address{User: caller}
	if peer.Phone == "" && !t.leadsBack(address, peer) {
		address.Host = peer.Trunk
	}
	contact, err := address.JID(domain)
	if err != nil {
		// Each gets a JID of its own, or Monal would take one's call as replacing another's.
		return "anonymous-" + strings.ToLower(rand.Text()[:10]) + "@" + domain
	}
	return contact
}

// leadsBack reports whether a call to the contact of an address would go to the given peer first. The address is taken
// to its JID and back, since a name such as a full-width "door" changes on the way there.
func (t *Table) leadsBack(address mapping.Address, peer sipside.Peer) bool {
	domain := t.settings.XMPP.Domain
	contact, _ := address.JID(domain)
	back, _ := mapping.AddressOf(strings.TrimSuffix(contact, "@"+domain))
	if back.Host != "" || t.IsEcho(back.User) {
		return false
	}
	targets, _ := t.targets(back)
	return len(targets) > 0 && targets[0].Peer == peer
}
