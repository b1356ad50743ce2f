package call

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"jinglesip/component"
	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
)

const announcingTrunk = `sip.trunks = [{name = "a", uri = "sip:127.0.0.1", early_media = true}]`

var soundStarts = relay.Event{Type: relay.MediaStarted, Side: relay.SIP, Kind: mapping.Audio}

func (s scene) trunkProgresses() {
	s.propose("200")
	s.stored()
	s.fromPhone(sipside.Event{Type: sipside.Ringing, Remote: new(described(PCMU))})
}

func (s scene) listening() {
	s.trunkProgresses()
	s.fromRelay(soundStarts)
	s.clientOffers(PCMU)
	s.expectTold("session-accept")
	s.expectLive("trunk a", phaseEarlyMedia)
}

func TestEarlyMediaNeedsTheSettingAndRealSound(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.trunkProgresses()
		s.fromRelay(soundStarts)
		s.expectLive("trunk a", phaseRinging)
	})
	play(t, announcingTrunk, func(s scene) {
		s.trunkProgresses()
		s.pass(10 * time.Second)
		s.expectLive("trunk a", phaseRinging)
	})
}

func TestEarlyMediaPassesKeysAndNotTheMicrophone(t *testing.T) {
	play(t, announcingTrunk, func(s scene) {
		s.listening()
		s.fromClient(component.Event{Type: component.Informed, Info: mapping.Info{Name: mapping.InfoDTMF, Tone: mapping.Tone{Key: '5'}}})
		ends := s.session.plan.Audio.Ends
		if !ends[relay.XMPP].Send || ends[relay.SIP].Send || s.session.keys != "5" || !s.Live()[0].Answered.IsZero() {
			t.Errorf("the ends are %+v, and the keys %q", ends, s.session.keys)
		}

		// The 200 has another codec, and the trunk has no other when it is asked.
		s.phoneAnswers(PCMA)
		s.fromPhone(sipside.Event{Type: sipside.Refused, Status: 488})
		s.expectLive("trunk a", phaseUp)
		if sound := s.session.plan.Audio; !sound.Ends[relay.SIP].Send || !sound.Convert {
			t.Errorf("after the answer, the sound is %+v", sound)
		}
	})
}

func TestCallThatEndsInEarlyMediaWasNeverAnswered(t *testing.T) {
	for outcome, end := range map[string]func(scene){
		outcomeBusy:       func(s scene) { s.fromPhone(refusedWith(486)) },
		outcomeCancelled:  scene.clientHangsUp,
		outcomeUnanswered: func(s scene) { s.pass(time.Minute) },
	} {
		play(t, announcingTrunk, func(s scene) {
			s.listening()
			end(s)
			s.expectEnded(outcome, "")
		})
	}
}

func TestBellIsAskedForEarlyVideoOnlyForASnapshot(t *testing.T) {
	const wantsSnapshot = `sip.trunks = [{name = "a", uri = "sip:127.0.0.1", snapshot = "early-video"}]`
	for _, row := range []struct {
		config string
		offer  []mapping.Codec
		asked  bool
	}{{wantsSnapshot, soundAndVP8, true}, {wantsSnapshot, sound, false}, {twoTrunks, soundAndVP8, false}} {
		play(t, row.config, func(s scene) {
			s.invite("alice", row.offer...)
			if asked := s.phone().early != nil; asked != row.asked || s.session.plan.Video.Ends[relay.SIP].Send {
				t.Errorf("%+v gives the 183 %+v", row, s.phone().early)
			}
		})
	}
}

func TestCameraIsWatchedFromTheRingUntilItsPartyGoes(t *testing.T) {
	const config = `sip.trunks = [{name = "a", uri = "sip:127.0.0.1", patterns = ["2*"], transfer = true, camera = "rtsp://192.0.2.7/main"},
		{name = "b", uri = "sip:127.0.0.2"}]`
	play(t, config, func(s scene) {
		watching := 0
		high := H264
		high.Params = []mapping.Param{{Name: "profile-level-id", Value: "640028"}}
		s.config.Camera = func(ctx context.Context, _ string, feed func(relay.Picture), _ func(string)) {
			watching++
			feed(relay.Picture{Codec: high, Key: true, Data: []byte("key")})
			feed(relay.Picture{Codec: high, Data: []byte("delta")})
			<-ctx.Done()
			watching--
		}
		s.invite("alice", PCMU)
		if key, _ := s.observed[0].Call.Keyframe(); string(key.Data) != "key" || s.session.pictures != 2 {
			t.Errorf("while it rings, the keyframe is %q, and the relay has %d pictures", key.Data, s.session.pictures)
		}
		offer := s.pickUp(PCMU, high)
		s.fromPhone(sipside.Event{Type: sipside.Confirmed})
		if first := offer.Media[1].Codecs[0]; !first.Matches(high) || watching != 1 {
			t.Errorf("the client is offered %+v, and the camera has %d viewers", first, watching)
		}

		s.phoneRefers("300", "")
		s.phoneAnswers(soundAndVP8...)
		synctest.Wait()
		if source := s.session.plan.Video.Source; source != relay.FromOtherSide || watching != 0 {
			t.Errorf("after a transfer, the source is %v, and the camera has %d viewers", source, watching)
		}
	})
}
