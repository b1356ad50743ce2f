package budget

import (
	"math"
	"testing"
	"time"
)

const ms = time.Millisecond

// sendFor sends 2 Mbit/s for two seconds. cross says when each packet arrives, if it does.
func sendFor(e *Estimator, cross func(sentAt time.Duration, number int) (at time.Duration, arrives bool)) {
	var reports []Report
	for number := range 500 {
		now := time.Hour + time.Duration(number)*4*ms
		e.Sent(now, uint16(number), 1000, true)
		at, arrives := cross(now-time.Hour, number)
		if reports = append(reports, Report{Sequence: uint16(number), Received: arrives, At: at}); len(reports) == 20 {
			e.Feedback(now, reports)
			reports = nil
		}
	}
}

func TestCapacityFromTransportWideFeedback(t *testing.T) {
	for name, c := range map[string]struct {
		cross func(time.Duration, int) (time.Duration, bool)
		want  float64
	}{
		"a clean link":      {func(at time.Duration, _ int) (time.Duration, bool) { return at, true }, Unlimited},
		"a growing queue":   {func(at time.Duration, _ int) (time.Duration, bool) { return 2 * at, true }, 1e6},
		"random loss":       {func(at time.Duration, n int) (time.Duration, bool) { return at, n%14 != 0 }, Unlimited},
		"a policer":         {func(at time.Duration, n int) (time.Duration, bool) { return at, n%2 == 0 }, 1e6},
		"an outage":         {func(at time.Duration, n int) (time.Duration, bool) { return at, n < 100 || n > 300 }, Unlimited},
		"a radio in bursts": {func(at time.Duration, _ int) (time.Duration, bool) { return (at + 150*ms).Truncate(150 * ms), true }, Unlimited},
	} {
		e := New()
		sendFor(&e, c.cross)
		if got := e.capacity; got != c.want && !(math.Abs(got/c.want-1) < 0.05) {
			t.Errorf("%s has the capacity %.0f, not %.0f", name, got, c.want)
		}
	}
}

func TestSoundComesOffTheBudget(t *testing.T) {
	e := New()
	e.SetSound(100_000)
	e.congested(time.Hour, 900_000)
	if pace, _ := e.Pace(time.Hour); e.Target() != 750_000 || pace != 870_000 {
		t.Errorf("the target is %.0f and the pace %.0f", e.Target(), pace)
	}
}

func TestWhichEstimatesOfTheReceiversBind(t *testing.T) {
	for name, c := range map[string]struct {
		kbits []float64
		binds bool
	}{
		"one that climbs from a low start": {[]float64{256, 276, 298, 322}, false},
		"one near what is sent":            {[]float64{1800, 1800, 1790, 1800}, false},
		"one that stays low":               {[]float64{500, 500, 500}, true},
		"one that falls":                   {[]float64{2000, 2100, 900}, true},
	} {
		e, now := New(), time.Hour
		for _, kbits := range c.kbits {
			e.Sent(now, 0, 250_000, false)
			now += time.Second
			e.REMB(now, 1000*kbits)
			e.Tick(now, 0)
		}
		if binds := e.Target() != Unlimited; binds != c.binds || e.Wish() != 1000*c.kbits[len(c.kbits)-1] {
			t.Errorf("%s: the target is %.0f and the wish %.0f", name, e.Target(), e.Wish())
		}
	}
}

func TestLossOnTheOtherLegIsNotThisLinks(t *testing.T) {
	for skipped, limited := range map[int]bool{0: true, 100: false} {
		e := New()
		for range 200 {
			e.Sent(time.Hour, 0, 1000, false)
		}
		e.Skipped(skipped)
		if e.Reception(time.Hour+time.Second, 1.0/3, 0); (e.capacity != Unlimited) != limited {
			t.Errorf("with %d packets skipped, the capacity is %.0f", skipped, e.capacity)
		}
	}
}
