package call

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/config"
	"jinglesip/internal/routing"
	"jinglesip/internal/trace"
	"jinglesip/relay"
	"jinglesip/store"
)

// Config is what a Manager needs.
type Config struct {
	Settings *config.Config
	Networks Networks
	Relay    *relay.Relay
	Store    Store
	// AddressFor returns the gateway's address as a peer at the given address can reach it. It must not block. Nil
	// stands for the relay's first address of the peer's family. sipside chooses the address of the SIP leg itself.
	AddressFor func(peer netip.Addr) netip.Addr
	// Observe, if set, is told of the turns of each call, in order. It runs on the call's goroutine, and must not block.
	Observe func(Event)
	// Camera is run on a goroutine of its own for each call whose SIP party has a camera.
	Camera CameraFunc
	// Traces records the signalling of each admitted call. It may be nil.
	Traces *trace.Recorder
	// NoConversion says why codecs cannot be converted, or is nil.
	NoConversion error
	Logger       *slog.Logger
	Metrics      prometheus.Registerer
}

// Manager holds all calls. It is safe for concurrent use.
type Manager struct {
	config  Config
	routes  atomic.Pointer[routing.Table]
	metrics *metrics
	// newSession is the relay's, unless a test runs on a clock of its own.
	newSession func(notify func(relay.Event)) mediaSession

	mu          sync.Mutex
	calls       map[string]*call
	byCaller    map[string]int    // the live calls, by the key of a quota
	byParties   map[parties]*call // those in which keys can be pressed
	byLeg       map[SIPLeg]*call  // by the present SIP leg
	refusals    []Refusal
	conversions int
	draining    bool
	stopping    bool
	idle        []chan struct{} // closed when the last call has gone
}

// NewManager makes a manager without calls.
func NewManager(config Config) *Manager {
	m := &Manager{
		config:    config,
		calls:     map[string]*call{},
		byCaller:  map[string]int{},
		byParties: map[parties]*call{},
		byLeg:     map[SIPLeg]*call{},
	}
	m.newSession = func(notify func(relay.Event)) mediaSession { return config.Relay.NewSession(notify) }
	m.SetSettings(config.Settings)
	m.metrics = newMetrics(config.Metrics, m)
	return m
}

// SetSettings applies to the calls that start from now on.
func (m *Manager) SetSettings(settings *config.Config) { m.routes.Store(routing.New(settings)) }

// Routes are those of the present settings.
func (m *Manager) Routes() *routing.Table { return m.routes.Load() }

// SetDraining refuses new calls, or takes them again.
func (m *Manager) SetDraining(draining bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.draining = draining
}

// Draining reports whether new calls are refused on purpose.
func (m *Manager) Draining() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.draining
}

// Count is the number of live calls.
func (m *Manager) Count() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.calls)
}

func (m *Manager) all() []*call {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.calls))
}

func (m *Manager) find(id string) *call {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.calls[id]
}

// Live returns the records of the live calls as they stand, the newest first.
func (m *Manager) Live() (list []store.Record) {
	for _, c := range m.all() {
		if r, live := c.inspect(); live {
			list = append(list, r)
		}
	}
	slices.SortFunc(list, func(a, b store.Record) int { return b.Started.Compare(a.Started) })
	return list
}

// Get returns the record of one live call.
func (m *Manager) Get(id string) (store.Record, bool) {
	if c := m.find(id); c != nil {
		return c.inspect()
	}
	return store.Record{}, false
}

// HangUp ends a live call, and reports whether there was one.
func (m *Manager) HangUp(id string) bool {
	c := m.find(id)
	if c != nil {
		c.loop.Wait(func() { c.end(byOperator("the operator ended the call")) })
	}
	return c != nil
}

// Ending is a way to stop all calls.
type Ending int

// The ways.
const (
	// HangUp ends both legs of every call.
	HangUp Ending = iota
	// HandOver saves the calls that are up for a successor, and ends the rest.
	HandOver
	// Abandon drops the calls without a word to anyone, because a successor has them already.
	Abandon
)

// Stop refuses new calls, stops the live ones, and waits for that.
func (m *Manager) Stop(ctx context.Context, how Ending) {
	idle := make(chan struct{})
	m.mu.Lock()
	m.stopping = true
	if len(m.calls) == 0 {
		close(idle)
	} else {
		m.idle = append(m.idle, idle)
	}
	m.mu.Unlock()
	for _, c := range m.all() {
		c.loop.Post(func() { c.stop(how) })
	}
	select {
	case <-idle:
	case <-ctx.Done():
	}
}
