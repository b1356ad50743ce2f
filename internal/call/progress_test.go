package call

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"

	"jinglesip/component"
	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/store"
)

func TestQuietCallSavesOnlyItsProgress(t *testing.T) {
	read := func(text string, into any) { Check(t, json.Unmarshal([]byte(text), into)) }
	for name, change := range map[string]func(s scene){
		"a line in the timeline":   func(s scene) { s.fromRelay(relay.Event{Type: relay.Adapted, Text: "less"}) },
		"a request of the SIP leg": func(s scene) { read(`{"local_seq":7}`, &s.phone().stored) },
		"a change in the XMPP leg": func(s scene) { read(`{"sid":"other"}`, &s.xmpp[0].stored) },
		"a party that has moved": func(s scene) {
			read(`{"links":[{"paths":[{"peer":"127.0.0.2:9"}]}]}`, &s.session.snapshot)
		},
		"a change that is saved at once": func(s scene) {
			s.fromClient(component.Event{Type: component.Informed, Info: mapping.Info{Name: mapping.InfoMute}})
		},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, twoTrunks, func(s scene) {
				s.connect([]mapping.Codec{PCMU}, []mapping.Codec{PCMU})
				s.pass(2 * saveInterval)
				s.stored()
				s.saves = nil
				s.session.saved = 0

				s.pass(3 * saveInterval)
				if want := []string{"progress", "progress", "progress"}; !slices.Equal(s.saves, want) {
					s.t.Errorf("a quiet call has saved %q", s.saves)
				}
				beforeCommit := s.session.saved
				s.stored()
				if beforeCommit != 0 || s.session.saved != 3 {
					s.t.Errorf("the relay heard of %d saves before their commit, and of %d after it", beforeCommit, s.session.saved)
				}

				s.saves = nil
				change(s)
				s.pass(3 * saveInterval)
				if want := []string{"whole", "progress", "progress"}; len(s.saves) < 3 || !slices.Equal(s.saves[:3], want) {
					s.t.Errorf("after the change, the call has saved %q", s.saves)
				}
			})
		})
	}
}

// progressFixture goes with secondFixture, and must never be edited.
func progressFixture(t testing.TB) []byte { return Must(os.ReadFile("testdata/progress2.json"))(t) }

func TestCallIsResumedFromItsProgress(t *testing.T) {
	r, registry := newRelay(t, fixtureAddress, 20000)
	stored := justSaved(nil)
	stored[0].State = []byte(strings.Replace(string(secondFixture(t)), `"final": true,`, "", 1)) // too old by itself
	stored[0].Progress = justSaved(progressFixture(t))[0].State
	w := newWorld(settings(t, ""), r, registry)
	w.Resume(stored)
	w.commit()
	w.settle(w.all())
	var next struct {
		Relay struct{ Ends []struct{ Next, Sent int } }
	}
	w.locked(func() { Check(t, json.Unmarshal(w.live["id"], &next)) })
	// The relay skips 16,000 indexes after a crash.
	if got := fmt.Sprint(next.Relay.Ends); got != "[{46195 30001} {48637 30001} {89815 70001} {88143 70001}]" {
		t.Errorf("the indexes and the counts of packets are %s", got)
	}
	if faults := w.finish(); faults != "" {
		t.Error(faults)
	}
}

func TestCallWithUselessProgressIsEnded(t *testing.T) {
	r, registry := newRelay(t, fixtureAddress, 20000)
	for cause, progress := range map[string][]byte{
		"is damaged":              {},
		"the gateway was stopped": progressFixture(t), // It is since an earlier save, so the call was resumed without it.
	} {
		stored := justSaved(secondFixture(t))
		stored[0].Progress = progress
		w := newWorld(settings(t, ""), r, registry)
		w.Resume(stored)
		w.commit()
		if faults := w.finish(); faults != "" || len(w.sip)+len(w.xmpp) != 2 || !strings.Contains(w.records[0].Cause, cause) {
			t.Errorf("wanted two legs and a call that ends with %q, and got %+v\n%s", cause, w.records, faults)
		}
	}
}

// BenchmarkSave is the periodic save of a video call, down to the SQLite file. The calls save in groups of a tenth.
func BenchmarkSave(b *testing.B) {
	const calls, group = 1000, 100
	ctx := context.Background()
	logger := slog.New(slog.DiscardHandler)
	stored := Must(decodeState(fixture(b)))(b)
	for name, save := range map[string]func(*call){"whole": func(c *call) { c.save(nil) }, "progress": (*call).saveChanges} {
		b.Run(name, func(b *testing.B) {
			db := Must(store.Open(ctx, store.Config{Dir: b.TempDir(), Domain: "sip.example.test", Key: "key", Logger: logger}))(b)
			defer db.Close()
			Check(b, db.Acquire(ctx, func() {}))
			m := NewManager(Config{Settings: settings(b, ""), Networks: new(world), Store: db, Logger: logger})
			var all []*call
			for range calls {
				c := m.newCall(store.Record{})
				defer c.loop.Post(c.loop.Quit)
				c.restore(stored)
				c.useSession(&fakeSession{snapshot: stored.Relay})
				for range 15 {
					c.note("media", "a line of the usual length, which says what has become of a stream")
				}
				c.save(nil)
				all = append(all, c)
			}
			Check(b, db.Flush(ctx))

			for i := 0; b.Loop(); i++ {
				save(all[i%calls])
				if i%group == group-1 {
					Check(b, db.Flush(ctx))
				}
			}
		})
	}
}
