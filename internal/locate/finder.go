package locate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"
)

// lookupTimeout bounds one question to a name server or a STUN server.
const lookupTimeout = 4 * time.Second

// origin says where a public address has come from.
type origin int

const (
	fromSetting origin = iota
	fromRoute
	fromName
	fromSTUN
)

// publicAddress is the result of a look-up. The zero value stands for none.
type publicAddress struct {
	ip     netip.Addr
	origin origin
}

// family is an address family as package net names it.
type family string

const (
	ipv4 family = "ip4"
	ipv6 family = "ip6"
)

func familyOf(ip netip.Addr) family {
	if ip.Is4() {
		return ipv4
	}
	return ipv6
}

// finder looks the public address up.
type finder struct {
	config  Config
	machine machine
}

// find takes the result of the last look-up that succeeded. With an error, it returns either no address or a stand-in.
func (f finder) find(ctx context.Context, last publicAddress) (publicAddress, error) {
	if f.config.STUN == "" {
		return f.findWithoutSTUN(ctx, last)
	}
	ip, err := f.askSTUN(ctx, last.ip)
	hasStandIn := f.config.Address.IsValid() || f.config.Name != ""
	if err == nil || last.origin == fromSTUN || !hasStandIn {
		return publicAddress{ip, fromSTUN}, err
	}
	standIn, _ := f.findWithoutSTUN(ctx, last) // the server's fault is the one to mend
	return standIn, err
}

func (f finder) findWithoutSTUN(ctx context.Context, last publicAddress) (publicAddress, error) {
	switch {
	case f.config.Address.IsValid():
		return publicAddress{f.config.Address, fromSetting}, nil
	case f.config.Name != "":
		ip, err := f.resolveName(ctx, last.ip)
		return publicAddress{ip, fromName}, err
	default:
		ip, err := f.followRoute(last.ip)
		return publicAddress{ip, fromRoute}, err
	}
}

// families lists those that the public address may have, in the order of preference. Once there is an address its
// family stays, because the sockets are bound for it.
func (f finder) families(last netip.Addr) []family {
	switch {
	case last.IsValid():
		return []family{familyOf(last)}
	case f.config.Address.IsValid():
		return []family{familyOf(f.config.Address)}
	case f.config.Address6.IsValid():
		return []family{ipv4}
	default:
		return []family{ipv4, ipv6}
	}
}

// followRoute keeps the last address for as long as the machine holds it, so that a VPN which takes the default route
// does not end calls.
func (f finder) followRoute(last netip.Addr) (netip.Addr, error) {
	links := f.machine.links()
	if links.holds(last) {
		return last, nil
	}
	for _, family := range f.families(last) {
		if ip := links.defaultSource(family); ip.IsValid() {
			return ip, nil
		}
	}
	return netip.Addr{}, errors.New("this machine has no default route: connect it, or set media.address")
}

func (f finder) resolveName(ctx context.Context, last netip.Addr) (netip.Addr, error) {
	addresses, err := f.resolve(ctx, f.config.Name, last)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("media.address: %w", err)
	}
	// Name servers shuffle a name's addresses, and that is no change.
	if slices.Contains(addresses, last) {
		return last, nil
	}
	// A dynamic name whose owner is offline may point to 0.0.0.0, and the machine's own name often to 127.0.1.1.
	i := slices.IndexFunc(addresses, netip.Addr.IsGlobalUnicast)
	if i < 0 {
		return netip.Addr{}, fmt.Errorf("media.address: %s points to %s, at which no peer can reach this machine", f.config.Name, addresses[0])
	}
	return addresses[i], nil
}

// resolve returns at least one address. It tries IPv6 only for a name that is known to lack IPv4, so that one lost
// answer does not decide the family.
func (f finder) resolve(ctx context.Context, host string, last netip.Addr) ([]netip.Addr, error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	for _, family := range f.families(last) {
		addresses, err := f.machine.resolve(ctx, family, host)
		if len(addresses) > 0 {
			return addresses, nil
		}
		var failure *net.DNSError
		if errors.As(err, &failure) && !failure.IsNotFound {
			return nil, fmt.Errorf("%s cannot be looked up: %s", host, failure.Err)
		}
	}
	return nil, fmt.Errorf("%s has no address that the gateway can use", host)
}

func (f finder) askSTUN(ctx context.Context, last netip.Addr) (netip.Addr, error) {
	const mostServers = 3
	host, port, _ := net.SplitHostPort(f.config.STUN) // the settings have been checked
	servers, err := f.resolve(ctx, host, last)
	if err != nil {
		return netip.Addr{}, fmt.Errorf("media.stun: %w", err)
	}
	for _, server := range servers[:min(len(servers), mostServers)] {
		var ip netip.Addr
		ip, err = f.machine.mappedAddress(ctx, net.JoinHostPort(server.String(), port))
		if err != nil {
			continue
		}
		if ip.IsGlobalUnicast() && familyOf(ip) == familyOf(server) {
			return ip, nil
		}
		err = fmt.Errorf("it reports %s, at which no peer can reach this machine", ip)
	}
	return netip.Addr{}, fmt.Errorf("media.stun: asking %s: %w", f.config.STUN, err)
}
