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
	announced, local []netip.Addr
	own              []Ports
}

// Ports is a range on which the gateway listens, at an address that may be unspecified.
type Ports struct {
	IP          netip.Addr
	First, Last uint16
}

// New makes a guard for a gateway that announces the given addresses.
func New(announced []netip.Addr, own []Ports) Guard { return Guard{announced, Local(), own} }

// isOwn leaves room for a PBX that has the same port on another address of this machine.
func (g Guard) isOwn(ip netip.Addr, port uint16) bool {
	return slices.ContainsFunc(g.own, func(p Ports) bool {
		return p.First <= port && port <= p.Last && (ip == p.IP || slices.Contains(g.announced, ip) ||
			p.IP.IsUnspecified() && (ip.IsLoopback() || slices.Contains(g.local, ip)))
	})
}

// Check says why a peer that signals from the given address may not name the target. The source may be unknown.
func (g Guard) Check(target netip.AddrPort, source netip.Addr) error {
	ip := target.Addr().Unmap()
	switch {
	case ip.IsLoopback() && !source.IsLoopback():
		return errors.New("a remote peer named a loopback address")
	case target.Port() == 0 || !ip.IsLoopback() && (!ip.IsGlobalUnicast() || ip.Is4() && ip.As4()[0] == 0):
		return errors.New("the address is unspecified, multicast, broadcast or link-local")
	case g.isOwn(ip, target.Port()):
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
