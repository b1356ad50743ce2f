package call

import (
	"testing"

	"jinglesip/mapping"
	"jinglesip/sipside"
)

func refusedWith(status int, redirects ...mapping.Address) sipside.Event {
	return sipside.Event{Type: sipside.Ended, Status: status, Redirects: redirects}
}

func TestFailOverAndRedirectReplaceTheLeg(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.propose("200")
		s.stored()
		first := s.phone()
		s.fromPhone(refusedWith(503))
		s.expectLive("trunk b", phaseRinging)

		first.notify(refusedWith(486))
		s.fromPhone(refusedWith(302, mapping.Address{User: "300"}))
		s.expectLive("trunk a", phaseRinging)
		if callee := s.phone().dialled.Callee.User; callee != "300" {
			t.Errorf("the redirect has called %s", callee)
		}

		// A trunk that has rung is not down.
		s.fromPhone(sipside.Event{Type: sipside.Ringing})
		s.fromPhone(refusedWith(500))
		s.expectEnded(outcomeFailed, "")
	})
}

func TestRedirectsAreLimited(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.propose("200")
		s.stored()
		for range mostRedirects + 1 {
			s.fromPhone(refusedWith(302, mapping.Address{User: "200"}))
		}
		s.expectEnded(outcomeUnreachable, "")
	})
}
