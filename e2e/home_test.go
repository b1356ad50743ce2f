package e2e

import (
	"fmt"
	"io"
	"net"
	"net/url"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "jinglesip/internal/testpeer"
)

// These addresses exist only in a home's own namespaces.
const (
	homeGatewayIP = "192.168.1.10"
	homeDoorIP    = "192.168.1.20"
	firstPublicIP = "198.18.1.2"
	nextPublicIP  = "198.18.1.3"
	serverIP      = "198.18.0.1" // coturn and a provider
	coturnAddress = serverIP + ":3478"
)

// home is a LAN behind a router, with a mobile outside behind a NAT of its own. The test's machine is the gateway's.
//
//	gateway ─┬─ router ── internet ── cafe ── mobile
//	   door ─┘
type home struct {
	t                                    *testing.T
	door, router, internet, cafe, mobile host
}

// newHome starts coturn on the internet. The router forwards the media ports. It has no hairpin, since its rules hold only
// for packets from outside.
func newHome(t *testing.T) home {
	h := home{t, newHost(t, "door"), newHost(t, "router"), newHost(t, "internet"), newHost(t, "cafe"), newHost(t, "mobile")}
	shell(t, `ip link del near
		ip link add lan type bridge; ip link set lan up; ip link set door master lan; ip link set router master lan
		ip addr add `+homeGatewayIP+`/24 dev lan; ip route add default via 192.168.1.1
		ip link set internet netns router; ip link set cafe netns internet; ip link set mobile netns cafe`)
	const route = "echo 1 >/proc/sys/net/ipv4/ip_forward\n"
	h.door.shell(`ip addr add ` + homeDoorIP + `/24 dev eth0; ip route add default via 192.168.1.1`)
	h.router.shell(route + `ip addr add 192.168.1.1/24 dev eth0; ip link set internet up
		nft 'table ip nat {
			chain forwards { type nat hook prerouting priority -100; iif internet udp dport 20000-29999 dnat to ` + homeGatewayIP + `; }
			chain out { type nat hook postrouting priority 100; oif internet masquerade; }
			chain own { type filter hook input priority 0; drop; }
		}'`)
	h.setPublicAddress(firstPublicIP)
	// Packets for private addresses must vanish, as on the real one. coturn ends a client's relay when it has no route.
	h.internet.shell(route + `ip addr add 198.18.1.1/24 dev eth0; ip addr add 198.18.2.1/24 dev cafe; ip link set cafe up
		ip addr add ` + serverIP + `/32 dev lo
		ip neigh add 198.18.1.254 lladdr 02:00:00:00:00:01 dev eth0; ip route add default via 198.18.1.254`)
	h.cafe.shell(route + `ip addr add 198.18.2.2/24 dev eth0; ip route add default via 198.18.2.1
		ip addr add 192.168.7.1/24 dev mobile; ip link set mobile up
		nft 'table ip nat {
			chain out { type nat hook postrouting priority 100; oif eth0 masquerade fully-random; }
			chain through { type filter hook forward priority 0; }
		}'`)
	h.mobile.shell(`ip addr add 192.168.7.2/24 dev eth0; ip route add default via 192.168.7.1`)

	dir := t.TempDir()
	h.internet.do(func() {
		Start(t, Command(t, "turnserver", "-n", "--no-cli", "--no-tls", "--no-dtls", "--relay-threads=0", "--log-file=stdout",
			"--listening-ip="+serverIP, "--relay-ip="+serverIP, "--realm="+UserDomain, "--lt-cred-mech", "--user=alice:"+Password,
			"--userdb="+filepath.Join(dir, "users"), "--pidfile="+filepath.Join(dir, "pid"))).AwaitPort(coturnAddress)
	})
	return h
}

// setPublicAddress does to the router what its provider does. The router then forgets its NAT's flows.
func (h home) setPublicAddress(ip string) {
	h.router.shell("ip -4 addr flush dev internet; ip addr add " + ip + "/24 dev internet; ip route add default via 198.18.1.1")
}

