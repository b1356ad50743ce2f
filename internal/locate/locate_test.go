package locate

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var ip = netip.MustParseAddr

func networks(texts ...string) []netip.Prefix {
	list := []netip.Prefix{}
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// world is a machine with a LAN and a VPN, behind a router.
type world struct {
	mu      sync.Mutex
	own     links
	names   map[string][]netip.Addr
	dnsDown bool
	mapped  netip.Addr // invalid while the STUN server is silent
	log     strings.Builder
}

func newWorld() *world {
	return &world{
		own: links{
			addresses: networks("10.8.0.1/24", "192.168.1.10/24", "192.168.1.11/24", "2001:db8:1::10/64"),
			defaults:  []netip.Addr{ip("192.168.1.10"), ip("2001:db8:1::10")},
		},
		names: map[string][]netip.Addr{
			"home.test": {ip("2001:db8:1::10"), ip("203.0.113.7")},
			"six.test":  {ip("2001:db8:1::10")},
			"stun.test": {ip("192.0.2.1")},
		},
		mapped: ip("203.0.113.9"),
	}
}

func (w *world) change(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (w *world) links() links {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.own
}

func (w *world) sourceFor(peer netip.Addr) netip.Addr {
	for _, own := range w.links().addresses {
		if own.Contains(peer) {
			return own.Addr()
		}
	}
	return w.links().defaultSource(familyOf(peer))
}

func (w *world) resolve(_ context.Context, f family, host string) (found []netip.Addr, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.dnsDown && f == ipv4 {
		return nil, &net.DNSError{Err: "i/o timeout", IsTimeout: true}
	}
	for _, ip := range w.names[host] {
		if familyOf(ip) == f {
			found = append(found, ip)
		}
	}
	if found == nil {
		return nil, &net.DNSError{Err: "no such host", IsNotFound: true}
	}
	return found, nil
}

func (w *world) mappedAddress(context.Context, string) (netip.Addr, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.mapped.IsValid() {
		return netip.Addr{}, errors.New("it does not answer")
	}
	return w.mapped, nil
}

func (w *world) locator(config Config) *Locator {
	config.Logger = slog.New(slog.NewTextHandler(&w.log, nil))
	return newLocator(config, w)
}

func TestEachPeerIsToldWhatItCanReach(t *testing.T) {
	const lan, vpn, public, own6 = "192.168.1.10", "10.8.0.1", "203.0.113.7", "2001:db8:1::10"
	for name, c := range map[string]struct {
		config          Config
		told            map[string]string
		announced, bind string
	}{
		"behind a router": {
			Config{Address: ip(public)},
			map[string]string{
				"192.168.1.50": lan, "::ffff:192.168.1.50": lan, "192.168.1.11": lan, "127.0.0.1": lan, "10.8.0.6": vpn,
				"192.168.2.50": public, "198.51.100.3": public, "2001:db8:1::50": public,
			},
			"[203.0.113.7 192.168.1.10 10.8.0.1]", "[0.0.0.0]",
		},
		"listed networks, one of them routed": {
			Config{Name: "home.test", LocalNetworks: networks("192.168.2.0/24")},
			map[string]string{"192.168.2.50": lan, "127.0.0.1": lan, "192.168.1.50": public, "10.8.0.6": public},
			"[203.0.113.7 192.168.1.10]", "[0.0.0.0]",
		},
		"no local networks, as in a container": {
			Config{Address: ip(public), LocalNetworks: networks()},
			map[string]string{"192.168.1.50": public, "127.0.0.1": public},
			"[203.0.113.7]", "[0.0.0.0]",
		},
		"an address of the machine's own": {
			Config{Address: ip("192.168.1.11")},
			map[string]string{"192.168.1.50": "192.168.1.11", "10.8.0.6": "192.168.1.11", "127.0.0.1": "192.168.1.11"},
			"[192.168.1.11]", "[192.168.1.11]",
		},
		"an address of its own, and a listed network": {
			Config{Address: ip(lan), LocalNetworks: networks("10.8.0.0/16")},
			map[string]string{"10.8.0.6": vpn, "198.51.100.3": lan},
			"[192.168.1.10 10.8.0.1]", "[0.0.0.0]",
		},
		"no setting": {
			Config{},
			map[string]string{"10.8.0.6": lan, "198.51.100.3": lan},
			"[192.168.1.10]", "[192.168.1.10]",
		},
		"a floating address that is elsewhere": {
			Config{Address: ip("192.168.1.99"), Floating: true},
			map[string]string{"192.168.1.50": "192.168.1.99"},
			"[192.168.1.99]", "[192.168.1.99]",
		},
		"IPv4 behind a router, and IPv6 of its own": {
			Config{STUN: "stun.test:3478", Address6: ip(own6)},
			map[string]string{"192.168.1.50": lan, "198.51.100.3": "203.0.113.9", "2001:db8:9::1": own6},
			"[203.0.113.9 2001:db8:1::10 192.168.1.10 10.8.0.1]", "[0.0.0.0 2001:db8:1::10]",
		},
		"a name that has only IPv6": {
			Config{Name: "six.test"},
			map[string]string{"2001:db8:9::1": own6, "192.168.1.50": own6},
			"[2001:db8:1::10]", "[::]",
		},
	} {
		t.Run(name, func(t *testing.T) {
			view := newWorld().locator(c.config).Refresh(t.Context())
			for peer, want := range c.told {
				if got := view.AddressFor(ip(peer)); got != ip(want) {
					t.Errorf("%s is told %s, not %s", peer, got, want)
				}
			}
			if got := fmt.Sprint(view.Announced(), view.Bind()); got != c.announced+" "+c.bind {
				t.Errorf("it announces and binds %s, not %s %s", got, c.announced, c.bind)
			}
		})
	}
}

// expectPublic lets one look-up pass, and checks its result.
func expectPublic(t *testing.T, l *Locator, want string, changed bool) {
	t.Helper()
	time.Sleep(lookupInterval)
	synctest.Wait()
	if got := l.View().Public()[0]; got != ip(want) {
		t.Errorf("the public address is %s, not %s", got, want)
	}
	if reported := len(l.Changed()) > 0; reported != changed {
		t.Errorf("a change to %s is reported: %t", want, reported)
	} else if reported {
		<-l.Changed()
	}
}

func TestNameIsFollowedAndAFailureKeepsTheLastAddress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		l := w.locator(Config{Name: "home.test"})
		l.Refresh(t.Context())
		go l.Follow(t.Context())
		pointAt := func(addresses ...netip.Addr) { w.change(func() { w.names["home.test"] = addresses }) }

		pointAt(ip("203.0.113.1"), ip("203.0.113.7"))
		expectPublic(t, l, "203.0.113.7", false)
		for _, useless := range [][]netip.Addr{nil, {ip("0.0.0.0")}, {ip("127.0.1.1")}, {ip("2001:db8:1::10")}} {
			pointAt(useless...)
			expectPublic(t, l, "203.0.113.7", false)
			if l.View().Fault == nil {
				t.Errorf("%v is no fault", useless)
			}
		}
		pointAt(ip("203.0.113.8"))
		expectPublic(t, l, "203.0.113.8", true)
		if n := strings.Count(w.log.String(), "the last one stays"); n != 1 {
			t.Errorf("the fault is logged %d times", n)
		}
	})
}

