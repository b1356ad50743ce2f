package sipside

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"jinglesip/sipside/internal/transport"
)

const (
	maxSources  = 16384
	loginWindow = 10 * time.Minute
)

// sources meters strangers. The two tables are apart so that a flood from forged addresses cannot push out a guesser,
// who needs a real one.
type sources struct {
	limits   Limits
	requests *simplelru.LRU[netip.Prefix, *requestMeter]
	logins   *simplelru.LRU[guesser, *rate.Limiter]
}

type requestMeter struct {
	allowed   *rate.Limiter
	refusedAt time.Time
}

func newSources(limits Limits) sources {
	requests, _ := simplelru.NewLRU[netip.Prefix, *requestMeter](maxSources, nil) // the size is positive
	logins, _ := simplelru.NewLRU[guesser, *rate.Limiter](maxSources, nil)
	return sources{limits: limits, requests: requests, logins: logins}
}

func (s *sources) meterOf(source netip.Prefix) *requestMeter {
	const burstSeconds = 4
	meter, known := s.requests.Get(source)
	if !known {
		perSecond := s.limits.RequestsPerSecond
		meter = &requestMeter{allowed: rate.NewLimiter(rate.Limit(perSecond), burstSeconds*perSecond)}
		s.requests.Add(source, meter)
	}
	return meter
}

// admit reports whether a request outside a call is within its source's rate. One in a second of those that are not
// gets a refusal, which tells a real peer and gives a forger nothing to reflect.
func (s *Server) admit(r *incoming) bool {
	ip := r.from.Remote.Addr()
	if s.trunkAt(ip) != nil {
		return true
	}
	meter := s.sources.meterOf(transport.SourceOf(ip))
	if meter.allowed.Allow() {
		return true
	}
	s.metrics.refuse(refusedRate)
	if time.Since(meter.refusedAt) > time.Second {
		meter.refusedAt = time.Now()
		r.refuse(sip.StatusServiceUnavailable, "too many requests from this address", "Retry-After: 1")
	}
	return false
}

// guesser is whose failed logins are counted together.
type guesser struct {
	source netip.Prefix
	user   string // behind a trunk, so that one phone does not lock the others out
}

func (s *Server) guesserAt(ip netip.Addr, user string) guesser {
	if s.trunkAt(ip) == nil {
		return guesser{source: transport.SourceOf(ip)}
	}
	return guesser{source: transport.SourceOf(ip), user: fmt.Sprintf("%.64s", user)}
}

func (s *sources) blocked(g guesser) bool {
	failures, known := s.logins.Get(g)
	return known && failures.Tokens() < 1
}

func (s *sources) loginFailed(g guesser) {
	failures, known := s.logins.Get(g)
	if !known {
		failures = rate.NewLimiter(rate.Every(loginWindow/time.Duration(s.limits.FailedLogins)), s.limits.FailedLogins)
		s.logins.Add(g, failures)
	}
	failures.Allow() // this takes a token
}