// changePublicAddress also has the gateway look at once, which spares the test the wait for the next look-up.
func (h home) changePublicAddress(g *Gateway) {
	h.setPublicAddress(nextPublicIP)
	g.Signal(syscall.SIGHUP)
	g.AwaitOutput("was=" + firstPublicIP + " public=" + nextPublicIP)
}

// startGateway starts one that listens everywhere, and learns its public address from coturn.
func (h home) startGateway(server string, settings ...string) *Gateway {
	return startGateway(h.t, server, append([]string{
		`media.address = ""`, `media.stun = "` + coturnAddress + `"`, `sip.listen = ["udp://0.0.0.0:5060"]`, `sip.trunks = []`,
	}, settings...)...)
}

// newStage has baresip as the door, and Chromium as the mobile.
func (h home) newStage(iceServers ...ICEServer) *stage {
	t := h.t
	s := &stage{t: t, server: StartProsody(t, ProsodyOptions{}), browser: StartBrowser(t, "ip", "netns", "exec", h.mobile.name)}
	s.Gateway = h.startGateway(s.server.Component)
	h.mobile.tunnel(Must(url.Parse(s.server.WebSocket))(t).Host)
	s.browser.Login(s.server, alice+"/web", ClientOptions{Proposals: true, ICEServers: iceServers})
	h.door.do(func() {
		s.phone = StartBaresip(t, BaresipOptions{
			Listen:  homeDoorIP + ":5070",
			Account: "<sip:door@" + homeGatewayIP + ">;regint=60;auth_pass=" + Password,
		})
	})
	return s
}

// tunnel makes a TCP port on the test's loopback appear on the host's. XMPP goes this way, so that only SIP and media meet
// the routers.
func (h host) tunnel(address string) {
	var listener net.Listener
	h.do(func() { listener = Must(net.Listen("tcp", address))(h.t) })
	h.t.Cleanup(func() { _ = listener.Close() })
	pour := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	go func() {
		for {
			outer, err := listener.Accept()
			if err != nil {
				return
			}
			inner, err := net.Dial("tcp", address)
			if err != nil {
				_ = outer.Close()
				continue
			}
			go pour(inner, outer)
			go pour(outer, inner)
		}
	}()
}

// callBothWays has the door hang up each call, since its ACK and BYE arrive only if it was told the local address.
func callBothWays(s *stage) {
	s.t.Helper()
	s.browserCalls(door)
	s.expectSeenAndHeard("VP8")
	s.phoneHangsUp()
	s.phoneCalls("sip:alice@" + homeGatewayIP)
	s.expectSeenAndHeard("VP8")
	s.phoneHangsUp()
}

func TestHomeBeforeAndAfterItsAddressChanges(t *testing.T) {
	alone(t, func(t *testing.T) {
		h := newHome(t)
		s := h.newStage()
		callBothWays(s)
		h.changePublicAddress(s.Gateway)
		callBothWays(s)
		s.AwaitMetric(4, "jinglesip_calls_total", `outcome="completed"`)

		said, _ := s.Run("doctor")
		expectText(t, said,
			"phones and trunks in 192.168.1.0/24 are told "+homeGatewayIP,
			"all other phones and trunks are told "+nextPublicIP+", from the STUN server",
			"clients are offered ["+nextPublicIP+" "+homeGatewayIP+"]",
			"must forward UDP 20000-29999")
		expectClean(t, s.Gateway)
	})
}

func TestHomeThroughTURN(t *testing.T) {
	alone(t, func(t *testing.T) {
		h := newHome(t)
		s := h.newStage(
			ICEServer{URLs: "turn:" + coturnAddress, Username: "alice", Credential: Password},
			ICEServer{URLs: "turn:" + coturnAddress + "?transport=tcp", Username: "alice", Credential: Password})

		t.Log("the mobile's network blocks UDP")
		h.cafe.shell("nft add rule ip nat through meta l4proto udp drop")
		callBothWays(s)

		t.Log("the router forwards no port")
		h.cafe.shell("nft flush chain ip nat through")
		h.router.shell("nft flush chain ip nat forwards")
		callBothWays(s)
		expectClean(t, s.Gateway)
	})
}

