package webhook

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"jinglesip/internal/base/fetch"
	"jinglesip/internal/call"
	. "jinglesip/internal/testpeer"
	"jinglesip/sipside"
	"jinglesip/store"
)

func noSnapshot(context.Context, string) string { return "" }

// receiver notes the events of a Sender that needs no network.
type receiver struct {
	*Sender
	events Inbox[Event]
}

func newReceiver(t *testing.T, answer func(Event) error) *receiver {
	r := new(receiver)
	r.Sender = New(Config{URL: "http://hook.test/", Snapshot: noSnapshot, Logger: slog.New(slog.DiscardHandler),
		send: func(_ context.Context, request fetch.Request) error {
			var e Event
			Check(t, json.Unmarshal(request.Body, &e))
			r.events.Put(e)
			return answer(e)
		},
	})
	return r
}

func (r *receiver) count(result string) int {
	return int(testutil.ToFloat64(r.results.WithLabelValues(result)))
}

func names(events []Event) string {
	var list []string
	for _, e := range events {
		list = append(list, e.Name)
	}
	return strings.Join(list, " ")
}

func TestBodyIsSigned(t *testing.T) {
	site := StartSite(t, BasicLogin, nil)
	s := New(Config{URL: site.URL + "/hook", Secret: "key", Snapshot: noSnapshot})
	answered := time.Now()
	s.Post(ofCall(CallEnded, store.Record{ID: "c1", Caller: `"}<`, Outcome: "completed", Answered: answered, Ended: answered.Add(1500 * time.Millisecond)}))
	s.Close(t.Context())

	request := site.Requests.Take(t, "the event", nil)
	mac := hmac.New(sha256.New, []byte("key"))
	mac.Write([]byte(request.Body))
	if got := request.Header.Get("X-Jinglesip-Signature"); got != fmt.Sprintf("sha256=%x", mac.Sum(nil)) {
		t.Errorf("the signature is %q", got)
	}
	var fields map[string]any
	Check(t, json.Unmarshal([]byte(request.Body), &fields))
	delete(fields, "id")
	delete(fields, "time")
	if got := fmt.Sprint(fields); got != `map[call:c1 caller:"}< event:call.ended outcome:completed seconds:1.5]` {
		t.Errorf("the body is %s", request.Body)
	}
}

func TestTriesAreBoundedAndKeepTheOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		r := newReceiver(t, func(e Event) error {
			switch {
			case e.Name == "late" && time.Since(began) < time.Second:
				return fetch.StatusError{Status: 503}
			case e.Name == "refused":
				return fetch.StatusError{Status: 404}
			case e.Name == "dead":
				return fetch.ErrTimeout
			}
			return nil
		})
		var notes Inbox[string]
		for _, name := range []string{"late", "refused", "dead", "fine"} {
			r.Post(Event{Name: name, Note: notes.Put})
		}
		r.Close(t.Context())
		events := r.events.Drain()
		if got := names(events); got != "late late late refused dead dead dead dead dead dead fine" {
			t.Fatalf("the tries are %s", got)
		}
		if events[0].ID != events[2].ID || events[2].ID == events[3].ID {
			t.Error("the id does not tell a repeat from a new event")
		}
		if r.count(resultDelivered) != 2 || r.count(resultFailed) != 2 || len(notes.Drain()) != 3 {
			t.Error("the metric or the timeline misses a failure")
		}
	})
}

func TestDeadReceiverCostsBoundedMemoryAndTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(t, func(Event) error { return fetch.ErrUnreachable })
		began := time.Now()
		for range 3 * maxQueued {
			r.Post(Event{Name: CallRinging})
		}
		if dropped := r.count(resultDropped); dropped < 2*maxQueued-1 || time.Since(began) > 0 {
			t.Errorf("posting took %s, and dropped %d", time.Since(began), dropped)
		}
		r.Close(t.Context())
		if time.Since(began) > maxAge+time.Minute || r.count(resultDropped)+r.count(resultFailed) != 3*maxQueued {
			t.Errorf("the queue took %s to empty", time.Since(began))
		}
	})
}

func TestQueueLetsGoOfAnEndedCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(t, func(Event) error { return fetch.ErrUnreachable })
		var notes Inbox[string]
		r.Post(Event{Name: PhoneOnline})
		r.Post(Event{Name: CallRinging, Call: "over", Note: notes.Put})
		r.Post(Event{Name: CallAnswered, Call: "live", Note: notes.Put})
		r.Post(Event{Name: CallEnded, Call: "over", Note: notes.Put})
		r.Close(t.Context())
		if got := notes.Drain(); len(got) != 1 || !strings.Contains(got[0], CallAnswered) {
			t.Errorf("the timelines got %q", got)
		}
	})
}

func TestCloseGivesUpInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(t, func(Event) error { return fetch.ErrUnreachable })
		r.Post(Event{Name: CallRinging})
		r.Post(Event{Name: CallEnded})
		began := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		r.Close(ctx)
		if took := time.Since(began); took != time.Second {
			t.Errorf("closing took %s", took)
		}
	})
}

func TestOnlyTheEndWaitsForTheSnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(t, func(Event) error { return nil })
		uploaded := time.After(time.Second)
		r.config.Snapshot = func(ctx context.Context, _ string) string {
			select {
			case <-uploaded:
				return "https://upload.test/1.jpg"
			case <-ctx.Done():
				return ""
			}
		}
		r.Post(Event{Name: CallRinging, Call: "c1"})
		r.Post(Event{Name: CallEnded, Call: "c1"})
		r.Close(t.Context())
		if events := r.events.Drain(); events[0].Snapshot != "" || events[1].Snapshot != "https://upload.test/1.jpg" {
			t.Errorf("the events are %+v", events)
		}
	})
}

func TestOnlyNewsIsPosted(t *testing.T) {
	var events Inbox[Event]
	live := []sipside.Registration{{User: "door", Expires: time.Now().Add(time.Hour)}}
	f := NewFollower(events.Put, live)
	for _, registrations := range [][]sipside.Registration{live, nil, nil, live, live} {
		f.Registered("door", registrations)
	}
	for _, turn := range []call.EventType{call.Ringing, call.Ringing, call.Answered, call.Resumed, call.Ended} {
		f.Observe(call.Event{Type: turn, Record: store.Record{ID: "c1"}})
	}
	if got := names(events.Drain()); got != "phone.offline phone.online call.ringing call.answered call.ended" {
		t.Errorf("the events are %s", got)
	}
}
