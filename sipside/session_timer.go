package sipside

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"
)

// The gateway asks for no session timer (RFC 4028) itself, since it watches the media. It keeps those that peers ask for.
const (
	minSessionInterval     = 90
	statusIntervalTooSmall = 422
)

func sessionExpires(m sip.Message) (seconds int, refresher string) {
	header := strings.ToLower(strings.ReplaceAll(value(m, "Session-Expires", "x"), " ", ""))
	_, refresher, _ = strings.Cut(header, ";refresher=")
	refresher, _, _ = strings.Cut(refresher, ";")
	return max(leadingNumber(header), 0), refresher
}

func (r *incoming) supportsTimer() bool {
	return slices.Contains(tokens(r, "Supported", "k", "Require"), "timer")
}

func (r *incoming) intervalTooSmall() bool {
	seconds, _ := sessionExpires(r)
	small := seconds > 0 && seconds < r.server.minTimer && r.supportsTimer()
	if small {
		r.reply(statusIntervalTooSmall, fmt.Sprint("Min-SE: ", r.server.minTimer))
	}
	return small
}

// acceptSessionTimer restarts the timer for a request, and returns the headers of its 2xx.
func (l *Leg) acceptSessionTimer(r *incoming) (headers []string) {
	if !l.up && !r.IsInvite() {
		return nil
	}
	d := &l.dialog
	seconds, refresher := sessionExpires(r)
	if d.Interval = 0; seconds > 0 {
		d.Interval, d.Refresher = max(seconds, l.server.minTimer), refresher == "uas" || !r.supportsTimer()
		headers = []string{fmt.Sprintf("Session-Expires: %d;refresher=%s", d.Interval, map[bool]string{true: "uas", false: "uac"}[d.Refresher])}
		if r.supportsTimer() {
			headers = append(headers, "Require: timer")
		}
	}
	l.startSessionTimer()
	return headers
}

func (l *Leg) sessionTimerRequest() []string {
	if d := &l.dialog; d.Interval > 0 {
		return []string{fmt.Sprintf("Session-Expires: %d;refresher=%s", d.Interval, map[bool]string{true: "uac", false: "uas"}[d.Refresher])}
	}
	return nil
}

// takeSessionTimer restarts the timer for a 2xx.
func (l *Leg) takeSessionTimer(r *sip.Response) {
	seconds, refresher := sessionExpires(r)
	if l.dialog.Interval = 0; seconds > 0 {
		l.dialog.Interval, l.dialog.Refresher = max(seconds, l.server.minTimer), refresher != "uas"
	}
	l.startSessionTimer()
}

// raiseInterval reports whether the outcome is a 422 that a longer interval would satisfy, and takes that interval.
func (l *Leg) raiseInterval(o outcome) bool {
	if o.status != statusIntervalTooSmall || leadingNumber(value(o.response, "Min-SE")) <= l.dialog.Interval {
		return false
	}
	l.dialog.Interval, l.dialog.Refresher = leadingNumber(value(o.response, "Min-SE")), true
	return true
}

func (l *Leg) startSessionTimer() {
	l.refresh.Stop()
	interval := time.Duration(l.dialog.Interval) * time.Second
	switch {
	case !l.up || interval == 0:
	case l.dialog.Refresher:
		l.refresh.Set(l.server.loop, interval/2, l.refreshSession)
	default:
		l.refresh.Set(l.server.loop, interval-min(32*time.Second, interval/3), func() {
			l.fail(sip.StatusRequestTimeout, "the SIP peer did not refresh its session timer")
		})
	}
}

// refreshSession tries again after a refusal, until the peer's own timer ends the call.
func (l *Leg) refreshSession() {
	d := &l.dialog
	l.refresh.Set(l.server.loop, time.Duration(d.Interval)*time.Second/8, l.refreshSession)
	if !d.Update {
		if !l.offering && l.pending == nil && d.Description != nil {
			l.offer(*d.Description)
		}
		return
	}
	update := d.draft(sip.UPDATE)
	update.headers = append(append(update.headers, l.server.capabilities(d.Flow, d)...), l.sessionTimerRequest()...)
	l.server.askInDialog(d, update, func(_ draft, o outcome) {
		switch {
		case l.endIfGone(o) || l.ended:
		case o.status < 300:
			l.takeSessionTimer(o.response)
		case o.response != nil && !l.raiseInterval(o):
			d.Update = false
		}
	})
}
