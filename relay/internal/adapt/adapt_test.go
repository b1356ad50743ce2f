package adapt

import (
	"fmt"
	"testing"
	"time"
)

const step = 100 * time.Millisecond

// until returns how long the same observation takes to change the decision, or a minute.
func until(p *Policy, now *time.Duration, o Observation) (took time.Duration) {
	was := p.Narrow()
	for ; took < time.Minute; took += step {
		*now += step
		if p.Update(*now, o); p.Narrow() != was {
			break
		}
	}
	return took
}

func TestTimeToStepDown(t *testing.T) {
	for name, c := range map[string]struct {
		Observation
		want time.Duration
	}{
		"a sender that fits":           {Observation{Rate: 9, Lately: 9, Room: 10}, time.Minute},
		"one that has slowed down":     {Observation{Rate: 15, Lately: 9, Room: 10}, time.Minute},
		"one that is a little over":    {Observation{Rate: 11, Lately: 11, Room: 10}, 400 * time.Millisecond},
		"one that is far over":         {Observation{Rate: 20, Lately: 20, Room: 10}, 200 * time.Millisecond},
		"one that can be asked":        {Observation{Rate: 20, Lately: 20, Room: 10, Steerable: true}, 1200 * time.Millisecond},
		"keyframes that take too long": {Observation{Rate: 5, Lately: 5, KeyframeBits: 9, Room: 10}, 400 * time.Millisecond},
	} {
		if got := until(new(Policy), new(time.Duration), c.Observation); got != c.want {
			t.Errorf("%s takes %s, not %s", name, got, c.want)
		}
	}
}

func TestEachReturnThatDoesNotLastDelaysTheNext(t *testing.T) {
	var p Policy
	var now time.Duration
	var holds []time.Duration
	for i := range 4 {
		until(&p, &now, Observation{Rate: 20, Lately: 20, Room: 10})
		holds = append(holds, until(&p, &now, Observation{Rate: 20, Lately: 20, Room: 23}))
		if i == 2 {
			now += time.Minute
		}
	}
	if want := "[1.5s 6s 24s 1.5s]"; fmt.Sprint(holds) != want {
		t.Errorf("the returns take %v, not %s", holds, want)
	}
	p.StepDown(now + time.Minute)
	if until(&p, &now, Observation{Rate: 20, Lately: 20, Room: 21}); !p.Narrow() {
		t.Error("it returns without room to spare")
	}
}
