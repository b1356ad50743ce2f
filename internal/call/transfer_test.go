package call

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

const transferringTrunks = `sip.trunks = [{name = "a", uri = "sip:127.0.0.1", patterns = ["2*"], transfer = true},
	{name = "b", uri = "sip:127.0.0.2"}, {name = "c", uri = "sip:127.0.0.3"}]`

// talking sets up a call with trunk a, and returns that leg.
func (s scene) talking() *fakeSIP {
	s.connect(soundAndVP8, soundAndVP8)
	s.expectTold("session-accept")
	return s.phone()
}

func (s scene) phoneRefers(to, host string) {
	s.fromPhone(sipside.Event{Type: sipside.Referred, Target: mapping.Address{User: to, Host: host}, Replaces: "dialog"})
}

func TestTransferReplacesTheLegOnceItsSuccessorAnswers(t *testing.T) {
	play(t, transferringTrunks, func(s scene) {
		first := s.talking()
		s.phoneRefers("300", "")
		s.fromPhone(refusedWith(503))
		s.fromPhone(sipside.Event{Type: sipside.Ringing})
		s.expectLive("trunk a", phaseReplacing)
		s.expectSIP(first, "accepted", "notify 180")

		s.phoneAnswers(PCMU, H264)
		s.expectSIP(first, "accepted", "notify 180", "notify 200", "end 480")
		s.pass(2 * time.Minute)
		s.expectLive("trunk c", phaseUp)
		s.expectTold()
		r := s.Live()[0]
		got := fmt.Sprintln(r.Parties[0].Name, r.Parties[0].Via, r.Parties[1].Name, r.Parties[1].Via, r.Streams[1].Path, s.phone().dialled.Replaces)
		if got != "200 trunk a 300 trunk c converted dialog\n" {
			t.Errorf("the parties, the video and the Replaces are %s", got)
		}
	})
}

func TestFailedTransferLeavesTheCallAsItWas(t *testing.T) {
	for notified, fail := range map[string]func(scene){
		"notify 486": func(s scene) { s.fromPhone(refusedWith(486)) },
		"notify 480": func(s scene) { s.pass(time.Minute) },
		"notify 488": func(s scene) { s.phoneAnswers(mapping.Codec{ID: 18, Name: "G729", ClockRate: 8000}, VP8) },
		"notify 302": func(s scene) { s.fromPhone(refusedWith(302, mapping.Address{User: "x", Host: "elsewhere.test"})) },
	} {
		play(t, transferringTrunks, func(s scene) {
			first := s.talking()
			before := fmt.Sprint(s.session.plan)
			s.phoneRefers("300", "")
			fail(s)
			s.expectLive("trunk a", phaseUp)
			s.expectSIP(first, "accepted", notified)
			s.expectTold()
			if after := fmt.Sprint(s.session.plan); after != before {
				t.Errorf("after %s, the plan is\n%s\nand was\n%s", notified, after, before)
			}
		})
	}
}

func TestTransferorMayHangUpAtOnce(t *testing.T) {
	leave := func(s scene) {
		first := s.talking()
		s.phoneRefers("201", "")
		s.fromLeg(first, sipside.Event{Type: sipside.Ended, Status: 200})
		s.pass(50 * time.Second)
		s.expectLive("trunk a", phaseReplacing)
	}
	play(t, twoTrunks, func(s scene) {
		leave(s)
		s.phoneAnswers(soundAndVP8...)
		s.expectLive("trunk a", phaseUp)
	})
	play(t, twoTrunks, func(s scene) {
		leave(s)
		s.fromPhone(refusedWith(486))
		s.expectTold("The transfer has failed: the other side is busy", "success")
		s.expectEnded(outcomeCompleted, "its transfer failed")
	})
}

func TestReferThatIsRefused(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		first := s.talking()
		s.phoneRefers("300", "b")
		s.phoneRefers("300", "a")
		s.fromLeg(first, sipside.Event{Type: sipside.Referred, Target: mapping.Address{User: "301"}})
		s.expectSIP(first, "refused 403", "accepted", "refused 491")
	})
}

// replaces sends an INVITE with Replaces from a trunk.
func (s scene) replaces(old *fakeSIP, trunk string, codecs ...mapping.Codec) *fakeSIP {
	l := s.addSIP(&fakeSIP{pending: true})
	l.notify = s.takeOver(l, sipside.Invite{Peer: sipside.Peer{Trunk: trunk}, Caller: "201", Source: peerIP, Offer: new(described(codecs...))}, old)
	synctest.Wait()
	return l
}

