// Package trace keeps the SIP messages and stanzas of each call for a while, writes them as text or as a capture file,
// and sends them to a collector. The two sides have blanked all secrets before a message gets here.
package trace

import (
	"container/list"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/component"
	"jinglesip/internal/base/metric"
	"jinglesip/sipside"
)

const (
	// lifetime is counted from a call's last message.
	lifetime = 24 * time.Hour
	// maxBytes bounds all traces together. The one that has been quiet for longest makes room.
	maxBytes = 16 << 20
	// maxCallBytes bounds one trace. Its first half stays, and the second holds the latest messages.
	maxCallBytes = 256 << 10
	// maxText lets any message fit a datagram, in a capture file and on its way to a collector.
	maxText = 60000
	// overhead is roughly what a message costs beside its text.
	overhead = 256
)

// ErrNone says why a call has no trace.
var ErrNone = errors.New("the call has no trace: traces last for at most 24 hours, and until the gateway restarts")

// The legs of a call.
const (
	legSIP  = "sip"
	legXMPP = "xmpp"
)

// Message is one SIP message or stanza.
type Message struct {
	At  time.Time `json:"at"`
	Leg string    `json:"leg"`
	// Sent says that it went from the gateway at Local to Remote.
	Sent bool `json:"sent"`
	// Transport is a SIP message's.
	Transport string `json:"transport,omitempty"`
	// Local and Remote are addresses with ports for SIP, and JIDs for XMPP.
	Local   string `json:"local"`
	Remote  string `json:"remote"`
	Summary string `json:"summary"`
	Text    string `json:"text"`
	// OmittedBefore is how many messages before this one were dropped, since the trace was full.
	OmittedBefore int `json:"omitted_before,omitempty"`
}

func (m Message) size() int { return len(m.Text) + overhead }

// Config is what a Recorder needs.
type Config struct {
	// HEP is the host and UDP port of a collector, or "".
	HEP     string
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Recorder holds the traces in memory. It is safe for concurrent use, and only Close blocks. A nil one records nothing.
type Recorder struct {
	collector *collector // nil without one

	mu      sync.Mutex
	byCall  map[string]*list.Element
	traces  list.List // of *callTrace, the one that has been quiet for longest first
	bytes   int
	expirer *time.Timer
}

// New makes a recorder, which must be closed.
func New(config Config) *Recorder {
	r := &Recorder{byCall: map[string]*list.Element{}}
	metrics := metric.In(config.Metrics)
	metrics.GaugeOf("trace_bytes", "Memory that the traces of calls take.", r.size)
	packets := metrics.Counters("trace_hep_packets_total", "Messages for the HEP collector.",
		metric.Label{Name: "result", Values: []string{resultSent, resultDropped}})
	if config.HEP != "" {
		r.collector = startCollector(config.HEP, config.Logger, packets)
	}
	return r
}

// Close stops sending to the collector.
func (r *Recorder) Close() {
	r.mu.Lock()
	if r.expirer != nil {
		r.expirer.Stop()
	}
	r.mu.Unlock()
	if r.collector != nil {
		r.collector.close()
	}
}

// SIP returns the tap for a SIP leg of a call.
func (r *Recorder) SIP(call string) func(sipside.Packet) {
	return func(p sipside.Packet) {
		r.add(call, Message{
			At:        p.At,
			Leg:       legSIP,
			Sent:      p.Outgoing,
			Transport: p.Transport,
			Local:     p.Local.String(),
			Remote:    p.Remote.String(),
			Summary:   p.Summary,
			Text:      p.Text,
		})
	}
}

// XMPP returns the tap for the XMPP leg of a call.
func (r *Recorder) XMPP(call string) func(component.Stanza) {
	return func(s component.Stanza) {
		m := Message{At: s.At, Leg: legXMPP, Sent: s.Outgoing, Local: s.To, Remote: s.From, Summary: s.Summary, Text: s.XML}
		if s.Outgoing {
			m.Local, m.Remote = m.Remote, m.Local
		}
		r.add(call, m)
	}
}

// Messages returns a call's trace in the order of time, or nil if it has none.
func (r *Recorder) Messages(call string) []Message {
	if r == nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	element := r.byCall[call]
	if element == nil {
		return nil
	}
	return element.Value.(*callTrace).messages()
}

func (r *Recorder) size() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.bytes
}

func (r *Recorder) add(call string, m Message) {
	if r == nil {
		return
	}
	if len(m.Text) > maxText {
		m.Text = strings.Clone(m.Text[:maxText])
	}
	if r.collector != nil {
		r.collector.send(call, m)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	element := r.byCall[call]
	if element == nil {
		element = r.traces.PushBack(&callTrace{call: call})
		r.byCall[call] = element
	}
	r.traces.MoveToBack(element)
	t := element.Value.(*callTrace)
	r.bytes -= t.size()
	t.add(m)
	r.bytes += t.size()
	r.evict()
}

// evict drops the traces that have expired or do not fit, and has itself called when the next one expires. It must be
// called with the lock held.
func (r *Recorder) evict() {
	for r.traces.Len() > 0 {
		oldest := r.traces.Front().Value.(*callTrace)
		if left := lifetime - time.Since(oldest.updated); left > 0 && r.bytes <= maxBytes {
			r.expireAfter(left)
			return
		}
		r.traces.Remove(r.traces.Front())
		delete(r.byCall, oldest.call)
		r.bytes -= oldest.size()
	}
}

func (r *Recorder) expireAfter(wait time.Duration) {
	if r.expirer != nil {
		r.expirer.Reset(wait)
		return
	}
	r.expirer = time.AfterFunc(wait, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.evict()
	})
}

// callTrace keeps how a call began, and what has happened last.
type callTrace struct {
	call                  string
	updated               time.Time
	first, latest         []Message
	firstSize, latestSize int
	omitted               int
}

func (t *callTrace) size() int { return t.firstSize + t.latestSize }

func (t *callTrace) add(m Message) {
	const half = maxCallBytes / 2
	t.updated = time.Now()
	if len(t.latest) == 0 && t.firstSize+m.size() <= half {
		t.first = append(t.first, m)
		t.firstSize += m.size()
		return
	}
	t.latest = append(t.latest, m)
	t.latestSize += m.size()
	for t.latestSize > half {
		t.latestSize -= t.latest[0].size()
		t.latest = slices.Delete(t.latest, 0, 1)
		t.omitted++
	}
}

func (t *callTrace) messages() []Message {
	all := slices.Concat(t.first, t.latest)
	if t.omitted > 0 {
		all[len(t.first)].OmittedBefore = t.omitted
	}
	// Each side reports in order, but one may report before the other what has happened later.
	slices.SortStableFunc(all, func(a, b Message) int { return a.At.Compare(b.At) })
	return all
}
