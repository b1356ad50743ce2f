package sipside

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"jinglesip/sipside/internal/locate"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

const lookupTimeout = 8 * time.Second

// lookupFunc is locate.Resolver.Lookup.
type lookupFunc func(context.Context, syntax.URI) ([]transport.Flow, error)

// resolved gets the flows to try, in order, or says why there are none. It is called on the loop.
type resolved func([]transport.Flow, error)

// lookUp finds the servers of a URI off the loop. It never calls back before it returns.
func (s *Server) lookUp(uri syntax.URI, timeout time.Duration, then resolved) {
	if flow, ok := locate.Literal(uri); ok {
		s.loop.Post(func() { then([]transport.Flow{flow}, nil) })
		return
	}
	s.lookups.Go(func() {
		ctx, cancel := context.WithTimeout(s.lookupContext, timeout)
		defer cancel()
		flows, err := s.lookup(ctx, uri)
		s.loop.Post(func() { then(flows, err) })
	})
}

// resolve is lookUp without the servers that the gateway may not call. Only a host that the operator has named may be
// on this machine's loopback.
func (s *Server) resolve(uri syntax.URI, namedByOperator bool, then resolved) {
	s.lookUp(uri, lookupTimeout, func(found []transport.Flow, err error) {
		var allowed []transport.Flow
		for _, f := range found {
			var namedBy netip.Addr
			if namedByOperator {
				namedBy = f.Remote.Addr()
			}
			if refusal := s.guard.Check(f.Remote, namedBy); refusal != nil {
				err = fmt.Errorf("%s may not be called: %w", f.Remote, refusal)
			} else {
				allowed = append(allowed, f)
			}
		}
		if len(allowed) == 0 {
			then(nil, err)
			return
		}
		then(allowed[:min(len(allowed), locate.MaxServers)], nil)
	})
}

// resolveDialled finds a host that a user has dialled. A name in DNS must not get around the rules of a trunk or a phone.
func (s *Server) resolveDialled(uri syntax.URI, then resolved) {
	_, isAddress := locate.Literal(uri) // an address can be dialled only if the operator has listed it
	s.resolve(uri, isAddress, func(flows []transport.Flow, err error) {
		if !isAddress && slices.ContainsFunc(flows, s.leadsToPeer) {
			then(nil, fmt.Errorf("%s leads to a trunk or a phone, which can be dialled only by its own name", uri.Host()))
			return
		}
		then(flows, err)
	})
}

func (s *Server) leadsToPeer(f transport.Flow) bool {
	ip := f.Remote.Addr()
	isAt := func(t *trunk) bool { return t.owns(ip) || slices.Contains(t.seenAt, ip) }
	return s.registrar.hasPhoneAt(ip) || s.findTrunk(isAt) != nil
}
