package sipside

import (
	"fmt"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/sipside/internal/syntax"
)

// The gateway asks for no session timer (RFC 4028) itself, since it watches the media. It keeps those that peers ask for.
const (
	minSessionInterval     = 90 // seconds
	statusIntervalTooSmall = 422
)

// The refresher is named by its role in the transaction that sets the timer.
const (
	refresherClient = "uac"
	refresherServer = "uas"
)

// sessionExpires gives zero seconds for a message that sets no timer.
func sessionExpires(m *syntax.Message) (seconds int, refresher string) {
	value, params := syntax.CutParams(m.Value("Session-Expires"))
	seconds, _ = syntax.Number(value)
	return seconds, strings.ToLower(params["refresher"])
}

func sessionExpiresHeader(seconds int, refresher string) string {
	return fmt.Sprintf("Session-Expires: %d;refresher=%s", seconds, refresher)
}

func (r *incoming) supportsTimer() bool {
	return r.HasToken("Supported", "timer") || r.HasToken("Require", "timer")
}

// intervalIsTooSmall is false for a peer that would not understand the refusal.
func (r *incoming) intervalIsTooSmall() bool {
	seconds, _ := sessionExpires(r.Message)
	return seconds > 0 && seconds < minSessionInterval && r.supportsTimer()
}

// setSessionTimer restarts the timer, or with zero seconds stops it.
func (l *Leg) setSessionTimer(seconds int, gatewayRefreshes bool) {
	l.dialog.Interval = 0
	if seconds > 0 {
		l.dialog.Interval = max(seconds, minSessionInterval)
		l.dialog.Refresher = gatewayRefreshes
	}
	l.startSessionTimer()
}

// acceptSessionTimer restarts the timer for a request, and returns the headers of its 2xx.
func (l *Leg) acceptSessionTimer(r *incoming) []string {
	if !l.isUp() {
		return nil
	}
	minimum, _ := r.Number("Min-SE")
	l.dialog.minInterval = max(l.dialog.minInterval, minimum)
	seconds, refresher := sessionExpires(r.Message)
	if refresher != refresherServer && r.supportsTimer() {
		refresher = refresherClient
	} else {
		refresher = refresherServer
	}
	l.setSessionTimer(seconds, refresher == refresherServer)
	if seconds == 0 {
		return nil
	}
	headers := []string{sessionExpiresHeader(l.dialog.Interval, refresher)}
	if r.supportsTimer() {
		headers = append(headers, "Require: timer")
	}
	return headers
}

// takeSessionTimer restarts the timer for the 2xx to a request of the gateway's.
func (l *Leg) takeSessionTimer(response *syntax.Message) {
	seconds, refresher := sessionExpires(response)
	l.setSessionTimer(seconds, refresher != refresherServer)
}

// sessionTimerHeaders keep the timer as it is in a request of the gateway's. Min-SE keeps a proxy from shortening the
// interval to one that the peer would refuse (RFC 4028, section 7.4).
func (d *dialog) sessionTimerHeaders() []string {
	if d.Interval == 0 {
		return nil
	}
	refresher := refresherServer
	if d.Refresher {
		refresher = refresherClient
	}
	headers := []string{sessionExpiresHeader(max(d.Interval, d.minInterval), refresher)}
	if d.minInterval > 0 {
		headers = append(headers, fmt.Sprint("Min-SE: ", d.minInterval))
	}
	return headers
}

// raiseInterval reports whether the outcome is a 422 with a minimum that the gateway has not yet kept to, and takes it.
func (d *dialog) raiseInterval(o outcome) bool {
	if o.status != statusIntervalTooSmall {
		return false
	}
	minimum, _ := o.response.Number("Min-SE")
	if minimum <= d.minInterval {
		return false
	}
	d.minInterval = minimum
	d.Interval = max(d.Interval, minimum)
	d.Refresher = true
	return true
}

// startSessionTimer follows RFC 4028, section 10.
func (l *Leg) startSessionTimer() {
	interval := time.Duration(l.dialog.Interval) * time.Second
	switch {
	case !l.isUp() || interval == 0:
		l.sessionTimer.Stop()
	case l.dialog.Refresher:
		l.sessionTimer.Set(l.server.loop, interval/2, l.refreshSession)
	default:
		l.sessionTimer.Set(l.server.loop, interval-min(transactionTimeout, interval/3), func() {
			l.fail(sip.StatusRequestTimeout, "the SIP peer did not refresh its session timer")
		})
	}
}

// refreshSession tries again after a refusal, until the peer's own timer ends the call.
func (l *Leg) refreshSession() {
	const triesPerInterval = 8
	d := &l.dialog
	l.sessionTimer.Set(l.server.loop, time.Duration(d.Interval)*time.Second/triesPerInterval, l.refreshSession)
	switch {
	case d.Update:
		l.refreshByUpdate()
	case l.negotiation.state == stable && d.Description != nil:
		l.offer(*d.Description)
	}
}

func (l *Leg) refreshByUpdate() {
	s := l.server
	d := &l.dialog
	update := d.request(sip.UPDATE).With(s.capabilities(d, d.nextHop())...).With(d.sessionTimerHeaders()...)
	s.askInDialog(d, update, func(_ syntax.Request, o outcome) {
		l.endIfGone(o)
		switch {
		case !l.isLive() || o.response == nil:
		case o.isSuccess():
			l.followResponse(o)
			l.takeSessionTimer(o.response)
		case d.raiseInterval(o):
		default:
			d.Update = false // the next try is a re-INVITE
		}
	})
}
