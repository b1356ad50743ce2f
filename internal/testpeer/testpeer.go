// Package testpeer has the other ends for tests, the demo and the benchmark: real programs, and scripted peers for
// what no installable program does. Everything that it starts is stopped by the test's clean-up.
package testpeer

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// T is the part of testing.TB that the peers need, so that the demo can use them too.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Logf(format string, args ...any)
	Failed() bool
	Cleanup(func())
	TempDir() string
}

// Patience is how long a peer waits for something that must happen. It is no measure of speed.
const Patience = 20 * time.Second

// Names that the peers share.
const (
	UserDomain = "example.test"
	Domain     = "sip.example.test"
	Secret     = "component-secret-7391"
	Password   = "login-password-4826"
)

// Check fails the test on an error.
func Check(t T, err error) {
	if err != nil {
		t.Helper()
		t.Fatalf("%v", err)
	}
}

// Must is Check for a call that also returns a value: Must(f())(t).
func Must[V any](value V, err error) func(T) V {
	return func(t T) V {
		t.Helper()
		Check(t, err)
		return value
	}
}

// Until polls for a state that no event announces.
func Until(t T, what string, reached func() bool) {
	t.Helper()
	UntilWithin(t, Patience, what, reached)
}

// UntilWithin is Until for what takes longer than Patience by design.
func UntilWithin(t T, limit time.Duration, what string, reached func() bool) {
	t.Helper()
	for deadline := time.Now().Add(limit); !reached(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %s in vain for %s", limit, what)
		}
	}
}

// Inbox keeps what has arrived until a test takes it. The zero value is empty.
type Inbox[V any] struct {
	mu      sync.Mutex
	items   []V
	changed chan struct{}
}

// Put adds an item. A full inbox forgets its older half.
func (b *Inbox[V]) Put(item V) {
	const most = 1 << 14
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.items) == most {
		b.items = slices.Clone(b.items[most/2:])
	}
	if b.items = append(b.items, item); b.changed != nil {
		close(b.changed)
		b.changed = nil
	}
}

// Poll removes the first item that matches, and waits for one for the given time. A nil match takes any.
func (b *Inbox[V]) Poll(limit time.Duration, match func(V) bool) (item V, found bool) {
	timeout := time.NewTimer(limit)
	defer timeout.Stop()
	for {
		b.mu.Lock()
		if i := slices.IndexFunc(b.items, func(v V) bool { return match == nil || match(v) }); i >= 0 {
			item = b.items[i]
			b.items = slices.Delete(b.items, i, i+1)
			b.mu.Unlock()
			return item, true
		}
		if b.changed == nil {
			b.changed = make(chan struct{})
		}
		changed := b.changed
		b.mu.Unlock()
		select {
		case <-changed:
		case <-timeout.C:
			return item, false
		}
	}
}

// Take is Poll for what must come.
func (b *Inbox[V]) Take(t T, what string, match func(V) bool) V {
	t.Helper()
	item, found := b.Poll(Patience, match)
	if !found {
		rest := b.Drain()
		t.Fatalf("waited %s in vain for %s; the last to arrive were:\n%.3000s", Patience, what, fmt.Sprint(rest[max(len(rest)-6, 0):]))
	}
	return item
}

// Has reports whether a match is waiting, and removes it.
func (b *Inbox[V]) Has(match func(V) bool) bool {
	_, found := b.Poll(0, match)
	return found
}

// Drain removes all items.
func (b *Inbox[V]) Drain() []V {
	b.mu.Lock()
	defer b.mu.Unlock()
	items := b.items
	b.items = nil
	return items
}
