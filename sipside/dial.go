package sipside

import (
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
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
	// Replaces and ReferredBy are those of the Referred event that has led to the call, if one has.
	Replaces, ReferredBy string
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
	heard    *fork            // the last to have sent a description, or nil
	open     int              // destinations that have no final outcome yet
	// refusal is the most telling one so far. Its status is zero before the first.
	refusal Event
}

// Dial places a call. notify must not block.
func (s *Server) Dial(call Call, notify func(Event)) *Leg {
	d := dialog{Peer: call.Peer, Caller: true, CallID: newToken(), LocalTag: newToken(), User: call.Caller, LocalSeq: firstSeq()}
	d.Party = mapping.Address{User: call.Caller}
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
	if d.trunk != nil && d.trunk.Register { // a provider knows the account by the Contact that it has registered
		l.dialog.User = d.trunk.Username
	}
	s.findDestinations(d.call.Peer, d.call.Callee, d.callAll)
}

func (d *dialling) callAll(destinations []destination, failure outcome) {
	if !d.leg.isLive() {
		return
	}
	if len(destinations) == 0 {
		d.leg.fail(failure.status, failure.text)
		return
	}
	d.open = len(destinations)
	for _, to := range destinations {
		if d.call.Peer.Phone == "" && d.needsTCP(syntax.URIOf(to.uri)) {
			to.flows = d.addTCPTrials(to.flows)
		}
		d.try(to)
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
	dialog.Local, dialog.Remote = d.leg.server.fromAndTo(d.call, to.uri, flow)
	return dialog
}

// newInvite writes a branch's INVITE.
func (d *dialling) newInvite(b *branch) syntax.Request {
	s := d.leg.server
	invite := b.dialog.request(sip.INVITE).With(s.capabilities(&b.dialog, b.flow())...)
	if d.trunk != nil {
		invite = invite.With("P-Asserted-Identity: " + b.dialog.Local)
	}
	if d.call.Replaces != "" {
		invite = invite.With("Replaces: "+d.call.Replaces, "Require: replaces")
	}
	if d.call.ReferredBy != "" {
		invite = invite.With("Referred-By: " + d.call.ReferredBy)
	}
	invite = invite.With(b.dialog.sessionTimerHeaders()...) // there are none unless a 422 has demanded them
	invite.Seq = d.leg.dialog.nextSeq()
	invite.Body = s.describe(&b.dialog, d.call.Offer, b.flow())
	b.dialog.LocalSeq = invite.Seq
	b.dialog.Description = b.dialog.Sent
	return b.login.Sign(invite)
}
