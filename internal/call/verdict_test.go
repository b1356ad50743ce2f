package call

import (
	"errors"
	"testing"
	"time"

	"jinglesip/component"
	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

func TestCallWithoutSoundOrPictureIsNotCompleted(t *testing.T) {
	silent := func(side relay.Side) func(scene) {
		return func(s scene) { s.session.stats[side].Audio.Received = 0 }
	}
	informs := func(name string) func(scene) {
		return func(s scene) { s.fromClient(component.Event{Type: component.Informed, Info: mapping.Info{Name: name}}) }
	}
	holds := func(s scene) {
		hold := described(soundAndVP8...)
		hold.Media[0].Direction = mapping.Inactive
		s.fromPhone(sipside.Event{Type: sipside.Offered, Remote: &hold})
	}
	noKeyframe := func(s scene) { s.session.stats[relay.XMPP].Video.Pictured = false }
	noVideo := func(s scene) { s.session.stats[relay.SIP].Video.Received = 0 }
	for _, row := range []struct {
		name   string
		steps  []func(scene)
		length time.Duration
		cause  string // empty: completed
	}{
		{"all is well", nil, time.Minute, ""},
		{"a silent phone", []func(scene){silent(relay.SIP)}, fairChance, "no sound came from the SIP end: check that it can reach media.address"},
		{"a silent phone in a short call", []func(scene){silent(relay.SIP)}, fairChance - time.Millisecond, ""},
		{"a phone that holds", []func(scene){silent(relay.SIP), noVideo, holds}, time.Minute, ""},
		{"a silent client", []func(scene){silent(relay.XMPP)}, fairChance, "no sound came from the XMPP end"},
		{"a muted client", []func(scene){silent(relay.XMPP), informs(mapping.InfoMute)}, time.Minute, ""},
		{"no keyframe", []func(scene){noKeyframe}, fairChance, "the XMPP end got no picture: no whole keyframe of the SIP end's"},
		{"no video", []func(scene){noKeyframe, noVideo}, fairChance, "the XMPP end got no picture: the SIP end sent no video"},
	} {
		t.Run(row.name, func(t *testing.T) {
			play(t, twoTrunks, func(s scene) {
				s.talking()
				for _, step := range row.steps {
					step(s)
				}
				s.pass(row.length)
				s.clientHangsUp()
				if row.cause == "" {
					s.expectEnded(outcomeCompleted, "the user hung up")
				} else {
					s.expectEnded(outcomeDropped, row.cause)
				}
			})
		})
	}
}

func TestVideoThatCannotBeJoinedIsAFaultAndAPhoneWithoutVideoIsNot(t *testing.T) {
	for outcome, phone := range map[string][]mapping.Codec{outcomeDropped: {PCMU, H264}, outcomeCompleted: sound} {
		play(t, twoTrunks, func(s scene) {
			s.config.NoConversion = errors.New("ffmpeg is not installed")
			s.connect(phone, soundAndVP8)
			for s.phone().offer != nil {
				s.phoneAnswers(phone...)
			}
			s.pass(fairChance)
			s.clientHangsUp()
			s.expectEnded(outcome, map[string]string{outcomeDropped: "ffmpeg is not installed"}[outcome])
		})
	}
}

func TestMissingAckNamesTheAnnouncedAddress(t *testing.T) {
	for name, end := range map[string]func(scene){"the user hangs up": scene.clientHangsUp, "time runs out": func(s scene) { s.pass(connectTimeout) }} {
		t.Run(name, func(t *testing.T) {
			play(t, twoTrunks, func(s scene) {
				s.invite("alice", PCMU)
				s.pickUp(PCMU)
				s.pass(fairChance)
				end(s)
				s.expectEnded(outcomeFailed, "sent no ACK: it was told to reach the gateway at 192.0.2.1:5060")
			})
		})
	}
}

func TestOfflineUserIsNotOneWhoDoesNotAnswer(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.invite("alice", PCMU)
		s.locked(func() { s.xmpp[0].offline = true })
		s.pass(time.Minute)
		s.expectEnded(outcomeUnreachable, "alice@example.test is offline")
	})
}

func TestSamplesThinOutAsACallGrows(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.talking()
		s.pass(time.Second / 2)
		for range 600 {
			s.all()[0].loop.Wait(func() {
				sip := &s.session.stats[relay.SIP].Video
				sip.ReceivedBytes += 125_000
				sip.Received += 95
				sip.Lost += 5
			})
			s.pass(time.Second)
		}
		samples := s.Live()[0].Samples
		if len(samples) != 75 {
			t.Fatalf("ten minutes have %d samples", len(samples))
		}
		for i, sample := range samples[1:] {
			if step := sample.At.Sub(samples[i].At); step != 8*time.Second || sample.SIP != (store.LegSample{ReceivedKbps: 1000, LossPercent: 5}) {
				t.Fatalf("after %s comes %+v", step, sample)
			}
		}
	})
}