func TestAddressStandsInOnlyUntilSTUNHasAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		w.mapped = netip.Addr{}
		l := w.locator(Config{Address: ip("192.168.1.10"), STUN: "stun.test:3478"})
		if view := l.Refresh(t.Context()); !view.StandsIn() || view.Fault == nil || view.Single() {
			t.Errorf("the first view is %+v", view)
		}
		go l.Follow(t.Context())
		expectPublic(t, l, "192.168.1.10", false)
		w.change(func() { w.mapped = ip("203.0.113.9") })
		expectPublic(t, l, "203.0.113.9", true)
		w.change(func() { w.mapped = netip.Addr{} })
		expectPublic(t, l, "203.0.113.9", false)
	})
}

func TestDefaultRouteIsFollowedOnlyWhenItsAddressIsGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		l := w.locator(Config{})
		l.Refresh(t.Context())
		go l.Follow(t.Context())
		w.change(func() { w.own.defaults = []netip.Addr{ip("10.8.0.1")} })
		expectPublic(t, l, "192.168.1.10", false)
		w.change(func() { w.own = links{} })
		expectPublic(t, l, "192.168.1.10", false)
		w.change(func() { w.own = links{networks("192.168.1.20/24"), []netip.Addr{ip("192.168.1.20")}} })
		expectPublic(t, l, "192.168.1.20", true)
	})
}

func TestStartWaitsForTheNetwork(t *testing.T) {
	for cause, config := range map[string]Config{
		"no default route": {},
		"media.address: home.test cannot be looked up": {Name: "home.test"},
		"media.stun: stun.test cannot be looked up":    {STUN: "stun.test:3478"},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld()
			connected := w.own
			w.own = links{}
			w.dnsDown = true
			time.AfterFunc(time.Hour, func() {
				w.change(func() {
					w.own = connected
					w.dnsDown = false
				})
			})
			l, began := w.locator(config), time.Now()
			var said error
			if err := l.Await(t.Context(), func(cause error) { said = cause }); err != nil {
				t.Fatal(err)
			}
			if waited := time.Since(began); waited < time.Hour || waited > time.Hour+pollInterval {
				t.Errorf("with %+v it has waited for %s", config, waited)
			}
			if !strings.Contains(fmt.Sprint(said), cause) || strings.Count(w.log.String(), "waiting for the network") != 1 {
				t.Errorf("it has said %q, not %q, and logged:\n%s", said, cause, &w.log)
			}
		})
	}
}
