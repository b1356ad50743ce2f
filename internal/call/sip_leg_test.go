package call

import (
	"testing"
	"testing/synctest"
	"time"

	. "jinglesip/internal/testpeer"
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

func (s scene) startReplacing() (first *fakeSIP) {
	s.connect(soundAndVP8, soundAndVP8)
	s.expectTold("session-accept")
	first = s.phone()
	replaceSIPLeg(s.all()[0], "300")
	synctest.Wait()
	s.expectLive("trunk a", phaseReplacing)
	return first
}

func TestLegIsReplacedInMidCallOnceItsSuccessorAnswers(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		first := s.startReplacing()
		s.fromPhone(refusedWith(503))
		s.fromPhone(sipside.Event{Type: sipside.Ringing})
		if first.ends != 0 {
			t.Error("the first leg has been hung up before another has answered")
		}
		s.phoneAnswers(PCMU, H264)
		s.expectLive("trunk b", phaseUp)
		if path := s.Live()[0].Streams[1].Path; first.ends != 1 || path != "converted" {
			t.Errorf("the first leg has ended %d times, and the video's path is %s", first.ends, path)
		}
		s.pass(2 * time.Minute)
		s.expectLive("trunk b", phaseUp)
		s.expectTold()
	})
}

func TestSuccessorThatFailsLeavesTheCallAsItWas(t *testing.T) {
	for name, fail := range map[string]func(scene){
		"it is busy":      func(s scene) { s.fromPhone(refusedWith(486)) },
		"it rings out":    func(s scene) { s.pass(time.Minute) },
		"it has no sound": func(s scene) { s.phoneAnswers(mapping.Codec{ID: 18, Name: "G729", ClockRate: 8000}, VP8) },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, twoTrunks, func(s scene) {
				first := s.startReplacing()
				fail(s)
				s.expectLive("trunk a", phaseUp)
				s.expectTold()
				if first.ends != 0 || s.phone().ends != 1 {
					t.Errorf("the first leg has ended %d times, and its successor %d times", first.ends, s.phone().ends)
				}
			})
		})
	}
}
