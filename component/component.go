// Package component is the gateway's XMPP side: an XEP-0114 component under whose domain every address is a contact
// that can be called, by XEP-0353 or by Jingle alone.
//
// One goroutine owns all its state, so no method waits for the network.
package component

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/metric"
)

// Config is what a Component needs.
type Config struct {
	Server, Domain, Secret string
	// UserDomains are those whose users may call and subscribe.
	UserDomains []string
	// MayJoin, if set, is asked before each attempt to connect.
	MayJoin func() bool

	// Subscriptions are those that an earlier run has stored.
	Subscriptions []Subscription
	// Subscribed reports a subscription that has begun or ended. It must not block.
	Subscribed func(s Subscription, active bool)
	// Incoming takes a user's call, and returns where its events go. Neither function may block.
	Incoming func(*Leg, Invite) func(Event)

	Logger  *slog.Logger
	Metrics prometheus.Registerer

	// keepalive is the silence after which the server is pinged, and then given up. Zero stands for 10 s.
	keepalive time.Duration
	ringAgain time.Duration // replaces the constant in tests
}

// The causes of refusing a stanza.
const (
	refusedMalformed = "malformed"
	refusedTooLarge  = "too_large"
	refusedForbidden = "forbidden"
	refusedLimit     = "limit"
)

// Component is safe for concurrent use.
type Component struct {
	config   Config
	log      *slog.Logger
	loop     *mailbox.Loop
	fault    atomic.Pointer[error]
	refusals *prometheus.CounterVec
	sessions prometheus.Gauge
	joins    prometheus.Counter
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup

	// The loop's own.
	stream    *stream // nil while the link is down
	requests  map[string]*request
	farewells map[*farewell]struct{}
	legs      map[pair][]*Leg
	roster    roster
	devices   devices
	pstn      bool // a trunk takes telephone numbers
}

// New makes a component, which needs Start.
func New(config Config) *Component {
	f := metric.In(config.Metrics)
	c := &Component{
		config: config, log: config.Logger,
		loop:     mailbox.Start(func(stack string) { config.Logger.Error("a fault in the XMPP side; please report it", "stack", stack) }),
		requests: map[string]*request{}, farewells: map[*farewell]struct{}{}, legs: map[pair][]*Leg{},
		roster: newRoster(config.Subscriptions), devices: newDevices(),
		refusals: f.Counters("xmpp_refused_total", "Stanzas that were refused or dropped.",
			metric.Label{Name: "cause", Values: []string{refusedMalformed, refusedTooLarge, refusedForbidden, refusedLimit}}),
		sessions: f.Gauges("xmpp_sessions", "Users that are being rung or are in a call, once for each call.").WithLabelValues(),
		joins:    f.Counters("xmpp_connections_total", "Times that the link to the XMPP server came up.").WithLabelValues(),
	}
	f.GaugeOf("xmpp_link_up", "Whether the link to the XMPP server is up.", func() int { return metric.Bit(c.Fault() == nil) })
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.setFault(errors.New("it has not connected yet"))
	return c
}

// Start connects, and does so again whenever the link fails. Sessions should be resumed first.
func (c *Component) Start() { c.running.Go(c.keepLink) }

// Fault says why the link is down, and is nil while it is up.
func (c *Component) Fault() error { return *c.fault.Load() }

func (c *Component) setFault(err error) { c.fault.Store(&err) }

// Drop closes the link, which comes up again only when MayJoin agrees.
func (c *Component) Drop() {
	c.loop.Post(func() {
		if c.stream != nil {
			c.stream.finish()
		}
	})
}

// SetPSTN says whether a trunk takes telephone numbers. The domain then shows itself as a gateway to the telephone
// network, which Cheogram's dialler looks for. It may be called at any time, also before Start.
func (c *Component) SetPSTN(takesNumbers bool) {
	c.loop.Post(func() { c.pstn = takesNumbers })
}

// Leave shows every contact as offline.
func (c *Component) Leave() { c.loop.Wait(func() { c.announce("unavailable") }) }

// Close sends what is queued and closes the link. It ends no session.
func (c *Component) Close() {
	c.loop.Wait(c.cancel)
	c.Drop()
	c.running.Wait()
	c.loop.Wait(func() {
		for f := range c.farewells {
			f.timer.Stop()
		}
		for _, legs := range c.legs {
			for _, l := range slices.Clone(legs) {
				l.forget()
			}
		}
	})
	c.loop.Stop()
}

func (c *Component) isUser(j address) bool {
	return j.local() != "" && slices.Contains(c.config.UserDomains, j.domain())
}
