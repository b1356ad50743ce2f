package sipside

import (
	"net/netip"
	"time"

	"jinglesip/sipside/internal/locate"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// hopLookupTimeout is short, since an ACK waits for the look-up, and there is another way to send it.
const hopLookupTimeout = 3 * time.Second

// namedHop is the look-up of a host name in a dialog's first route or Contact. Copies of the dialog share it.
type namedHop struct {
	uri     string
	done    bool
	flow    transport.Flow // zero unless the name leads to a server that can be reached
	waiting []func()
}

// nextHop is where the dialog's requests go.
func (d *dialog) nextHop() transport.Flow {
	if d.namedHop != nil && d.namedHop.flow.Remote.IsValid() {
		return d.namedHop.flow
	}
	return d.Flow
}

// whenLocated calls send at once, or in its turn after the look-up of the next hop.
func (d *dialog) whenLocated(send func()) {
	if hop := d.namedHop; hop != nil && !hop.done {
		hop.waiting = append(hop.waiting, send)
	} else {
		send()
	}
}

// retarget takes the peer's Contact from a message, and works out where requests now go: to the first route or the
// Contact where that can be reached, and else back the way that the message came.
func (s *Server) retarget(d *dialog, m *syntax.Message, back transport.Flow) {
	if contacts := m.Addresses("Contact"); len(contacts) > 0 && contacts[0].URI.IsSIP() {
		d.Target = contacts[0].URI.String()
	}
	if m.Value("Allow") != "" {
		d.Update = m.HasToken("Allow", "update")
	}
	next := syntax.URIOf(d.Target)
	if len(d.Routes) > 0 {
		next = syntax.URIOf(d.Routes[0])
	}

	earlier := d.namedHop
	d.namedHop = nil
	d.Flow = s.withRedial(back, next)
	literal, isAddress := locate.Literal(next)
	switch {
	case d.Peer.Phone != "":
		// A phone's Contact may be behind NAT, so it is believed only for the port of a neighbour.
		listening, differs := s.listeningPort(back, next)
		if differs && m.IsRequest() && len(d.Routes) == 0 && !isPublic(back.Remote.Addr()) {
			d.Flow = listening
		}
	case s.keepsToFlow(d.Peer, back, next, isAddress):
	case isAddress:
		if direct, ok := s.directFlow(literal, back); ok {
			d.Flow = direct
		}
	case earlier != nil && earlier.uri == next.String():
		d.namedHop = earlier
	default:
		d.namedHop = s.lookUpHop(next, back)
	}
}

// keepsToFlow reports whether a trunk's or a host's dialog stays on the flow that it began on, wherever next leads.
func (s *Server) keepsToFlow(peer Peer, back transport.Flow, next syntax.URI, isAddress bool) bool {
	if back.Transport == transport.TLS || !next.IsValid() {
		return true
	}
	t := s.trunkNamed(peer.Trunk)
	if t == nil {
		return false
	}
	// The trunk's own name may lead to another of its servers, which does not know the call.
	namesTrunk := !isAddress && next.Target() == t.uri.Target()
	onRegisteredConnection := t.Register && back.IsStream()
	return t.proxy.IsValid() || namesTrunk || onRegisteredConnection
}

// directFlow is the flow to a server that a peer has named. ok is false if the way back to that peer is better.
func (s *Server) directFlow(named, back transport.Flow) (direct transport.Flow, ok bool) {
	ip := named.Remote.Addr()
	source := back.Remote.Addr()
	plain := named.Transport == transport.UDP || named.Transport == transport.TCP
	allowed := ip.Is4() == source.Is4() && s.guard.Check(named.Remote, source) == nil
	alreadyConnected := ip == source && back.IsStream()
	behindNAT := ip.IsPrivate() && !source.IsPrivate()
	if !plain || !allowed || alreadyConnected || behindNAT {
		return transport.Flow{}, false
	}
	if !named.IsStream() {
		named.Local = back.Local
	}
	return named, true
}

func (s *Server) lookUpHop(uri syntax.URI, back transport.Flow) *namedHop {
	hop := &namedHop{uri: uri.String()}
	s.locating++
	s.lookUp(uri, hopLookupTimeout, func(found []transport.Flow, _ error) { // after a failure, the way back remains
		s.locating--
		hop.done = true
		hop.flow = s.chooseHop(found, back)
		for _, send := range hop.waiting {
			send()
		}
		hop.waiting = nil
		s.checkIdle()
	})
	return hop
}

// chooseHop picks one of a name's servers, and prefers the one that the peer's message came from.
func (s *Server) chooseHop(found []transport.Flow, back transport.Flow) transport.Flow {
	var chosen transport.Flow
	for _, named := range found {
		direct, ok := s.directFlow(named, back)
		if named.Remote.Addr() == back.Remote.Addr() {
			return direct
		}
		if ok && !chosen.Remote.IsValid() {
			chosen = direct
		}
	}
	return chosen
}

// ownSocket returns the socket in a peer's URI if that is at the address which the peer's flow comes from.
func (s *Server) ownSocket(f transport.Flow, uri syntax.URI) (socket netip.AddrPort, ok bool) {
	socket = uri.Socket(f.Transport)
	source := f.Remote.Addr()
	return socket, socket.Addr() == source && s.guard.Check(socket, source) == nil
}

// withRedial notes where a peer that opened a connection listens itself.
func (s *Server) withRedial(f transport.Flow, contact syntax.URI) transport.Flow {
	openedByPeer := f.IsStream() && f.Local.IsValid()
	if socket, ok := s.ownSocket(f, contact); ok && openedByPeer {
		f.Redial = socket
	}
	return f
}

// listeningPort returns the flow to a phone's Contact, if that differs only by its port from the UDP flow that the
// phone sends on.
func (s *Server) listeningPort(sending transport.Flow, contact syntax.URI) (listening transport.Flow, differs bool) {
	socket, ok := s.ownSocket(sending, contact)
	overUDP := !sending.IsStream() && (contact.Transport() == "" || contact.Transport() == transport.UDP)
	listening = sending
	listening.Remote = socket
	return listening, ok && overUDP && socket != sending.Remote
}

// deviceOf is the address from which a trusted proxy, or the first of several, says that it has a request. It is
// invalid for a request that came straight from its sender, or from a source that is no trunk.
func (s *Server) deviceOf(r *incoming) netip.Addr {
	vias := r.Vias()
	proxy := r.from.Remote.Addr()
	if len(vias) < 2 || s.trunkAt(proxy) == nil {
		return netip.Addr{}
	}
	device := vias[len(vias)-1].Source()
	onThisMachine := device.IsLoopback() && proxy.IsLoopback()
	if device.IsGlobalUnicast() || onThisMachine {
		return device
	}
	return netip.Addr{}
}
