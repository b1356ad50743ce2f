// Package netguard decides where the gateway may be told to send, and knows which addresses are its own.
package netguard

import (
	"errors"
	"net"
	"net/netip"
	"slices"
)

// Guard keeps signalling from aiming packets at the gateway itself or at addresses that no peer can have.
type Guard struct {
	own     []netip.Addr
	ownPort func(uint16) bool
}

// New makes a guard for a gateway that announces the given addresses, and listens on the ports that ownPort reports.
func New(announced []netip.Addr, ownPort func(uint16) bool) Guard {
	return Guard{own: slices.Concat(announced, Local()), ownPort: ownPort}
}

// Check says why a peer that signals from the given address may not name the target. The source may be unknown.
func (g Guard) Check(target netip.AddrPort, source netip.Addr) error {
	ip := target.Addr().Unmap()
	switch {
	case ip.IsLoopback() && !source.IsLoopback():
		return errors.New("a remote peer named a loopback address")
	case target.Port() == 0 || !ip.IsLoopback() && (!ip.IsGlobalUnicast() || ip.Is4() && ip.As4()[0] == 0):
		return errors.New("the address is unspecified, multicast, broadcast or link-local")
	case g.ownPort(target.Port()) && (ip.IsLoopback() || slices.Contains(g.own, ip)):
		return errors.New("the address is one of the gateway's own ports")
	}
	return nil
}

// Local lists the addresses that this machine holds now.
func Local() (list []netip.Addr) {
	addresses, _ := net.InterfaceAddrs() // without the list, no address counts as local
	for _, address := range addresses {
		if prefix, err := netip.ParsePrefix(address.String()); err == nil {
			list = append(list, prefix.Addr())
		}
	}
	return list
}

// Holds reports whether this machine has the address now.
func Holds(ip netip.Addr) bool { return ip.IsLoopback() || slices.Contains(Local(), ip) }

// SourceFor is the local address from which the machine would send to ip. Nothing is sent.
func SourceFor(ip netip.Addr) (netip.Addr, error) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, 9)))
	if err != nil {
		return netip.Addr{}, err
	}
	defer conn.Close()
	return AddrPort(conn.LocalAddr()).Addr(), nil
}

// AddrPort converts a UDP or TCP address. IPv4 comes as IPv4, also from a socket of both families.
func AddrPort(address net.Addr) netip.AddrPort {
	var ap netip.AddrPort
	if a, ok := address.(interface{ AddrPort() netip.AddrPort }); ok {
		ap = a.AddrPort()
	}
	return netip.AddrPortFrom(ap.Addr().Unmap(), ap.Port())
}

// SameFamily returns the first of the addresses that has the family of peer, or else the first.
func SameFamily(addresses []netip.Addr, peer netip.Addr) netip.Addr {
	i := slices.IndexFunc(addresses, func(ip netip.Addr) bool { return peer.IsValid() && ip.Is4() == peer.Is4() })
	return addresses[max(i, 0)]
}
