package sipside

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

// Dialog is what a successor needs to go on with a call, or to end it. Its JSON form is part of the stored state of a
// call, and holds any SDES keys.
type Dialog struct{ state dialog }

// MarshalJSON implements json.Marshaler.
func (d Dialog) MarshalJSON() ([]byte, error) { return json.Marshal(d.state) }

// UnmarshalJSON implements json.Unmarshaler.
func (d *Dialog) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &d.state) }

type dialog struct {
	Peer      Peer   `json:"peer"`
	Caller    bool   `json:"caller,omitempty"` // the gateway chose the Call-ID
	CallID    string `json:"call_id"`
	LocalTag  string `json:"local_tag"`
	RemoteTag string `json:"remote_tag,omitempty"`
	Local     string `json:"local"` // the From of the gateway's requests, without its tag
	Remote    string `json:"remote"`
	User      string `json:"user"` // of the gateway's Contact

	Target string     `json:"target,omitempty"`
	Routes []string   `json:"routes,omitempty"`
	Flow   flow       `json:"flow"`
	Source netip.Addr `json:"source"` // of the message that made the dialog
	Device netip.Addr `json:"device,omitzero"`

	LocalSeq  uint32 `json:"local_seq"`
	RemoteSeq uint32 `json:"remote_seq,omitempty"`

	// Description is the gateway's last one that the peer has taken, and Sent the last that it was sent.
	Description *mapping.Session `json:"description,omitempty"`
	Sent        *mapping.Session `json:"sent,omitempty"`

	Interval  int  `json:"interval,omitempty"` // of the session timer, in seconds
	Refresher bool `json:"refresher,omitempty"`
	Update    bool `json:"update,omitempty"` // the peer takes UPDATE

	Up bool `json:"up,omitempty"`
	// Unsettled are the first INVITE's transactions that were still open.
	Unsettled []unsettled `json:"unsettled,omitempty"`
	// Forks are the devices that were ringing, and that may have answered since.
	Forks []dialog `json:"forks,omitempty"`
}

// unsettled is an INVITE as it was sent or received.
type unsettled struct {
	Request string `json:"request"`
	Flow    flow   `json:"flow"`
}

// Dialog returns the leg's state.
func (l *Leg) Dialog() (d Dialog) {
	l.server.loop.Wait(func() { d = l.snapshot() })
	return d
}

// Detach drops the leg without a word to the peer, and returns its last state.
func (l *Leg) Detach() (d Dialog) {
	l.server.loop.Wait(func() {
		d = l.snapshot()
		if !l.ended {
			l.forget()
			l.detached = true
			l.register()
		}
	})
	return d
}

func (l *Leg) snapshot() Dialog {
	d := l.dialog
	switch d.Up = l.up; {
	case l.up:
	case l.pending != nil && l.pending.IsInvite():
		d.Unsettled = []unsettled{{l.pending.String(), l.pending.from}}
	case l.dialling != nil:
		for _, b := range l.dialling.branches {
			if b.tx.request != nil && !b.tx.final {
				d.Unsettled = append(d.Unsettled, unsettled{b.tx.request.String(), b.tx.flow})
			}
		}
		for _, f := range l.dialling.forks {
			d.Forks = append(d.Forks, f.dialog)
		}
	}
	return Dialog{d}
}

// Resume takes over a stored dialog. One that was not yet up can only be ended.
func (s *Server) Resume(stored Dialog, notify func(Event)) *Leg {
	const unsavedRequests = 1000 // a CSeq may skip ahead, but never go back
	l := s.newLeg(stored.state)
	l.notify, l.up, l.dialog.Unsettled, l.dialog.Forks = notify, stored.state.Up, nil, nil
	l.dialog.LocalSeq += unsavedRequests
	s.loop.Wait(func() {
		l.register()
		for _, u := range stored.state.Unsettled {
			l.resumeInvite(u)
		}
		for _, fork := range stored.state.Forks {
			fork.LocalSeq += unsavedRequests
			l.bye(&fork)
		}
		if l.startSessionTimer(); l.refresh.Running() && l.dialog.Refresher { // the last refresh may be long ago
			l.refresh.Set(s.loop, time.Second+rand.N(2*time.Second), l.refreshSession)
		}
	})
	return l
}

func (l *Leg) resumeInvite(u unsettled) {
	message, _ := parse([]byte(u.Request))
	request, ok := message.(*sip.Request)
	switch {
	case !ok || request == nil || check(request) != nil:
	case l.dialog.Caller:
		l.server.cancelInvite(request, u.Flow)
	default:
		request.SetTransport(sip.NetworkToUpper(u.Flow.Transport))
		request.SetSource(u.Flow.Remote.String())
		l.pending = &incoming{Request: request, server: l.server, from: u.Flow, tag: l.dialog.LocalTag}
		l.perhapsUp = l.pending.remember()
	}
}

