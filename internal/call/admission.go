package call

import (
	"fmt"
	"slices"
	"time"
)

// quota is one of the limits that a call counts against.
type quota struct {
	key     string // whose calls are counted
	most    int
	setting string // that gives the limit
}

// Why a call is not admitted, as the metrics name it.
const (
	refusedDraining = "draining"
	refusedStore    = "store"
	refusedTotal    = "total_limit"
	refusedCaller   = "caller_limit"
)

// refusal says why a call is not admitted.
type refusal struct {
	cause string
	text  string
}

// admit counts a new call among the live ones, or says why it is not taken.
func (m *Manager) admit(c *call, quotas []quota) *refusal {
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
		c.quotas = append(c.quotas, q.key)
	}
	m.add(c)
	return nil
}

// readmit counts a call of an earlier process, whatever the limits are now.
func (m *Manager) readmit(c *call) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.add(c)
}

// add must be called with the lock held.
func (m *Manager) add(c *call) {
	m.calls[c.record.ID] = c
	for _, key := range c.quotas {
		m.byCaller[key]++
	}
}

func (m *Manager) remove(c *call) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.calls, c.record.ID)
	if m.byParties[c.parties()] == c {
		delete(m.byParties, c.parties())
	}
	if c.sip != nil {
		delete(m.byLeg, c.sip.SIPLeg)
	}
	for _, key := range c.quotas {
		m.byCaller[key]--
		if m.byCaller[key] == 0 {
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

// moveLeg notes a call's present SIP leg, in the place of the one before it, which may be nil.
func (m *Manager) moveLeg(c *call, before, now *sipLeg) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if before != nil {
		delete(m.byLeg, before.SIPLeg)
	}
	m.byLeg[now.SIPLeg] = c
}

// callOf is the call whose present SIP leg this is, or nil.
func (m *Manager) callOf(leg SIPLeg) *call {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.byLeg[leg]
}

// Refusal is a call that was turned away at once, and so has no record.
type Refusal struct {
	At        time.Time `json:"at"`
	Direction string    `json:"direction"`
	Caller    string    `json:"caller"`
	Callee    string    `json:"callee"`
	Reason    string    `json:"reason"`
}

const mostRefusals = 50

func (m *Manager) remember(r Refusal) {
	m.mu.Lock()
	defer m.mu.Unlock()
	kept := m.refusals[:min(len(m.refusals), mostRefusals-1)]
	m.refusals = slices.Insert(kept, 0, r)
}

// Refusals lists the last calls that this process has turned away, the newest first.
func (m *Manager) Refusals() []Refusal {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.refusals)
}
