package sipside

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
	"jinglesip/sipside/internal/auth"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// dialog is the state of RFC 3261, section 12. Its JSON form is part of the stored state of a call.
type dialog struct {
	Peer      Peer   `json:"peer"`
	Caller    bool   `json:"caller,omitempty"` // the gateway chose the Call-ID
	CallID    string `json:"call_id"`
	LocalTag  string `json:"local_tag"`
	RemoteTag string `json:"remote_tag,omitempty"`
	Local     string `json:"local"` // the From of the gateway's requests, without its tag
	Remote    string `json:"remote"`
	User      string `json:"user"` // of the gateway's Contact
	// Party is the XMPP party as the peer would dial it, which the Contact of a trunk's account does not show.
	Party mapping.Address `json:"party,omitzero"`

	Target string   `json:"target,omitempty"`
	Routes []string `json:"routes,omitempty"`
	// Flow is where requests go, unless namedHop has found a better way. Read it by nextHop.
	Flow     transport.Flow `json:"flow"`
	namedHop *namedHop
	// UDPContact says that the peer belongs on UDP, and that any TCP is used only for a message's size.
	UDPContact bool `json:"udp_contact,omitempty"`

	Source netip.Addr `json:"source"`          // of the message that made the dialog
	Device netip.Addr `json:"device,omitzero"` // as in Event
	Media  netip.Addr `json:"media,omitzero"`  // in the peer's last description

	LocalSeq  uint32 `json:"local_seq"`
	RemoteSeq uint32 `json:"remote_seq,omitempty"`

	// Description is the gateway's last one that the peer has taken, and Sent the last that it was sent.
	Description *mapping.Session `json:"description,omitempty"`
	Sent        *mapping.Session `json:"sent,omitempty"`

	Interval  int  `json:"interval,omitempty"`  // of the session timer, in seconds
	Refresher bool `json:"refresher,omitempty"` // the gateway refreshes the session
	Update    bool `json:"update,omitempty"`    // the peer takes UPDATE
	// minInterval is the largest Min-SE that the peer has sent. A successor learns it anew from the next one.
	minInterval int

	// Up says that a 2xx to the first INVITE has been sent or received.
	Up bool `json:"up,omitempty"`
	// Unsettled are the first INVITE's transactions that were still open when the dialog was stored.
	Unsettled []unsettled `json:"unsettled,omitempty"`
	// Forks are the devices that were ringing then, and that may have answered since.
	Forks []dialog `json:"forks,omitempty"`
}

// firstSeq leaves room for a CSeq to rise.
func firstSeq() uint32 { return rand.Uint32N(1 << 16) }

func (d *dialog) nextSeq() uint32 {
	d.LocalSeq++
	return d.LocalSeq
}

func withTag(address, tag string) string {
	if tag == "" {
		return address
	}
	return address + ";tag=" + tag
}

func routeHeaders(routes []string) []string {
	var headers []string
	for _, route := range routes {
		headers = append(headers, "Route: "+route)
	}
	return headers
}

// request starts a request within the dialog (RFC 3261, section 12.2.1.1).
func (d *dialog) request(method sip.RequestMethod) syntax.Request {
	request := syntax.Request{Method: method, URI: d.Target}
	routes := d.Routes
	if len(routes) > 0 {
		first := syntax.URIOf(routes[0])
		if _, loose := first.Param("lr"); !loose { // a strict router wants itself as the target
			request.URI = first.String()
			routes = append(slices.Clone(routes[1:]), "<"+d.Target+">")
		}
	}
	request = request.With("From: "+withTag(d.Local, d.LocalTag), "To: "+withTag(d.Remote, d.RemoteTag), "Call-ID: "+d.CallID)
	return request.With(routeHeaders(routes)...)
}

// recordedRoutes lists a message's Record-Route, without entries that cannot be read.
func recordedRoutes(m *syntax.Message) []string {
	return slices.DeleteFunc(m.List("Record-Route"), func(route string) bool { return !syntax.URIOf(route).IsSIP() })
}

// askInDialog sends a request to the dialog's peer, and answers its challenges. onFinal is that of a query.
func (s *Server) askInDialog(d *dialog, request syntax.Request, onFinal func(syntax.Request, outcome)) {
	s.queryInDialog(d, &query{request: request, onFinal: onFinal})
}

// queryInDialog gives a query the dialog's next hop, login and CSeq, and sends it.
func (s *Server) queryInDialog(d *dialog, q *query) {
	d.whenLocated(func() {
		q.flow = d.nextHop()
		q.login = s.loginFor(d.Peer)
		q.nextSeq = d.nextSeq
		s.ask(q)
	})
}

// ignoreOutcome is the onFinal of a request after which nothing is left to do.
func ignoreOutcome(syntax.Request, outcome) {}

// acknowledge sends the ACK of a 2xx, with the credentials of its INVITE.
func (s *Server) acknowledge(d *dialog, invite syntax.Request) {
	ack := d.request(sip.ACK).With(auth.AnswersIn(invite)...)
	ack.Seq = invite.Seq
	d.whenLocated(func() { s.sendOnce(ack, d.nextHop(), s.via(d.nextHop())) })
}

// capabilities are the headers of every message on the flow that makes or refreshes a dialog.
func (s *Server) capabilities(d *dialog, f transport.Flow) []string {
	if d.UDPContact && f.Transport == transport.TCP {
		f = transport.Flow{Transport: transport.UDP, Remote: f.Remote, Local: f.Local}
	}
	contact := s.contactURI(f, d.User)
	secure := strings.HasPrefix(d.Target, "sips:") || strings.Contains(d.Local, "<sips:")
	if secure && f.Transport == transport.TLS { // RFC 3261, section 8.1.1.8
		contact = "sips:" + strings.TrimSuffix(strings.TrimPrefix(contact, "sip:"), ";transport=tls")
	}
	return []string{"Contact: <" + contact + ">", allow, supported}
}

// noteDescription keeps where the peer takes its media. The description may be nil.
func (d *dialog) noteDescription(remote *mapping.Session) {
	if remote == nil {
		return
	}
	for _, line := range remote.Media {
		if ip := line.Transport.IP; !line.Refused && ip.IsValid() && !ip.IsUnspecified() {
			d.Media = ip
			return
		}
	}
}

// describe writes a description for the peer on a flow. It has the address that the peer can reach, and a version that
// rises when anything has changed (RFC 3264, section 8).
func (s *Server) describe(d *dialog, session mapping.Session, f transport.Flow) syntax.Body {
	session.IP = s.mediaAddress(d, f, session.IP)
	session.Media = slices.Clone(session.Media)
	for i := range session.Media {
		session.Media[i].Transport.IP = session.IP
	}
	if d.Sent == nil {
		session.Origin = mapping.Origin{ID: rand.Uint64N(1 << 31), Version: 1, Address: session.IP.String()}
	} else {
		session.Origin = d.Sent.Origin
		if session.SDP() != d.Sent.SDP() {
			session.Origin.Version++
		}
	}
	d.Sent = &session
	return syntax.Body{Type: typeSDP, Text: session.SDP()}
}
