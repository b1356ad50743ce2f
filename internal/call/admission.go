package call

import "fmt"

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
