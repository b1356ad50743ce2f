package call

import (
	"encoding/json"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"jinglesip/internal/call/internal/negotiate"
	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/sipside"
	"jinglesip/store"
)

// The fixture is the state of a call that was up, as the first format has it. It must never be edited.
func fixture(t testing.TB) []byte { return Must(os.ReadFile("testdata/state1.json"))(t) }

// secondFixture is that call in the second format, while a hold is being offered. It must never be edited either.
func secondFixture(t testing.TB) []byte { return Must(os.ReadFile("testdata/state2.json"))(t) }

// fixtureAddress is the gateway's in the fixture.
const fixtureAddress = "10.99.0.1"

var taken = regexp.MustCompile(`"taken": ?"[^"]*"`)

func justSaved(state []byte) []store.LiveCall {
	state = taken.ReplaceAll(state, []byte(`"taken":"`+time.Now().Format(time.RFC3339)+`"`))
	return []store.LiveCall{{Record: store.Record{ID: "id", Direction: fromSIP, Answered: time.Now()}, State: state}}
}

// expectWithin allows for fields that a later version adds.
func expectWithin(t *testing.T, path string, stored, kept any) {
	fields, isObject := stored.(map[string]any)
	items, isList := stored.([]any)
	keptFields, _ := kept.(map[string]any)
	switch keptItems, _ := kept.([]any); {
	case isObject:
		for name, value := range fields {
			expectWithin(t, path+"."+name, value, keptFields[name])
		}
	case isList && len(items) == len(keptItems):
		for i := range items {
			expectWithin(t, path, items[i], keptItems[i])
		}
	case !reflect.DeepEqual(stored, kept):
		t.Errorf("%s was stored as %v, and is read as %v", path, stored, kept)
	}
}

func asJSON(t *testing.T, data []byte) (object map[string]any) {
	Check(t, json.Unmarshal(data, &object))
	return object
}

func reencoded(t *testing.T, data []byte) map[string]any {
	return asJSON(t, Must(json.Marshal(Must(decodeState(data))(t)))(t))
}

func TestFirstFormatIsReadWhole(t *testing.T) {
	stored := asJSON(t, fixture(t))
	// The next test has the fields that are converted.
	delete(stored, "version")
	delete(stored["media"].(map[string]any), "policy")
	delete(stored["media"].(map[string]any), "wide")
	expectWithin(t, "state", stored, reencoded(t, fixture(t)))
}

func TestFlagsOfTheFirstFormatAreConverted(t *testing.T) {
	s := Must(decodeState([]byte(`{"version":1,"tones_by_info":true,"media":{"sip":{"live":true},"echo":true,"held_before":true,
		"policy":{"encryption":"sdes","rtcp_mux":true},"stale":true,"wide":[false,true],"rekey":true}}`)))(t)
	want := negotiate.SIPParty{
		Party:      negotiate.Party{Live: true},
		Policy:     negotiate.Policy{Encryption: mapping.EncryptSDES, RTCPMux: true, TonesByInfo: true},
		Exchange:   negotiate.Exchange{State: negotiate.Stable, Next: negotiate.Purpose{Update: true, NewKeys: true}},
		HeldBefore: true,
	}
	if !reflect.DeepEqual(s.Media.SIP, want) {
		t.Errorf("the SIP party is %+v", s.Media.SIP)
	}
	if echo := (negotiate.Stream{Source: negotiate.SameLeg}); s.Media.Streams != [2]negotiate.Stream{echo, echo} {
		t.Errorf("the streams of an echo are %+v", s.Media.Streams)
	}
}

func TestSecondFormatIsReadWhole(t *testing.T) {
	expectWithin(t, "state", asJSON(t, secondFixture(t)), reencoded(t, secondFixture(t)))
}

func TestOfferThatWasUnderWayIsRepeatedAfterAResume(t *testing.T) {
	r, registry := newRelay(t, fixtureAddress, 20000)
	w := newWorld(settings(t, ""), r, registry)
	w.Resume(justSaved(secondFixture(t)))
	w.commit()
	w.settle(w.all())
	if offer := w.sip[0].offer; offer == nil || offer.Media[0].Direction != mapping.SendOnly {
		t.Errorf("the hold is offered as %+v", offer)
	}
	if faults := w.finish(); faults != "" {
		t.Error(faults)
	}
}