func TestInviteWithReplaces(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		first := s.talking()
		s.expectSIP(s.replaces(first, "b", PCMU), "end 403")
		s.expectSIP(s.replaces(first, "a", mapping.Codec{ID: 18, Name: "G729", ClockRate: 8000}), "end 488")
		s.expectSIP(first)

		second := s.replaces(first, "a", PCMA, VP8)
		s.fromLeg(second, sipside.Event{Type: sipside.Confirmed})
		s.expectSIP(first, "end 480")
		s.expectSIP(s.replaces(first, "a", PCMU), "end 603")
		s.expectTold()
		if sound := s.session.plan.Audio; !sound.Convert || !sound.Ends[1].Send || s.Live()[0].Parties[1].Name != "201" {
			t.Errorf("the sound is %+v, and the record %+v", sound, s.Live()[0].Parties)
		}
	})
}

func TestCallThatRingsIsPickedUpWithReplaces(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.propose("200")
		s.stored()
		s.fromLeg(s.replaces(s.phone(), "a", PCMU), sipside.Event{Type: sipside.Confirmed})
		s.clientOffers(PCMU)
		s.expectLive("trunk a", phaseUp)
	})
}

func TestUserTransfersTheSIPParty(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		party := s.talking()
		var results []string
		transfer := func(to mapping.Address) {
			control, _ := s.Find("alice@example.test", "200@sip.example.test")
			control.Transfer(to, func(err error) { s.locked(func() { results = append(results, fmt.Sprint(err)) }) })
			synctest.Wait()
		}
		transfer(mapping.Address{User: "x", Host: "elsewhere.test"})
		transfer(mapping.Address{User: "201"})
		s.fromPhone(sipside.Event{Type: sipside.ReferEnded, Status: 486, Text: "486 Busy Here"})
		s.expectLive("trunk a", phaseUp)
		transfer(mapping.Address{User: "bob"})
		s.fromPhone(sipside.Event{Type: sipside.ReferEnded, Status: 200})

		s.expectSIP(party, "refer 201@a", "refer bob", "end 480")
		s.expectEnded(outcomeCompleted, "transferred the SIP party to bob")
		if len(results) != 3 || !strings.Contains(results[0], "may not call") || !strings.Contains(results[1], "busy") || results[2] != "<nil>" {
			t.Errorf("the results are %q", results)
		}
	})
}

// answeredByPBX leaves the call waiting for the client's offer.
func (s scene) answeredByPBX() *fakeSIP {
	s.propose("200")
	s.stored()
	s.phoneAnswers(PCMU)
	return s.phone()
}

func TestTransferRightAfterTheAnswerWaitsForTheClient(t *testing.T) {
	t.Run("REFER", func(t *testing.T) {
		play(t, twoTrunks, func(s scene) {
			pbx := s.answeredByPBX()
			s.phoneRefers("201", "")
			s.expectSIP(pbx)
			s.clientOffers(PCMU)
			s.phoneAnswers(PCMU)
			s.expectSIP(pbx, "accepted", "notify 200", "end 480")
		})
	})
	t.Run("Replaces", func(t *testing.T) {
		play(t, twoTrunks, func(s scene) {
			pbx := s.answeredByPBX()
			next := s.replaces(pbx, "a", PCMU)
			s.clientOffers(PCMU)
			s.expectSIP(pbx, "end 480")
			s.expectSIP(next)
		})
	})
	t.Run("Replaces that is cancelled meanwhile", func(t *testing.T) {
		play(t, twoTrunks, func(s scene) {
			pbx := s.answeredByPBX()
			s.fromLeg(s.replaces(pbx, "a", PCMU), refusedWith(487))
			s.clientOffers(PCMU)
			s.expectSIP(pbx)
		})
	})
	t.Run("a client that takes too long", func(t *testing.T) {
		play(t, twoTrunks, func(s scene) {
			pbx := s.answeredByPBX()
			s.phoneRefers("201", "")
			s.pass(earlyTransferPatience)
			s.clientOffers(PCMU)
			s.expectSIP(pbx, "refused 491")
			s.expectLive("trunk a", phaseUp)
		})
	})
}

func TestFailedTransfersCountAgainstTheLimit(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		first := s.talking()
		for range mostTransfers {
			s.fromLeg(first, sipside.Event{Type: sipside.Referred, Target: mapping.Address{User: "201"}})
			s.fromPhone(refusedWith(486))
		}
		first.told = nil
		s.fromLeg(first, sipside.Event{Type: sipside.Referred, Target: mapping.Address{User: "201"}})
		s.expectSIP(first, "refused 403")
	})
}
