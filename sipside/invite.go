package sipside

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
	"jinglesip/sipside/internal/transport"
)

// Invite is a call from a phone or a trunk.
type Invite struct {
	Peer   Peer
	Source netip.Addr
	// Caller is the phone's user, or whom the trunk names. It is empty for a caller who is anonymous.
	Caller      string
	DisplayName string
	// Callee has no user if a bare address was dialled.
	Callee mapping.Address
	// Offer is nil if the caller leaves the offer to the gateway.
	Offer *mapping.Session
	// Account is the trunk's Username, if the call came to the Contact that the trunk has registered. Callee is then
	// whom the To header names, and Account is whom to ring if that is nobody here.
	Account string
	// Device is as in Event.
	Device netip.Addr
	// Replaces is the leg whose place this call is to take (RFC 3891), or nil. Whether the peer has the right to that is
	// not checked. The leg is up, or is one that was dialled and rings.
	Replaces *Leg
}

// inviteKey is the same for the copies of an INVITE that reach one user by several ways.
type inviteKey struct{ callID, fromTag, callee string }

const statusUnsupportedScheme = 416

// handleInvite starts a call from a phone or a trunk.
func (s *Server) handleInvite(r *incoming) {
	peer, ok := s.beginTransaction(r)
	if !ok {
		return
	}
	invite := s.readInvite(r, peer)
	key := inviteKey{r.CallID, r.From.Tag(), invite.Callee.User}
	if status, why := s.checkInvite(r, key); status != 0 {
		s.turnAway(r, peer.Phone, status, why)
		return
	}
	replaced, status, why := s.replacedBy(r)
	if status != 0 {
		s.turnAway(r, peer.Phone, status, why)
		return
	}
	invite.Replaces = replaced
	offer, err := r.readOffer()
	if err != nil {
		s.noteRefusal(r, peer.Phone, err.Error())
		return
	}
	invite.Offer = offer

	l := s.newLeg(s.incomingDialog(r, invite), phaseAlerting)
	l.negotiation.oweAnswer(r, invite.Offer)
	l.inviteKey = key
	s.invites[key] = l
	l.register()
	r.tx.onCancel = l.handleCancel
	l.notify = s.config.Incoming(l, invite)
	l.note("INVITE from %s, Call-ID %.100s", r.from, mapping.Printable(r.CallID))
	l.noteFaults(r.Message)
	if seconds, _ := r.Number("Expires"); seconds > 0 {
		l.expiry.Set(s.loop, time.Duration(seconds)*time.Second, func() { l.endRinging(callerGaveUp) })
	}
}

// readInvite works out who calls whom.
func (s *Server) readInvite(r *incoming, peer Peer) Invite {
	invite := Invite{Peer: peer, Source: r.from.Remote.Addr(), Device: s.deviceOf(r), Callee: r.URI.Address()}
	if peer.Phone != "" {
		invite.Caller = peer.Phone
		invite.DisplayName = r.From.Name
		return invite
	}
	invite.Caller, invite.DisplayName = assertedCaller(r)
	if t := s.trunkNamed(peer.Trunk); t.hasRegistered(r.URI) { // the number that was dialled is then only in To
		invite.Account = t.Username
		invite.Callee.User = r.To.URI.Address().User
	}
	return invite
}

// anonymousUsers are the names that trunks give a caller whose number is withheld.
var anonymousUsers = []string{"anonymous", "restricted", "unknown", "unavailable"}

// assertedCaller is whom a trunk names as the caller. A caller who asks for privacy stays unknown (RFC 3323, RFC 3325).
func assertedCaller(r *incoming) (user, name string) {
	if r.HasToken("Privacy", "id") || r.HasToken("Privacy", "user") {
		return "", ""
	}
	caller := r.From
	if asserted := r.Addresses("P-Asserted-Identity"); len(asserted) > 0 {
		caller.URI = asserted[0].URI
		caller.Name = cmp.Or(asserted[0].Name, caller.Name)
	}
	user = caller.URI.Address().User
	if caller.URI.Host() == "anonymous.invalid" || slices.Contains(anonymousUsers, strings.ToLower(user)) {
		return "", ""
	}
	return user, caller.Name
}

