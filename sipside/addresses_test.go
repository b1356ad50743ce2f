package sipside

import (
	"net/netip"
	"sync/atomic"
	"testing"

	peer "jinglesip/internal/testpeer"
)

const (
	localIP      = "10.0.0.1"
	publicIP     = "198.51.100.7"
	nextPublicIP = "198.51.100.8"
	providerHost = "203.0.113.5:5060"
)

// router puts the gateway behind a NAT whose address can change.
type router struct{ public atomic.Value }

func (r *router) install(config *Config) {
	r.public.Store(netip.MustParseAddr(publicIP))
	config.Addresses = []netip.Addr{netip.MustParseAddr(publicIP)}
	config.AddressFor = func(ip netip.Addr) netip.Addr {
		if ip.IsPrivate() {
			return gatewayAddress.Addr()
		}
		return r.public.Load().(netip.Addr)
	}
}

func (r *router) reconnect(s *rig) {
	next := netip.MustParseAddr(nextPublicIP)
	r.public.Store(next)
	s.SetAddresses([]netip.Addr{next})
}

func expectAnnounced(t *testing.T, m peer.Message, ip string) {
	t.Helper()
	if m.Status() == 0 {
		expectHeader(t, m, "Via", " "+ip+":5060;")
	}
	expectHeader(t, m, "Contact", "@"+ip+":5060")
	expectText(t, m.Body(), "c=IN IP4 "+ip+"\r\n")
}

func TestEachPeerIsToldTheAddressThatItCanReach(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		for host, want := range map[string]string{phoneHost: localIP, "203.0.113.9:5060": publicIP} {
			phone := s.phoneAt(host)
			phone.Register()
			s.dialDoor()
			expectAnnounced(t, phone.Called(t, "INVITE").Invite, want)
			d := phone.Dial(t, aliceURI)
			expectAnnounced(t, d.Final(d.SendLoggedIn("INVITE", sdpAt("192.168.7.7"))), want)
		}
	}, new(router).install)
}

func TestDeviceBehindALocalProxyIsToldTheMediaAddressThatItCanReach(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		for name, c := range map[string]struct{ media, header, want string }{
			"a neighbour":                {"10.0.0.7", "Subject: none", localIP},
			"a neighbour that uses STUN": {publicIP, "Subject: none", localIP},
			"a device outside":           {"203.0.113.9", "Subject: none", publicIP},
			"a device behind its NAT":    {"192.168.7.7", withVias(s.trunk, "SIP/2.0/UDP 192.168.7.7;received=203.0.113.9"), publicIP},
		} {
			answer := s.trunk.Dial(t, aliceURI).Ask("INVITE", sdpAt(c.media), c.header)
			expectHeader(t, answer, "Contact", localIP)
			expectEqual(t, "the address for "+name, answer.SDP(t).IP.String(), c.want)
		}
	}, new(router).install)
}

func TestTrunkRegistersItsNewPublicAddress(t *testing.T) {
	var nat router
	simulate(t, func(t *testing.T, s *rig) {
		provider := s.phoneAt(providerHost)
		s.setTrunk(account("sip:" + providerHost))
		d := acceptRegistration(t, provider)
		nat.reconnect(s)
		contacts := d.Accept("REGISTER", "", "Contact:").Headers("Contact")
		expectEqual(t, "the contacts", [2]string(contacts), [2]string{
			"<sip:4930123@" + nextPublicIP + ":5060>", "<sip:4930123@" + publicIP + ":5060>;expires=0",
		})
		s.dialTrunk("030555")
		expectAnnounced(t, provider.Called(t, "INVITE").Invite, nextPublicIP)
	}, nat.install)
}

func TestConnectionIsReplacedWhenThePublicAddressChanges(t *testing.T) {
	var nat router
	simulate(t, func(t *testing.T, s *rig) {
		connections := s.listenTCP(providerHost)
		s.setTrunk(account("sip:" + providerHost + ";transport=tcp"))
		acceptRegistration(t, connections.Take(t, "a connection", nil).Phone)
		nat.reconnect(s)
		d := acceptRegistration(t, connections.Take(t, "a new connection", nil).Phone)
		expectHeader(t, d.Invite, "Contact", nextPublicIP)
		s.expectTrunkUp(true)
	}, nat.install)
}
