package store

import (
	"context"
	"database/sql"
	"errors"
	"slices"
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
	progress   *progressRow // of the call whose rows these are, or nil
	committed  []func()
}

// batch holds changes by a key that names their rows.
type batch map[string]change

// add replaces any older change of the same rows. Whoever waited for that now waits for the new one. A call's
// progress builds on the call's last save, and so replaces only older progress.
func (b batch) add(key string, c change) {
	older := b[key]
	if c.progress != nil && c.statements == nil {
		c.statements = older.statements
	}
	c.committed = append(older.committed, c.committed...)
	b[key] = c
}

// statements are those of all changes. The progress of many calls shares one.
func (b batch) statements() []statement {
	var all []statement
	var progress []progressRow
	for _, c := range b {
		all = append(all, c.statements...)
		if c.progress != nil {
			progress = append(progress, *c.progress)
		}
	}
	for rows := range slices.Chunk(progress, progressRowsAtOnce) {
		all = append(all, upsertProgress(rows))
	}
	return all
}

// queue holds the changes that the writer has not taken yet.
type queue struct {
	ready chan struct{} // wakes the writer

	mu        sync.Mutex
	changes   batch
	gathering bool  // a timer will wake the writer for the progress among the changes
	err       error // of the last commit
}

func newQueue() queue { return queue{ready: make(chan struct{}, 1), changes: batch{}} }

// put queues statements. It calls committed, if not nil, once they or their replacements are in the database.
func (q *queue) put(key string, committed func(), statements ...statement) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.add(key, change{statements: statements}, committed)
	q.wakeWriter()
}

// putProgress is put for a call's progress. It lets that of other calls gather, since each commit waits for the disk.
func (q *queue) putProgress(key string, committed func(), row progressRow) {
	const gatherTime = 100 * time.Millisecond
	q.mu.Lock()
	defer q.mu.Unlock()
	q.add(key, change{progress: &row}, committed)
	if !q.gathering {
		q.gathering = true
		time.AfterFunc(gatherTime, q.wakeWriter)
	}
}

// add needs the lock.
func (q *queue) add(key string, c change, committed func()) {
	if committed != nil {
		c.committed = []func(){committed}
	}
	q.changes.add(key, c)
}

func (q *queue) wakeWriter() {
	select {
	case q.ready <- struct{}{}:
	default:
	}
}

// moveTo empties the queue into a batch.
func (q *queue) moveTo(b batch) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for key, c := range q.changes {
		b.add(key, c)
	}
	q.changes = batch{}
	q.gathering = false
}

func (q *queue) setFault(err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.err = err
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
	for {
		select {
		case <-ctx.Done():
			return
		case <-hourly.C:
			s.prune()
		case <-s.queue.ready:
			err := s.writeQueued(ctx)
			if errors.Is(err, errSuperseded) {
				s.lose()
			}
			if err != nil {
				return
			}
		}
	}
}

// writeQueued tries until the database takes what is queued, another instance has taken over, or the context ends.
func (s *Store) writeQueued(ctx context.Context) error {
	pending := batch{}
	for {
		s.queue.moveTo(pending)
		if len(pending) == 0 {
			return nil
		}
		began := time.Now()
		err := s.commit(ctx, pending)
		if err == nil {
			s.writeSeconds.Observe(time.Since(began).Seconds())
			s.queue.setFault(nil)
			pending.reportCommitted()
			return nil
		}
		if errors.Is(err, errSuperseded) {
			return err
		}

		// An outage of the whole database is logged by the lease's keeper.
		isNews := s.queue.fault() == nil && s.Confirmed() && ctx.Err() == nil
		if isNews {
			s.config.Logger.Error("a write to the store failed, and will be tried again", "cause", err)
		}
		s.queue.setFault(err)
		s.writeErrors.Inc()
		if !sleep(ctx, pollInterval) {
			return ctx.Err()
		}
	}
}

func (b batch) reportCommitted() {
	for _, c := range b {
		for _, committed := range c.committed {
			committed()
		}
	}
}

func (s *Store) commit(ctx context.Context, b batch) error {
	const timeForAChange = 10 * time.Millisecond
	ctx, cancel := context.WithTimeout(ctx, 2*queryTimeout+time.Duration(len(b))*timeForAChange)
	defer cancel()
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // it does nothing after a commit

	if err := s.fence(ctx, tx); err != nil {
		return err
	}
	for _, statement := range b.statements() {
		if _, err := tx.ExecContext(ctx, statement.text, s.arguments(statement.args)...); err != nil {
			return err
		}
	}
	return tx.Commit()
}

// fence checks the epoch. The lease's row then stays locked until the commit, so a successor sees all of a batch or none.
func (s *Store) fence(ctx context.Context, tx *sql.Tx) error {
	result, err := tx.ExecContext(ctx, `UPDATE leases SET epoch = epoch WHERE domain = $1 AND epoch = $2`, s.config.Domain, s.lease.epoch)
	if err != nil {
		return err
	}
	rows, err := result.RowsAffected()
	if err == nil && rows == 0 {
		return errSuperseded
	}
	return err
}
