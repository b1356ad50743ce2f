package sipside

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	peer "jinglesip/internal/testpeer"
	"jinglesip/sipside/internal/syntax"
)

const (
	otherServer = "10.0.0.6:5060"
	challenge   = `WWW-Authenticate: Digest realm="provider", nonce="n1", qop="auth"`
)

func account(uri string) Trunk {
	return Trunk{Name: "pbx", URI: uri, Username: "4930123", Password: peer.Password, Register: true}
}

// acceptRegistration answers a server's first REGISTER.
func acceptRegistration(t *testing.T, server *peer.Phone) *peer.Dialog {
	t.Helper()
	d := server.Called(t, "REGISTER")
	d.Reply(d.Invite, "200 OK", "", "Contact: "+d.Invite.Header("Contact")+";expires=300")
	synctest.Wait()
	return d
}

// enlargeOffer makes an INVITE too large for one datagram.
func (s *rig) enlargeOffer() { s.session.Extra = []string{"a=tool:" + strings.Repeat("x", 1500)} }

func TestHowLongARegistrarKeepsOurContact(t *testing.T) {
	const ours, other = "sip:office@192.0.2.1:5060", "sip:office@198.51.100.7:5060"
	for headers, want := range map[string]int{
		"Server: x":     300,
		"Expires: 120":  120,
		"Expires: 9000": 300,
		"Expires: 120|Contact: <" + ours + ">;expires=60":                            60,
		"Contact: <" + other + ">;expires=5, <" + ours + ">;expires=60":              60,
		"Contact: <" + ours + ">;expires=60|Contact: <" + other + ">;expires=5":      60,
		"Contact: <" + other + ">;expires=45":                                        45, // ours, as seen behind a NAT
		"Contact: <" + other + ">;expires=3600, <sip:office@203.0.113.9>;expires=60": 60,
		"m: <" + ours + `> ; x="a;expires=1" ; Expires = 70`:                         70,
	} {
		text := "SIP/2.0 200 OK|Via: SIP/2.0/UDP a|CSeq: 1 REGISTER|" + headers + "||"
		response := peer.Must(syntax.Parse([]byte(strings.ReplaceAll(text, "|", "\r\n"))))(t)
		expectEqual(t, headers, grantedSeconds(response, ours, 300), want)
	}
}

func TestWaysThroughNATsAreKeptOpen(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		s.setTrunk(account("sip:" + trunkHost))
		acceptRegistration(t, s.trunk)
		phone := s.phoneAt("203.0.113.9:40000")
		phone.Announced = "192.168.7.7:5060"
		expectStatus(t, phone.Register(), 200)
		for range 3 {
			time.Sleep(keepAliveInterval)
			s.trunk.Inbox.Take(t, "the trunk's keep-alive", peer.Starts("\r\n\r\n$"))
			phone.Inbox.Take(t, "the phone's keep-alive", peer.Starts("\r\n\r\n$"))
		}
	})
}

func TestDigestUserDiffersFromTheAccount(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		trunk := account("sip:" + trunkHost)
		trunk.AuthUsername = "k7Qp2xLm"
		s.setTrunk(trunk)
		d := s.trunk.Called(t, "REGISTER")
		d.Reply(d.Invite, "401 Unauthorized", "", challenge)
		register := d.Expect("REGISTER")
		expectHeader(t, register, "Authorization", `username="k7Qp2xLm"`)
		expectHeader(t, register, "To", "<sip:4930123@")
	})
}

func TestEveryRequestGoesThroughTheOutboundProxy(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		trunk := account("sip:provider.test")
		trunk.Proxy = "sip:" + trunkHost
		trunk.Probe = 10 * time.Second
		s.setTrunk(trunk)
		register := acceptRegistration(t, s.trunk).Invite
		expectEqual(t, "the REGISTER's target", register.URI(), "sip:provider.test")
		probe := s.trunk.Called(t, "OPTIONS sip:provider.test").Invite
		l, d := s.callTrunk("030555")
		for _, request := range []peer.Message{register, probe, d.Invite} {
			expectEqual(t, "the route", request.Header("Route"), "<sip:"+trunkHost+";lr>")
			expectHeader(t, request, "From", "<sip:4930123@provider.test>")
		}
		d.Reply(d.Invite, "200 OK", s.sdp, "Contact: <sip:far@"+otherServer+">")
		d.Expect("ACK sip:far@")
		l.End(200, "")
		d.Accept("BYE sip:far@", "")
	})
}

func TestMaddrChoosesTheServer(t *testing.T) {
	for name, maddr := range map[string]string{"an address": trunkIP, "a name": "edge.test"} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, s *rig) {
				s.network.setName("edge.test", trunkIP)
				s.setTrunk(Trunk{Name: "pbx", URI: "sip:provider.test;maddr=" + maddr})
				_, d := s.callTrunk("200")
				expectEqual(t, "To", d.Invite.Header("To"), "<sip:200@provider.test>")
				server := s.phoneAt(otherServer)
				d.Reply(d.Invite, "200 OK", s.sdp, "Contact: <sip:200@provider.test;maddr=10.0.0.6>")
				server.Called(t, "ACK")
			})
		})
	}
}

