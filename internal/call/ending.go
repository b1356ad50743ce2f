package call

import (
	"cmp"
	"errors"
	"time"

	"jinglesip/mapping"
)

// end ends the call for the given cause, or for a truer one.
func (c *call) end(e ending) {
	if c.phase != phaseEnded {
		c.finish(c.judge(e))
	}
}

// finish hangs up both legs, frees the media and writes the record. A leg that has ended itself ignores its part.
func (c *call) finish(e ending) {
	c.enter(phaseEnded)
	defer c.leave()
	c.hangUp(e)
	if c.session != nil {
		c.recordStreams(c.streams.final(c.media.Summaries()))
		c.session.Close()
	}

	r := &c.record
	r.Cause = mapping.Printable(e.cause)
	switch {
	case r.Answered.IsZero():
		r.Outcome = e.outcome
	case e.orderly && !e.lacking:
		r.Outcome = outcomeCompleted
	default:
		r.Outcome = outcomeDropped
	}
	if r.Ended.IsZero() {
		r.Ended = time.Now()
	}
	c.note("gateway", "the call has ended: %s", r.Outcome)
	c.manager.config.Store.EndCall(*r)
	c.manager.metrics.ended(*r)
	c.tell(Ended)
	c.log.Info("call ended", "outcome", r.Outcome, "cause", r.Cause)
}

func (c *call) hangUp(e ending) {
	answered := !c.record.Answered.IsZero()
	completed := answered && e.orderly
	if c.xmpp != nil {
		c.hangUpClient(e, completed)
		// Mobile clients show every refusal as "busy".
		if c.record.Direction == fromXMPP && !answered && !e.obvious {
			c.xmpp.Say("The call was not put through: " + e.forUser() + ".")
		}
	}
	if completed {
		e.cause = ""
	}
	if c.sip != nil {
		c.sip.End(e.sipStatus(), e.cause)
	}
	c.dropSuccessor(e)
}

func (c *call) hangUpClient(e ending, completed bool) {
	reason := mapping.Reason{Condition: cmp.Or(e.condition, mapping.GeneralError), Text: cmp.Or(e.told, e.cause)}
	switch {
	case completed:
		reason = mapping.Reason{Condition: mapping.Success}
	case e.elsewhere:
		c.xmpp.EndAnsweredElsewhere()
		return
	case reason.Condition == mapping.Timeout && c.record.Direction == fromSIP:
		// Every client shows this as a missed call.
		reason.Condition = mapping.Cancel
	}
	c.xmpp.End(reason)
}

// refuse turns away a call that was never admitted. It is only counted, so that a flood costs no rows.
func (c *call) refuse(r *refusal) {
	c.enter(phaseEnded)
	e := unavailable(r.text)
	switch r.cause {
	case refusedCaller:
		e.condition = mapping.Busy
		e.status = statusBusy
	case refusedTotal:
		e.condition = mapping.Busy
	}
	c.hangUp(e)
	c.manager.metrics.refused(c.record.Direction, r.cause)
	c.manager.remember(Refusal{At: time.Now(), Direction: c.record.Direction, Caller: c.record.Caller, Callee: short(c.record.Callee), Reason: r.text})
	c.log.Debug("call refused", "caller", c.record.Caller, "cause", r.text)
	c.loop.Quit()
}

// leave frees what the call holds of the manager's, and ends its goroutine.
func (c *call) leave() {
	c.alarm.Stop()
	c.saving.Stop()
	c.watch.timer.Stop()
	c.sampler.timer.Stop()
	c.stopCamera()
	c.dropEarlyTransfer(statusDecline, "the call has ended")
	c.settleReferral(errors.New("the call has ended, and the other side did not say whether it has reached anyone"))
	c.stopConvertingCodecs()
	c.manager.remove(c)
	c.loop.Quit()
}
