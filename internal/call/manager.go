// Package call joins an XMPP leg, a SIP leg and a relay session into a call. It routes, applies the operator's policy
// and keeps the record. Each call has one goroutine, which owns all its state and never sees a packet.
package call

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/component"
	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

// XMPPLeg is a component.Leg.
type XMPPLeg interface {
	Ring()
	Proceed()
	Initiate(device string, offer mapping.Session)
	Accept(answer mapping.Session)
	Connected()
	Restart(local mapping.Session)
	AddContent(local mapping.Session, name string)
	AcceptContent(local mapping.Session, name string)
	RejectContent(name string)
	Inform(mapping.Info)
	Probe()
	End(mapping.Reason)
	Session() component.Session
	Detach() component.Session
}

// SIPLeg is a sipside.Leg.
type SIPLeg interface {
	Ring()
	Answer(mapping.Session)
	Refuse(status int, why string)
	Offer(mapping.Session)
	SendTone(mapping.Tone)
	RequestKeyframe()
	Probe()
	End(status int, why string)
	Dialog() sipside.Dialog
	Detach() sipside.Dialog
}

// Networks makes legs, and knows the state of the two sides.
type Networks interface {
	DialXMPP(component.Call, func(component.Event)) XMPPLeg
	ResumeXMPP(component.Session, mapping.Session, func(component.Event)) XMPPLeg
	XMPPFault() error
	DialSIP(sipside.Call, func(sipside.Event)) SIPLeg
	ResumeSIP(sipside.Dialog, func(sipside.Event)) SIPLeg
	Trunks() []sipside.TrunkStatus
}

// Store is a store.Store.
type Store interface {
	SaveCall(r store.Record, state []byte, committed func())
	EndCall(store.Record)
	Fault() error
}

// Config is what a Manager needs.
type Config struct {
	Settings *config.Config
	Networks Networks
	Relay    *relay.Relay
	Store    Store
	// AddressFor returns the gateway's address as a peer at the given address can reach it. It must not block. Nil
	// stands for the relay's first address of the peer's family.
	AddressFor func(peer netip.Addr) netip.Addr
	// NoConversion says why codecs cannot be converted, or is nil.
	NoConversion error
	Logger       *slog.Logger
	Metrics      prometheus.Registerer
}

// Manager holds all calls. It is safe for concurrent use.
type Manager struct {
	config   Config
	settings atomic.Pointer[config.Config]
	metrics  *metrics

	mu          sync.Mutex
	calls       map[string]*call
	byCaller    map[string]int
	conversions int
	draining    bool
	stopping    bool
	idle        []chan struct{}
}

// NewManager makes a manager without calls.
func NewManager(config Config) *Manager {
	m := &Manager{config: config, calls: map[string]*call{}, byCaller: map[string]int{}}
	m.settings.Store(config.Settings)
	m.metrics = newMetrics(config.Metrics, m)
	return m
}

// SetSettings applies to the calls that start from now on.
func (m *Manager) SetSettings(settings *config.Config) { m.settings.Store(settings) }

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

// quota is one of the limits that a call counts against.
type quota struct {
	key     string
	most    int
	setting string
}

// refusal says why a call is not taken. It is only counted, so that a flood costs no rows.
type refusal struct {
	cause string // a label's value
	text  string
}

func (m *Manager) admit(c *call, quotas ...quota) *refusal {
	storeFault := m.config.Store.Fault()
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.draining || m.stopping:
		return &refusal{refusedDraining, "the gateway takes no new calls at the moment"}
	case storeFault != nil:
		return &refusal{refusedStore, "the gateway's database is down"}
	case len(m.calls) >= c.settings.Calls.Max:
		return &refusal{refusedTotal, "the gateway is full (calls.max)"}
	}
	for _, q := range quotas {
		if m.byCaller[q.key] >= q.most {
			return &refusal{refusedCaller, fmt.Sprintf("this caller has too many calls (%s)", q.setting)}
		}
	}
	for _, q := range quotas {
		c.state.Quotas = append(c.state.Quotas, q.key)
	}
	m.add(c)
	return nil
}

// add must be called with the lock held.
func (m *Manager) add(c *call) {
	m.calls[c.record.ID] = c
	for _, key := range c.state.Quotas {
		m.byCaller[key]++
	}
}

func (m *Manager) remove(c *call) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.calls, c.record.ID)
	for _, key := range c.state.Quotas {
		if m.byCaller[key]--; m.byCaller[key] == 0 {
			delete(m.byCaller, key)
		}
	}
	if len(m.calls) == 0 {
		for _, idle := range m.idle {
			close(idle)
		}
		m.idle = nil
	}
}

// takeConversion says why one more call cannot be converted, and with reserve counts it.
func (m *Manager) takeConversion(reserve bool) error {
	if m.config.NoConversion != nil {
		return fmt.Errorf("conversion is off: %w", m.config.NoConversion)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.conversions >= m.settings.Load().Media.MaxConversions {
		return errors.New("no more conversions are allowed (media.max_conversions)")
	}
	if reserve {
		m.conversions++
	}
	return nil
}

func (m *Manager) countConversions(change int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.conversions += change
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
	if m.stopping = true; len(m.calls) == 0 {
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