func TestCallsAndRefreshesKeepToTheRegistrar(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		other := s.phoneAt(otherServer)
		connections := s.listenTCP(trunkHost)
		s.network.setName("provider.test", trunkIP, "10.0.0.6")
		s.setTrunk(account("sip:provider.test"))
		registration := acceptRegistration(t, s.trunk)
		s.network.setName("provider.test", "10.0.0.6", trunkIP)

		s.enlargeOffer()
		_, d := s.callTrunk("030555")
		expectEqual(t, "the call's Contact", d.Invite.Header("Contact"), registration.Invite.Header("Contact"))
		d.Reply(d.Invite, "200 OK", s.sdp, "Contact: <sip:030555@provider.test>")
		d.Expect("ACK")

		time.Sleep(240 * time.Second)
		registration.Accept("REGISTER", "", "Contact:")
		s.network.setName("provider.test")
		time.Sleep(240 * time.Second)
		registration.Accept("REGISTER", "", "Contact:")
		expectNone(t, &other.Inbox, "")
		expectEqual(t, "a connection", connections.Has(nil), false)
	})
}

func TestRegistrationMovesWhenItsServerIsSilentToACall(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		other := s.phoneAt(otherServer)
		s.network.setName("provider.test", trunkIP, "10.0.0.6")
		s.setTrunk(account("sip:provider.test"))
		acceptRegistration(t, s.trunk)
		s.dialTrunk("030555")
		other.Called(t, "INVITE")
		acceptRegistration(t, other)
		expectStatus(t, other.Dial(t, aliceURI).Ask("INVITE", s.sdp), 200)
	})
}

func TestSlowRegistrarGetsTheFullTime(t *testing.T) {
	for name, servers := range map[string][]string{"alone": {trunkIP}, "before a dead one": {trunkIP, "10.0.0.6"}} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, s *rig) {
				s.network.setName("provider.test", servers...)
				s.setTrunk(account("sip:provider.test"))
				d := s.trunk.Called(t, "REGISTER")
				time.Sleep(30 * time.Second)
				d.Reply(d.Invite, "401 Unauthorized", "", challenge)
				second := d.Expect("REGISTER")
				time.Sleep(30 * time.Second)
				s.expectTrunkUp(false)
				d.Reply(second, "200 OK", "", "Contact:")
				s.expectTrunkUp(true)
				expectStatus(t, s.trunk.Dial(t, aliceURI).Ask("INVITE", s.sdp), 200)
			})
		})
	}
}

func TestRegistrarsRetryAfterIsObeyed(t *testing.T) {
	for _, status := range []string{"503 Service Unavailable", "500 Server Error", "480 Unavailable"} {
		simulate(t, func(t *testing.T, s *rig) {
			s.setTrunk(account("sip:" + trunkHost))
			d := s.trunk.Called(t, "REGISTER")
			d.Reply(d.Invite, status, "", "Retry-After: 600 (maintenance) ;duration=60")
			time.Sleep(time.Second)
			s.SetAddresses(s.config.Addresses)
			time.Sleep(598 * time.Second)
			expectNone(t, d.Inbox, "REGISTER")
			s.expectTrunkUp(false)
			d.Accept("REGISTER", "", "Contact:")
			s.expectTrunkUp(true)
		})
	}
}

// registerOverTCP returns the provider's connections, and the first, on which the trunk is registered.
func (s *rig) registerOverTCP() (*peer.Inbox[connection], connection) {
	connections := s.listenTCP(trunkHost)
	s.setTrunk(account("sip:" + trunkHost + ";transport=tcp"))
	first := connections.Take(s.t, "a connection", nil)
	acceptRegistration(s.t, first.Phone)
	return connections, first
}

func TestClosedConnectionIsReplacedAtOnce(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		connections, current := s.registerOverTCP()
		// A provider that closes each connection straight away is not hammered.
		for _, wait := range []time.Duration{0, time.Second, 2 * time.Second} {
			s.expectTrunkUp(true)
			closed := time.Now()
			peer.Check(t, current.conn.Close())
			s.expectTrunkUp(false)
			expectEqual(t, "Registered", s.Trunks()[0].Registered, false)
			current = connections.Take(t, "a new connection", nil)
			expectEqual(t, "the wait", time.Since(closed), wait)
			acceptRegistration(t, current.Phone)
		}
	})
}

func TestSilentConnectionIsReplaced(t *testing.T) {
	for name, c := range map[string]struct {
		pongs int
		takes time.Duration
	}{
		"it has answered pings": {2, keepAliveInterval + pongTimeout},
		"it never has":          {0, keepAliveInterval + 3*pongTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, s *rig) {
				connections, first := s.registerOverTCP()
				for range c.pongs {
					time.Sleep(keepAliveInterval)
					first.Inbox.Take(t, "a ping", peer.Starts("\r\n"))
					first.Write("\r\n")
				}
				time.Sleep(c.takes - time.Second)
				s.expectTrunkUp(true)
				time.Sleep(time.Second)
				s.expectTrunkUp(false)
				acceptRegistration(t, connections.Take(t, "a new connection", nil).Phone)
				s.expectTrunkUp(true)
			})
		})
	}
}

