package sipside

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

const (
	maxBindings    = 8    // of one phone
	longestBinding = 3600 // seconds
	longestContact = 1024 // bytes
	dateLayout     = "Mon, 02 Jan 2006 15:04:05 GMT"
)

// handleRegister follows RFC 3261, section 10.3.
func (r *registrar) handleRegister(request *incoming) {
	s := r.server
	user, ok := s.authenticate(request)
	if !ok || !request.remember() {
		return
	}
	if !strings.EqualFold(request.To.URI.Address().User, user) {
		s.turnAway(request, user, sip.StatusForbidden, "the To header must name the user that logs in")
		return
	}
	before := r.live(user)
	after, err := r.apply(request, user, before)
	if err != nil {
		s.turnAway(request, user, sip.StatusBadRequest, err.Error())
		return
	}
	if len(after) != len(before) {
		s.log.Info("a phone's registrations have changed", "phone", user, "contacts", len(after), "source", request.from)
	}
	r.set(user, after)
	s.refusals.forgive(user)

	var headers []string
	for _, b := range after {
		headers = append(headers, fmt.Sprintf("Contact: <%s>;expires=%.0f", b.Contact, time.Until(b.Expires).Seconds()))
	}
	request.reply(sip.StatusOK, append(headers, "Date: "+time.Now().UTC().Format(dateLayout))...)

	r.moveCalls(user, before, registeringFlow(request))
	r.checkForRestart(before, after)
}

// registeringFlow is the flow over which the phone gets its responses, and so the one that is known to work.
func registeringFlow(request *incoming) transport.Flow {
	if request.from.IsStream() {
		return request.from
	}
	return request.replyFlow()
}

// apply returns a phone's bindings as a REGISTER changes them.
func (r *registrar) apply(request *incoming, user string, before []binding) ([]binding, error) {
	contacts := request.Addresses("Contact")
	if len(contacts) == 0 && request.Value("Contact") != "" {
		return nil, errors.New("the Contact cannot be read")
	}
	direct := len(request.Vias()) == 1
	bindings := slices.Clone(before)
	for _, contact := range contacts {
		lifetime := lifetimeOf(request, contact)
		if len(contact.URIText) > longestContact || (contact.IsWildcard() && lifetime > 0) {
			return nil, errors.New("the Contact is too long, or is * without Expires: 0")
		}
		fresh := r.newBinding(request, user, contact, lifetime)
		switch {
		case contact.IsWildcard():
			bindings = nil
		case lifetime == 0:
			bindings = slices.DeleteFunc(bindings, func(old binding) bool { return old.Contact == fresh.Contact })
		default:
			bindings = slices.DeleteFunc(bindings, func(old binding) bool { return fresh.replaces(old, direct) })
			bindings = append(bindings, fresh)
		}
	}
	surplus := max(len(bindings)-maxBindings, 0)
	return bindings[surplus:], nil
}

func lifetimeOf(request *incoming, contact syntax.Address) time.Duration {
	seconds, given := syntax.Number(contact.Params["expires"])
	if !given {
		seconds, given = request.Number("Expires")
	}
	if !given || seconds > longestBinding {
		seconds = longestBinding
	}
	return time.Duration(seconds) * time.Second
}

func (r *registrar) newBinding(request *incoming, user string, contact syntax.Address, lifetime time.Duration) binding {
	flow := registeringFlow(request)
	b := binding{
		Registration: Registration{
			User:      user,
			Contact:   mapping.Printable(contact.URI.String()),
			Transport: flow.Transport,
			Source:    flow.Remote.String(),
			Listener:  flow.Local.String(),
			Agent:     fmt.Sprintf("%.100s", mapping.Printable(request.Value("User-Agent"))),
			Expires:   time.Now().Add(lifetime),
		},
		device: r.server.deviceOf(request),
		domain: fmt.Sprintf("%.255s", request.To.URI.Host()),
	}
	var path []string
	for _, route := range request.List("Path") {
		path = append(path, mapping.Printable(route))
	}
	b.Path = strings.Join(path, "\n")
	if instance := contact.Params["+sip.instance"]; instance != "" {
		b.instance = fmt.Sprintf("%.200s;%.10s", strings.ToLower(instance), contact.Params["reg-id"])
	}
	return b
}

// replaces reports whether an old binding is of the same device. direct says that the new one came through no proxy.
func (b binding) replaces(old binding, direct bool) bool {
	sameInstance := b.instance != "" && b.instance == old.instance
	// A phone that has restarted may register a new contact from its old address.
	sameSocket := direct && b.Source == old.Source && b.uri().HostPort() == old.uri().HostPort()
	return b.Contact == old.Contact || sameInstance || sameSocket
}

// checkForRestart deals with a phone that has no instance ID, and has come back on a new port. Its old binding looks
// like that of a second phone of the same make behind the same NAT, so it is dropped only if it no longer answers.
func (r *registrar) checkForRestart(before, after []binding) {
	for _, fresh := range after {
		if slices.ContainsFunc(before, func(old binding) bool { return old.Contact == fresh.Contact }) {
			continue
		}
		for _, old := range before {
			sameMake := fresh.Agent != "" && fresh.Agent == old.Agent
			if sameMake && fresh.source().Addr() == old.source().Addr() && slices.Contains(after, old) {
				r.dropIfGone(old, r.flowsTo(old))
			}
		}
	}
}

// dropIfGone removes a binding that answers OPTIONS on none of the flows, unless it is refreshed meanwhile.
func (r *registrar) dropIfGone(b binding, flows []transport.Flow) {
	s := r.server
	headers := func(f transport.Flow) []string {
		lines := []string{
			fmt.Sprintf("From: <%s>;tag=%s", s.contactURI(f, ""), newToken()),
			"To: <" + b.Contact + ">",
			"Call-ID: " + newToken(),
		}
		return append(lines, routeHeaders(b.routes())...)
	}
	e := &exchange{
		server:   s,
		patience: serverPatience,
		build: func(f transport.Flow) syntax.Request {
			return syntax.Request{Method: sip.OPTIONS, URI: b.Contact, Headers: headers(f)}
		},
		done: func(o outcome) {
			if o.response == nil {
				r.remove(b.User, func(other binding) bool { return other == b })
			}
		},
	}
	e.start(flows, nil)
}

// moveCalls moves a phone's calls to its new flow where their own has gone: a connection that is closed, or a port
// that its NAT has replaced.
func (r *registrar) moveCalls(user string, before []binding, now transport.Flow) {
	for _, l := range r.server.legs {
		was := l.dialog.Flow
		if l.dialog.Peer.Phone == user && was.Transport == now.Transport && r.hasMoved(user, before, was, now) {
			l.dialog.Flow = now
		}
	}
}

func (r *registrar) hasMoved(user string, before []binding, was, now transport.Flow) bool {
	if was.IsStream() {
		return was.Remote.Addr() == now.Remote.Addr() && !r.server.transport.Connected(was)
	}
	for _, old := range before {
		isRebound := func(b binding) bool { return b.Contact == old.Contact && b.source() == now.Remote }
		if old.source() == was.Remote && slices.ContainsFunc(r.bindings[user], isRebound) {
			return true
		}
	}
	return false
}
