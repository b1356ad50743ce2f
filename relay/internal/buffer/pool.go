// Package buffer keeps packets in reused blocks of memory, within a bound for each call and one for the process.
package buffer

import (
	"slices"
	"sync"
)

// BlockSize is the unit in which memory is counted. The largest datagram fits in one block.
const BlockSize = 32 << 10

type block [BlockSize]byte

// Priority says how much of a bound a queue may use.
type Priority uint8

const (
	// Essential queues may use all of it.
	Essential Priority = iota
	// Optional queues leave a quarter to the essential ones.
	Optional
)

func (p Priority) allows(used, limit int) bool {
	if p == Optional {
		limit -= limit / 4
	}
	return used+BlockSize <= limit
}

// Pool is the memory of the process. It is safe for concurrent use.
type Pool struct {
	limit int

	mu   sync.Mutex
	used int
	idle []*block
	// unneeded is the fewest blocks that have been idle at once since the last Trim.
	unneeded int
}

// NewPool makes a pool of at most that many bytes, which it allocates only when they are needed.
func NewPool(limit int) *Pool { return &Pool{limit: limit} }

// Used is how many bytes the queues hold.
func (p *Pool) Used() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.used
}

// Limit is the most that Used can be.
func (p *Pool) Limit() int { return p.limit }

func (p *Pool) take(priority Priority) *block {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !priority.allows(p.used, p.limit) {
		return nil
	}
	p.used += BlockSize
	if len(p.idle) == 0 {
		return new(block)
	}
	last := len(p.idle) - 1
	b := p.idle[last]
	p.idle[last] = nil
	p.idle = p.idle[:last]
	p.unneeded = min(p.unneeded, last)
	return b
}

func (p *Pool) give(b *block) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.used -= BlockSize
	p.idle = append(p.idle, b)
}

// Trim leaves to the collector the blocks that nobody has needed since the last Trim.
func (p *Pool) Trim() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = slices.Delete(p.idle, 0, p.unneeded)
	p.unneeded = len(p.idle)
}

// Account is one call's share of a pool. It and its queues are for one goroutine at a time.
type Account struct {
	pool        *Pool
	limit, used int
}

// NewAccount makes a share of at most that many bytes.
func (p *Pool) NewAccount(limit int) *Account { return &Account{pool: p, limit: limit} }

func (a *Account) take(priority Priority) *block {
	if !priority.allows(a.used, a.limit) {
		return nil
	}
	b := a.pool.take(priority)
	if b != nil {
		a.used += BlockSize
	}
	return b
}

func (a *Account) give(b *block) {
	a.used -= BlockSize
	a.pool.give(b)
}
