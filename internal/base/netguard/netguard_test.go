package netguard

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

func TestWhereAPeerMayAim(t *testing.T) {
	public := netip.MustParseAddr("203.0.113.7")
	guard := New(nil, []Ports{
		{IP: netip.IPv4Unspecified(), First: 20000, Last: 20099},
		{IP: netip.MustParseAddr("192.0.2.10"), First: 5060, Last: 5060},
	}).Following(func(ip netip.Addr) bool { return ip == public })
	expect := func(target, source, want string) {
		t.Helper()
		err := guard.Check(netip.MustParseAddrPort(target), netip.MustParseAddr(source))
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s, named by %s, gives %v and not %q", target, source, err, want)
		}
	}
	const far, allowed = "198.51.100.1", "<nil>"
	expect("198.51.100.2:20000", far, allowed)
	expect("203.0.113.7:4000", far, allowed)
	expect("127.0.0.1:5060", "127.0.0.1", allowed)
	expect("127.0.0.1:4000", far, "loopback")
	expect("[::ffff:127.0.0.1]:4000", far, "loopback")
	expect("127.0.0.1:20000", "127.0.0.1", "own ports")
	expect("192.0.2.10:5060", far, "own ports")
	expect("203.0.113.7:20099", far, "own ports")
	for _, target := range []string{"0.0.0.0:4000", "0.1.2.3:4000", "224.0.0.1:4000", "255.255.255.255:4000", "169.254.7.7:4000", far + ":0"} {
		expect(target, far, "unspecified, multicast")
	}

	public = netip.MustParseAddr("203.0.113.8")
	expect("203.0.113.7:20099", far, allowed)
	expect("203.0.113.8:20099", far, "own ports")
}
