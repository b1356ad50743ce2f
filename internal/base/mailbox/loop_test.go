package mailbox

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestPanicCostsNoOtherTaskItsTurn(t *testing.T) {
	var log []string
	l := Start(func(stack string) { log = append(log, stack) })
	l.Wait(func() { panic("a fault") })
	l.Post(func() { log = append(log, "next") })
	l.Stop()
	if len(log) != 2 || !strings.HasPrefix(log[0], "panic: a fault") || !strings.Contains(log[0], "loop_test.go") || log[1] != "next" {
		t.Errorf("the loop gave %q", log)
	}
}

func TestTimerThatIsReplacedWhileItWaitsItsTurnNeverFires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var timer Timer
		var fired []string
		l := Start(func(stack string) { t.Error(stack) })
		l.Wait(func() {
			timer.Set(l, time.Second, func() { fired = append(fired, "old") })
			time.Sleep(2 * time.Second)
			timer.Set(l, time.Second, func() { fired = append(fired, "new") })
		})
		time.Sleep(time.Minute)
		l.Stop()
		if !slices.Equal(fired, []string{"new"}) {
			t.Errorf("%q fired", fired)
		}
	})
}
