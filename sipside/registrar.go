package sipside

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

const (
	maxContacts     = 8
	longestBinding  = 3600 // seconds
	longestContact  = 1024
	natKeepInterval = 25 * time.Second // below the 30 s after which many NATs forget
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
		s.expireBindings()
		for _, user := range slices.Sorted(maps.Keys(s.bindings)) {
			list = append(list, s.bindings[user]...)
		}
	})
	return list
}

func (s *Server) flowOf(r Registration) flow {
	f := flow{Transport: r.Transport}
	f.Remote, _ = netip.ParseAddrPort(r.Source) // what the store has damaged cannot be reached
	f.Local, _ = netip.ParseAddrPort(r.Listener)
	return s.withRedial(f, uriOf(r.Contact))
}

// withRedial notes where a peer that opened a connection listens itself, if that is at the address that it came from.
func (s *Server) withRedial(f flow, contact sip.Uri) flow {
	if at := socketOf(contact, f.Transport); f.Transport != udp && f.Local.IsValid() && at.Addr() == f.Remote.Addr() && s.guard.Check(at, at.Addr()) == nil {
		f.Redial = at
	}
	return f
}

func (s *Server) handleRegister(r *incoming) {
	user, ok := s.authenticate(r)
	if !ok || !r.remember() {
		return
	}
	if !strings.EqualFold(addressOf(r.To().Address).User, user) {
		r.refuse(sip.StatusForbidden, "the To header must name the user that logs in")
		return
	}
	s.expireBindings()
	bindings := slices.Clone(s.bindings[user])
	for _, contact := range contacts(r) {
		seconds := leadingNumber(param(contact.Params, "expires"))
		if seconds < 0 {
			seconds = leadingNumber(value(r, "Expires"))
		}
		if seconds < 0 || seconds > longestBinding {
			seconds = longestBinding
		}
		uri, source := contact.Address.String(), r.from.Remote.String()
		if contact.Address.Wildcard && seconds != 0 || len(uri) > longestContact {
			r.refuse(sip.StatusBadRequest, "the Contact is too long, or is * without Expires: 0")
			return
		}
		// A phone that has restarted registers a new contact from its old address.
		bindings = slices.DeleteFunc(bindings, func(b Registration) bool {
			return contact.Address.Wildcard || b.Contact == uri ||
				seconds > 0 && b.Source == source && len(r.GetHeaders("Via")) == 1 && hostPort(uriOf(b.Contact)) == hostPort(contact.Address)
		})
		if seconds > 0 {
			bindings = append(bindings, Registration{
				User: user, Contact: uri, Transport: r.from.Transport, Source: source, Listener: r.from.Local.String(),
				Path: strings.Join(values(r, "Path"), "\n"), Agent: fmt.Sprintf("%.100s", mapping.Printable(value(r, "User-Agent"))),
				Expires: time.Now().Add(time.Duration(seconds) * time.Second),
			})
		}
	}
	bindings = bindings[max(len(bindings)-maxContacts, 0):]
	if len(s.bindings[user]) != len(bindings) {
		s.log.Info("a phone's registrations have changed", "phone", user, "contacts", len(bindings), "source", r.from)
	}
	s.followPhone(user, bindings, r.from)
	s.setBindings(user, bindings)
	var headers []string
	for _, b := range bindings {
		headers = append(headers, fmt.Sprintf("Contact: <%s>;expires=%.0f", b.Contact, time.Until(b.Expires).Seconds()))
	}
	r.reply(sip.StatusOK, append(headers, "Date: "+time.Now().UTC().Format("Mon, 02 Jan 2006 15:04:05 GMT"))...)
}

// followPhone moves a phone's calls to its new flow where their own has gone: a connection that is closed, or a port
// that its NAT has replaced.
func (s *Server) followPhone(user string, fresh []Registration, now flow) {
	gone := func(was flow) bool {
		if was.Transport != udp {
			return was.Remote.Addr() == now.Remote.Addr() && !s.transport.connected(was)
		}
		return slices.ContainsFunc(s.bindings[user], func(old Registration) bool {
			return old.Source == was.Remote.String() &&
				slices.ContainsFunc(fresh, func(b Registration) bool { return b.Contact == old.Contact && b.Source == now.Remote.String() })
		})
	}
	for _, l := range s.legs {
		if was := l.dialog.Flow; l.dialog.Peer.Phone == user && was.Transport == now.Transport && gone(was) {
			l.dialog.Flow = now
		}
	}
}

func (s *Server) setBindings(user string, bindings []Registration) {
	if s.bindings[user] = bindings; len(bindings) == 0 {
		delete(s.bindings, user)
	}
	s.config.Registered(user, slices.Clone(bindings))
	s.countBindings()
}

func (s *Server) countBindings() {
	total := 0
	for _, bindings := range s.bindings {
		total += len(bindings)
	}
	s.metrics.registrations.Set(float64(total))
}

func (s *Server) expireBindings() {
	now := time.Now()
	for user, bindings := range s.bindings {
		if expired := func(b Registration) bool { return now.After(b.Expires) }; slices.ContainsFunc(bindings, expired) {
			s.setBindings(user, slices.DeleteFunc(bindings, expired))
		}
	}
}

// dropUnknownPhones forgets the registrations of phones that are no longer configured.
func (s *Server) dropUnknownPhones() {
	for user := range s.bindings {
		if phone, _ := s.phone(user); phone.User != user {
			s.setBindings(user, nil)
		}
	}
	s.countBindings()
}

func (s *Server) keepPhonesReachable() {
	for _, bindings := range s.bindings {
		for _, b := range bindings {
			if f := s.flowOf(b); f.Transport == udp && socketOf(uriOf(b.Contact), udp) != f.Remote {
				_ = s.transport.write(f, []byte("\r\n\r\n")) // the next one may do better
			}
		}
	}
}
