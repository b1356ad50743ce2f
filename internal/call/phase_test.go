package call

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"testing"
	"time"

	"jinglesip/component"
	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
)

func TestManualDrawsTheLegalMoves(t *testing.T) {
	page := string(Must(os.ReadFile("../../docs/architecture.md"))(t))
	var drawn, legal []string
	for _, arrow := range regexp.MustCompile(`(?m)^ +([a-z]+ --> [a-z]+)`).FindAllStringSubmatch(page, -1) {
		drawn = append(drawn, arrow[1])
	}
	for from, next := range legalMoves {
		if !phaseEnded.is(next...) {
			t.Errorf("a call that is %s cannot end", from)
		}
		for _, to := range next {
			if to != phaseEnded {
				legal = append(legal, fmt.Sprint(from, " --> ", to))
			}
		}
	}
	slices.Sort(drawn)
	slices.Sort(legal)
	if !slices.Equal(drawn, legal) {
		t.Errorf("the page draws %q, and the table has %q", drawn, legal)
	}
}

func TestCallThatStallsIsEnded(t *testing.T) {
	for name, row := range map[string]struct {
		callee         string
		stored         bool
		limit          time.Duration
		outcome, cause string
	}{
		"its row is never committed":       {"200", false, storeTimeout, outcomeFailed, "database does not answer"},
		"nobody picks up":                  {"200", true, time.Minute, outcomeUnanswered, "nobody answered within 1m"},
		"the client never makes its offer": {"echo", true, connectTimeout, outcomeFailed, "its media never connected"},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, twoTrunks, func(s scene) {
				s.propose(row.callee)
				if row.stored {
					s.stored()
				}
				s.pass(row.limit - time.Millisecond)
				if s.Count() != 1 {
					t.Error("the call has ended early")
				}
				s.pass(time.Millisecond)
				s.expectEnded(row.outcome, row.cause)
			})
		})
	}
}

func TestCallerIsToldWhyUnlessTheCalleeIsBusy(t *testing.T) {
	for status, told := range map[int][]string{
		486: {"busy"},
		603: {"decline"},
		404: {"gone", "The call was not put through: there is no such number (the peer said so)."},
		480: {"gone", "offline"},
		403: {"decline", "does not allow it"},
		420: {"incompatible-parameters", "The call was not put through: the peer said so."},
	} {
		play(t, twoTrunks, func(s scene) {
			s.propose("200")
			s.stored()
			s.fromPhone(sipside.Event{Type: sipside.Ended, Status: status, Text: "the peer said so"})
			s.expectTold(told...)
		})
	}
	t.Run("the caller hangs up", func(t *testing.T) {
		play(t, twoTrunks, func(s scene) {
			s.propose("200")
			s.fromClient(component.Event{Type: component.Ended, Reason: mapping.Reason{Condition: mapping.Cancel}})
			s.expectTold("cancel")
		})
	})
	t.Run("a forbidden phone reads like none", func(t *testing.T) {
		play(t, `sip.phones = [{user = "door", password = "long-enough-1", users = ["bob@example.test"]}]`, func(s scene) {
			s.propose("door")
			s.expectTold("gone", `"door" is no phone or number that you may call`)
			s.expectEnded(outcomeRefused, "may not call")
		})
	})
}

func TestCallAnsweredElsewhereIsNotMissed(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.invite("alice", PCMU)
		s.fromPhone(sipside.Event{Type: sipside.Ended, Status: 487, AnsweredElsewhere: true, Text: "the call was answered elsewhere"})
		s.expectTold("elsewhere")
		s.expectEnded(outcomeCancelled, "elsewhere")
	})
}

func TestRecordKeepsWhatTheClientRemovedOnItsWayOut(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.connect(soundAndVP8, soundAndVP8)
		s.fromClient(component.Event{Type: component.Changed, Remote: mapping.Session{Media: described(soundAndVP8...).Media[1:]}})
		s.fromClient(component.Event{Type: component.Ended})
		s.expectEnded(outcomeCompleted, "")
		if audio := s.records[0].Streams[0]; audio.Path != "direct" || audio.SIP.Codec != mapping.PCMU {
			t.Errorf("the sound is recorded as %+v", audio)
		}
	})
}

func TestDefaultCalleeIsRungWhenTheServerKnowsNoSuchUser(t *testing.T) {
	play(t, `sip.trunks = [{name = "a", uri = "sip:127.0.0.1", default_callee = "alice"}]`, func(s scene) {
		bounce := component.Event{Type: component.Ended, Reason: mapping.Reason{Condition: mapping.Gone}}
		s.invite("reception", PCMU)
		s.fromClient(bounce)
		if len(s.xmpp) != 2 || fmt.Sprint(s.xmpp[0].users, s.xmpp[1].users) != "[reception@example.test] [alice@example.test]" {
			t.Fatalf("the legs are %+v", s.xmpp)
		}
		s.fromClient(bounce)
		s.expectEnded(outcomeUnreachable, "")
	})
}

func TestCallIsSavedAtOnceWhenTheRelayAsks(t *testing.T) {
	play(t, twoTrunks, func(s scene) {
		s.talking()
		s.stored()
		s.fromRelay(relay.Event{Type: relay.SnapshotDue})
		if len(s.commits) != 1 {
			t.Errorf("the store has been given %d states", len(s.commits))
		}
	})
}
