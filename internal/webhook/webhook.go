// Package webhook posts events as JSON to one URL, one at a time and in order.
package webhook

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"jinglesip/internal/base/fetch"
	"jinglesip/internal/base/metric"
)

const (
	requestTimeout = 5 * time.Second
	// An event gets maxTries. The pause between two of them starts at firstPause, and doubles.
	maxTries   = 6
	firstPause = 500 * time.Millisecond
	// maxQueued and maxAge bound the events that wait. Nobody wants a chime for a visitor who left long ago.
	maxQueued = 1024
	maxAge    = 5 * time.Minute
	// snapshotPatience is how long the end of a short call waits for its picture.
	snapshotPatience = 3 * time.Second

	signatureHeader = "X-Jinglesip-Signature"
)

// These are the results, as the metric names them.
const (
	resultDelivered = "delivered"
	resultRetried   = "retried" // A try has failed, and another follows.
	resultFailed    = "failed"
	resultDropped   = "dropped" // It was never tried.
)

// Config is what a Sender needs.
type Config struct {
	// URL may hold a password. If it is empty, events go nowhere.
	URL string
	// Secret signs each body, unless it is empty.
	Secret string
	// Snapshot says where a call's picture is, or is empty. It may wait for one until the context ends.
	Snapshot func(ctx context.Context, callID string) string

	Logger  *slog.Logger
	Metrics prometheus.Registerer

	// send lets a test do without a server.
	send func(context.Context, fetch.Request) error
}

// Sender is safe for concurrent use.
type Sender struct {
	config   Config
	results  *prometheus.CounterVec
	warnings rate.Sometimes
	ctx      context.Context
	cancel   context.CancelFunc

	mu    sync.Mutex
	queue []Event
	// idle is closed when the goroutine that empties the queue ends. It is nil while there is none.
	idle chan struct{}
}

// New makes a Sender, which needs Close.
func New(config Config) *Sender {
	if config.send == nil {
		config.send = fetch.Send
	}
	s := &Sender{config: config, warnings: rate.Sometimes{First: 10, Interval: time.Minute}}
	s.results = metric.In(config.Metrics).Counters("webhook_events_total", "Events for the webhook, by what became of each try.",
		metric.Label{Name: "result", Values: []string{resultDelivered, resultRetried, resultFailed, resultDropped}})
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Post queues an event, and returns at once. A full queue loses its oldest.
func (s *Sender) Post(e Event) {
	if s.config.URL == "" || s.ctx.Err() != nil {
		return
	}
	e.ID = rand.Text()
	s.mu.Lock()
	defer s.mu.Unlock()
	e.Time = time.Now()
	if len(s.queue) == maxQueued {
		s.drop(s.queue[0])
		s.queue = s.queue[1:]
	}
	s.queue = append(s.queue, e)
	if e.Name == CallEnded {
		s.release(e.Call)
	}
	if s.idle == nil {
		s.idle = make(chan struct{})
		go s.emptyQueue()
	}
}

// release keeps the queue from holding an ended call in memory, with its video. Its timeline takes no more lines anyway.
func (s *Sender) release(callID string) {
	for i := range s.queue {
		if s.queue[i].Call == callID {
			s.queue[i].Note = nil
		}
	}
}

// Close goes on sending until the queue is empty or the context ends. What is left then is lost.
func (s *Sender) Close(ctx context.Context) {
	defer s.cancel()
	s.mu.Lock()
	idle := s.idle
	s.mu.Unlock()
	if idle == nil {
		return
	}
	context.AfterFunc(ctx, s.cancel)
	<-idle
}

func (s *Sender) emptyQueue() {
	for {
		e, found := s.next()
		if !found {
			return
		}
		if time.Since(e.Time) > maxAge || s.ctx.Err() != nil {
			s.drop(e)
		} else {
			s.deliver(e)
		}
	}
}

func (s *Sender) next() (Event, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 {
		close(s.idle)
		s.idle = nil
		s.queue = nil
		return Event{}, false
	}
	e := s.queue[0]
	s.queue = s.queue[1:]
	return e, true
}

func (s *Sender) drop(e Event) {
	s.results.WithLabelValues(resultDropped).Inc()
	s.warn(e, errors.New("it has fallen too far behind"))
}

func (s *Sender) deliver(e Event) {
	request := s.request(e)
	pause := firstPause
	for try := 1; ; try++ {
		err := s.try(request)
		if err == nil {
			s.results.WithLabelValues(resultDelivered).Inc()
			return
		}
		if try == 1 {
			s.warn(e, err)
		}
		if try == maxTries || isFinal(err) || !s.sleep(pause) {
			s.results.WithLabelValues(resultFailed).Inc()
			return
		}
		s.results.WithLabelValues(resultRetried).Inc()
		pause *= 2
	}
}

func (s *Sender) request(e Event) fetch.Request {
	if e.Call != "" && e.Snapshot == "" {
		e.Snapshot = s.snapshotFor(e)
	}
	e.Time = e.Time.UTC().Truncate(time.Millisecond)
	body, _ := json.Marshal(e) // It has nothing that JSON lacks.
	header := http.Header{"Content-Type": {"application/json"}}
	if s.config.Secret != "" {
		mac := hmac.New(sha256.New, []byte(s.config.Secret))
		mac.Write(body)
		header.Set(signatureHeader, "sha256="+hex.EncodeToString(mac.Sum(nil)))
	}
	return fetch.Request{Method: http.MethodPost, URL: s.config.URL, Header: header, Body: body, BasicAtOnce: true}
}

// snapshotFor waits only for the last event of a call, so that nothing delays a chime.
func (s *Sender) snapshotFor(e Event) string {
	deadline := e.Time
	if e.Name == CallEnded {
		deadline = deadline.Add(snapshotPatience)
	}
	ctx, cancel := context.WithDeadline(s.ctx, deadline)
	defer cancel()
	return s.config.Snapshot(ctx, e.Call)
}

func (s *Sender) try(request fetch.Request) error {
	ctx, cancel := context.WithTimeout(s.ctx, requestTimeout)
	defer cancel()
	return s.config.send(ctx, request)
}

// isFinal reports whether the receiver has refused an event in a way that another try would not change.
func isFinal(err error) bool {
	refusal, answered := errors.AsType[fetch.StatusError](err)
	asksForPatience := refusal.Status == http.StatusRequestTimeout || refusal.Status == http.StatusTooManyRequests
	return answered && refusal.Status < http.StatusInternalServerError && !asksForPatience
}

// sleep reports false if the Sender was closed meanwhile.
func (s *Sender) sleep(pause time.Duration) bool {
	select {
	case <-s.ctx.Done():
		return false
	case <-time.After(pause):
		return true
	}
}

func (s *Sender) warn(e Event, cause error) {
	if e.Note != nil {
		e.Note("the webhook has not taken " + e.Name + ": " + cause.Error())
	}
	s.warnings.Do(func() { s.config.Logger.Warn("the webhook has not taken an event", "event", e.Name, "cause", cause) })
}
