package call

import (
	"crypto/rand"
	"fmt"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strings"

	"mellium.im/xmpp/jid"

	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// target is one way to reach a SIP address.
type target struct {
	peer    sipside.Peer
	address mapping.Address
	options config.Peer
}

func (t target) String() string { return describePeer(t.peer, t.address.Host) }

func describePeer(p sipside.Peer, host string) string {
	switch {
	case p.Phone != "":
		return "phone " + p.Phone
	case p.Trunk != "":
		return "trunk " + p.Trunk
	}
	return "host " + host
}

func bare(j string) string {
	user, _, _ := strings.Cut(j, "/")
	return user
}

// permits lets everyone through a list that is empty. No user at all stands for the gateway itself.
func permits(p config.Peer, user string) bool {
	_, domain, _ := strings.Cut(user, "@")
	return len(p.Users) == 0 || user == "" || slices.Contains(p.Users, user) || slices.Contains(p.Users, domain)
}

func matches(patterns []string, text string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matched, _ := path.Match(strings.ToLower(pattern), strings.ToLower(text)) // the config has checked it
		return matched
	})
}

func isEcho(s *config.Config, name string) bool {
	return s.Calls.Echo && strings.EqualFold(name, config.Echo)
}

// allowedHost lets a wildcard stand only for names without a port, so that no user can name an address and a port outright.
func allowedHost(s *config.Config, host string) bool {
	_, notAddress := netip.ParseAddr(host)
	return slices.Contains(s.SIP.AllowedHosts, host) || notAddress != nil && !strings.Contains(host, ":") && matches(s.SIP.AllowedHosts, host)
}

var trailingPort = regexp.MustCompile(`:\d+$`)

// routeToSIP lists the ways in which a user may reach an address, in the configured order.
func routeToSIP(s *config.Config, user string, a mapping.Address) (targets []target, refusal ending) {
	forbidden := ending{outcome: outcomeRefused, condition: mapping.Decline, cause: fmt.Sprintf("%s may not call %s", user, a)}
	refusal = ending{outcome: outcomeUnreachable, condition: mapping.Gone, cause: fmt.Sprintf("no phone is named %q, and no trunk takes it", a)}
	if a.Host == "" { // only the record tells a name that is forbidden from one that does not exist
		refusal.told = fmt.Sprintf("%q is no phone or number that you may call", a)
		forbidden.condition, forbidden.told = refusal.condition, refusal.told
	}
	if i := slices.IndexFunc(s.SIP.Phones, func(p config.Phone) bool { return strings.EqualFold(p.User, a.User) }); i >= 0 && a.Host == "" {
		phone := s.SIP.Phones[i]
		if !permits(phone.Peer, user) {
			return nil, forbidden
		}
		return []target{{sipside.Peer{Phone: phone.User}, mapping.Address{User: phone.User}, phone.Peer}}, ending{}
	}
	named := false
	for _, t := range s.SIP.Trunks {
		host, _ := sipside.TrunkHost(t.URI) // the config has checked it
		if a.Host != "" && a.Host != t.Name && a.Host != host && a.Host != trailingPort.ReplaceAllString(host, "") {
			continue
		}
		if named = a.Host != ""; len(t.Patterns) > 0 && !matches(t.Patterns, a.User) {
			continue
		}
		if permits(t.Peer, user) {
			targets = append(targets, target{sipside.Peer{Trunk: t.Name}, mapping.Address{User: a.User}, t.Peer})
		}
		refusal = forbidden
	}
	if a.Host != "" && !named { // naming a trunk's host must not get around that trunk's rules
		if forbidden.cause += ": its host is not in sip.allowed_hosts"; !allowedHost(s, a.Host) {
			return nil, forbidden
		}
		targets = []target{{address: a}}
	}
	return targets, refusal
}

// routeToXMPP lists the users that a SIP address stands for.
func routeToXMPP(s *config.Config, a mapping.Address) []string {
	name := strings.ToLower(a.User)
	if users := s.Extensions[name]; users != nil {
		return users
	}
	domain := s.XMPP.UserDomains[0]
	if host, _, _ := strings.Cut(a.Host, ":"); slices.Contains(s.XMPP.UserDomains, host) {
		domain = host
	}
	if i := strings.LastIndex(name, "@"); i >= 0 && slices.Contains(s.XMPP.UserDomains, name[i+1:]) {
		name, domain = name[:i], name[i+1:]
	}
	user, err := mapping.Address{User: name}.JID(domain)
	if exact, exactErr := jid.New(name, domain, ""); err != nil && exactErr == nil && name != "" { // any script will do for a callee
		return []string{exact.String()}
	} else if err != nil {
		return nil
	}
	return []string{user}
}

// sipName is the user part at which a phone can call a user back.
func sipName(s *config.Config, user string) string {
	local, domain, _ := strings.Cut(user, "@")
	name := mapping.UnescapeLocalpart(local)
	if domain != s.XMPP.UserDomains[0] || s.Extensions[name] != nil || isEcho(s, name) || strings.Contains(name, "@") {
		return name + "@" + domain
	}
	return name
}

// callerJID is the contact that would call a SIP caller back. A trunk's caller has the trunk's name as its host where
// the bare name would lead elsewhere, so it can never be a phone's or the echo's.
func callerJID(s *config.Config, invite sipside.Invite) string {
	a := mapping.Address{User: invite.Caller}
	if invite.Peer.Phone == "" {
		// The test is on the JID, since a name such as a full-width "door" changes on the way there.
		contact, _ := a.JID(s.XMPP.Domain)
		back, _ := mapping.AddressOf(strings.TrimSuffix(contact, "@"+s.XMPP.Domain))
		if ways, _ := routeToSIP(s, "", back); len(ways) == 0 || ways[0].peer != invite.Peer || back.Host != "" || isEcho(s, back.User) {
			a.Host = invite.Peer.Trunk
		}
	}
	contact, err := a.JID(s.XMPP.Domain)
	if err != nil { // each gets a JID of its own, or Monal would take one's call as replacing another's
		contact = "anonymous-" + strings.ToLower(rand.Text()[:10]) + "@" + s.XMPP.Domain
	}
	return contact
}

func optionsOf(s *config.Config, peer sipside.Peer) config.Peer {
	for _, p := range s.SIP.Phones {
		if p.User == peer.Phone {
			return p.Peer
		}
	}
	for _, t := range s.SIP.Trunks {
		if t.Name == peer.Trunk {
			return t.Peer
		}
	}
	return config.Peer{}
}
