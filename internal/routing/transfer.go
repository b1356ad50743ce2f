package routing

import (
	"fmt"
	"slices"

	"jinglesip/mapping"
	"jinglesip/sipside"
)

// Transfer lists the ways to the address to which a peer wants to transfer a user, or says why it may not. A trunk may
// transfer to its own numbers. Anything else needs the peer's setting transfer, and the user's right to call there.
func (t *Table) Transfer(from sipside.Peer, user string, a mapping.Address) ([]Target, *Refusal) {
	candidates, _ := t.targets(a)
	own := slices.IndexFunc(candidates, func(target Target) bool { return target.Peer == from })
	if from.Trunk != "" && own >= 0 {
		return candidates[own : own+1], nil
	}
	if !t.Options(from).Transfer {
		return nil, lacksTransfer(from)
	}
	return t.ToSIP(user, a)
}

// MayReplace says why a peer may not take over a user's call with another (RFC 3891), or is nil.
func (t *Table) MayReplace(sender, present sipside.Peer, user string) *Refusal {
	options := t.Options(sender)
	switch {
	case sender == present:
		return nil
	case !options.Transfer:
		return lacksTransfer(sender)
	case !Permits(options, user):
		return &Refusal{Forbidden: true, Cause: fmt.Sprintf("%s may not call %s", user, Describe(sender, ""))}
	}
	return nil
}

func lacksTransfer(peer sipside.Peer) *Refusal {
	who := "a host that was dialled directly"
	if peer != (sipside.Peer{}) {
		who = Describe(peer, "")
	}
	return &Refusal{Forbidden: true, Cause: who + " does not have the setting transfer"}
}

// ReferTo is the address that a user's SIP party must call in order to reach what the user has named. It has no host
// if that is an extension or a user here, and a trunk's name as its host if it is a number there.
func (t *Table) ReferTo(party sipside.Peer, user string, a mapping.Address) (mapping.Address, *Refusal) {
	targets, refusal := t.ToSIP(user, a)
	if len(targets) > 0 && targets[0].Peer.Phone != "" {
		return mapping.Address{}, &Refusal{Cause: fmt.Sprintf("%s is a phone of the gateway's, which only XMPP users can call", a)}
	}
	if t.isHere(a) {
		return mapping.Address{User: a.String()}, nil
	}
	if refusal != nil {
		return mapping.Address{}, refusal
	}
	// The party's own trunk can hand the call on without the gateway.
	own := slices.IndexFunc(targets, func(target Target) bool { return target.Peer == party })
	target := targets[max(own, 0)]
	if target.Peer.Trunk != "" {
		target.Address.Host = target.Peer.Trunk
	}
	return target.Address, nil
}

// isHere reports whether what a user has typed names an extension, the echo or a user.
func (t *Table) isHere(a mapping.Address) bool {
	if a.Host != "" {
		return slices.Contains(t.settings.XMPP.UserDomains, a.Host)
	}
	return t.settings.Extensions[a.User] != nil || !isNumberOrAddress(a.User)
}
