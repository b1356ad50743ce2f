package trace

import "net/netip"

// A stanza has JIDs where a packet needs addresses, so it gets these, from a range that is set aside for documentation.
// The port is the one by which Wireshark knows XMPP.
var (
	xmppGateway = netip.MustParseAddrPort("192.0.2.1:5347")
	xmppServer  = netip.MustParseAddrPort("192.0.2.2:5222")
)

// The numbers of the protocols in an IP header.
const (
	protocolTCP = 6
	protocolUDP = 17
)

// endpoints are a message's addresses as a packet has them, both of one family.
func endpoints(m Message) (source, destination netip.AddrPort) {
	local, remote := xmppGateway, xmppServer
	if m.Leg == legSIP {
		remote = parseEndpoint(m.Remote)
		local = inFamilyOf(parseEndpoint(m.Local), remote.Addr())
	}
	if m.Sent {
		return local, remote
	}
	return remote, local
}

func parseEndpoint(text string) netip.AddrPort {
	endpoint, err := netip.ParseAddrPort(text)
	if err != nil {
		return netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
	}
	return endpoint
}

func inFamilyOf(endpoint netip.AddrPort, other netip.Addr) netip.AddrPort {
	switch {
	case endpoint.Addr().Is4() == other.Is4():
		return endpoint
	case other.Is4():
		return netip.AddrPortFrom(netip.IPv4Unspecified(), endpoint.Port())
	}
	return netip.AddrPortFrom(netip.IPv6Unspecified(), endpoint.Port())
}
