package store

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

const (
	pollInterval  = 200 * time.Millisecond
	checkInterval = time.Second
	// leaseLasts is how long the holder trusts one confirmation.
	leaseLasts = 3500 * time.Millisecond
	// headStart lets the active instance, which still has its calls, take its lock back first after an outage.
	headStart = 3 * time.Second
	// queryTimeout bounds each step, since a database that is cut off says nothing.
	queryTimeout = 2 * time.Second
)

var errSuperseded = errors.New("another instance has taken over")

// lease is a lock that the database holds for one connection, and a number that rises with each new holder. Every
// write checks the number, so a holder that was cut off and replaced can change nothing.
type lease struct {
	epoch       int64
	confirmedAt atomic.Pointer[time.Time]
	lost        chan struct{}
	losing      sync.Once
}

// Acquire waits until this instance is the active one for its domain. It calls waiting once if another is.
func (s *Store) Acquire(ctx context.Context, waiting func()) error {
	waiting = sync.OnceFunc(waiting)
	var failedAt time.Time
	for {
		var held lock
		var err error
		step, cancel := context.WithTimeout(ctx, queryTimeout)
		if time.Since(failedAt) < headStart {
			err = s.db.PingContext(step)
		} else if held, err = s.take(step, true); held == nil && err == nil {
			waiting()
		}
		if cancel(); held != nil {
			background, stop := context.WithCancel(context.WithoutCancel(ctx))
			s.stop = stop
			s.running.Go(func() { s.keepLease(background, held) })
			s.running.Go(func() { s.write(background) })
			return nil
		}
		if err != nil && ctx.Err() == nil {
			if err = s.engine.explain(err); !errors.Is(err, ErrUnavailable) {
				return err
			} else if time.Since(failedAt) > headStart {
				s.config.Logger.Error("the store is down", "cause", err)
			}
			failedAt = time.Now()
		}
		if !sleep(ctx, pollInterval) {
			return ctx.Err()
		}
	}
}

// Taken reports whether some instance is the active one. It is for a process that is not one itself.
func (s *Store) Taken(ctx context.Context) (bool, error) {
	held, err := s.engine.lock(ctx, s.db, s.config.Domain)
	if err != nil {
		return false, s.engine.explain(err)
	} else if held != nil {
		held.release()
	}
	return held == nil, nil
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// take gets the lock, for a new term or to go on with the present one.
func (s *Store) take(ctx context.Context, newTerm bool) (lock, error) {
	asked := time.Now()
	held, err := s.engine.lock(ctx, s.db, s.config.Domain)
	var epoch int64
	switch {
	case err != nil:
		return nil, err
	case !newTerm:
		err = s.db.QueryRowContext(ctx, `SELECT epoch FROM leases WHERE domain = $1`, s.config.Domain).Scan(&epoch)
		if err == nil && epoch != s.lease.epoch {
			err = errSuperseded
		}
	case held != nil:
		err = s.db.QueryRowContext(ctx, `INSERT INTO leases (domain, epoch) VALUES ($1, 1)
			ON CONFLICT (domain) DO UPDATE SET epoch = leases.epoch + 1 RETURNING epoch`, s.config.Domain).Scan(&s.lease.epoch)
	}
	if held == nil {
		return nil, err
	} else if err != nil {
		held.release()
		return nil, err
	}
	s.lease.confirmedAt.Store(&asked)
	return held, nil
}

func (s *Store) keepLease(ctx context.Context, held lock) {
	for wait := checkInterval; sleep(ctx, wait); {
		step, cancel := context.WithTimeout(ctx, queryTimeout)
		asked := time.Now()
		var err error
		if held == nil {
			if held, err = s.take(step, false); held != nil {
				s.config.Logger.Info("the store is up again")
			}
		} else if err = held.check(step); err == nil {
			s.lease.confirmedAt.Store(&asked)
		} else if ctx.Err() == nil {
			s.config.Logger.Error("the store is down: calls go on, and new ones are refused", "cause", s.engine.explain(err))
			s.lease.confirmedAt.Store(nil)
			held.release()
			held = nil
		}
		if cancel(); errors.Is(err, errSuperseded) {
			s.lose()
			return
		}
		if wait = checkInterval; held == nil {
			wait = pollInterval
		}
	}
	if held != nil {
		held.release()
	}
}

func (s *Store) lose() { s.lease.losing.Do(func() { close(s.lease.lost) }) }

// Lost is closed when another instance is known to have taken over. The store is then of no more use.
func (s *Store) Lost() <-chan struct{} { return s.lease.lost }

// Confirmed reports whether this instance is sure to be the active one at this moment.
func (s *Store) Confirmed() bool {
	select {
	case <-s.lease.lost:
		return false
	default:
		at := s.lease.confirmedAt.Load()
		return at != nil && time.Since(*at) < leaseLasts
	}
}

// Fault says why a new call could not be stored now, or is nil.
func (s *Store) Fault() error {
	if !s.Confirmed() {
		return errors.New("the database has not confirmed that this instance is the active one")
	}
	if err := s.queue.fault(); err != nil {
		return fmt.Errorf("the database refuses writes: %w", err)
	}
	return nil
}
