package store

import (
	"context"
	"errors"
	"maps"
	"strings"
	"sync"
	"time"
)

// statement is SQL whose $1 is the domain.
type statement struct {
	text string
	args []any
}

// change is the newest write to one row or set of rows, which has replaced any that were still waiting.
type change struct {
	statements []statement
	committed  []func()
}

type queue struct {
	ready chan struct{}

	mu      sync.Mutex
	changes map[string]change
	err     error
}

func newQueue() queue { return queue{ready: make(chan struct{}, 1), changes: map[string]change{}} }

func (q *queue) put(key string, committed func(), statements ...statement) {
	q.mu.Lock()
	defer q.mu.Unlock()
	c := change{statements, q.changes[key].committed}
	if committed != nil {
		c.committed = append(c.committed, committed)
	}
	q.changes[key] = c
	select {
	case q.ready <- struct{}{}:
	default:
	}
}

// take adds what is waiting to a batch that has failed, or that is empty.
func (q *queue) take(batch map[string]change, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for key, c := range q.changes {
		c.committed = append(batch[key].committed, c.committed...)
		batch[key] = c
	}
	q.err, q.changes = err, map[string]change{}
}

func (q *queue) fault() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.err
}

// Flush waits until all that is queued has been committed, or the context ends.
func (s *Store) Flush(ctx context.Context) error {
	done := make(chan struct{})
	s.queue.put("flush", func() { close(done) })
	select {
	case <-done:
		return nil
	case <-s.lease.lost:
		return errSuperseded
	case <-ctx.Done():
		return ErrUnavailable
	}
}

// write commits whatever has gathered as one transaction, so a busy gateway pays for few of them.
func (s *Store) write(ctx context.Context) {
	hourly := time.NewTicker(time.Hour)
	defer hourly.Stop()
	s.prune()
	for batch := map[string]change{}; ; {
		if len(batch) == 0 {
			select {
			case <-ctx.Done():
				return
			case <-hourly.C:
				s.prune()
			case <-s.queue.ready:
			}
			if s.queue.take(batch, nil); len(batch) == 0 {
				continue
			}
		}
		began := time.Now()
		err := s.commit(ctx, batch)
		switch {
		case errors.Is(err, errSuperseded):
			s.lose()
			return
		case err == nil:
			s.latency.Observe(time.Since(began).Seconds())
			for c := range maps.Values(batch) {
				for _, committed := range c.committed {
					committed()
				}
			}
			clear(batch)
		case s.queue.fault() == nil && s.Confirmed() && ctx.Err() == nil:
			s.config.Logger.Error("a write to the store failed, and will be tried again", "cause", err)
		}
		if s.queue.take(batch, err); err != nil {
			if s.errors.Inc(); !sleep(ctx, pollInterval) {
				return
			}
		}
	}
}

func (s *Store) commit(ctx context.Context, batch map[string]change) error {
	ctx, cancel := context.WithTimeout(ctx, 2*queryTimeout+time.Duration(len(batch))*10*time.Millisecond)
	defer cancel()
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	// The row stays locked until the commit, so a successor sees either all of this batch or none.
	fence, err := tx.ExecContext(ctx, `UPDATE leases SET epoch = epoch WHERE domain = $1 AND epoch = $2`, s.config.Domain, s.lease.epoch)
	if err != nil {
		return err
	}
	if n, err := fence.RowsAffected(); err == nil && n == 0 {
		return errSuperseded
	}
	for c := range maps.Values(batch) {
		for _, st := range c.statements {
			if _, err := tx.ExecContext(ctx, st.text, storable(s.config.Domain, st.args)...); err != nil {
				return err
			}
		}
	}
	return tx.Commit()
}

// storable mends text that Postgres would refuse, and that would then hold up every write behind it.
func storable(domain string, args []any) []any {
	all := append([]any{domain}, args...)
	for i, arg := range all {
		if text, ok := arg.(string); ok {
			all[i] = strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", "\uFFFD"), "\uFFFD")
		}
	}
	return all
}
