package sipside

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

const (
	registerSeconds = 300
	// The wait after a failure doubles from the first to the longest.
	firstRetry   = time.Second
	longestRetry = 2 * time.Minute
	// longestRetryAfter keeps a registrar's slip from ending the registration for good.
	longestRetryAfter = 24 * time.Hour
	// steadyConnection is how long a connection must have lasted to be replaced without a wait.
	steadyConnection = 5 * time.Second
)

type registrationState uint8

const (
	unregistered registrationState = iota
	// registered means that the registrar has the Contact, until that expires, and that the flow is thought to work.
	registered
	// cutOff means that the registrar may still have the Contact and send calls, but that the flow has failed.
	cutOff
)

// registration keeps a trunk's account registered, on one flow for as long as that works (RFC 5626). For a trunk that
// does not register, it stays unregistered.
type registration struct {
	trunk *trunk
	state registrationState
	fault string

	// These describe the last success.
	flow    transport.Flow
	contact string
	since   time.Time // when the flow came into use
	until   time.Time

	resolved    []transport.Flow // the last look-up's
	callID, tag string
	seq         sequence
	seconds     int    // the lifetime to ask for
	obsolete    string // an earlier Contact that the next REGISTER removes

	attempt       *exchange     // the one under way, or nil
	next          mailbox.Timer // starts the next attempt
	notBefore     time.Time     // from Retry-After
	retryWait     time.Duration // after the last failure in a row
	reconnectWait time.Duration // after the next connection that does not last
	keepAlive     keepAlive
}

func newRegistration(t *trunk) *registration {
	r := &registration{trunk: t, callID: newToken(), tag: newToken(), seconds: registerSeconds}
	r.keepAlive.registration = r
	return r
}

// isUsable reports whether calls can use the flow.
func (r *registration) isUsable() bool { return r.state == registered && time.Now().Before(r.until) }

// isHeldAt reports whether a server has the Contact, and so may send calls.
func (r *registration) isHeldAt(ip netip.Addr) bool {
	return r.flow.Remote.Addr() == ip && time.Now().Before(r.until)
}

// servers lists the registrar first, and then the trunk's others, which stand in only if it fails.
func (r *registration) servers() []transport.Flow {
	if r.state == unregistered {
		return r.resolved
	}
	others := slices.DeleteFunc(slices.Clone(r.resolved), func(f transport.Flow) bool { return f == r.flow })
	return append([]transport.Flow{r.flow}, others...)
}

func (r *registration) stop() {
	r.next.Stop()
	r.keepAlive.stop()
	if r.attempt != nil {
		r.attempt.cancel()
		r.attempt = nil
	}
}

// schedule has the next attempt start after a wait, or later if the registrar has asked for that.
func (r *registration) schedule(wait time.Duration) {
	r.next.Set(r.trunk.server.loop, max(wait, time.Until(r.notBefore)), r.register)
}

func (r *registration) register() {
	t := r.trunk
	attempt := &exchange{server: t.server, build: r.request, login: t.login(), nextSeq: r.seq.next, done: r.finish}
	r.attempt = attempt
	t.resolve(func(flows []transport.Flow, err error) {
		if err == nil {
			r.resolved = flows
		}
		if known := r.servers(); len(known) > 0 { // a name server that fails must not cost the registration
			attempt.start(known, nil)
		} else {
			attempt.start(nil, err)
		}
	})
}

func (r *registration) contactOn(f transport.Flow) string {
	return r.trunk.server.contactURI(f, r.trunk.Username)
}

func (r *registration) request(f transport.Flow) syntax.Request {
	t := r.trunk
	account := t.addressOf(t.Username)
	request := syntax.Request{Method: sip.REGISTER, URI: t.uriFor(""), Headers: routeHeaders(t.routes())}
	request = request.With("From: "+withTag(account, r.tag), "To: "+account, "Call-ID: "+r.callID, "Contact: <"+r.contactOn(f)+">")
	if r.obsolete != "" && r.obsolete != r.contactOn(f) {
		request = request.With("Contact: <" + r.obsolete + ">;expires=0")
	}
	return request.With(fmt.Sprint("Expires: ", r.seconds), allow)
}

