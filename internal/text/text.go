// Package text passes chat between XMPP users and SIP peers (RFC 7572), by the routes and permissions of calls. It
// keeps a message only until its fate is known, and logs and stores none.
package text

import (
	"log/slog"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"jinglesip/component"
	"jinglesip/internal/base/metric"
	"jinglesip/internal/routing"
	"jinglesip/sipside"
)

// Config is what a Bridge needs. None of its functions may block, and none may call done before it has returned.
type Config struct {
	Routes   func() *routing.Table
	SendSIP  func(m sipside.Message, done func(status int, why string))
	SendXMPP func(m component.Message, done func(error))

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Bridge is safe for concurrent use, and none of its methods waits.
type Bridge struct {
	config   Config
	messages *prometheus.CounterVec

	mu      sync.Mutex
	meters  *simplelru.LRU[string, *rate.Limiter] // by sender
	queues  map[string][]*outgoing                // by contact; the first of each is under way
	waiting int                                   // in all queues
	closed  bool
}

// These are the directions, as the metric names them.
const (
	fromXMPP = "xmpp_to_sip"
	fromSIP  = "sip_to_xmpp"
)

// These are the outcomes of a message.
const (
	outcomeDelivered = "delivered" // The other side has taken it.
	outcomeFailed    = "failed"    // The other side has refused it, or cannot be reached.
	outcomeRefused   = "refused"   // It has no route, or may not take it.
	outcomeLimit     = "limit"     // It is too long, or one too many.
)

// New makes a bridge.
func New(config Config) *Bridge {
	meters, _ := simplelru.NewLRU[string, *rate.Limiter](maxSenders, nil) // Only a size below 1 fails.
	return &Bridge{
		config: config,
		meters: meters,
		queues: map[string][]*outgoing{},
		messages: metric.In(config.Metrics).Counters("messages_total", "Chat messages between XMPP and SIP.",
			metric.Label{Name: "direction", Values: []string{fromXMPP, fromSIP}},
			metric.Label{Name: "outcome", Values: []string{outcomeDelivered, outcomeFailed, outcomeRefused, outcomeLimit}}),
	}
}

// record counts a message. The cause of a failure is logged only at debug level, since the sender is told.
func (b *Bridge) record(direction, outcome, from, to, cause string) {
	b.messages.WithLabelValues(direction, outcome).Inc()
	b.config.Logger.Debug("chat message", "direction", direction, "outcome", outcome, "from", from, "to", to, "cause", cause)
}

const maxSenders = 1 << 14

// allowance is how many messages a sender may send at once, and how many more each second.
type allowance struct {
	burst     int
	perSecond rate.Limit
}

var (
	personAllowance = allowance{burst: 50, perSecond: 1}
	trunkAllowance  = allowance{burst: 500, perSecond: 10} // A trunk speaks for many.
)

// admits takes one message from a sender's allowance.
func (b *Bridge) admits(sender string, a allowance) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	meter, known := b.meters.Get(sender)
	if !known {
		meter = rate.NewLimiter(a.perSecond, a.burst)
		b.meters.Add(sender, meter)
	}
	return meter.Allow()
}