func (s *Server) legOf(r *incoming) *Leg {
	l := s.legs[param(r.To().Params, "tag")]
	if l == nil || l.dialog.CallID != r.CallID().Value() {
		return nil
	}
	tag := param(r.From().Params, "tag")
	if l.dialling != nil && l.dialling.forks[tag] != nil || l.dialling == nil && tag == l.dialog.RemoteTag {
		return l
	}
	return nil
}

func withTag(address, tag string) string {
	if tag == "" {
		return address
	}
	return address + ";tag=" + tag
}

func (d *dialog) nextSeq() uint32 {
	d.LocalSeq++
	return d.LocalSeq
}

// draft starts a request within the dialog (RFC 3261, section 12.2.1.1).
func (d *dialog) draft(method sip.RequestMethod) draft {
	uri, routes := d.Target, d.Routes
	if len(routes) > 0 {
		if first := uriOf(routes[0]); !first.UriParams.Has("lr") { // a strict router
			uri, routes = first.String(), append(slices.Clone(routes[1:]), "<"+d.Target+">")
		}
	}
	headers := []string{"From: " + withTag(d.Local, d.LocalTag), "To: " + withTag(d.Remote, d.RemoteTag), "Call-ID: " + d.CallID}
	for _, route := range routes {
		headers = append(headers, "Route: "+route)
	}
	return draft{method: method, uri: uri, headers: headers}
}

func (s *Server) askInDialog(d *dialog, request draft, handle func(draft, outcome)) {
	var l login
	if t := s.trunkNamed(d.Peer.Trunk); t != nil {
		l = t.login()
	}
	s.ask(request, d.Flow, l, d.nextSeq, handle)
}

func (s *Server) contactURI(f flow, user string) string {
	uri := fmt.Sprintf("sip:%s@%s", mapping.EscapeUser(cmp.Or(user, product)), s.transport.announced(f))
	if f.Transport != udp {
		uri += ";transport=" + f.Transport
	}
	return uri
}

// capabilities are the headers of every message that makes or refreshes a dialog.
func (s *Server) capabilities(f flow, d *dialog) []string {
	uri := s.contactURI(f, d.User)
	if f.Transport == tlsOverTCP && (strings.HasPrefix(d.Target, "sips:") || strings.Contains(d.Local, "<sips:")) { // RFC 3261, section 8.1.1.8
		uri = "sips:" + strings.TrimSuffix(strings.TrimPrefix(uri, "sip:"), ";transport=tls")
	}
	return []string{"Contact: <" + uri + ">", allow, supported}
}

// retarget takes the peer's Contact from a message, and works out where requests now go: to the first route or the
// Contact where that is an address which can be reached, and else back the way that the message came.
func (s *Server) retarget(d *dialog, m sip.Message, from flow) {
	if list := contacts(m); len(list) > 0 && list[0].Address.Host != "" && !list[0].Address.Wildcard {
		d.Target = list[0].Address.String()
	}
	if methods := tokens(m, "Allow"); len(methods) > 0 {
		d.Update = slices.Contains(methods, "update")
	}
	next := uriOf(d.Target)
	if len(d.Routes) > 0 {
		next = uriOf(d.Routes[0])
	}
	transport, source := cmp.Or(transportOf(next), udp), from.Remote.Addr()
	at := socketOf(next, transport)
	d.Flow = s.withRedial(from, next)
	switch {
	case d.Peer.Phone != "" || from.Transport == tlsOverTCP || transport != udp && transport != tcp:
	case !at.IsValid() || s.guard.Check(at, source) != nil || at.Addr().Is4() != source.Is4():
	case at.Addr() == source && from.Transport != udp:
	case at.Addr() != source && at.Addr().IsPrivate() && !source.IsPrivate(): // behind NAT
	case transport == udp:
		d.Flow = flow{Transport: udp, Remote: at, Local: from.Local}
	default:
		d.Flow = flow{Transport: tcp, Remote: at}
	}
}

// describe writes a description for the peer, in the address family of its signalling unless it has chosen another,
// and with a version that rises when anything has changed (RFC 3264, section 8).
func (s *Server) describe(d *dialog, session mapping.Session, to flow) content {
	ip := session.IP
	if chosen := s.addressFor(to.Remote.Addr()); !ip.IsValid() || (s.config.AddressFor != nil && chosen.Is4() == ip.Is4()) {
		ip = chosen
	}
	session.IP, session.Media = ip, slices.Clone(session.Media)
	for i := range session.Media {
		session.Media[i].Transport.IP = ip
	}
	if d.Sent == nil {
		session.Origin = mapping.Origin{ID: rand.Uint64N(1 << 31), Version: 1, Address: ip.String()}
	} else if session.Origin = d.Sent.Origin; session.SDP() != d.Sent.SDP() {
		session.Origin.Version++
	}
	d.Sent = &session
	return content{typeSDP, session.SDP()}
}
