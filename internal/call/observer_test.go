package call

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"jinglesip/component"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

func TestObserverFollowsACall(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.connect(sound, sound)
		s.fromClient(component.Event{Type: component.Ended})
		var types []EventType
		for _, e := range s.observed {
			types = append(types, e.Type)
			if got := fmt.Sprint(e.Users, " ", e.Contact, " ", e.Peer.Trunk); got != "[alice@example.test] 200@sip.example.test a" {
				t.Errorf("the parties are %s", got)
			}
		}
		if !slices.Equal(types, []EventType{Ringing, Answered, Ended}) || s.observed[2].Record.Outcome != outcomeCompleted {
			t.Errorf("the events are %+v", s.observed)
		}
	})
}

func TestKeysDoNotFollowACallToAnotherPartyOfTheSameTrunk(t *testing.T) {
	for name, divert := range map[string]func(scene){
		"a transfer": func(s scene) {
			s.talking()
			s.phoneRefers("201", "")
			s.phoneAnswers(soundAndVP8...)
		},
		"a redirect": func(s scene) {
			s.propose("200")
			s.stored()
			s.fromPhone(refusedWith(302, mapping.Address{User: "201"}))
			s.phoneAnswers(sound...)
			s.clientOffers(sound...)
		},
	} {
		play(t, twoTrunks, func(s scene) {
			divert(s)
			s.expectLive("trunk a", phaseUp)
			control, _ := s.Find("alice@example.test", "200@sip.example.test")
			var result error
			control.PressKeys(sipside.Peer{Trunk: "a"}, "77#", func(err error) { result = err })
			synctest.Wait()
			if !errors.Is(result, ErrNoCall) || s.session.keys != "" {
				t.Errorf("after %s, the keys %q were pressed, with the result %v", name, s.session.keys, result)
			}
		})
	}
}

func TestKeysReachOnlyThePeerThatTheyAreFor(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.connect(sound, sound)
		h, _ := s.Find("alice@example.test", "200@sip.example.test")
		press := func(trunk, keys string) (err error) {
			h.PressKeys(sipside.Peer{Trunk: trunk}, keys, func(result error) { err = result })
			synctest.Wait()
			return err
		}
		if press("a", "77#") != nil || press("a", "1x") == nil || !errors.Is(press("b", "2"), ErrNoCall) {
			t.Error("the results are wrong")
		}
		s.fromClient(component.Event{Type: component.Ended})
		if err := press("a", "3"); !errors.Is(err, ErrNoCall) || s.session.keys != "77#" {
			t.Errorf("the keys are %q, and after the end the result is %v", s.session.keys, err)
		}
	})
}