func TestTransferThatACrashCutsOffIsGivenUp(t *testing.T) {
	r, registry := newRelay(t, fixtureAddress, 20000)
	for left, cause := range map[bool]string{false: "the gateway was stopped", true: "its transfer was still ringing"} {
		s := Must(decodeState(secondFixture(t)))(t)
		s.Successor = new(sipside.Dialog)
		s.Left = left
		w := newWorld(settings(t, ""), r, registry)
		w.Resume(justSaved(Must(json.Marshal(s))(t)))
		w.commit()
		if faults := w.finish(); faults != "" || len(w.sip) != 2 || !strings.Contains(w.records[0].Cause, cause) {
			t.Errorf("wanted two legs and the cause %q, and got %d and %+v\n%s", cause, len(w.sip), w.records, faults)
		}
	}
}

func TestWhichStatesAreResumed(t *testing.T) {
	r, registry := newRelay(t, fixtureAddress, 20000)
	for cause, state := range map[string][]byte{
		"the gateway was stopped": fixture(t), // so it had been resumed
		"has version 99":          []byte(strings.Replace(string(fixture(t)), `"version": 1`, `"version": 99`, 1)),
		"is damaged":              fixture(t)[:500],
		"another store.key":       nil,
	} {
		w := newWorld(settings(t, ""), r, registry)
		w.Resume(justSaved(state))
		w.commit()
		if faults := w.finish(); faults != "" || !strings.Contains(w.records[0].Cause, cause) {
			t.Errorf("wanted a call that ends with %q, and got %+v\n%s", cause, w.records, faults)
		}
	}
}

func TestStateThatLacksALegIsNotResumed(t *testing.T) {
	r, registry := newRelay(t, fixtureAddress, 20000)
	for name, damage := range map[string]func(*state){
		"the session":                func(s *state) { s.Session = nil },
		"the dialog":                 func(s *state) { s.Dialog = nil },
		"the client and its session": func(s *state) { s.Session, s.Media.XMPP = nil, state{}.Media.XMPP },
	} {
		s := Must(decodeState(secondFixture(t)))(t)
		damage(&s)
		w := newWorld(settings(t, ""), r, registry)
		w.Resume(justSaved(Must(json.Marshal(s))(t)))
		w.commit()
		if faults := w.finish(); faults != "" || !strings.Contains(w.records[0].Cause, "is damaged") {
			t.Errorf("without %s, the call ends with %+v\n%s", name, w.records, faults)
		}
	}
}

// A session that follows a plan sends, and so must have its new SRTP indexes in the store first.
func TestOfferBeforeAResumedCallIsSavedStartsNoMedia(t *testing.T) {
	r, registry := newRelay(t, fixtureAddress, 20000)
	w := newWorld(settings(t, ""), r, registry)
	w.Resume(justSaved(fixture(t)))
	sending := func() bool {
		w.settle(w.all())
		return slices.ContainsFunc(w.Live()[0].Timeline, func(e store.Entry) bool { return strings.Contains(e.Text, "between port") })
	}
	leg, media := w.sip[0], Must(decodeState(fixture(t)))(t).Media
	w.locked(func() { leg.pending = true })
	leg.notify(sipside.Event{Type: sipside.Offered, Remote: &media.SIP.Remote})
	if sending() || leg.pending {
		t.Errorf("before the save, the offer must be answered and nothing sent: %+v", w.Live()[0].Timeline)
	}
	if w.commit(); !sending() {
		t.Errorf("after the save, media must flow: %+v", w.Live()[0].Timeline)
	}
	if faults := w.finish(); faults != "" {
		t.Error(faults)
	}
}

func FuzzState(f *testing.F) {
	indentation := regexp.MustCompile(`\n\s*`)
	f.Add(indentation.ReplaceAll(fixture(f), nil))
	f.Add(indentation.ReplaceAll(secondFixture(f), nil))
	f.Add([]byte(`{"version":1,"connected":true,"session":{},"dialog":{},"relay":{"taken":"","links":[{"port":20000}]}}`))
	r, registry := newRelay(f, fixtureAddress, 20000)
	s := settings(f, "")
	f.Fuzz(func(t *testing.T, state []byte) {
		w := newWorld(s, r, registry)
		w.Resume(justSaved(state))
		w.commit()
		w.Live()
		if faults := w.finish(); faults != "" {
			t.Fatal(faults)
		}
	})
}
