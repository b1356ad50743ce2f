package sipside

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
	"jinglesip/sipside/internal/auth"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// destination is one contact of a callee, and the ways to it that are left.
type destination struct {
	uri    string
	routes []string
	flows  []transport.Flow
	login  auth.Login
	device netip.Addr // as in Event
}

// findDestinations calls back on the loop with each registration of a phone, or with the one way to a trunk or a host.
// If there is none, the failure says why.
func (s *Server) findDestinations(peer Peer, callee mapping.Address, then func(found []destination, failure outcome)) {
	onceResolved := func(to destination) resolved {
		return func(flows []transport.Flow, err error) {
			if err != nil {
				then(nil, outcome{status: sip.StatusServiceUnavailable, text: err.Error()})
				return
			}
			to.flows = flows
			then([]destination{to}, outcome{})
		}
	}
	switch t := s.trunkNamed(peer.Trunk); {
	case peer.Phone != "":
		then(s.phoneDestinations(peer), outcome{
			status: sip.StatusTemporarilyUnavailable,
			text:   fmt.Sprintf("the phone %s is not registered", peer.Phone),
		})
	case t != nil:
		t.findServers(onceResolved(destination{uri: t.uriFor(callee.User), routes: t.routes(), login: t.login()}))
	case peer.Trunk != "":
		then(nil, outcome{status: sip.StatusServiceUnavailable, text: fmt.Sprintf("there is no trunk %q", peer.Trunk)})
	default:
		uri := sipURI(callee.User, callee.Host)
		s.resolveDialled(syntax.URIOf(uri), onceResolved(destination{uri: uri}))
	}
}

func (s *Server) phoneDestinations(phone Peer) []destination {
	var destinations []destination
	for _, b := range s.registrar.live(phone.Phone) {
		destinations = append(destinations, destination{
			uri:    b.Contact,
			routes: b.routes(),
			flows:  s.registrar.flowsTo(b),
			login:  s.loginFor(phone),
			device: b.device,
		})
	}
	return destinations
}

func sipURI(user, host string) string { return "sip:" + mapping.EscapeUser(user) + "@" + host }

// fromAndTo are those headers, without tags, in the first request of a call to a target over a flow.
func (s *Server) fromAndTo(call Call, target string, f transport.Flow) (from, to string) {
	gateway := s.announced(f).String()
	calleeHost := gateway
	if call.Peer.Phone == "" {
		calleeHost = syntax.URIOf(target).HostPort()
	}
	caller := call.Caller
	callerHost := gateway
	if t := s.trunkNamed(call.Peer.Trunk); t != nil {
		caller = cmp.Or(t.CallerID, t.Username, caller)
		if t.Username != "" {
			callerHost = t.uri.Domain()
		}
	}
	from = fmt.Sprintf("%s <%s>", syntax.Quote(call.DisplayName), sipURI(caller, callerHost))
	return from, "<" + sipURI(call.Callee.User, calleeHost) + ">"
}

// dialable turns a URI that a peer on a flow has named into an address as a user would dial it. One that names the
// gateway has no host, and one that names the peer's own trunk has its name.
func (s *Server) dialable(uri syntax.URI, peer Peer, f transport.Flow) (target mapping.Address, ok bool) {
	target = uri.Address()
	socket := uri.Socket(f.Transport)
	gateway := s.announced(f)
	t := s.trunkNamed(peer.Trunk)
	switch {
	case socket == gateway || uri.Host() == s.config.Realm:
		target.Host = ""
	case t != nil && (socket == f.Remote || t.isNamedBy(uri)):
		target.Host = t.Name
	case uri.Port() == 0 && socket.Addr() == gateway.Addr():
		target.Host = ""
	case slices.ContainsFunc(s.registrar.live(peer.Phone), func(b binding) bool { return b.domain == uri.Host() }):
		target.Host = ""
	}
	checked, err := mapping.ParseAddress(target.String())
	return target, err == nil && checked == target
}

// isNamedBy reports whether a URI is in the trunk's domain.
func (t *trunk) isNamedBy(uri syntax.URI) bool {
	return uri.Host() == t.uri.Host() && (uri.Port() == 0 || uri.Port() == t.uri.Port())
}
