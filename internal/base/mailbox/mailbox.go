// Package mailbox is a queue between goroutines that never blocks its senders, so that two event loops can write to
// each other without a deadlock.
package mailbox

import (
	"math"
	"sync"
)

// Mailbox has many senders and one receiver.
type Mailbox[T any] struct {
	ready chan struct{}

	mu     sync.Mutex
	items  []T
	closed bool
}

// New makes an empty mailbox.
func New[T any]() *Mailbox[T] { return &Mailbox[T]{ready: make(chan struct{}, 1)} }

// Put adds an item, and reports false if the mailbox is closed.
func (m *Mailbox[T]) Put(item T) bool { return m.PutWithin(item, math.MaxInt) }

// PutWithin is Put for what others can send at will: it also reports false when that many items are waiting.
func (m *Mailbox[T]) PutWithin(item T, limit int) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed || len(m.items) >= limit {
		return false
	}
	m.items = append(m.items, item)
	select {
	case m.ready <- struct{}{}:
	default: // the receiver has been signalled already
	}
	return true
}

// Ready signals that Take may have something.
func (m *Mailbox[T]) Ready() <-chan struct{} { return m.ready }

// Take removes all items, the oldest first.
func (m *Mailbox[T]) Take() []T {
	m.mu.Lock()
	defer m.mu.Unlock()
	items := m.items
	m.items = nil
	return items
}

// Close refuses further items, and returns those that were waiting.
func (m *Mailbox[T]) Close() []T {
	m.mu.Lock()
	m.closed = true
	m.mu.Unlock()
	return m.Take()
}
