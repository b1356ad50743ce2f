// Package command carries out the words that users send to a phone or a trunk: it presses keys during a call, or makes
// an HTTP request. The keys and the URLs are secret, so they appear in no reply, log or record.
package command

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"jinglesip/internal/base/fetch"
	"jinglesip/internal/base/metric"
	"jinglesip/internal/call"
	"jinglesip/internal/config"
	"jinglesip/internal/routing"
	"jinglesip/sipside"
)

const (
	requestTimeout = 5 * time.Second
	// maxUnderWay bounds the words that are being carried out.
	maxUnderWay = 64
	// A user may send a peer burst words at once, and then one in each interval.
	burst     = 5
	interval  = 2 * time.Second
	maxMeters = 4096
)

// Result is what came of a word.
type Result string

// The results.
const (
	resultDone      Result = "done"
	resultFailed    Result = "failed"
	resultNoCall    Result = "no_call" // It presses keys, and there is no call.
	resultStale     Result = "stale"   // Its message was delayed or forwarded.
	resultLimited   Result = "limited"
	resultForbidden Result = "forbidden"
)

// Use is one use of a word.
type Use struct {
	User, Contact string // bare JIDs
	Peer          sipside.Peer
	Word          string
	Result        Result
}

// Call is what is needed of a call.Control.
type Call interface {
	Note(text string)
	PressKeys(peer sipside.Peer, keys string, done func(error))
}

// Config is what Words needs. None of its functions may block.
type Config struct {
	Routes func() *routing.Table
	// Answered finds the answered call between a user and a contact.
	Answered func(user, contact string) (Call, bool)
	// Used is told of each use, apart from those that came too fast.
	Used func(Use)

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Words is safe for concurrent use, and none of its methods but Close waits.
type Words struct {
	config  Config
	results *prometheus.CounterVec

	ctx      context.Context
	cancel   context.CancelFunc
	requests sync.WaitGroup

	mu       sync.Mutex
	meters   *simplelru.LRU[meterKey, *rate.Limiter]
	underWay map[wordKey]bool
	ringing  map[string]call.Control // by contact
}

type meterKey struct {
	user string
	peer sipside.Peer
}

type wordKey struct {
	contact, word string
}

// outcome is a result, with its cause for the operator and its reply for the user.
type outcome struct {
	result       Result
	cause, reply string
}

// New makes Words, which need Close.
func New(config Config) *Words {
	var results []string
	for _, result := range []Result{resultDone, resultFailed, resultNoCall, resultStale, resultLimited, resultForbidden} {
		results = append(results, string(result))
	}
	w := &Words{config: config, underWay: map[wordKey]bool{}, ringing: map[string]call.Control{}}
	w.results = metric.In(config.Metrics).Counters("commands_total", "Command words that users have sent, by what came of them.",
		metric.Label{Name: "result", Values: results})
	w.meters, _ = simplelru.NewLRU[meterKey, *rate.Limiter](maxMeters, nil) // Only a size below 1 fails.
	w.ctx, w.cancel = context.WithCancel(context.Background())
	return w
}

// Close breaks off the requests that are under way. No word may come afterwards.
func (w *Words) Close() {
	w.cancel()
	w.requests.Wait()
}

// Observe follows the calls that ring, so that a door which is opened without an answer shows in their timelines.
func (w *Words) Observe(e call.Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if e.Type == call.Ringing {
		w.ringing[e.Contact] = e.Call
	} else if w.ringing[e.Contact] == e.Call {
		delete(w.ringing, e.Contact)
	}
}

// run carries a word out, once at most. It calls done with the reply, at once or from another goroutine.
func (w *Words) run(use Use, command config.Command, done func(ok bool, reply string)) {
	key := wordKey{contact: use.Contact, word: use.Word}
	if !w.allow(use) || !w.begin(key) {
		w.results.WithLabelValues(string(resultLimited)).Inc()
		done(false, use.Word+": not done, because it came too soon after the last. Try again in a moment.")
		return
	}
	finish := func(o outcome) {
		w.end(key)
		w.record(use, o)
		done(o.result == resultDone, use.Word+": "+o.reply)
	}
	if command.Keys != "" {
		w.press(use, command.Keys, finish)
	} else {
		w.requests.Go(func() { finish(w.request(command)) })
	}
}

func (w *Words) refuseStale(use Use, reply func(string)) {
	if w.allow(use) {
		w.record(use, outcome{result: resultStale, cause: "its message was delayed or forwarded"})
	} else {
		w.results.WithLabelValues(string(resultLimited)).Inc()
	}
	reply(use.Word + ": not done, because the message was delayed or forwarded. Send it again if you still mean it.")
}

func (w *Words) allow(use Use) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	key := meterKey{user: use.User, peer: use.Peer}
	meter, known := w.meters.Get(key)
	if !known {
		meter = rate.NewLimiter(rate.Every(interval), burst)
		w.meters.Add(key, meter)
	}
	return meter.Allow()
}

