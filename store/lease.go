package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// pollInterval is the time between tries for the lock, and between tries of a write that has failed.
	pollInterval = 200 * time.Millisecond
	// checkInterval is the time between confirmations of a lock that is held.
	checkInterval = time.Second
	// leaseLasts is how long the holder trusts one confirmation.
	leaseLasts = 3500 * time.Millisecond
	// headStart lets the active instance, which still has its calls, take its lock back first after an outage.
	headStart = 3 * time.Second
	// queryTimeout bounds each step, since a database that is cut off says nothing.
	queryTimeout = 2 * time.Second
)

var errSuperseded = errors.New("another instance has taken over")

// lease is a lock that the database holds for one connection, and an epoch that rises with each new holder. Every
// write checks the epoch, so a holder that was cut off and replaced can change nothing.
type lease struct {
	epoch       int64
	confirmedAt atomic.Pointer[time.Time] // nil while the lock is not held
	lost        chan struct{}
	losing      sync.Once
}

// Acquire waits until this instance is the active one for its domain. It calls waiting once if another is.
func (s *Store) Acquire(ctx context.Context, waiting func()) error {
	waiting = sync.OnceFunc(waiting)
	var failedAt time.Time
	for {
		// After an outage, this instance only watches the database for a while. See headStart.
		holdsBack := time.Since(failedAt) < headStart
		var err error
		if holdsBack {
			err = s.ping(ctx)
		} else {
			err = s.beginTerm(ctx)
			if err == nil {
				return nil
			}
		}

		if errors.Is(err, errLocked) {
			waiting()
		} else if err != nil && ctx.Err() == nil {
			cause := s.engine.explain(err)
			if !errors.Is(cause, ErrUnavailable) {
				return cause
			}
			if !holdsBack {
				s.config.Logger.Error("the store is down", "cause", cause)
			}
			failedAt = time.Now()
		}
		if !sleep(ctx, pollInterval) {
			return ctx.Err()
		}
	}
}

func (s *Store) ping(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	return s.db.PingContext(ctx)
}

// sleep reports whether the time has passed before the context ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// Taken reports whether some instance is the active one. It is for a process that is not one itself.
func (s *Store) Taken(ctx context.Context) (bool, error) {
	held, err := s.engine.lock(ctx, s.db, s.config.Domain)
	if errors.Is(err, errLocked) {
		return true, nil
	}
	if err != nil {
		return false, s.engine.explain(err)
	}
	held.release()
	return false, nil
}

// beginTerm takes the lock and the next epoch. It starts the goroutines that keep the lease and write, which run until Close.
func (s *Store) beginTerm(ctx context.Context) error {
	step, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	askedAt := time.Now()
	held, err := s.engine.lock(step, s.db, s.config.Domain)
	if err != nil {
		return err
	}
	err = s.db.QueryRowContext(step, `INSERT INTO leases (domain, epoch) VALUES ($1, 1)
		ON CONFLICT (domain) DO UPDATE SET epoch = leases.epoch + 1 RETURNING epoch`, s.config.Domain).Scan(&s.lease.epoch)
	if err != nil {
		held.release()
		return err
	}
	s.lease.confirmedAt.Store(&askedAt)

	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	s.stop = stop
	s.running.Go(func() { s.keepLease(background, held) })
	s.running.Go(func() { s.write(background) })
	return nil
}

// keepLease holds the lock, and takes it back after each outage, until the context ends or another instance has taken over.
func (s *Store) keepLease(ctx context.Context, held lock) {
	for {
		err := s.hold(ctx, held)
		if ctx.Err() != nil {
			held.release()
			return
		}
		s.config.Logger.Error("the store is down: calls go on, and new ones are refused", "cause", s.engine.explain(err))
		s.lease.confirmedAt.Store(nil)
		held.release()

		held, err = s.regain(ctx)
		if errors.Is(err, errSuperseded) {
			s.lose()
		}
		if err != nil {
			return
		}
		s.config.Logger.Info("the store is up again")
	}
}

// hold confirms the lock again and again, and returns what has put an end to that.
func (s *Store) hold(ctx context.Context, held lock) error {
	for sleep(ctx, checkInterval) {
		step, cancel := context.WithTimeout(ctx, queryTimeout)
		askedAt := time.Now()
		err := held.check(step)
		cancel()
		if err != nil {
			return err
		}
		s.lease.confirmedAt.Store(&askedAt)
	}
	return ctx.Err()
}

// regain tries for the lock until it has it, another instance has taken over, or the context ends.
func (s *Store) regain(ctx context.Context) (lock, error) {
	for sleep(ctx, pollInterval) {
		held, err := s.resumeTerm(ctx)
		if err == nil || errors.Is(err, errSuperseded) {
			return held, err
		}
	}
	return nil, ctx.Err()
}

// resumeTerm takes the lock for the present epoch. It reads the epoch also while another has the lock, because that may
// be a successor, or only this instance's dead connection.
func (s *Store) resumeTerm(ctx context.Context) (lock, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	askedAt := time.Now()
	held, err := s.engine.lock(ctx, s.db, s.config.Domain)
	if errors.Is(err, errLocked) {
		return nil, cmp.Or(s.checkEpoch(ctx), errLocked)
	}
	if err != nil {
		return nil, err
	}
	if err := s.checkEpoch(ctx); err != nil {
		held.release()
		return nil, err
	}
	s.lease.confirmedAt.Store(&askedAt)
	return held, nil
}

func (s *Store) checkEpoch(ctx context.Context) error {
	var epoch int64
	if err := s.db.QueryRowContext(ctx, `SELECT epoch FROM leases WHERE domain = $1`, s.config.Domain).Scan(&epoch); err != nil {
		return err
	}
	if epoch != s.lease.epoch {
		return errSuperseded
	}
	return nil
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
