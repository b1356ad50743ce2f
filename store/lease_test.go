package store

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// A check that hangs reports no failure, so only the age of the last one can tell.
func TestConfirmationOfTheLeaseRunsOut(t *testing.T) {
	var s Store
	for age, active := range map[time.Duration]bool{0: true, leaseLasts: false} {
		s.lease.confirmedAt.Store(new(time.Now().Add(-age)))
		if fault := s.Fault(); (fault == nil) != active {
			t.Errorf("%s after a confirmation, the fault is %v", age, fault)
		}
	}
}

// lockServer stands in for the locks of Postgres, beside the tables of SQLite. An outage frees its one lock.
type lockServer struct {
	engine
	mu     sync.Mutex
	down   bool
	holder *serverLock
}

type serverLock struct{ server *lockServer }

func (l *lockServer) setDown(down bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = down
	l.holder = nil
}

func (*lockServer) explain(err error) error { return err }

func (l *lockServer) lock(context.Context, *sql.DB, string) (lock, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.down {
		return nil, ErrUnavailable
	}
	if l.holder != nil {
		return nil, errLocked
	}
	l.holder = &serverLock{l}
	return l.holder, nil
}

func (h *serverLock) check(context.Context) error {
	h.server.mu.Lock()
	defer h.server.mu.Unlock()
	if h.server.holder != h {
		return ErrUnavailable
	}
	return nil
}

func (h *serverLock) release() {
	h.server.mu.Lock()
	defer h.server.mu.Unlock()
	if h.server.holder == h {
		h.server.holder = nil
	}
}

// activeAndStandby returns two instances, of which the first has the lease and the second waits for it.
func activeAndStandby(t *testing.T, server *lockServer) (active, standby *Store) {
	config := Config{Dir: t.TempDir(), Domain: "sip.example.org", Logger: slog.New(slog.DiscardHandler)}
	open := func() *Store {
		s, err := Open(t.Context(), config)
		if err != nil {
			t.Fatal(err)
		}
		s.engine = server
		var acquiring sync.WaitGroup
		acquiring.Go(func() {
			if err := s.Acquire(t.Context(), func() {}); err != nil && !errors.Is(err, context.Canceled) {
				t.Error(err)
			}
		})
		t.Cleanup(func() {
			acquiring.Wait()
			s.Close()
		})
		synctest.Wait()
		return s
	}
	return open(), open()
}

func TestActiveInstanceKeepsItsLeaseThroughAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(lockServer)
		active, standby := activeAndStandby(t, server)
		server.setDown(true)
		time.Sleep(2 * checkInterval)
		if active.Confirmed() {
			t.Error("the lease is confirmed during the outage")
		}
		server.setDown(false)
		time.Sleep(time.Minute)
		if !active.Confirmed() || standby.Confirmed() {
			t.Errorf("after the outage, the first is active: %t, and the second: %t", active.Confirmed(), standby.Confirmed())
		}
	})
}

func TestInstanceLearnsOfItsSuccessor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(lockServer)
		active, standby := activeAndStandby(t, server)
		server.setDown(false) // the server ends the holder's session, and the standby asks first
		time.Sleep(time.Minute)
		select {
		case <-active.Lost():
		default:
			t.Error("the first has not learned that it is replaced")
		}
		if active.Confirmed() || !standby.Confirmed() {
			t.Errorf("the first is active: %t, and the second: %t", active.Confirmed(), standby.Confirmed())
		}
	})
}