func TestRegistrarThatIgnoresPingsKeepsItsConnection(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		connections, first := s.registerOverTCP()
		for range 5 {
			time.Sleep(keepAliveInterval)
			d := first.Called(t, "OPTIONS")
			d.Reply(d.Invite, "404 Not Found", "")
		}
		s.expectTrunkUp(true)
		expectEqual(t, "a second connection", connections.Has(nil), false)
	})
}

func TestCallToTheRegisteredContactNamesTheAccount(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		s.setTrunk(account("sip:" + trunkHost))
		registration := acceptRegistration(t, s.trunk)
		for to, callee := range map[string]string{
			"<sip:+4930123@provider.test;user=phone>": "+4930123", "<tel:+49-40-555>": "+4940555", "<sip:provider.test>": "",
		} {
			answer := s.trunk.Dial(t, registration.Target).Ask("INVITE", s.sdp, "To: "+to)
			expectEqual(t, "the Contact", answer.Header("Contact"), registration.Invite.Header("Contact"))
			invite := s.expectInvite()
			expectEqual(t, "the account", invite.Account, "4930123")
			expectEqual(t, "the callee", invite.Callee.User, callee)
		}
		s.trunk.Dial(t, "sip:10.0.0.1").Ask("INVITE", s.sdp, "From: <sip:"+trunkIP+">;tag=1")
		bare := s.expectInvite()
		expectEqual(t, "a call between bare addresses", bare.Account+bare.Caller+bare.Callee.User, "")
	})
}

func TestTCPThatIsChosenForSizeStaysOutOfContact(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		const contact = "<sip:alice@10.0.0.1:5060>"
		connections := s.listenTCP(trunkHost)
		s.enlargeOffer()
		l := s.dialTrunk("200")
		d := connections.Take(t, "a connection", nil).Called(t, "INVITE")
		expectEqual(t, "the INVITE's Contact", d.Invite.Header("Contact"), contact)
		d.Reply(d.Invite, "200 OK", s.sdp)
		d.Expect("ACK")
		l.Offer(s.session)
		expectEqual(t, "the re-INVITE's Contact", d.Accept("INVITE", s.sdp).Header("Contact"), contact)

		// A phone that has registered over UDP does the same.
		s.phoneAt("10.0.0.7:5060").Register()
		call := s.connectFrom("10.0.0.7").Dial(t, aliceURI)
		expectEqual(t, "the answer's Contact", call.Final(call.SendLoggedIn("INVITE", s.sdp)).Header("Contact"), contact)

		// A peer that is not known to take UDP stays on TCP.
		answer := s.connectFrom(trunkIP).Dial(t, aliceURI).Ask("INVITE", s.sdp)
		expectHeader(t, answer, "Contact", ";transport=tcp")
	})
}

func TestHostNameInContactOrRouteIsResolved(t *testing.T) {
	for _, header := range []string{"Contact: <sip:200@media.test>", "Record-Route: <sip:media.test;lr>"} {
		simulate(t, func(t *testing.T, s *rig) {
			server := s.phoneAt(otherServer)
			s.network.setName("media.test", "10.0.0.6")
			l, d := s.callTrunk("200")
			d.Reply(d.Invite, "200 OK", s.sdp, header)
			moved := server.Called(t, "ACK")
			expectEqual(t, "the stored flow", l.Dialog().state.Flow.Remote, server.Address)
			moved.Local, moved.Target = d.Local, d.Target
			expectStatus(t, moved.Ask("BYE", ""), 200)
		})
	}
}

func TestHostNameThatLeadsNowhereCostsNoCall(t *testing.T) {
	for _, addresses := range [][]string{nil, {"127.0.0.1"}, {gatewayAddress.Addr().String()}} {
		simulate(t, func(_ *testing.T, s *rig) {
			s.network.setName("media.test", addresses...)
			l, d := s.callTrunk("200")
			d.Reply(d.Invite, "200 OK", s.sdp, "Contact: <sip:200@media.test>")
			d.Expect("ACK")
			l.End(200, "")
			d.Accept("BYE", "")
		})
	}
}

func TestRedirectsComeInTheOrderOfPreference(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		_, d := s.callTrunk("200")
		d.Reply(d.Invite, "302 Moved", "", "Contact: <sip:low@10.0.0.1>;q=0.1, <sip:high@"+trunkIP+"> ; q = 1.0, <sip:mid@far.test>;q=.5")
		var got []string
		for _, target := range s.expectEvent(Ended).Redirects {
			got = append(got, target.String())
		}
		expectEqual(t, "the redirects", strings.Join(got, " "), "high@pbx mid@far.test low")
	})
}

func TestTrunkWhoseNameIsUnknownIsDownWithoutAProbe(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		s.setTrunk(Trunk{Name: "pbx", URI: "sip:provider.test"})
		s.expectTrunkUp(false)
		expectText(t, s.Trunks()[0].Fault, "provider.test cannot be looked up")
		s.network.setName("provider.test", trunkIP)
		time.Sleep(10 * time.Second)
		s.expectTrunkUp(true)
	})
}
