package routing

import (
	"cmp"
	"fmt"
	"net/netip"
	"path"
	"regexp"
	"slices"
	"strings"

	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// Target is one way to reach a SIP address.
type Target struct {
	Peer sipside.Peer
	// Address has a host only where Peer is neither a phone nor a trunk.
	Address mapping.Address
	Options config.Peer
}

// String names the target's peer.
func (t Target) String() string { return Describe(t.Peer, t.Address.Host) }

// Refusal says why an address cannot be reached.
type Refusal struct {
	// Forbidden says that the address leads somewhere, but not for this user.
	Forbidden bool
	// Cause is for the operator.
	Cause string
	// Disguise, if set, is what the user is told instead. It does not tell a forbidden name from one that does not exist.
	Disguise string
}

// ForUser is what the user may be told.
func (r *Refusal) ForUser() string { return cmp.Or(r.Disguise, r.Cause) }

// ToSIP lists the ways in which a user may reach an address, in the configured order, or says why there is none.
func (t *Table) ToSIP(user string, a mapping.Address) ([]Target, *Refusal) {
	candidates, hostAllowed := t.targets(a)
	permitted := slices.DeleteFunc(slices.Clone(candidates), func(target Target) bool { return !Permits(target.Options, user) })
	if len(permitted) > 0 {
		return permitted, nil
	}

	refusal := &Refusal{Forbidden: true, Cause: fmt.Sprintf("%s may not call %s", user, a)}
	switch {
	case !hostAllowed:
		refusal.Cause += ": its host is not in sip.allowed_hosts"
	case len(candidates) == 0:
		refusal = &Refusal{Cause: fmt.Sprintf("no phone is named %q, and no trunk takes it", a)}
	}
	if a.Host == "" {
		refusal.Disguise = fmt.Sprintf("%q is no phone or number that you may call", a)
	}
	return nil, refusal
}

// targets lists the ways to an address for anyone. hostAllowed is false if it names a host that may not be called.
func (t *Table) targets(a mapping.Address) (targets []Target, hostAllowed bool) {
	if phone := t.Phone(a.User); phone != nil && a.Host == "" {
		return []Target{{Peer: sipside.Peer{Phone: phone.User}, Address: mapping.Address{User: phone.User}, Options: phone.Peer}}, true
	}
	namesTrunk := false
	for _, trunk := range t.settings.SIP.Trunks {
		if a.Host != "" && !isHostOf(trunk, a.Host) {
			continue
		}
		namesTrunk = true
		if len(trunk.Patterns) == 0 || matches(trunk.Patterns, a.User) {
			targets = append(targets, Target{Peer: sipside.Peer{Trunk: trunk.Name}, Address: mapping.Address{User: a.User}, Options: trunk.Peer})
		}
	}
	// Naming a trunk's host must not get around that trunk's rules.
	if a.Host == "" || namesTrunk {
		return targets, true
	}
	if !t.allowedHost(a.Host) {
		return nil, false
	}
	return []Target{{Address: a}}, true
}

func matches(patterns []string, text string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matched, _ := path.Match(strings.ToLower(pattern), strings.ToLower(text)) // the config has checked it
		return matched
	})
}

var trailingPort = regexp.MustCompile(`:\d+$`)

// isHostOf reports whether the host of an address is a trunk's name, or the host of its URI with or without the port.
func isHostOf(trunk config.Trunk, host string) bool {
	own, _ := sipside.TrunkHost(trunk.URI) // the config has checked it
	return host == trunk.Name || host == own || host == trailingPort.ReplaceAllString(own, "")
}

// allowedHost lets a wildcard stand only for names without a port, so that no user can name an address and a port outright.
func (t *Table) allowedHost(host string) bool {
	allowed := t.settings.SIP.AllowedHosts
	if slices.Contains(allowed, host) {
		return true
	}
	_, err := netip.ParseAddr(host)
	isPlainName := err != nil && !strings.Contains(host, ":")
	return isPlainName && matches(allowed, host)
}
