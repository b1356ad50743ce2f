// Package netguard decides where the gateway may be told to send, and knows which addresses are its own.
package netguard

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"
)

// Guard keeps signalling from aiming packets at the gateway itself or at addresses that no peer can have.
type Guard struct {
	announced []netip.Addr
	announces func(netip.Addr) bool // may be nil
	own       []Ports
}

// Ports is a range on which the gateway listens, at an address that may be unspecified.
type Ports struct {
	IP          netip.Addr
	First, Last uint16
}

// New makes a guard for a gateway that announces the given addresses.
func New(announced []netip.Addr, own []Ports) Guard { return Guard{announced: announced, own: own} }

// Following returns a guard for announced addresses that change. It asks announces whether an address is now one of them.
func (g Guard) Following(announces func(netip.Addr) bool) Guard {
	g.announces = announces
	return g
}

func (g Guard) isAnnounced(ip netip.Addr) bool {
	if g.announces != nil {
		return g.announces(ip)
	}
	return slices.Contains(g.announced, ip)
}

// isOwn leaves room for a PBX that has the same port on another address of this machine.
func (g Guard) isOwn(ip netip.Addr, port uint16) bool {
	for _, p := range g.own {
		if port < p.First || port > p.Last {
			continue
		}
		if ip == p.IP || g.isAnnounced(ip) {
			return true
		}
		if p.IP.IsUnspecified() && HoldsLately(ip) {
			return true
		}
	}
	return false
}

// Check says why a peer that signals from the given address may not name the target. The source may be unknown.
func (g Guard) Check(target netip.AddrPort, source netip.Addr) error {
	ip := target.Addr().Unmap()
	switch {
	case ip.IsLoopback() && !source.IsLoopback():
		return errors.New("a remote peer named a loopback address")
	case target.Port() == 0 || !isUnicast(ip):
		return errors.New("the address is unspecified, multicast, broadcast or link-local")
	case g.isOwn(ip, target.Port()):
		return errors.New("the address is one of the gateway's own ports")
	}
	return nil
}

// thisNetwork is reserved by RFC 1122. No host has an address in it.
var thisNetwork = netip.MustParsePrefix("0.0.0.0/8")

func isUnicast(ip netip.Addr) bool {
	return ip.IsLoopback() || (ip.IsGlobalUnicast() && !thisNetwork.Contains(ip))
}

// localAddresses lists the addresses that this machine holds now.
func localAddresses() (list []netip.Addr) {
	addresses, _ := net.InterfaceAddrs() // without the list, no address counts as local
	for _, address := range addresses {
		if prefix, err := netip.ParsePrefix(address.String()); err == nil {
			list = append(list, prefix.Addr())
		}
	}
	return list
}

// Holds reports whether this machine has the address now.
func Holds(ip netip.Addr) bool { return ip.IsLoopback() || slices.Contains(localAddresses(), ip) }

// listing is the result of Local at some time.
type listing struct {
	addresses []netip.Addr
	at        time.Time
}

var lastListing atomic.Pointer[listing]

// HoldsLately is Holds by a list that may be a second old. It is cheap enough to ask for every message.
func HoldsLately(ip netip.Addr) bool {
	last := lastListing.Load()
	if last == nil || time.Since(last.at).Abs() > time.Second {
		last = &listing{addresses: localAddresses(), at: time.Now()}
		lastListing.Store(last)
	}
	return ip.IsLoopback() || slices.Contains(last.addresses, ip)
}

// SourceFor is the local address from which the machine would send to ip. Nothing is sent.
func SourceFor(ip netip.Addr) (netip.Addr, error) {
	const anyPort = 9
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, anyPort)))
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
	for _, ip := range addresses {
		if peer.IsValid() && ip.Is4() == peer.Is4() {
			return ip
		}
	}
	return addresses[0]
}
