package sipside

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
	"jinglesip/sipside/internal/auth"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// Call is a call to place.
type Call struct {
	// Peer is the phone or trunk to call. With neither, Callee's host is called.
	Peer   Peer
	Callee mapping.Address
	// Caller is the user of the From URI, at the gateway's own address.
	Caller      string
	DisplayName string
	// Offer gets the gateway's address that the peer can reach. An address that it already has chooses the family, and
	// without Config.AddressFor it stays.
	Offer mapping.Session
	// Impatient gives a silent server up after a few seconds, since there is another way to try.
	Impatient bool
}

const (
	// largestUDPRequest is the size above which a request belongs on TCP (RFC 3261, section 18.1.1).
	largestUDPRequest = 1300
	// tcpRefusalLasts is how long a trunk that took no connection is not tried over TCP again.
	tcpRefusalLasts = 5 * time.Minute
)

// dialling is the first INVITE of a dialled call, to each of the callee's contacts at once.
type dialling struct {
	leg      *Leg
	call     Call
	trunk    *trunk // nil unless one is called
	branches []*branch
	forks    map[string]*fork // by To tag
	open     int              // destinations that have no final outcome yet
	// refusal is the most telling one so far. Its status is zero before the first.
	refusal Event
}

// destination is one contact, and the ways to it that are left.
type destination struct {
	uri    string
	routes []string
	flows  []transport.Flow
	login  auth.Login
	device netip.Addr // as in Event
}

// Dial places a call. notify must not block.
func (s *Server) Dial(call Call, notify func(Event)) *Leg {
	d := dialog{Peer: call.Peer, Caller: true, CallID: newToken(), LocalTag: newToken(), User: call.Caller, LocalSeq: firstSeq()}
	l := s.newLeg(d, phaseDialling)
	l.notify = notify
	l.inviteKey = inviteKey{d.CallID, d.LocalTag, call.Callee.User}
	l.dialling = &dialling{leg: l, call: call, forks: map[string]*fork{}}
	l.do(l.dialling.start)
	return l
}

func (d *dialling) start() {
	l := d.leg
	s := l.server
	l.register()
	s.invites[l.inviteKey] = l
	d.trunk = s.trunkNamed(d.call.Peer.Trunk)
	switch {
	case d.call.Peer.Phone != "":
		d.callPhone()
	case d.trunk != nil:
		if d.trunk.Register { // a provider knows the account by the Contact that it has registered
			l.dialog.User = d.trunk.Username
		}
		to := destination{uri: d.trunk.uriFor(d.call.Callee.User), routes: d.trunk.routes(), login: d.trunk.login()}
		d.trunk.findServers(d.callServers(to))
	default:
		to := destination{uri: "sip:" + mapping.EscapeUser(d.call.Callee.User) + "@" + d.call.Callee.Host}
		s.resolveDialled(syntax.URIOf(to.uri), d.callServers(to))
	}
}

func (d *dialling) callPhone() {
	s := d.leg.server
	bindings := s.registrar.live(d.call.Peer.Phone)
	if len(bindings) == 0 {
		d.leg.fail(sip.StatusTemporarilyUnavailable, fmt.Sprintf("the phone %s is not registered", d.call.Peer.Phone))
		return
	}
	d.open = len(bindings)
	for _, b := range bindings {
		d.try(destination{uri: b.Contact, routes: b.routes(), flows: s.registrar.flowsTo(b), login: s.loginFor(d.call.Peer), device: b.device})
	}
}

// callServers returns the callback that calls a destination once its servers are known.
func (d *dialling) callServers(to destination) resolved {
	return func(flows []transport.Flow, err error) {
		switch {
		case !d.leg.isLive():
		case err != nil:
			d.leg.fail(sip.StatusServiceUnavailable, err.Error())
		default:
			to.flows = flows
			if d.needsTCP(syntax.URIOf(to.uri)) {
				to.flows = d.addTCPTrials(flows)
			}
			d.open = 1
			d.try(to)
		}
	}
}

// needsTCP reports whether the INVITE would be fragmented over UDP, and nothing speaks against TCP.
func (d *dialling) needsTCP(firstHop syntax.URI) bool {
	const usualHeaders = 550
	if d.trunk != nil {
		if time.Now().Before(d.trunk.udpOnlyUntil) {
			return false
		}
		firstHop = d.trunk.firstHop()
	}
	return firstHop.Transport() == "" && len(d.call.Offer.SDP())+usualHeaders > largestUDPRequest
}

// addTCPTrials puts TCP before each UDP server. The flow of a registration stays first, since a provider may take calls
// on no other. TCP then stands in if the fragments are lost.
func (d *dialling) addTCPTrials(flows []transport.Flow) []transport.Flow {
	registered := d.trunk != nil && d.trunk.registration.isUsable()
	var ordered []transport.Flow
	for _, f := range flows {
		trial := transport.Flow{Transport: transport.TCP, Remote: f.Remote, Trial: true}
		switch {
		case f.IsStream() || !d.leg.server.transport.ListenerFor(trial).IsValid():
			ordered = append(ordered, f)
		case registered:
			ordered = append(ordered, f, trial)
		default:
			ordered = append(ordered, trial, f)
		}
	}
	return ordered
}

// newDialog is the dialog that an INVITE over a destination's first flow begins.
func (d *dialling) newDialog(to destination) dialog {
	flow := to.flows[0]
	dialog := d.leg.dialog
	dialog.Target = to.uri
	dialog.Routes = to.routes
	dialog.Flow = flow
	dialog.UDPContact = flow.Trial
	dialog.Device = to.device

	gateway := d.leg.server.announced(flow).String()
	calleeHost := gateway
	if d.call.Peer.Phone == "" {
		calleeHost = syntax.URIOf(to.uri).HostPort()
	}
	dialog.Remote = fmt.Sprintf("<sip:%s@%s>", mapping.EscapeUser(d.call.Callee.User), calleeHost)

	caller := d.call.Caller
	callerHost := gateway
	if t := d.trunk; t != nil {
		caller = cmp.Or(t.CallerID, t.Username, caller)
		if t.Username != "" {
			callerHost = t.uri.Domain()
		}
	}
	dialog.Local = fmt.Sprintf("%s <sip:%s@%s>", syntax.Quote(d.call.DisplayName), mapping.EscapeUser(caller), callerHost)
	return dialog
}

// newInvite writes a branch's INVITE.
func (d *dialling) newInvite(b *branch) syntax.Request {
	s := d.leg.server
	invite := b.dialog.request(sip.INVITE).With(s.capabilities(&b.dialog, b.flow())...)
	if d.trunk != nil {
		invite = invite.With("P-Asserted-Identity: " + b.dialog.Local)
	}
	if b.dialog.Interval > 0 { // a 422 has demanded it
		invite = invite.With(b.dialog.sessionTimerHeaders()...).With(fmt.Sprint("Min-SE: ", b.dialog.Interval))
	}
	invite.Seq = d.leg.dialog.nextSeq()
	invite.Body = s.describe(&b.dialog, d.call.Offer, b.flow())
	b.dialog.LocalSeq = invite.Seq
	b.dialog.Description = b.dialog.Sent
	return b.login.Sign(invite)
}
