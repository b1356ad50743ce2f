// Package component is the gateway's XMPP side: an XEP-0114 component under whose domain every address is a contact
// that can be called, by XEP-0353 or by Jingle alone.
//
// One goroutine, the loop, owns all its state. Others read and write the connection, so the loop never waits for the
// network. The functions in Config and a leg's event function run on the loop, and must not block either.
package component

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"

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

	// The next four are optional, and must not block. Their JIDs are bare, and their users are never strangers.

	// Added reports that a user has added a contact. Unlike Subscribed, it is silent for a subscription that the store
	// had lost.
	Added func(Subscription)
	// Chat takes a user's chat message, unless that is encrypted, a repeat, or keys for a call that is up.
	Chat func(*Chat)
	// Commands lists what a user may have a contact do.
	Commands func(user, contact string) []Command
	// Describe says how a contact looks to a user. After a change, Refresh must be called.
	Describe func(user, contact string) Card

	Logger  *slog.Logger
	Metrics prometheus.Registerer

	// dial lets a test connect without TCP.
	dial func() (net.Conn, error)
}

// Component is safe for concurrent use.
type Component struct {
	config  Config
	log     *slog.Logger
	metrics metrics
	loop    *mailbox.Loop
	fault   atomic.Pointer[error]

	uploadServices uploadServices

	// ctx ends with Close, which then waits for the goroutine that keeps the link.
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	// Only the loop touches the fields from here on.
	stream     *stream // nil while the link is down
	requests   map[string]*request
	farewells  map[*farewell]struct{} // those that wait to be sent, or sent again
	deliveries map[string]*delivery   // by the message's id
	repeats    repeats
	watches    watches
	taps       taps
	legs       legIndex
	endedCalls endedCalls
	roster     roster
	devices    devices
	domain     *entity // how the gateway's own domain describes itself
}

// New makes a component, which needs Start.
func New(config Config) *Component {
	c := &Component{
		config:     config,
		log:        config.Logger,
		requests:   map[string]*request{},
		farewells:  map[*farewell]struct{}{},
		deliveries: map[string]*delivery{},
		repeats:    newRepeats(),
		watches:    watches{},
		taps:       taps{},
		legs:       legIndex{},
		endedCalls: newEndedCalls(),
		roster:     newRoster(config.Subscriptions),
		devices:    newDevices(),
		domain:     sipGateway,
	}
	c.setFault(errors.New("it has not connected yet"))
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.metrics = newMetrics(config.Metrics, func() bool { return c.Fault() == nil })
	c.loop = mailbox.Start(func(stack string) {
		c.log.Error("a fault in the XMPP side; please report it", "stack", stack)
	})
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

// Leave shows every contact as offline. It returns once those stanzas are queued.
func (c *Component) Leave() { c.loop.Wait(c.announceOffline) }

// Close sends what is queued, closes the link and waits for that. It ends no session.
func (c *Component) Close() {
	c.loop.Wait(c.cancel)
	c.Drop()
	c.running.Wait()
	c.loop.Wait(func() {
		for f := range c.farewells {
			f.retry.Stop()
		}
		for _, l := range c.legs.all() {
			l.forget()
		}
	})
	c.loop.Stop()
}

// isUser reports whether an address belongs to somebody who may use the gateway.
func (c *Component) isUser(a address) bool {
	return a.local() != "" && slices.Contains(c.config.UserDomains, a.domain())
}

// owns reports whether an address is under the component's domain. The server closes the stream for a stanza from any other.
func (c *Component) owns(a address) bool { return a.domain() == c.config.Domain }

// The causes of refusing a stanza.
const (
	refusedMalformed = "malformed"
	refusedTooLarge  = "too_large"
	refusedForbidden = "forbidden"
	refusedLimit     = "limit"
)

type metrics struct {
	refusals    *prometheus.CounterVec
	sessions    prometheus.Gauge
	connections prometheus.Counter
}

func newMetrics(registerer prometheus.Registerer, linkUp func() bool) metrics {
	f := metric.In(registerer)
	f.GaugeOf("xmpp_link_up", "Whether the link to the XMPP server is up.", func() int { return metric.Bit(linkUp()) })
	cause := metric.Label{Name: "cause", Values: []string{refusedMalformed, refusedTooLarge, refusedForbidden, refusedLimit}}
	return metrics{
		refusals:    f.Counters("xmpp_refused_total", "Stanzas that were refused or dropped.", cause),
		sessions:    f.Gauges("xmpp_sessions", "Users that are being rung or are in a call, once for each call.").WithLabelValues(),
		connections: f.Counters("xmpp_connections_total", "Times that the link to the XMPP server came up.").WithLabelValues(),
	}
}

func (m metrics) refused(cause string) { m.refusals.WithLabelValues(cause).Inc() }
