package gateway

import (
	"slices"
	"time"

	"jinglesip/internal/admin"
	"jinglesip/internal/report"
)

// Refusals is part of admin.Backend.
func (g *gateway) Refusals() ([]report.Refusal, error) {
	t := g.term.Load()
	if t == nil {
		return nil, admin.ErrStandby
	}
	return t.refusals(), nil
}

// refusals joins those of the SIP side with those of the calls, the newest first.
func (t *term) refusals() (list []report.Refusal) {
	for _, r := range t.sip.Refusals() {
		list = append(list, report.Refusal{
			At:     r.At,
			Kind:   kindOf(r.Method),
			From:   r.Source.String(),
			Phone:  r.User,
			Reason: r.Reason,
			Count:  r.Count,
			Mended: t.hasRegisteredSince(r.User, r.At),
		})
	}
	for _, r := range t.calls.Refusals() {
		list = append(list, report.Refusal{At: r.At, Kind: report.RefusedCall, From: r.Caller, To: r.Callee, Reason: r.Reason, Count: 1})
	}
	slices.SortStableFunc(list, func(a, b report.Refusal) int { return b.At.Compare(a.At) })
	return list
}

func (t *term) hasRegisteredSince(user string, at time.Time) bool {
	last, known := t.registeredAt.Load(user)
	return known && last.(time.Time).After(at)
}

// kindOf names what a SIP method asks for.
func kindOf(method string) string {
	switch method {
	case "REGISTER":
		return report.RefusedLogin
	case "INVITE":
		return report.RefusedCall
	case "MESSAGE":
		return "message"
	default:
		return "request"
	}
}
