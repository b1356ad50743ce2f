package call

import (
	"strings"
	"testing"

	"jinglesip/component"
	. "jinglesip/internal/testpeer"
)

func TestCallThatStallsIsEnded(t *testing.T) {
	for name, c := range map[string]struct {
		stall func(*world)
		cause string
	}{
		"its row is never committed":       {func(*world) {}, "database does not answer"},
		"the client never makes its offer": {(*world).commit, "its media never connected"},
	} {
		t.Run(name, func(t *testing.T) {
			r, registry := newRelay(t, "127.0.0.1", 26000)
			w := newWorld(settings(t, ""), r, registry)
			w.FromXMPP(w.addXMPP(new(xmppLeg)), component.Invite{Caller: "alice@example.test/one", Callee: "echo", Kinds: kinds[:], Client: anyClient})
			Until(t, "the call", func() bool { return len(w.Live()) == 1 })
			c.stall(w)
			UntilWithin(t, connectTimeout+Patience, "its end", func() bool { return len(w.Live()) == 0 })
			if faults := w.finish(); faults != "" {
				t.Fatal(faults)
			}
			if record := w.records[0]; record.Outcome != outcomeFailed || !strings.Contains(record.Cause, c.cause) {
				t.Errorf("the call is recorded as %s (%s)", record.Outcome, record.Cause)
			}
		})
	}
}
