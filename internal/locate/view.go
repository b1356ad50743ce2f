package locate

import (
	"fmt"
	"net/netip"
	"slices"
)

// maxLocalCandidates keeps a machine with many bridges and tunnels from slowing every client's ICE checks.
const maxLocalCandidates = 4

// View is the gateway's addresses at one moment. It never changes, and no method blocks.
type View struct {
	// Fault is why the last look-up of the public address failed, or nil.
	Fault error

	config    Config
	machine   machine
	links     links
	public    publicAddress
	announced []netip.Addr
}

func newView(config Config, m machine, public publicAddress) *View {
	v := &View{config: config, machine: m, links: m.links(), public: public}
	v.announced = v.Public()
	locals := 0
	for _, ip := range v.localAddresses() {
		if locals < maxLocalCandidates && !slices.Contains(v.announced, ip) {
			v.announced = append(v.announced, ip)
			locals++
		}
	}
	return v
}

// Known reports whether a public address has been found. Until then, the view has no addresses.
func (v *View) Known() bool { return v.public.ip.IsValid() }

// Public lists the addresses that peers outside the local networks are told: one, or one of each family.
func (v *View) Public() []netip.Addr {
	switch {
	case !v.Known():
		return nil
	case v.config.Address6.IsValid():
		return []netip.Addr{v.public.ip, v.config.Address6}
	default:
		return []netip.Addr{v.public.ip}
	}
}

// Announced lists the addresses that clients get as candidates, the public ones first. The caller must not change it.
func (v *View) Announced() []netip.Addr { return v.announced }

// Source says in words where the public address has come from.
func (v *View) Source() string {
	switch v.public.origin {
	case fromRoute:
		return "the default route"
	case fromName:
		return "the name " + v.config.Name
	case fromSTUN:
		return "the STUN server " + v.config.STUN
	default:
		return "media.address"
	}
}

// StandsIn reports whether the public address is only a stand-in, because the STUN server has not answered yet.
func (v *View) StandsIn() bool { return v.config.STUN != "" && v.public.origin != fromSTUN }

// servesAll reports whether a public address is told to every peer of its family. That is so for one of the machine's
// own that the operator has chosen, outright or by the default route, unless the settings list local networks.
func (v *View) servesAll(public netip.Addr) bool {
	isLookedUp := public != v.config.Address6 && (v.config.Name != "" || v.config.STUN != "")
	if isLookedUp || len(v.config.LocalNetworks) > 0 {
		return false
	}
	return v.config.Floating || v.links.holds(public)
}

// Single reports whether every peer is told the same address, or the one of its family.
func (v *View) Single() bool {
	for _, public := range v.Public() {
		if !v.servesAll(public) {
			return false
		}
	}
	return true
}

// Bind lists the address on which media is taken, for each family. It is the unspecified one where peers are told several.
func (v *View) Bind() []netip.Addr {
	addresses := v.Public()
	for i, public := range addresses {
		switch {
		case v.servesAll(public):
		case public.Is4():
			addresses[i] = netip.IPv4Unspecified()
		default:
			addresses[i] = netip.IPv6Unspecified()
		}
	}
	return addresses
}

// publicFor is the public address in a peer's family. It is invalid if the gateway has none.
func (v *View) publicFor(peer netip.Addr) netip.Addr {
	switch {
	case familyOf(peer) == familyOf(v.public.ip):
		return v.public.ip
	case peer.Is6():
		return v.config.Address6
	default:
		return netip.Addr{}
	}
}

// AddressFor is the address at which a peer can reach the gateway. A peer that is unknown, or of a family that the
// gateway lacks, gets the public address.
func (v *View) AddressFor(peer netip.Addr) netip.Addr {
	peer = peer.Unmap()
	public := v.publicFor(peer)
	if !peer.IsValid() || !public.IsValid() {
		return v.public.ip
	}
	if v.servesAll(public) || !v.isLocal(peer) {
		return public
	}
	if local := v.localFor(peer); local.IsValid() {
		return local
	}
	return public
}

// localNetworks lists the networks whose peers are told a local address.
func (v *View) localNetworks() []netip.Prefix {
	networks := v.config.LocalNetworks
	if networks == nil {
		networks = v.links.addresses
	}
	var local []netip.Prefix
	for _, network := range networks {
		public := v.publicFor(network.Addr())
		if public.IsValid() && !v.servesAll(public) && !slices.Contains(local, network.Masked()) {
			local = append(local, network.Masked())
		}
	}
	return local
}

// isLocal counts this machine's own programs too, unless the operator has said that no network is local.
func (v *View) isLocal(peer netip.Addr) bool {
	networks := v.config.LocalNetworks
	if networks == nil {
		networks = v.links.addresses
	} else if len(networks) == 0 {
		return false
	}
	return peer.IsLoopback() || slices.ContainsFunc(networks, func(network netip.Prefix) bool { return network.Contains(peer) })
}

// localFor is the machine's address that is nearest to a peer. It is invalid if there is no route.
func (v *View) localFor(peer netip.Addr) netip.Addr {
	// A PBX or a proxy on this machine may hand the address on to its phones, so it must not be that of loopback.
	if peer.IsLoopback() {
		locals := v.localAddresses()
		if i := slices.IndexFunc(locals, func(ip netip.Addr) bool { return familyOf(ip) == familyOf(peer) }); i >= 0 {
			return locals[i]
		}
		return netip.Addr{}
	}
	// The kernel would send to one of the machine's own addresses from that same address, which is not the gateway's.
	if v.links.holds(peer) {
		i := slices.IndexFunc(v.links.addresses, func(own netip.Prefix) bool { return own.Contains(peer) })
		return v.links.addresses[i].Addr()
	}
	return v.machine.sourceFor(peer)
}

// localAddresses lists what the peers in the local networks are told, with the addresses of the default routes first.
func (v *View) localAddresses() []netip.Addr {
	var first, rest []netip.Addr
	for _, network := range v.localNetworks() {
		ip := v.addressIn(network)
		switch {
		case !ip.IsGlobalUnicast():
		case slices.Contains(v.links.defaults, ip):
			first = append(first, ip)
		default:
			rest = append(rest, ip)
		}
	}
	return append(first, rest...)
}

// addressIn is the machine's address in a network, or else the one from which it sends there.
func (v *View) addressIn(network netip.Prefix) netip.Addr {
	if ip := v.links.defaultSource(familyOf(network.Addr())); network.Contains(ip) {
		return ip
	}
	for _, own := range v.links.addresses {
		if network.Contains(own.Addr()) {
			return own.Addr()
		}
	}
	if network.IsSingleIP() {
		return v.machine.sourceFor(network.Addr())
	}
	return v.machine.sourceFor(network.Addr().Next())
}

// Explain says in plain sentences which address each kind of peer is told.
func (v *View) Explain() []string {
	var lines []string
	for _, network := range v.localNetworks() {
		if ip := v.addressIn(network); ip.IsValid() {
			lines = append(lines, fmt.Sprintf("phones and trunks in %s are told %s", network, ip))
		} else {
			lines = append(lines, fmt.Sprintf("this machine has no route to the local network %s", network))
		}
	}
	who := "all phones and trunks"
	if len(lines) > 0 {
		who = "all other phones and trunks"
	}
	lines = append(lines, fmt.Sprintf("%s are told %s, from %s", who, v.public.ip, v.Source()))
	if v.config.Address6.IsValid() {
		lines = append(lines, fmt.Sprintf("over IPv6 they are told %s, from media.address6", v.config.Address6))
	}
	return append(lines, fmt.Sprintf("clients are offered %v", v.announced))
}
