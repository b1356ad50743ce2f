package store

import (
	"testing"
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
