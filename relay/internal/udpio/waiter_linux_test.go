package udpio

import (
	"encoding/binary"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// newSignalledWaiter returns a waiter, and a function that gives it an event.
func newSignalledWaiter(t *testing.T) (*waiter, func()) {
	counter, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	must(t, err)
	w, err := newWorker(counter)
	must(t, err)
	t.Cleanup(func() {
		w.close()
		_ = unix.Close(counter)
	})
	one := binary.NativeEndian.AppendUint64(nil, 1)
	return &w.waiter, func() { _, _ = unix.Write(counter, one) }
}

func TestWaiterIsQuietUntilTurnsComeWithoutAPause(t *testing.T) {
	w, _ := newSignalledWaiter(t)
	now := time.Now()
	turns := func(count int, gap time.Duration) (quiet bool) {
		for range count {
			now = now.Add(gap)
			w.followLoad(now)
		}
		return w.quiet != nil
	}
	if !turns(turnsUntilBusy, time.Millisecond) {
		t.Error("the packets of one picture have made it busy")
	}
	if turns(2, time.Millisecond) {
		t.Error("a steady load has left it quiet")
	}
	if !turns(1, 2*yieldInterval) {
		t.Error("a pause has left it busy")
	}
}

func TestWaiterLosesNoEventWhileItChangesItsWay(t *testing.T) {
	w, signal := newSignalledWaiter(t)
	got := make(chan struct{})
	const events = 20 * turnsUntilBusy
	go func() {
		for i := range events {
			if i%(2*turnsUntilBusy) == 0 {
				w.turnAt = time.Time{} // as after a pause
			}
			for len(w.wait()) == 0 {
				continue
			}
			got <- struct{}{}
		}
	}()
	for i := range events {
		signal()
		select {
		case <-got:
		case <-time.After(20 * time.Second):
			t.Fatalf("event %d never comes", i)
		}
	}
}

func TestQuietWaitAllocatesNothing(t *testing.T) {
	w, signal := newSignalledWaiter(t)
	signal()
	w.wait()
	allocations := testing.AllocsPerRun(turnsUntilBusy/2, func() {
		signal()
		w.wait()
	})
	if allocations > 0 || w.quiet == nil {
		t.Errorf("a wait allocates %v times, and being quiet is %v", allocations, w.quiet != nil)
	}
}
