package sipside

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/netguard"
	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// SetAddresses replaces Config.Addresses when the public address has changed, and has the trunks register again.
// Config.AddressFor must already give the new address.
func (s *Server) SetAddresses(addresses []netip.Addr) {
	addresses = slices.Clone(addresses)
	s.loop.Post(func() {
		s.setAddresses(addresses)
		for _, t := range s.trunks {
			t.registration.followAddress()
		}
	})
}

func (s *Server) setAddresses(addresses []netip.Addr) {
	own := []netguard.Ports{{IP: netip.IPv4Unspecified(), First: s.config.MediaPorts[0], Last: s.config.MediaPorts[1]}}
	for _, l := range s.transport.Listeners() {
		own = append(own, netguard.Ports{IP: l.Address.Addr(), First: l.Address.Port(), Last: l.Address.Port()})
	}
	s.addresses = addresses
	s.guard = netguard.New(addresses, own)
}

// addressFor is the gateway's address that a peer can reach. It is of another family if the gateway has no other.
func (s *Server) addressFor(peer netip.Addr) netip.Addr {
	if s.config.AddressFor != nil {
		if ip := s.config.AddressFor(peer); ip.IsValid() {
			return ip
		}
	}
	return netguard.SameFamily(s.addresses, peer)
}

// isOfNAT reports whether an address of the gateway's belongs to a NAT in front of it, and not to the machine.
func (s *Server) isOfNAT(ip netip.Addr) bool {
	floats := s.config.Floating && slices.Contains(s.addresses, ip)
	return !floats && !netguard.HoldsLately(ip)
}

// announced is the gateway's address in Via and Contact on a flow.
func (s *Server) announced(f transport.Flow) netip.AddrPort {
	listener := s.transport.ListenerFor(f)
	port := cmp.Or(listener.Port(), uint16(sip.DefaultPort(f.Transport)))
	return netip.AddrPortFrom(s.announcedIP(f.Remote.Addr(), listener.Addr()), port)
}

func (s *Server) announcedIP(peer, listener netip.Addr) netip.Addr {
	ip := s.addressFor(peer)
	sameFamily := ip.Is4() == peer.Is4()
	switch {
	case sameFamily && s.isOfNAT(ip) && !peer.IsLoopback():
		return ip
	case listener.IsValid() && !listener.IsUnspecified():
		return listener
	case sameFamily && ip.IsLoopback() == peer.IsLoopback():
		return ip
	}
	if source, err := netguard.SourceFor(peer); err == nil {
		return source
	}
	return ip
}

// via is the Via of a new request on a flow.
func (s *Server) via(f transport.Flow) string {
	branch := sip.RFC3261BranchMagicCookie + newToken()
	return fmt.Sprintf("SIP/2.0/%s %s;branch=%s;rport", strings.ToUpper(f.Transport), s.announced(f), branch)
}

// contactURI is where a peer on the flow reaches one of the gateway's users.
func (s *Server) contactURI(f transport.Flow, user string) string {
	uri := fmt.Sprintf("sip:%s@%s", mapping.EscapeUser(cmp.Or(user, syntax.Product)), s.announced(f))
	if f.IsStream() {
		uri += ";transport=" + f.Transport
	}
	return uri
}

// mediaAddress is the gateway's address in a description. A valid wish chooses its family.
func (s *Server) mediaAddress(d *dialog, f transport.Flow, wish netip.Addr) netip.Addr {
	if wish.IsValid() && s.config.AddressFor == nil {
		return wish
	}
	// A proxy or a PBX in the gateway's own network may have its device exchange media from outside. A neighbour that
	// has asked STUN names the address of the NAT that it shares with the gateway, and is not outside.
	device := cmp.Or(d.Device, d.Media)
	passedOn := d.Peer.Phone == "" || d.Device.IsValid()
	outside := passedOn && isPublic(device) && !slices.Contains(s.addresses, device)

	ip := s.addressFor(f.Remote.Addr())
	if outside && device.Is4() == cmp.Or(wish, ip).Is4() {
		ip = s.addressFor(device)
	}
	if wish.IsValid() && wish.Is4() != ip.Is4() {
		return wish
	}
	return ip
}

// sharedAddressSpace is behind the NATs of carriers (RFC 6598).
var sharedAddressSpace = netip.MustParsePrefix("100.64.0.0/10")

func isPublic(ip netip.Addr) bool {
	return ip.IsGlobalUnicast() && !ip.IsPrivate() && !sharedAddressSpace.Contains(ip)
}
