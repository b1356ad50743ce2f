package call

import (
	"crypto/rand"
	"strings"

	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// A caller is shown on the other network by the address that would call it back.

// bare is a JID without its resource.
func bare(jid string) string {
	user, _, _ := strings.Cut(jid, "/")
	return user
}

// sipName is the user part at which a phone can call a user back.
func sipName(s *config.Config, user string) string {
	local, domain, _ := strings.Cut(user, "@")
	name := mapping.UnescapeLocalpart(local)
	meansAnother := s.Extensions[name] != nil || isEcho(s, name) || strings.Contains(name, "@")
	if meansAnother || domain != s.XMPP.UserDomains[0] {
		return name + "@" + domain
	}
	return name
}

// callerJID is the contact that would call a SIP caller back. A trunk's caller has the trunk's name as its host where
// the bare name would lead elsewhere, so it can never be a phone's or the echo's.
func callerJID(s *config.Config, invite sipside.Invite) string {
	address := mapping.Address{User: invite.Caller}
	if invite.Peer.Phone == "" && !leadsBack(s, address, invite.Peer) {
		address.Host = invite.Peer.Trunk
	}
	contact, err := address.JID(s.XMPP.Domain)
	if err != nil {
		// Each gets a JID of its own, or Monal would take one's call as replacing another's.
		return "anonymous-" + strings.ToLower(rand.Text()[:10]) + "@" + s.XMPP.Domain
	}
	return contact
}

// leadsBack reports whether a call to the contact of an address would go to the given peer first. The address is taken
// to its JID and back, since a name such as a full-width "door" changes on the way there.
func leadsBack(s *config.Config, address mapping.Address, peer sipside.Peer) bool {
	contact, _ := address.JID(s.XMPP.Domain)
	back, _ := mapping.AddressOf(strings.TrimSuffix(contact, "@"+s.XMPP.Domain))
	if back.Host != "" || isEcho(s, back.User) {
		return false
	}
	targets, _ := routeToSIP(s, anyUser, back)
	return len(targets) > 0 && targets[0].peer == peer
}
