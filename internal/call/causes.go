package call

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// The outcomes of a call.
const (
	outcomeCompleted   = "completed"   // answered, and hung up by someone
	outcomeDropped     = "dropped"     // answered, and then ended by a fault, or without sound or picture
	outcomeCancelled   = "cancelled"   // the caller gave up
	outcomeUnanswered  = "unanswered"  // it rang out
	outcomeBusy        = "busy"        // the callee said so
	outcomeDeclined    = "declined"    // the callee said so
	outcomeUnreachable = "unreachable" // there is no such callee, or it is offline
	outcomeRefused     = "refused"     // by the gateway's rules or limits
	outcomeFailed      = "failed"      // by a fault, before it was answered
)

// The SIP statuses that this package reads or chooses. mapping has those that stand for a Jingle reason.
const (
	statusRinging        = 180
	statusOK             = 200
	statusForbidden      = 403
	statusNotFound       = 404
	statusTimeout        = 408
	statusBusy           = 486
	statusPending        = 491
	statusUnavailable    = 503
	statusBusyEverywhere = 600
	statusDecline        = 603
)

// plainStatuses says in a caller's words what a callee's refusal means.
var plainStatuses = map[int]string{
	401: "the gateway's login was not accepted",
	402: "the provider wants payment",
	403: "the other side does not allow it",
	404: "there is no such number",
	407: "the gateway's login was not accepted",
	408: "the other side does not answer",
	410: "the number is no longer in use",
	480: "the other side is offline or not available",
	484: "the number is incomplete",
	486: "the other side is busy",
	488: "the other side cannot take the call's sound or video",
	503: "the other side cannot be reached",
	604: "there is no such number",
}

// ending is why a call ends, in the terms of the record and of each network.
type ending struct {
	outcome   string // for a call that was not answered
	cause     string
	told      string // what the XMPP side is told, where the cause would reveal too much
	plain     string // the cause for a user who knows no SIP, where it needs that
	condition mapping.Condition
	status    int // unset: the condition's

	// orderly says that a person or the operator has ended the call.
	orderly bool
	// lacking says that the call had no sound or no picture, although it was ended in order.
	lacking bool
	// obvious says that an XMPP caller needs no explanation: it has ended the call itself, or the callee will not talk.
	obvious bool
	// elsewhere says that the SIP caller has reached another device.
	elsewhere bool
}

func (e ending) sipStatus() int { return cmp.Or(e.status, e.condition.Status()) }

// forUser is the cause as a chat line gives it.
func (e ending) forUser() string {
	why := cmp.Or(e.told, e.cause)
	if e.plain == "" {
		return why
	}
	return fmt.Sprintf("%s (%s)", e.plain, why)
}

func failure(condition mapping.Condition, cause string) ending {
	return ending{outcome: outcomeFailed, condition: condition, cause: cause}
}

// unavailable is a fault of the whole gateway, at which a proxy should try another.
func unavailable(cause string) ending {
	return ending{outcome: outcomeFailed, condition: mapping.GeneralError, status: statusUnavailable, cause: cause}
}

func byOperator(cause string) ending {
	return ending{outcome: outcomeCancelled, condition: mapping.Success, cause: cause, orderly: true}
}

func rangOut(limit time.Duration) ending {
	return ending{outcome: outcomeUnanswered, condition: mapping.Timeout, cause: fmt.Sprintf("nobody answered within %s", limit)}
}

func noRoute(r *routing.Refusal) ending {
	e := ending{outcome: outcomeUnreachable, condition: mapping.Gone, cause: r.Cause, told: r.Disguise}
	if r.Forbidden {
		e.outcome = outcomeRefused
	}
	if r.Forbidden && r.Disguise == "" {
		e.condition = mapping.Decline
	}
	return e
}

func unknownCallee(name string) ending {
	cause := fmt.Sprintf("%q is neither an extension nor a user's name", name)
	if name == "" {
		cause = "the call names neither an extension nor a user, and its peer has no default_callee"
	}
	return ending{outcome: outcomeUnreachable, status: statusNotFound, cause: cause}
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

func unusableAnswer(err error) ending {
	return mediaFailure(fmt.Errorf("the SIP end's answer: %w", err))
}

// endedByParty is a party's own ending of the call.
func endedByParty(isCaller bool, condition mapping.Condition, cause string) ending {
	e := ending{outcome: outcomeFailed, condition: condition, cause: cause}
	switch condition {
	case mapping.Success, mapping.Cancel, mapping.Decline, mapping.Expired:
		e.orderly = true
		e.outcome = outcomeDeclined
		if isCaller {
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
	ended := endedByParty(c.record.Direction == fromXMPP, cmp.Or(e.Reason.Condition, mapping.Success), e.Text)
	ended.obvious = true
	return ended
}

func (c *call) endedBySIP(leg *sipLeg, e sipside.Event) ending {
	ended := endedByParty(c.record.Direction == fromSIP, mapping.ConditionOf(e.Status), e.Text)
	ended.plain = plainStatuses[e.Status]
	ended.obvious = e.Status == statusBusy || e.Status == statusBusyEverywhere || e.Status == statusDecline
	ended.elsewhere = e.AnsweredElsewhere
	neverHeard := e.Status == statusTimeout && !leg.rang
	if neverHeard || e.Status == statusUnavailable {
		ended.outcome = outcomeUnreachable
		ended.condition = mapping.ConnectivityError
	}
	return ended
}
