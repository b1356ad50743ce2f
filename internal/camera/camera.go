// Package camera reads whole pictures from RTSP cameras, for the calls of peers that send no video of their own.
package camera

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/metric"
	"jinglesip/relay"
)

const (
	// maxViewers bounds the calls that watch one camera. Each has a stream of its own, and cameras serve only a few.
	maxViewers = 8
	// maxNotes bounds the lines that a camera which comes and goes adds to one timeline.
	maxNotes = 20

	shortestPause = 250 * time.Millisecond
	longestPause  = 2 * time.Second
	// loginPause is long because cameras lock an account after a few wrong passwords.
	loginPause = 30 * time.Second
	// steady is how long a stream must have run for the next pause to be the shortest again.
	steady = 5 * time.Second
)

// These are the events that the metric counts.
const (
	eventConnected = "connected" // The first picture has come.
	eventFailed    = "failed"    // A try has brought no picture.
	eventLost      = "lost"      // The pictures have stopped.
)

var errCrowded = fmt.Errorf("%d other calls are watching it", maxViewers)

// Cameras is safe for concurrent use.
type Cameras struct {
	log     *slog.Logger
	events  *prometheus.CounterVec
	streams prometheus.Gauge

	mu      sync.Mutex
	viewers map[string]int // by URL
}

// New starts nothing. The registry may be nil.
func New(log *slog.Logger, registry prometheus.Registerer) *Cameras {
	metrics := metric.In(registry)
	return &Cameras{
		log: log,
		events: metrics.Counters("camera_connections_total", "Connections to cameras that brought a picture, failed, or were lost.",
			metric.Label{Name: "event", Values: []string{eventConnected, eventFailed, eventLost}}),
		streams: metrics.Gauges("camera_streams", "Camera streams that are bringing pictures.").WithLabelValues(),
		viewers: map[string]int{},
	}
}

// Watch feeds a camera's pictures until the context ends, and connects again whenever they stop. After each gap the first
// picture is a keyframe, and the timestamps go on. note is told what happens, in words that never quote the URL. Neither
// function may block.
func (c *Cameras) Watch(ctx context.Context, url string, feed func(relay.Picture), note func(string)) {
	w := &watch{cameras: c, url: url, feed: feed, note: note}
	pause := shortestPause
	for {
		began := time.Now()
		err := w.try(ctx)
		if ctx.Err() != nil {
			return
		}
		switch {
		case errors.Is(err, errLogin):
			pause = loginPause
		case w.pictured && time.Since(began) > steady:
			pause = shortestPause
		}
		w.report(err)

		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		pause = min(2*pause, longestPause)
	}
}

func (c *Cameras) join(url string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.viewers[url] == maxViewers {
		return false
	}
	c.viewers[url]++
	return true
}

func (c *Cameras) leave(url string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.viewers[url]--
	if c.viewers[url] == 0 {
		delete(c.viewers, url)
	}
}

// watch is one call's view of a camera, over all its connections.
type watch struct {
	cameras *Cameras
	url     string
	feed    func(relay.Picture)
	note    func(string)

	transport transport // for the next try
	clock     clock
	pictured  bool // The last try has brought a picture.
	lastNote  string
	notes     int
}

// try plays the stream until it fails.
func (w *watch) try(ctx context.Context) error {
	w.pictured = false
	if !w.cameras.join(w.url) {
		return errCrowded
	}
	defer w.cameras.leave(w.url)

	w.clock.interrupt()
	err := playEither(ctx, w.url, &w.transport, w.take)
	if w.pictured {
		w.cameras.streams.Dec()
	}
	return err
}

func (w *watch) take(picture relay.Picture) {
	picture.Timestamp = w.clock.decodingTime(picture.Timestamp, time.Now())
	w.feed(picture)
	if !w.pictured {
		w.pictured = true
		w.cameras.streams.Inc()
		w.cameras.events.WithLabelValues(eventConnected).Inc()
		w.tell("the camera sends " + describe(picture, w.transport))
	}
}

func (w *watch) report(fault error) {
	event, text := eventFailed, "the camera gives no picture: "
	if w.pictured {
		event, text = eventLost, "the camera's picture is lost: "
	}
	w.cameras.events.WithLabelValues(event).Inc()
	if w.tell(text + fault.Error()) {
		w.cameras.log.Warn("a camera has failed", "cause", fault)
	}
}

// tell writes a line to the timeline, unless that repeats the last or is one too many.
func (w *watch) tell(text string) (told bool) {
	if text == w.lastNote || w.notes == maxNotes {
		return false
	}
	w.lastNote = text
	w.notes++
	w.note(text)
	return true
}

func describe(picture relay.Picture, over transport) string {
	name := picture.Codec.Name
	if picture.Reordered {
		name += " with B-frames"
	}
	return name + " over " + over.String()
}

// Probe waits for a camera's first keyframe, and says what kind of stream it has.
func Probe(ctx context.Context, url string) (string, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var over transport
	var found string
	err := playEither(ctx, url, &over, func(picture relay.Picture) {
		found = describe(picture, over)
		cancel()
	})
	if found != "" {
		return found, nil
	}
	return "", err
}