func TestProviderIsToldEachPublicAddress(t *testing.T) {
	scenario(t, func(t *testing.T) {
		h := newHome(t)
		var provider *Phone
		h.internet.do(func() { provider = NewPhone(t, serverIP+":5070", firstPublicIP+":5060") })
		xmpp := StartScriptedServer(t, "127.0.0.1:0")
		g := h.startGateway(xmpp.Address,
			fmt.Sprintf(`sip.trunks = [{name = "provider", uri = "sip:%s:5070", username = "100", password = %q, register = true}]`, serverIP, Password))
		user := xmpp.User(t, alice+"/one", todaysFeatures...)

		registration := provider.Called(t, "REGISTER")
		_, status := g.Get("/api/status")
		expectText(t, status, "has not answered the registration")
		expectTold := func(register Message, public string) {
			t.Helper()
			expectText(t, register.Header("Contact"), public+":")
			registration.Reply(register, "200 OK", "", "Contact:", "Expires: 600")
			user.Propose(number, "audio")
			d := provider.Called(t, "INVITE")
			expectText(t, d.Invite.Header("Via"), public+":")
			expectText(t, d.Invite.Header("Contact"), public+":")
			expectText(t, d.Invite, "c=IN IP4 "+public)
			expectNoText(t, d.Invite, homeGatewayIP)
			d.Reply(d.Invite, "486 Busy Here", "")
			g.Ended()
		}
		expectTold(registration.Invite, firstPublicIP)
		h.changePublicAddress(g)
		// The scripted provider sends to one fixed address, where a real one answers a request's source.
		h.internet.shell("nft 'table ip moved { chain out { type route hook output priority raw; " +
			"ip daddr " + firstPublicIP + " ip daddr set " + nextPublicIP + "; }; }'")
		expectTold(registration.Expect("REGISTER.*Contact: <[^>]*"+nextPublicIP), nextPublicIP)
	})
}

func TestGatewayWaitsForItsNetwork(t *testing.T) {
	expectWaiting := func(t *testing.T, g *Gateway, cause string) {
		t.Helper()
		g.Launch()
		g.AwaitOutput("waiting for the network")
		expectText(t, g.Output(), cause)
		Until(t, "/readyz to name the network", func() bool {
			_, body := g.Get("/readyz")
			return strings.Contains(body, "network")
		})
		expectEqual(t, "the address being known", g.Metric("jinglesip_address_known"), 0)
	}
	awaitAddress := func(t *testing.T, g *Gateway, addresses string) {
		t.Helper()
		Until(t, "the addresses "+addresses, func() bool {
			_, status := g.Get("/api/status")
			return g.Ready() && strings.Contains(status, `"`+addresses+", ports")
		})
	}

	t.Run("a route", func(t *testing.T) {
		scenario(t, func(t *testing.T) {
			xmpp := StartScriptedServer(t, "127.0.0.1:0")
			g := newGateway(t, xmpp.Address, `media.address = ""`, `sip.listen = ["udp://0.0.0.0:5060"]`, `sip.trunks = []`)
			expectWaiting(t, g, "no default route")
			for _, lease := range []string{"10.99.0.8", "10.99.0.9"} {
				shell(t, "ip addr flush dev near; ip addr add "+lease+"/24 dev near; ip addr add "+clientIP+"/24 dev near; ip route add default via 10.99.0.254")
				awaitAddress(t, g, lease)
			}
			expectEcho(t, xmpp.User(t, alice+"/one", todaysFeatures...))
		})
	})
	t.Run("a name", func(t *testing.T) {
		scenario(t, func(t *testing.T) {
			g := newGateway(t, StartScriptedServer(t, "127.0.0.1:0").Address, `media.address = "home.test"`)
			expectWaiting(t, g, "home.test cannot be looked up")
			shell(t, "umount /etc/hosts; mount --bind "+WriteFile(t, t.TempDir(), "hosts", firstPublicIP+" home.test\n")+" /etc/hosts")
			awaitAddress(t, g, firstPublicIP+" and "+gatewayIP)
		})
	})
}
