package sipside

import (
	"strings"
	"testing"

	peer "jinglesip/internal/testpeer"
)

// Without qop, as in RFC 2069, nothing signs the count.
func TestDigestWithoutQOPIsGoodOnce(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		phone := s.phoneAt(phoneHost)
		d := phone.Dial(t, aliceURI)
		challenge := d.Ask("INVITE", s.sdp)
		login := d.Login("INVITE", peer.Message(strings.Replace(string(challenge), `, qop="auth"`, "", 1)), 1)
		if strings.Contains(login, "qop") {
			t.Fatalf("the login is %s", login)
		}
		expectStatus(t, d.Ask("INVITE", s.sdp, login), 200)
		for _, again := range []string{login, login + ", nc=7fffffff", login + ", nc=ffffffff"} {
			expectStatus(t, phone.Dial(t, aliceURI).Ask("INVITE", s.sdp, again), 401)
		}
	})
}

func TestCredentialsMayBeFoldedAndInAnyCase(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.phoneAt(phoneHost).Dial(t, aliceURI)
		login := d.Login("INVITE", d.Ask("INVITE", s.sdp), 1)
		login = strings.NewReplacer("Digest ", "DIGEST\t", ", ", " ,\r\n\t", "realm=", "Realm = ", "qop=auth", `qop="auth"`).Replace(login)
		expectStatus(t, d.Ask("INVITE", s.sdp, login), 200)
	})
}

func TestPhoneLogsInWithItsDigestUser(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		s.SetPeers(Peers{Phones: []Phone{{User: "door", AuthUsername: "id@site", Password: peer.Password}}})
		phone := s.phoneAt(phoneHost)
		expectStatus(t, phone.Register(), 403)
		phone.User = "id@site"
		expectStatus(t, phone.Register("From: <sip:door@gateway.test>;tag=1", "To: <sip:door@gateway.test>", "Contact: <sip:door@"+phoneHost+">"), 200)
		expectEqual(t, "the registered user", s.Registrations()[0].User, "door")
	})
}

func TestPhoneThatChallengesACallIsAnswered(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		phone := s.phoneAt(phoneHost)
		phone.Register()
		l := s.dialDoor()
		d := phone.Called(t, "INVITE")
		d.Reply(d.Invite, "401 Unauthorized", "", challenge)
		d.Expect("ACK")
		expectHeader(t, d.Accept("INVITE", s.sdp), "Authorization", `username="door"`)
		l.End(200, "")
		d.Reply(d.Expect("BYE"), "401 Unauthorized", "", challenge)
		expectHeader(t, d.Accept("BYE", ""), "Authorization", `username="door"`)
	})
}
