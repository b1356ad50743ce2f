package locate

import (
	"context"
	"net"
	"net/netip"
	"slices"

	"jinglesip/internal/base/netguard"
)

// machine is all that a Locator asks of the system and the network. Tests replace it.
type machine interface {
	links() links
	// sourceFor is the address from which the machine would send to a peer. It is invalid without a route.
	sourceFor(peer netip.Addr) netip.Addr
	resolve(ctx context.Context, family family, host string) ([]netip.Addr, error)
	mappedAddress(ctx context.Context, stunServer string) (netip.Addr, error)
}

// links is how the machine is connected.
type links struct {
	// addresses are the machine's own, each with the length of its network. Those of loopback and link-local ones are
	// left out.
	addresses []netip.Prefix
	// defaults are the addresses from which it sends on its default routes.
	defaults []netip.Addr
}

func (l links) equal(other links) bool {
	return slices.Equal(l.addresses, other.addresses) && slices.Equal(l.defaults, other.defaults)
}

func (l links) holds(ip netip.Addr) bool {
	return ip.IsLoopback() || slices.ContainsFunc(l.addresses, func(own netip.Prefix) bool { return own.Addr() == ip })
}

// defaultSource is invalid if the family has no default route.
func (l links) defaultSource(f family) netip.Addr {
	for _, ip := range l.defaults {
		if familyOf(ip) == f {
			return ip
		}
	}
	return netip.Addr{}
}

// system is the real machine.
type system struct {
	dns netip.AddrPort // invalid for the system's name server
}

// farAway are addresses that are reserved for documents. They only select the default routes, and nothing is sent to them.
var farAway = []netip.Addr{netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8::1")}

func (s system) links() links {
	var l links
	addresses, _ := net.InterfaceAddrs() // without the list, the machine counts as not connected
	for _, address := range addresses {
		own, err := netip.ParsePrefix(address.String())
		if err == nil && own.Addr().IsGlobalUnicast() {
			l.addresses = append(l.addresses, own)
		}
	}
	for _, far := range farAway {
		if source := s.sourceFor(far); source.IsGlobalUnicast() {
			l.defaults = append(l.defaults, source)
		}
	}
	return l
}

func (system) sourceFor(peer netip.Addr) netip.Addr {
	source, _ := netguard.SourceFor(peer) // the address is invalid after an error
	return source
}

func (s system) resolve(ctx context.Context, f family, host string) ([]netip.Addr, error) {
	resolver := net.DefaultResolver
	if s.dns.IsValid() {
		resolver = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, s.dns.String())
		}}
	}
	addresses, err := resolver.LookupNetIP(ctx, string(f), host)
	for i, ip := range addresses {
		addresses[i] = ip.Unmap()
	}
	return addresses, err
}