// begin refuses a word that is still under way, so that impatience with a slow device does not open a door twice.
func (w *Words) begin(key wordKey) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.underWay[key] || len(w.underWay) == maxUnderWay {
		return false
	}
	w.underWay[key] = true
	return true
}

func (w *Words) end(key wordKey) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.underWay, key)
}

func (w *Words) press(use Use, keys string, finish func(outcome)) {
	noCall := outcome{result: resultNoCall, cause: "there is no call", reply: "this works only during a call. Answer or call first."}
	answered, found := w.config.Answered(use.User, use.Contact)
	if !found {
		finish(noCall)
		return
	}
	answered.PressKeys(use.Peer, keys, func(err error) {
		switch {
		case errors.Is(err, call.ErrNoCall):
			finish(noCall)
		case err != nil:
			finish(outcome{result: resultFailed, cause: err.Error(), reply: "failed, because " + err.Error() + "."})
		default:
			finish(outcome{result: resultDone, reply: "the keys are sent."})
		}
	})
}

func (w *Words) request(command config.Command) outcome {
	ctx, cancel := context.WithTimeout(w.ctx, requestTimeout)
	defer cancel()
	err := fetch.Send(ctx, fetch.Request{
		Method: command.Method,
		URL:    command.URL,
		Header: headerFor(command.Body),
		Body:   []byte(command.Body),
	})
	if err == nil {
		return outcome{result: resultDone, reply: "done."}
	}
	failure := outcome{result: resultFailed, cause: "the request to the device failed: " + err.Error()}
	refusal, answered := errors.AsType[fetch.StatusError](err)
	switch {
	case answered:
		failure.reply = fmt.Sprintf("failed. The device answered with the status %d.", refusal.Status)
	case errors.Is(err, fetch.ErrUnreachable):
		failure.reply = "failed. The device cannot be reached."
	default:
		failure.reply = "the device did not answer, so it may or may not have acted. The request is not repeated."
	}
	return failure
}

// headerFor tells the type of a body from its first character.
func headerFor(body string) http.Header {
	contentType := "application/x-www-form-urlencoded"
	switch {
	case body == "":
		return nil
	case strings.HasPrefix(body, "<"):
		contentType = "application/xml"
	case strings.HasPrefix(body, "{") || strings.HasPrefix(body, "["):
		contentType = "application/json"
	}
	return http.Header{"Content-Type": {contentType}}
}

// record says who has used which word: in the metric, the log, the timeline of a call if there is one, and to Config.Used.
func (w *Words) record(use Use, o outcome) {
	use.Result = o.result
	w.results.WithLabelValues(string(o.result)).Inc()
	line := fmt.Sprintf("%s used the word %q", use.User, use.Word)
	attributes := []any{"user", use.User, "contact", use.Contact, "word", use.Word, "result", string(o.result)}
	if o.cause != "" {
		line += " in vain: " + o.cause
		attributes = append(attributes, "cause", o.cause)
	}
	w.config.Logger.Info("a command was used", attributes...)
	if live, found := w.liveCall(use); found {
		live.Note(line)
	}
	w.config.Used(use)
}

func (w *Words) liveCall(use Use) (Call, bool) {
	if answered, found := w.config.Answered(use.User, use.Contact); found {
		return answered, true
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	ringing, found := w.ringing[use.Contact]
	return ringing, found
}
