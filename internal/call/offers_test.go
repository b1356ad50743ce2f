package call

import (
	"testing"
	"time"

	"jinglesip/component"
	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

var (
	sound       = []mapping.Codec{PCMU}
	soundAndVP8 = []mapping.Codec{PCMU, VP8}
)

func (s scene) clientAddsVideo() {
	s.fromClient(component.Event{Type: component.Added, Remote: described(soundAndVP8...), Content: "video"})
}

func TestClientWaitsForThePhonesWordButNotForLong(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.connect(sound, soundAndVP8)
		s.pass(sipPatience - time.Millisecond)
		s.expectTold()
		s.pass(time.Millisecond)
		s.expectTold("session-accept")
		s.expectLive("trunk a", phaseUp)

		s.phoneAnswers(soundAndVP8...)
		if path := s.Live()[0].Streams[1].Path; path != "direct" {
			t.Errorf("after the late answer, the video's path is %s", path)
		}
	})
}

func TestEachOfferHasItsOwnPatience(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.connect([]mapping.Codec{PCMA}, sound)
		s.phoneAnswers(PCMU)
		s.expectTold("session-accept")

		s.pass(sipPatience - time.Second)
		s.clientAddsVideo()
		s.pass(2 * time.Second)
		s.expectTold()
		s.phoneAnswers(soundAndVP8...)
		s.expectTold("content-accept")
	})
}

func TestAddedVideoOutlastsCrossedOffers(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.connect(sound, sound)
		s.clientAddsVideo()
		s.fromPhone(sipside.Event{Type: sipside.Refused, Status: 491, Retry: 3 * time.Second})
		s.pass(3*time.Second - time.Millisecond)
		if s.phone().offer != nil {
			t.Error("the offer is tried again early")
		}
		s.pass(time.Millisecond)
		s.phoneAnswers(soundAndVP8...)
		s.expectTold("session-accept", "content-accept")
	})
}

func TestAddedVideoThatThePhoneRefusesCostsNoCall(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.connect(sound, sound)
		s.clientAddsVideo()
		s.fromPhone(sipside.Event{Type: sipside.Refused, Status: 488})
		s.expectTold("session-accept", "content-reject")
		s.expectLive("trunk a", phaseUp)
	})
}

func TestEchoAnswersEveryOfferAtOnce(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.propose("echo")
		s.stored()
		s.fromClient(component.Event{Type: component.Offered, Remote: described(PCMU)})
		s.fromClient(component.Event{Type: component.Informed, Info: mapping.Info{Name: mapping.InfoHold}})
		s.clientAddsVideo()
		s.expectTold("session-accept", "content-accept")
		s.expectLive("", phaseUp)
	})
}
