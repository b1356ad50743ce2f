package sipside

import (
	"fmt"
	"testing"
	"time"

	peer "jinglesip/internal/testpeer"
)

func (s *rig) expectLatestRefusal(user, method, reason string, count int) {
	s.t.Helper()
	latest := s.Refusals()[0]
	expectEqual(s.t, "the refusal", fmt.Sprint(latest.User, " ", latest.Method, " ", latest.Count), fmt.Sprint(user, " ", method, " ", count))
	expectText(s.t, latest.Reason, reason)
}

func TestRefusalsSayWhatThePeerIsNotTold(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		phone := s.phoneAt(phoneHost)
		phone.Register()
		expectEqual(t, "the refusals after a challenge", len(s.Refusals()), 0)

		phone.Password = "wrong"
		phone.Register()
		phone.Register()
		s.expectLatestRefusal("door", "REGISTER", "wrong password", 2)
		phone.User = "typed-password"
		phone.Register()
		s.expectLatestRefusal("", "REGISTER", "no phone has that user name", 1)
		phone.Register("From: <sip:door@gateway.test>;tag=1")
		s.expectLatestRefusal("door", "REGISTER", "auth_username", 1)
		phone.Dial(t, aliceURI).Ask("INVITE", s.sdp)
		s.expectLatestRefusal("", "INVITE", "no trunk's trust", 1)
		s.trunk.Dial(t, aliceURI).Ask("INVITE", "v=0\r\n")
		s.expectLatestRefusal("", "INVITE", "m= line", 1)
	})
}

func TestStrangersCannotPushOutAPhonesRefusal(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		phone := s.phoneAt(phoneHost)
		phone.Password = "wrong"
		phone.Register()
		for i := range maxRefusals + 5 {
			time.Sleep(time.Second)
			stranger := s.phoneAt(fmt.Sprintf("203.0.113.%d:5060", i+1))
			stranger.User = "scanner"
			stranger.Dial(t, aliceURI).Ask("INVITE", s.sdp)
		}
		all := s.Refusals()
		expectEqual(t, "the number of refusals", len(all), maxRefusals+1)
		expectEqual(t, "the last one's user", all[maxRefusals].User, "door")
		phone.Password = peer.Password
		phone.Register()
		expectEqual(t, "the number once it has registered", len(s.Refusals()), maxRefusals)
	})
}
