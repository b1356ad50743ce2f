package component

import (
	"cmp"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"jinglesip/mapping"
)

const (
	maxEndedCalls = 1 << 14
	// endedCallMemory outlasts a mobile's gap in coverage, after which it sends what it had queued.
	endedCallMemory = 10 * time.Minute
)

// endedCall is what is remembered of a call that is over.
type endedCall struct {
	at         time.Time
	condition  mapping.Condition
	proposed   bool   // It began with a proposal.
	initiateID string // of the stanza that brought the user's session-initiate, if one came
}

type callKey struct {
	user, contact address
	sid           string
}

// endedCalls recognises stanzas that have crossed the end of their call.
type endedCalls struct {
	recent *simplelru.LRU[callKey, endedCall]
}

func newEndedCalls() endedCalls {
	recent, _ := simplelru.NewLRU[callKey, endedCall](maxEndedCalls, nil) // Only a size below 1 fails.
	return endedCalls{recent: recent}
}

func (e endedCalls) add(l *Leg, reason mapping.Reason) {
	key := callKey{user: l.state.Peer.bare(), contact: l.state.Local.bare(), sid: l.state.SID}
	e.recent.Add(key, endedCall{
		at:         time.Now(),
		condition:  cmp.Or(reason.Condition, mapping.Success),
		proposed:   l.state.Proposal,
		initiateID: l.initiateID,
	})
}

func (e endedCalls) find(s received, sid string) (endedCall, bool) {
	call, found := e.recent.Peek(callKey{user: s.from.bare(), contact: s.to.bare(), sid: sid})
	return call, found && time.Since(call.at) < endedCallMemory
}

// owns reports whether a session-initiate belongs to the call. After a proposal it does: the client was still making
// its offer when the call ended. A call without a proposal began with its session-initiate, so only that same stanza
// can come late, when the client sends it again.
func (call endedCall) owns(initiate received) bool {
	return call.proposed || call.initiateID == initiate.Attr("id")
}

// terminateLateInitiate dials nobody. The client may have missed the end of the call, so it is told again.
func (c *Component) terminateLateInitiate(s received, initiate mapping.Jingle, call endedCall) {
	c.sendResult(s)
	terminate := mapping.Jingle{
		Dialect: initiate.Dialect,
		Action:  mapping.SessionTerminate,
		SID:     initiate.SID,
		Reason:  mapping.Reason{Condition: call.condition, Text: "the call has ended"},
	}
	if initiate.Dialect.Legacy() {
		terminate.Initiator = string(s.from)
	}
	c.ask(&request{kind: "set", from: s.to, to: s.from, payload: toElement(terminate.TokenReader())})
}
