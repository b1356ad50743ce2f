package sipside

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	peer "jinglesip/internal/testpeer"
)

const (
	phoneHost    = "10.0.0.7:5060"
	phoneNewPort = "10.0.0.7:5062"
)

func TestPhoneThatSendsFromAnotherPortIsCalledWhereItListens(t *testing.T) {
	for name, ip := range map[string]string{"a neighbour": "10.0.0.7", "on the internet": "203.0.113.9"} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, s *rig) {
				phone := s.splitPhoneAt(ip+":5060", ip+":50933")
				via := func(branch string) string { return "Via: SIP/2.0/UDP " + ip + ":5060;branch=z9hG4bK" + branch }
				d := phone.Dial(t, "sip:door@gateway.test")
				expectStatus(t, d.Ask("REGISTER", "", via("2"), d.Login("REGISTER", d.Ask("REGISTER", "", via("1")), 1)), 200)
				began := time.Now()
				l := s.dialDoor()
				call := phone.Called(t, "INVITE")
				call.Reply(call.Invite, "200 OK", s.sdp)
				call.Expect("ACK")
				l.End(200, "")
				call.Accept("BYE", "")
				expectEqual(t, "the time taken", time.Since(began), 0)
			})
		})
	}
}

// It takes responses on the port that it sends from, and requests only at its Contact.
func TestPhoneThatAsksForRportIsCalledAtItsContact(t *testing.T) {
	for ip, takes := range map[string]time.Duration{"10.0.0.7": 0, "203.0.113.9": serverPatience} {
		simulate(t, func(t *testing.T, s *rig) {
			mouth, ear := s.phoneAt(ip+":50933"), s.phoneAt(ip+":5060")
			mouth.Announced = ear.Announced
			mouth.Register()
			began := time.Now()
			s.dialDoor()
			ear.Called(t, "INVITE")
			expectEqual(t, "the time taken at "+ip, time.Since(began), takes)
		})
	}
}

func TestRestartedPhoneReplacesItsRegistrationByItsInstance(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		register := func(address, instance string, regID int) int {
			contact := fmt.Sprintf(`Contact: <sip:door@%s>;+sip.instance="<urn:uuid:%s>";reg-id=%d`, address, instance, regID)
			return len(s.phoneAt(address).Register(contact).Headers("Contact"))
		}
		expectEqual(t, "the contacts at first", register(phoneHost, "ab", 1), 1)
		expectEqual(t, "the contacts after a restart", register("10.0.0.8:5070", "AB", 1), 1)
		expectEqual(t, "the contacts with a second flow", register("10.0.0.8:5072", "ab", 2), 2)
		expectEqual(t, "the contacts with a second device", register("10.0.0.9:5060", "cd", 1), 3)
	})
}

func TestOldRegistrationWithoutAnInstanceIsDroppedOnlyIfItIsSilent(t *testing.T) {
	for answers, want := range map[bool]int{false: 1, true: 2} {
		simulate(t, func(t *testing.T, s *rig) {
			old := s.phoneAt(phoneHost)
			old.Register("User-Agent: Bell 1.0")
			s.phoneAt(phoneNewPort).Register("User-Agent: Bell 1.0")
			if d := old.Called(t, "OPTIONS"); answers {
				d.Reply(d.Invite, "200 OK", "")
			}
			time.Sleep(serverPatience + time.Second)
			expectEqual(t, "the number of registrations", len(s.Registrations()), want)
		})
	}
}

func TestSilentContactDoesNotHideAnothersRefusal(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		s.phoneAt(phoneHost).Register()
		restarted := s.phoneAt(phoneNewPort)
		restarted.Register()
		began := time.Now()
		s.dialDoor()
		d := restarted.Called(t, "INVITE")
		d.Reply(d.Invite, "486 Busy Here", "")
		expectEqual(t, "the status", s.expectEvent(Ended).Status, 486)
		expectEqual(t, "the time taken", time.Since(began), siblingPatience)
	})
}

