package sipside

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// Registration is one contact of a phone.
type Registration struct {
	User    string
	Contact string
	// Transport, Source and Listener are the flow that it registered on, over which it is called.
	Transport, Source, Listener string
	Path                        string // the Path headers of RFC 3327, a line each
	Agent                       string
	Expires                     time.Time
}

// Registrations lists the live contacts of all phones.
func (s *Server) Registrations() (list []Registration) {
	s.loop.Wait(func() {
		s.registrar.expireAll()
		for _, user := range slices.Sorted(maps.Keys(s.registrar.bindings)) {
			list = append(list, registrationsOf(s.registrar.bindings[user])...)
		}
	})
	return list
}

// binding is a registration with what is known of it until the gateway restarts. The phone's next refresh restores that.
type binding struct {
	Registration
	// instance names the device and its flow (RFC 5626), or is "".
	instance string
	// device is as in Event.
	device netip.Addr
	// domain is the phone's name for the gateway.
	domain string
}

func registrationsOf(bindings []binding) []Registration {
	var list []Registration
	for _, b := range bindings {
		list = append(list, b.Registration)
	}
	return list
}

func (b binding) uri() syntax.URI { return syntax.URIOf(b.Contact) }

// source is invalid if the store has damaged it, and the phone then cannot be reached.
func (b binding) source() netip.AddrPort {
	source, _ := netip.ParseAddrPort(b.Source)
	return source
}

func (b binding) routes() []string {
	if b.Path == "" {
		return nil
	}
	return strings.Split(b.Path, "\n")
}

func (b binding) hasExpired() bool { return time.Now().After(b.Expires) }

// addresses are those at which the phone is known to be.
func (b binding) addresses() []netip.Addr {
	return []netip.Addr{b.source().Addr(), b.uri().Socket(b.Transport).Addr()}
}

// registrar keeps the phones' contacts. It belongs to the loop.
type registrar struct {
	server    *Server
	bindings  map[string][]binding // by user, the oldest first
	addresses map[netip.Addr]int   // how many bindings have each
}

func newRegistrar(s *Server, stored []Registration) *registrar {
	r := &registrar{server: s, bindings: map[string][]binding{}, addresses: map[netip.Addr]int{}}
	for _, registration := range stored {
		b := binding{Registration: registration}
		r.bindings[b.User] = append(r.bindings[b.User], b)
		r.count(b, +1)
	}
	return r
}

// count notes that a binding has come or gone.
func (r *registrar) count(b binding, change int) {
	r.server.metrics.registrations.Add(float64(change))
	for _, ip := range b.addresses() {
		r.addresses[ip] += change
		if r.addresses[ip] == 0 {
			delete(r.addresses, ip)
		}
	}
}

func (r *registrar) hasPhoneAt(ip netip.Addr) bool { return r.addresses[ip] > 0 }

// set replaces all of a phone's bindings, and reports them to be stored.
func (r *registrar) set(user string, bindings []binding) {
	for _, b := range r.bindings[user] {
		r.count(b, -1)
	}
	for _, b := range bindings {
		r.count(b, +1)
	}
	if len(bindings) == 0 {
		delete(r.bindings, user)
	} else {
		r.bindings[user] = bindings
	}
	r.server.config.Registered(user, registrationsOf(bindings))
}

// remove drops those of a phone's bindings that match.
func (r *registrar) remove(user string, match func(binding) bool) {
	if slices.ContainsFunc(r.bindings[user], match) {
		r.set(user, slices.DeleteFunc(slices.Clone(r.bindings[user]), match))
	}
}

// live returns a phone's bindings that have not expired.
func (r *registrar) live(user string) []binding {
	r.remove(user, binding.hasExpired)
	return r.bindings[user]
}

func (r *registrar) expireAll() {
	for user := range r.bindings {
		r.remove(user, binding.hasExpired)
	}
}

// dropUnknownPhones forgets the registrations of phones that are no longer configured.
func (r *registrar) dropUnknownPhones() {
	for user := range r.bindings {
		if r.server.phones.named(user).User != user {
			r.set(user, nil)
		}
	}
}

// flowOf is the flow that a phone has registered on.
func (r *registrar) flowOf(b binding) transport.Flow {
	listener, _ := netip.ParseAddrPort(b.Listener) // without it, any listener will do
	return r.server.withRedial(transport.Flow{Transport: b.Transport, Remote: b.source(), Local: listener}, b.uri())
}

// flowsTo lists the ways to a binding, the likeliest first. Some phones send from one port and listen on another.
func (r *registrar) flowsTo(b binding) []transport.Flow {
	registered := r.flowOf(b)
	listening, differs := r.server.listeningPort(registered, b.uri())
	switch {
	case !differs || b.Path != "":
		return []transport.Flow{registered}
	case isPublic(registered.Remote.Addr()): // a phone behind NAT may know the NAT's address, and not its port
		return []transport.Flow{registered, listening}
	}
	return []transport.Flow{listening, registered}
}

// keepPhonesReachable keeps the NATs in front of phones open.
func (r *registrar) keepPhonesReachable() {
	for _, bindings := range r.bindings {
		for _, b := range bindings {
			behindNAT := b.uri().Socket(transport.UDP) != b.source()
			if b.Transport == transport.UDP && behindNAT {
				r.server.transport.Ping(r.flowOf(b))
			}
		}
	}
}
