package call

import (
	"fmt"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strings"

	"jinglesip/internal/call/internal/negotiate"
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

// anyUser asks where an address leads, whoever may call it.
const anyUser = ""

// permits lets everyone through a list that is empty.
func permits(p config.Peer, user string) bool {
	if len(p.Users) == 0 || user == anyUser {
		return true
	}
	_, domain, _ := strings.Cut(user, "@")
	return slices.Contains(p.Users, user) || slices.Contains(p.Users, domain)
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

// routeToSIP lists the ways in which a user may reach an address, in the configured order, or says why there is none.
func routeToSIP(s *config.Config, user string, a mapping.Address) ([]target, ending) {
	candidates, hostAllowed := targetsOf(s, a)
	permitted := slices.DeleteFunc(slices.Clone(candidates), func(t target) bool { return !permits(t.options, user) })
	if len(permitted) > 0 {
		return permitted, ending{}
	}

	refusal := ending{outcome: outcomeRefused, condition: mapping.Decline, cause: fmt.Sprintf("%s may not call %s", user, a)}
	switch {
	case !hostAllowed:
		refusal.cause += ": its host is not in sip.allowed_hosts"
	case len(candidates) == 0:
		refusal = ending{outcome: outcomeUnreachable, condition: mapping.Gone, cause: fmt.Sprintf("no phone is named %q, and no trunk takes it", a)}
	}
	// Only the record tells a name that is forbidden from one that does not exist.
	if a.Host == "" {
		refusal.condition = mapping.Gone
		refusal.told = fmt.Sprintf("%q is no phone or number that you may call", a)
	}
	return nil, refusal
}

// targetsOf lists the ways to an address for anyone. hostAllowed is false if it names a host that may not be called.
func targetsOf(s *config.Config, a mapping.Address) (targets []target, hostAllowed bool) {
	if a.Host == "" {
		for _, phone := range s.SIP.Phones {
			if strings.EqualFold(phone.User, a.User) {
				return []target{{peer: sipside.Peer{Phone: phone.User}, address: mapping.Address{User: phone.User}, options: phone.Peer}}, true
			}
		}
	}
	namesTrunk := false
	for _, trunk := range s.SIP.Trunks {
		if a.Host != "" && !isHostOf(trunk, a.Host) {
			continue
		}
		namesTrunk = true
		if len(trunk.Patterns) == 0 || matches(trunk.Patterns, a.User) {
			targets = append(targets, target{peer: sipside.Peer{Trunk: trunk.Name}, address: mapping.Address{User: a.User}, options: trunk.Peer})
		}
	}
	// Naming a trunk's host must not get around that trunk's rules.
	if a.Host == "" || namesTrunk {
		return targets, true
	}
	if !allowedHost(s, a.Host) {
		return nil, false
	}
	return []target{{address: a}}, true
}

var trailingPort = regexp.MustCompile(`:\d+$`)

// isHostOf reports whether the host of an address is a trunk's name, or the host of its URI with or without the port.
func isHostOf(trunk config.Trunk, host string) bool {
	own, _ := sipside.TrunkHost(trunk.URI) // the config has checked it
	return host == trunk.Name || host == own || host == trailingPort.ReplaceAllString(own, "")
}

// allowedHost lets a wildcard stand only for names without a port, so that no user can name an address and a port outright.
func allowedHost(s *config.Config, host string) bool {
	if slices.Contains(s.SIP.AllowedHosts, host) {
		return true
	}
	_, err := netip.ParseAddr(host)
	isPlainName := err != nil && !strings.Contains(host, ":")
	return isPlainName && matches(s.SIP.AllowedHosts, host)
}

// optionsOf returns the settings of a phone or a trunk.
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

func policyOf(options config.Peer) negotiate.Policy {
	return negotiate.Policy{
		Encryption:  options.Encryption,
		RTCPMux:     options.RTCPMux,
		TonesByInfo: options.DTMF == config.DTMFByInfo,
		Codecs:      options.Codecs,
	}
}