func TestContactThatRingsOutlastsAnothersRefusal(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		busy, free := s.phoneAt(phoneHost), s.phoneAt(phoneNewPort)
		busy.Register()
		free.Register()
		s.dialDoor()
		refused := busy.Called(t, "INVITE")
		refused.Reply(refused.Invite, "486 Busy Here", "")
		d := free.Called(t, "INVITE")
		time.Sleep(time.Second)
		d.Reply(d.Invite, "180 Ringing", "")
		time.Sleep(time.Minute)
		d.Reply(d.Invite, "200 OK", s.sdp)
		s.expectEvent(Answered)
	})
}

// withVias has a request pass through a proxy, below whose own Via are the given ones.
func withVias(proxy *peer.Phone, vias string) string {
	return "Via: SIP/2.0/UDP " + proxy.Announced + ";branch=z9hG4bK" + newToken() + ", " + vias
}

func TestTrustedProxyReportsWhereTheDeviceIs(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		for vias, want := range map[string]string{
			"SIP/2.0/UDP 192.168.7.7 ; received = 203.0.113.9;rport=4001":                 "203.0.113.9",
			"SIP/2.0/UDP 203.0.113.9:5062":                                                "203.0.113.9",
			"SIP/2.0/UDP edge.test;received=10.0.0.6, SIP/2.0/UDP a;received=2001:db8::9": "2001:db8::9",
			"SIP/2.0/UDP phone.test":                                                      "invalid IP",
			"SIP/2.0/UDP 192.168.7.7;received=127.0.0.1":                                  "invalid IP",
		} {
			s.trunk.Dial(t, aliceURI).Ask("INVITE", s.sdp, withVias(s.trunk, vias))
			expectEqual(t, "the device behind "+vias, s.expectInvite().Device.String(), want)
		}

		const behindNAT = "SIP/2.0/UDP 192.168.7.7;received=203.0.113.9"
		device := netip.MustParseAddr("203.0.113.9")
		d := s.trunk.Dial(t, aliceURI)
		d.Ask("INVITE", s.sdp)
		expectEqual(t, "a device without a proxy", s.expectInvite().Device.IsValid(), false)
		d.Ask("INVITE", s.sdp, withVias(s.trunk, behindNAT))
		expectEqual(t, "the device of a re-INVITE", s.expectEvent(Offered).Device, device)

		s.trunk.Register(withVias(s.trunk, behindNAT))
		s.dialDoor()
		call := s.trunk.Called(t, "INVITE")
		call.Reply(call.Invite, "200 OK", s.sdp)
		expectEqual(t, "the device of a registration", s.expectEvent(Answered).Device, device)

		phone := s.phoneAt(phoneHost)
		d = phone.Dial(t, aliceURI)
		d.SendLoggedIn("INVITE", s.sdp, withVias(phone, behindNAT))
		expectEqual(t, "a device that no trunk reports", s.expectInvite().Device.IsValid(), false)
	})
}

func TestCancelSaysWhetherTheCallWasAnsweredElsewhere(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		for reason, want := range map[string]bool{
			`SIP;cause=200;text="Call completed elsewhere"`: true,
			`Q.850;cause=16, sip ; cause = 200`:             true,
			`Q.850;cause=26`:                                true,
			`Q.850;cause=16;text="cause=200"`:               false,
			`SIP;cause=487`:                                 false,
		} {
			d := s.trunk.Dial(t, "sip:"+absent+"@gateway.test")
			invite := d.Send("INVITE", s.sdp)
			d.Send("CANCEL", "", "Via: "+invite.Header("Via"), "Reason: "+reason)
			expectStatus(t, d.Final(invite), 487)
			expectEqual(t, reason, s.expectEvent(Ended).AnsweredElsewhere, want)
		}
	})
}

func TestAckWithoutAnAnswerInMidCallIsARefusal(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, aliceURI)
		d.Ask("INVITE", s.sdp)
		expectStatus(t, d.Ask("INVITE", ""), 200)
		expectEqual(t, "the status", s.expectEvent(Refused).Status, 488)
		expectStatus(t, d.Ask("INVITE", s.sdp), 200)
	})
}
