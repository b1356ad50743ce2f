package call

import (
	"cmp"
	"errors"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// The outcomes of a call.
const (
	outcomeCompleted   = "completed"   // answered, and hung up by someone
	outcomeDropped     = "dropped"     // answered, and ended by a fault
	outcomeCancelled   = "cancelled"   // the caller gave up
	outcomeUnanswered  = "unanswered"  // it rang out
	outcomeBusy        = "busy"        // the callee said so
	outcomeDeclined    = "declined"    // likewise
	outcomeUnreachable = "unreachable" // there is no such callee, or it is offline
	outcomeRefused     = "refused"     // by the gateway's rules or limits
	outcomeFailed      = "failed"      // by a fault, before it was answered
)

// ending is why a call ends, in the terms of the record and of each network.
type ending struct {
	outcome   string // for a call that was not answered
	cause     string
	told      string // what the XMPP side is told, where the cause would reveal too much
	condition mapping.Condition
	status    int  // unset: the condition's
	orderly   bool // a person or the operator has ended it
}

func (e ending) sipStatus() int { return cmp.Or(e.status, e.condition.Status()) }

func failure(condition mapping.Condition, cause string) ending {
	return ending{outcome: outcomeFailed, condition: condition, cause: cause}
}

// unavailable is a fault of the whole gateway, at which a proxy should try another.
func unavailable(cause string) ending {
	return ending{outcome: outcomeFailed, condition: mapping.GeneralError, status: 503, cause: cause}
}

func byOperator(cause string) ending {
	return ending{outcome: outcomeCancelled, condition: mapping.Success, cause: cause, orderly: true}
}

func mediaFailure(err error) ending {
	cause := strings.ReplaceAll(err.Error(), "\n", ": ")
	switch {
	case errors.Is(err, negotiate.ErrInsecure):
		return failure(mapping.SecurityError, cause)
	case errors.Is(err, negotiate.ErrTransport):
		return failure(mapping.UnsupportedTransports, cause)
	case errors.Is(err, negotiate.ErrNoCodec):
		return failure(mapping.FailedApplication, cause)
	case errors.Is(err, negotiate.ErrNoMedia):
		return failure(mapping.UnsupportedApplications, cause)
	}
	return unavailable(cause)
}

// endedBy is a party's own ending of the call.
func endedBy(caller bool, condition mapping.Condition, cause string) ending {
	e := ending{outcome: outcomeFailed, condition: condition, cause: cause}
	switch condition {
	case mapping.Success, mapping.Cancel, mapping.Decline, mapping.Expired:
		if e.orderly, e.outcome = true, outcomeDeclined; caller {
			e.outcome = outcomeCancelled
		}
	case mapping.Busy:
		e.outcome = outcomeBusy
	case mapping.Timeout:
		e.outcome = outcomeUnanswered
	case mapping.Gone, mapping.AlternativeSession:
		e.outcome = outcomeUnreachable
	}
	return e
}

func (c *call) endedByXMPP(e component.Event) ending {
	return endedBy(c.record.Direction == fromXMPP, cmp.Or(e.Reason.Condition, mapping.Success), e.Text)
}

func (c *call) endedBySIP(e sipside.Event) ending {
	ended := endedBy(c.record.Direction == fromSIP, mapping.ConditionOf(e.Status), e.Text)
	if e.Status == 503 || e.Status == 408 && !c.setup.rang {
		ended.outcome, ended.condition = outcomeUnreachable, mapping.ConnectivityError
	}
	return ended
}

// end hangs up both legs, frees the media and writes the record. A leg that has ended itself ignores its part.
func (c *call) end(e ending) {
	if c.over {
		return
	}
	defer c.leave()
	c.hangUp(e)
	if c.session != nil {
		c.updateStreams()
		c.session.Close()
	}
	r := &c.record
	r.Outcome, r.Cause = e.outcome, mapping.Printable(e.cause)
	if c.answered() {
		r.Outcome = map[bool]string{true: outcomeCompleted, false: outcomeDropped}[e.orderly]
	}
	if r.Ended.IsZero() {
		r.Ended = time.Now()
	}
	c.note("gateway", "the call has ended: %s", r.Outcome)
	c.manager.config.Store.EndCall(*r)
	c.manager.metrics.ended(*r)
	c.log.Info("call ended", "outcome", r.Outcome, "cause", r.Cause)
}

func (c *call) hangUp(e ending) {
	c.over = true
	reason, why := mapping.Reason{Condition: cmp.Or(e.condition, mapping.GeneralError), Text: cmp.Or(e.told, e.cause)}, e.cause
	if e.orderly && c.answered() {
		reason, why = mapping.Reason{Condition: mapping.Success}, ""
	} else if reason.Condition == mapping.Timeout && c.record.Direction == fromSIP {
		reason.Condition = mapping.Cancel // which every client shows as a missed call
	}
	if c.xmpp != nil {
		c.xmpp.End(reason)
	}
	if c.sip != nil {
		c.sip.End(e.sipStatus(), why)
	}
}

// refuse turns away a call that was never admitted.
func (c *call) refuse(r *refusal) {
	e := unavailable(r.text)
	if r.cause == refusedCaller || r.cause == refusedTotal {
		e.condition = mapping.Busy
	}
	if r.cause == refusedCaller {
		e.status = 486
	}
	c.hangUp(e)
	c.manager.metrics.refused(c.record.Direction, r.cause)
	c.log.Debug("call refused", "caller", c.record.Caller, "cause", r.text)
	c.loop.Quit()
}

// leave ends the call's goroutine.
func (c *call) leave() {
	c.over = true
	for _, timer := range []*mailbox.Timer{&c.deadline, &c.retry, &c.asking, &c.saving, &c.watch.timer} {
		timer.Stop()
	}
	c.stopConvertingCodecs()
	c.manager.remove(c)
	c.loop.Quit()
}
