package routing

import (
	"strings"

	"jinglesip/mapping"
)

// Behind finds the peer that a user's call to a contact would try first. Both are bare JIDs. If the user may reach none,
// it returns the one that others would try, or the zero Target, and permitted is false.
func (t *Table) Behind(user, contact string) (target Target, permitted bool) {
	local, _, hasLocal := strings.Cut(contact, "@")
	address, err := mapping.AddressOf(local)
	if !hasLocal || err != nil {
		return Target{}, false
	}
	if address.Host == "" && t.IsEcho(address.User) {
		return Target{}, false
	}
	targets, _ := t.targets(address)
	for _, target := range targets {
		if Permits(target.Options, user) {
			return target, true
		}
	}
	if len(targets) == 0 {
		return Target{}, false
	}
	return targets[0], false
}