// checkTarget returns the status that refuses a request which may not be passed on to XMPP, or zero.
func (s *Server) checkTarget(r *incoming) (status int, why string) {
	hopsLeft, hasMaxForwards := r.Number("Max-Forwards")
	takesSIPS := s.config.AllowSIPS && r.from.Transport == transport.TLS
	switch {
	case r.URI.Scheme() == "sips" && !takesSIPS:
		return statusUnsupportedScheme, "sips: calls need TLS, and are not passed to XMPP unless sip.allow_sips is set"
	case !r.URI.IsSIP() && r.URI.Scheme() != "tel":
		return statusUnsupportedScheme, "the URI is not sip:, sips: or tel:"
	case hasMaxForwards && hopsLeft == 0:
		return sip.StatusTooManyHops, "Max-Forwards is 0"
	}
	return 0, ""
}

// checkInvite returns the status that refuses an INVITE, or zero.
func (s *Server) checkInvite(r *incoming, key inviteKey) (status int, why string) {
	switch {
	case s.invites[key] != nil:
		return sip.StatusLoopDetected, "the gateway's own call has come back, or a proxy has sent it one call twice"
	case r.Value("Contact") == "":
		return sip.StatusBadRequest, "the INVITE has no Contact"
	}
	return s.checkTarget(r)
}

func (s *Server) incomingDialog(r *incoming, invite Invite) dialog {
	back := r.replyFlow()
	d := dialog{
		Peer:      invite.Peer,
		CallID:    r.CallID,
		LocalTag:  r.tag,
		RemoteTag: r.From.Tag(),
		Local:     "<" + r.To.URIText + ">",
		Remote:    "<" + r.From.URIText + ">",
		User:      cmp.Or(invite.Account, invite.Callee.User),
		Party:     invite.Callee,
		// The source stands in for a Contact that cannot be read.
		Target:     "sip:" + netip.AddrPortFrom(back.Remote.Addr().WithZone(""), back.Remote.Port()).String(),
		Routes:     recordedRoutes(r.Message),
		UDPContact: r.from.Transport == transport.TCP && s.belongsOnUDP(invite.Peer, r.from.Remote.Addr()),
		Source:     invite.Source,
		Device:     invite.Device,
		LocalSeq:   firstSeq(),
		RemoteSeq:  r.Seq,
	}
	d.noteDescription(invite.Offer)
	s.retarget(&d, r.Message, back)
	return d
}

// belongsOnUDP reports whether a peer is known to use UDP, so that it has chosen TCP only for a message's size.
func (s *Server) belongsOnUDP(peer Peer, source netip.Addr) bool {
	overUDP := transport.Flow{Transport: transport.UDP, Remote: netip.AddrPortFrom(source, 0)}
	if !s.transport.ListenerFor(overUDP).IsValid() {
		return false
	}
	if t := s.trunkNamed(peer.Trunk); t != nil {
		registeredOverUDP := t.registration.isUsable() && !t.registration.flow.IsStream()
		return registeredOverUDP || t.firstHop().Transport() == transport.UDP
	}
	var transports []string
	for _, b := range s.registrar.live(peer.Phone) {
		if b.source().Addr() == source {
			transports = append(transports, b.Transport)
		}
	}
	return slices.Contains(transports, transport.UDP) && !slices.Contains(transports, transport.TCP)
}

var callerGaveUp = Event{Type: Ended, Status: sip.StatusRequestTerminated, Text: "the caller hung up before an answer"}

func (l *Leg) handleCancel(cancel *incoming) {
	if wasAnsweredElsewhere(cancel) {
		l.endRinging(answeredElsewhere(sip.StatusRequestTerminated))
	} else {
		l.endRinging(callerGaveUp)
	}
}

func (l *Leg) endRinging(ended Event) {
	l.emit(ended)
	l.end(sip.StatusRequestTerminated, "")
}