func (r *registration) finish(o outcome) {
	r.attempt = nil
	if o.response != nil {
		r.obsolete = "" // it is tried once, since some registrars refuse a second Contact
	}
	switch minimum := minimumLifetime(o); {
	case o.isSuccess():
		r.succeed(o)
	case minimum > r.seconds:
		r.seconds = minimum
		r.schedule(min(r.retryWait, firstRetry))
		r.retryWait = firstRetry
	default:
		r.fail(o)
	}
	r.trunk.reportHealth()
}

// minimumLifetime is the number of seconds that a 423 demands, and zero for any other outcome.
func minimumLifetime(o outcome) int {
	if o.status != sip.StatusIntervalToBrief {
		return 0
	}
	seconds, _ := o.response.Number("Min-Expires")
	return seconds
}

func (r *registration) succeed(o outcome) {
	if r.state != registered || r.flow != o.from {
		r.flow = o.from
		r.since = time.Now()
		r.keepAlive.restart()
	}
	r.state = registered
	r.fault = ""
	r.retryWait = 0
	r.contact = r.contactOn(r.flow)
	lifetime := time.Duration(grantedSeconds(o.response, r.contact, r.seconds)) * time.Second
	r.until = time.Now().Add(lifetime)
	r.schedule(lifetime * 4 / 5)
}

// grantedSeconds is how long a registrar keeps a contact. A registrar that sees a NAT may list it under another address,
// among those of the account's other devices. Only the shortest time is safe then.
func grantedSeconds(response *syntax.Message, contact string, asked int) int {
	shortest := asked
	if seconds, _ := response.Number("Expires"); seconds > 0 {
		shortest = min(shortest, seconds)
	}
	own := syntax.URIOf(contact).HostPort()
	for _, listed := range response.Addresses("Contact") {
		seconds, _ := syntax.Number(listed.Params["expires"])
		switch {
		case seconds == 0:
		case listed.URI.HostPort() == own:
			return min(asked, seconds)
		default:
			shortest = min(shortest, seconds)
		}
	}
	return shortest
}

// fail leaves a registration in force after a refusal, since the registrar sends calls until it expires.
func (r *registration) fail(o outcome) {
	r.fault = "registering failed: " + o.text
	switch {
	case time.Now().After(r.until):
		r.state = unregistered
		r.keepAlive.stop()
	case o.response == nil:
		r.state = cutOff
		r.keepAlive.stop()
	}
	if wait, asked := o.retryAfter(); asked {
		r.notBefore = time.Now().Add(min(wait, longestRetryAfter))
	}
	r.retryWait = doubled(r.retryWait)
	r.schedule(r.retryWait)
}

func doubled(wait time.Duration) time.Duration { return min(max(2*wait, firstRetry), longestRetry) }

// verify registers ahead of time when the flow is in doubt. That finds another server if this one has failed.
func (r *registration) verify() {
	if r.state == registered && r.attempt == nil {
		r.schedule(0)
	}
}

// connectionLost registers on a new connection at once, unless one after another has failed as soon as it was made.
func (r *registration) connectionLost(connection transport.Flow, cause error) {
	if r.state != registered || !r.flow.Uses(connection) {
		return
	}
	r.stop()
	r.state = cutOff
	r.fault = fmt.Sprintf("the connection to %s is lost: %v", r.flow, cause)
	r.trunk.reportHealth()
	if time.Since(r.since) >= steadyConnection {
		r.reconnectWait = 0
	}
	r.schedule(r.reconnectWait)
	r.reconnectWait = doubled(r.reconnectWait)
}

// followAddress registers again after the gateway's public address has changed.
func (r *registration) followAddress() {
	if !r.trunk.Register {
		return
	}
	if r.state != unregistered && r.contact != r.contactOn(r.flow) {
		r.obsolete = r.contact
		// A connection does not survive the change, though neither end may have noticed.
		r.trunk.server.transport.Disconnect(r.flow, errors.New("the public address has changed"))
	}
	if r.attempt != nil {
		r.attempt.cancel()
		r.attempt = nil
	}
	r.retryWait = 0
	r.schedule(0)
}
