// Package snapshot puts a picture of the caller in the chat of everyone who is rung.
package snapshot

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"jinglesip/component"
	"jinglesip/internal/base/metric"
	"jinglesip/relay"
	"jinglesip/sipside"
)

const (
	// maxUnderWay bounds the pictures that are being fetched or uploaded, and so their memory.
	maxUnderWay = 16
	// A peer may have peerBurst pictures at once, and then one in each peerInterval.
	peerBurst    = 10
	peerInterval = 3 * time.Second
	// maxRemembered bounds the calls whose picture is known, and the peers whose rate is.
	maxRemembered = 4096
)

// These are the results, as the metric names them.
const (
	resultSent        = "sent"
	resultNoPicture   = "no_picture"
	resultNoUpload    = "no_upload"
	resultUndelivered = "undelivered"
	resultLimited     = "limited"
)

var errLimited = errors.New("too many have been taken just now")

// XMPP is what is needed of a component.Component.
type XMPP interface {
	RequestSlot(context.Context, component.Upload) (component.Slot, error)
	Send(component.Message, func(error))
}

// Call is what is needed of a call.Control.
type Call interface {
	Note(text string)
	Keyframe() (relay.Picture, bool)
}

// Config is what a Taker needs.
type Config struct {
	XMPP XMPP
	// Service is the upload service. If it is empty, the users' servers are asked for theirs.
	Service string
	// FFmpeg is the path of the program. Without it, no picture can be made from H.264, H.265 or VP8.
	FFmpeg string
	// Uploaded is told where a ring's picture is. It must not block.
	Uploaded func(ring Ring, url string)

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Ring is a call from a peer that has the setting snapshot.
type Ring struct {
	ID   string // the call's
	Call Call
	Peer sipside.Peer
	// Source is the peer's setting.
	Source string
	// Contact is the caller, and Users are those who are rung. All are bare JIDs.
	Contact string
	Users   []string
}

// Taker is safe for concurrent use.
type Taker struct {
	config  Config
	results *prometheus.CounterVec
	seconds prometheus.Observer
	// decoders holds a token for each picture that is being decoded, which takes a core and much memory.
	decoders chan struct{}

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu       sync.Mutex
	shots    *simplelru.LRU[string, *shot] // by call
	meters   *simplelru.LRU[sipside.Peer, *rate.Limiter]
	underWay int
}

// shot is the picture of one call.
type shot struct {
	done chan struct{} // closed once url is final
	// Taker.mu guards the rest.
	url   string // empty unless the picture is uploaded
	users []string
}

// New makes a Taker, which needs Close.
func New(config Config) *Taker {
	const maxDecoders = 2
	metrics := metric.In(config.Metrics)
	t := &Taker{
		config: config,
		results: metrics.Counters("snapshots_total", "Pictures for the users who were rung, by what became of them.",
			metric.Label{Name: "result", Values: []string{resultSent, resultNoPicture, resultNoUpload, resultUndelivered, resultLimited}}),
		seconds: metrics.Histograms("snapshot_seconds", "The time from a ring until its picture is uploaded.",
			[]float64{0.1, 0.25, 0.5, 1, 2, 4, 8}).WithLabelValues(),
		decoders: make(chan struct{}, maxDecoders),
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	// Only a size below 1 fails.
	t.shots, _ = simplelru.NewLRU[string, *shot](maxRemembered, nil)
	t.meters, _ = simplelru.NewLRU[sipside.Peer, *rate.Limiter](maxRemembered, nil)
	return t
}

// Close gives up the pictures that are under way. Take must not be called afterwards.
func (t *Taker) Close() {
	t.cancel()
	t.running.Wait()
}

// Take starts on a ring's picture, and returns at once. If the same call rings more users later, they get the same picture.
func (t *Taker) Take(ring Ring) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s, known := t.shots.Get(ring.ID); known {
		ring.Users = slices.DeleteFunc(slices.Clone(ring.Users), func(user string) bool { return slices.Contains(s.users, user) })
		s.users = append(s.users, ring.Users...)
		if s.url != "" {
			t.show(ring, ring.Users, s.url)
		}
		return
	}
	if t.underWay == maxUnderWay || !t.meter(ring.Peer).Allow() {
		t.fail(ring, resultLimited, "no snapshot is taken", errLimited)
		return
	}
	s := &shot{done: make(chan struct{}), users: slices.Clone(ring.Users)}
	t.shots.Add(ring.ID, s)
	t.underWay++
	t.running.Go(func() { t.finish(ring, s, t.produce(ring)) })
}

func (t *Taker) meter(peer sipside.Peer) *rate.Limiter {
	meter, known := t.meters.Get(peer)
	if !known {
		meter = rate.NewLimiter(rate.Every(peerInterval), peerBurst)
		t.meters.Add(peer, meter)
	}
	return meter
}

// produce returns the URL of the uploaded picture, or reports why there is none. It outlasts a call that ends early,
// since the picture matters most when the call was missed.
func (t *Taker) produce(ring Ring) (url string) {
	began := time.Now()
	jpeg, err := t.picture(ring)
	if err != nil {
		t.fail(ring, resultNoPicture, "there is no snapshot", err)
		return ""
	}
	url, err = t.upload(ring.Users, began.Format("door-20060102-150405.jpg"), jpeg)
	if err != nil {
		t.fail(ring, resultNoUpload, "the snapshot cannot be uploaded", err)
		return ""
	}
	t.seconds.Observe(time.Since(began).Seconds())
	t.config.Uploaded(ring, url)
	return url
}

func (t *Taker) finish(ring Ring, s *shot, url string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.underWay--
	s.url = url
	close(s.done)
	if url != "" {
		t.show(ring, s.users, url)
	}
}

// show keeps the URL out of the timeline and the log, since whoever has it can see the picture.
func (t *Taker) show(ring Ring, users []string, url string) {
	for _, user := range users {
		t.config.XMPP.Send(component.Message{Contact: ring.Contact, User: user, PictureURL: url}, func(err error) {
			if err != nil {
				t.fail(ring, resultUndelivered, "the snapshot does not reach "+user, err)
				return
			}
			t.results.WithLabelValues(resultSent).Inc()
			ring.Call.Note("the snapshot is sent to " + user)
		})
	}
}

// fail also writes to the log, since the timeline takes nothing once the call has ended.
func (t *Taker) fail(ring Ring, result, what string, cause error) {
	t.results.WithLabelValues(result).Inc()
	ring.Call.Note(what + ": " + cause.Error())
	t.config.Logger.Warn("a snapshot has failed", "call", ring.ID, "result", result, "cause", cause)
}

// URL says where a call's picture is, or is empty. It waits for one that is under way until the context ends.
func (t *Taker) URL(ctx context.Context, callID string) string {
	t.mu.Lock()
	s, known := t.shots.Peek(callID)
	t.mu.Unlock()
	if !known {
		return ""
	}
	select {
	case <-s.done:
	case <-ctx.Done():
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return s.url
}
