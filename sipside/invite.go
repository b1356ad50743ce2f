package sipside

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
)

// Invite is a call from a phone or a trunk.
type Invite struct {
	Peer   Peer
	Source netip.Addr
	// Caller is the phone's user, or whom the trunk names. It is empty for a caller who is anonymous.
	Caller      string
	DisplayName string
	Callee      mapping.Address
	// Offer is nil if the caller leaves the offer to the gateway.
	Offer *mapping.Session
	// Account is the trunk's Username, if the call came to the Contact that the trunk has registered. Callee is then
	// whom the To header names, and Account is whom to ring if that is nobody here.
	Account string
	// Device is as in Event.
	Device netip.Addr
}

func inviteKey(callID, fromTag, user string) string { return callID + "\n" + fromTag + "\n" + user }

func (s *Server) handleInvite(r *incoming) {
	invite := Invite{Source: r.from.Remote.Addr(), Callee: addressOf(r.Recipient)}
	if t := s.callingTrunk(r); t != nil && s.credentials(r) == nil {
		invite.Peer.Trunk = t.Name
		invite.Caller, invite.DisplayName = identity(r)
		if t.Register && invite.Callee.User == t.Username { // the number that was dialled is only in To
			invite.Account = t.Username
			invite.Callee.User = addressOf(r.To().Address).User
		}
	} else if user, ok := s.authenticate(r); ok {
		invite.Peer.Phone, invite.Caller, invite.DisplayName = user, user, unquote(r.From().DisplayName)
	} else {
		return
	}
	if n := len(r.GetHeaders("Via")); n > 1 && s.trunkAt(invite.Source) != nil {
		if via, ok := r.GetHeaders("Via")[n-1].(*sip.ViaHeader); ok {
			invite.Device, _ = netip.ParseAddr(param(via.Params, "received"))
		}
	}
	if r.tag = newToken(); !r.remember() {
		return
	}
	key := inviteKey(r.CallID().Value(), param(r.From().Params, "tag"), invite.Callee.User)
	switch scheme := strings.ToLower(r.Recipient.Scheme); {
	case scheme == "sips" && (!s.config.AllowSIPS || r.from.Transport != tlsOverTCP):
		r.refuse(sip.StatusRequestedRangeNotSatisfiable, "sips: calls need TLS, and are not passed to XMPP unless sip.allow_sips is set")
		return
	case scheme != "sip" && scheme != "sips" && scheme != "tel":
		r.reply(sip.StatusRequestedRangeNotSatisfiable)
		return
	case leadingNumber(value(r, "Max-Forwards")) == 0:
		r.reply(sip.StatusTooManyHops)
		return
	case s.invites[key] != nil: // the gateway's own call has come back, or a proxy has forked one to it twice
		r.reply(sip.StatusLoopDetected)
		return
	case len(contacts(r)) == 0:
		r.refuse(sip.StatusBadRequest, "the INVITE has no Contact")
		return
	}
	var ok bool
	if invite.Offer, ok = r.offer(); !ok || r.intervalTooSmall() {
		return
	}
	l := s.newLeg(dialog{
		Peer: invite.Peer, CallID: r.CallID().Value(), LocalTag: r.tag, RemoteTag: param(r.From().Params, "tag"),
		Local: "<" + r.To().Address.String() + ">", Remote: "<" + r.From().Address.String() + ">", User: invite.Callee.User,
		Routes: values(r, "Record-Route"), Source: invite.Source, Device: invite.Device, LocalSeq: rand.Uint32N(1 << 16), RemoteSeq: r.CSeq().SeqNo,
	})
	s.retarget(&l.dialog, r, r.replyFlow())
	l.inviteKey, l.pending, l.pendingOffer, s.invites[key] = key, r, invite.Offer, l
	r.tx.onCancel = func() {
		ended := Event{Type: Ended, Status: sip.StatusRequestTerminated, Text: "the caller hung up before an answer"}
		if r.tx.elsewhere {
			ended.AnsweredElsewhere = true
			ended.Text = "the call was answered elsewhere"
		}
		l.emit(ended)
		l.end(sip.StatusRequestTerminated, "")
	}
	l.register()
	l.notify = s.config.Incoming(l, invite)
	l.note("INVITE from %s, Call-ID %.100s", r.from, l.dialog.CallID)
	if seconds := leadingNumber(value(r, "Expires")); seconds > 0 {
		l.refresh.Set(s.loop, time.Duration(seconds)*time.Second, r.tx.onCancel)
	}
}

// callingTrunk tells apart accounts at one provider by the user that each has registered.
func (s *Server) callingTrunk(r *incoming) *trunk {
	ip, user := r.from.Remote.Addr(), addressOf(r.Recipient).User
	if t := s.findTrunk(func(t *trunk) bool { return t.owns(ip) && t.Register && t.Username == user }); t != nil {
		return t
	}
	if t := s.findTrunk(func(t *trunk) bool { return t.owns(ip) && socketOf(t.uri, r.from.Transport) == r.from.Remote }); t != nil {
		return t
	}
	return s.trunkAt(ip)
}

// identity is whom a trunk names as the caller. A caller who asks for privacy stays unknown (RFC 3323, RFC 3325).
func identity(r *incoming) (user, name string) {
	if privacy := tokens(r, "Privacy"); slices.Contains(privacy, "id") || slices.Contains(privacy, "user") {
		return "", ""
	}
	uri, name := r.From().Address, r.From().DisplayName
	if asserted := value(r, "P-Asserted-Identity"); asserted != "" {
		if end := strings.Index(asserted, ">,"); end >= 0 {
			asserted = asserted[:end+1]
		}
		var assertedURI sip.Uri
		if assertedName, err := sip.ParseAddressValue(asserted, &assertedURI, &sip.HeaderParams{}); err == nil {
			if uri = assertedURI; assertedName != "" {
				name = assertedName
			}
		}
	}
	user = addressOf(uri).User
	if hostOf(uri) == "anonymous.invalid" || slices.Contains([]string{"anonymous", "restricted", "unknown", "unavailable"}, strings.ToLower(user)) {
		return "", ""
	}
	return user, unquote(name)
}

// offer returns the request's description, if any. It refuses a request whose body cannot be read.
func (r *incoming) offer() (session *mapping.Session, ok bool) {
	session, err := sdpOf(r)
	if errors.Is(err, errNotSDP) {
		r.reply(sip.StatusUnsupportedMediaType, "Accept: "+typeSDP+", multipart/mixed")
	} else if err != nil {
		r.refuse(sip.StatusNotAcceptableHere, err.Error())
	}
	return session, err == nil
}

// reliableRinging is a 180 that awaits its PRACK (RFC 3262).
type reliableRinging struct {
	sent  bool
	rseq  uint32
	timer mailbox.Timer
}

// Ring tells the caller that the callee is being alerted.
func (l *Leg) Ring() {
	l.do(func() {
		r := l.pending
		if l.up || r == nil || l.ringing.sent {
			return
		}
		l.ringing.sent = true
		headers := l.server.capabilities(r.from, &l.dialog)
		if !slices.Contains(tokens(r, "Require"), "100rel") {
			r.reply(sip.StatusRinging, headers...)
		} else if l.pendingOffer != nil { // else this response would have to hold an offer that is not known yet
			l.ringing.rseq = 1 + rand.Uint32N(1<<30)
			response := r.reply(sip.StatusRinging, append(headers, "Require: 100rel", fmt.Sprint("RSeq: ", l.ringing.rseq))...)
			l.repeat(&l.ringing.timer, r, response, func() { l.fail(sip.StatusInternalServerError, "the caller sent no PRACK") })
		}
	})
}

// repeat resends a response at doubling intervals until the timer is stopped, and gives up after 64*T1.
func (l *Leg) repeat(timer *mailbox.Timer, r *incoming, response *sip.Response, giveUp func()) {
	deadline := time.Now().Add(64 * sip.T1)
	var wait func(time.Duration)
	wait = func(interval time.Duration) {
		timer.Set(l.server.loop, interval, func() {
			if time.Now().After(deadline) {
				giveUp()
				return
			}
			r.resend(response)
			wait(min(2*interval, sip.T2))
		})
	}
	wait(sip.T1)
}

// unacknowledged is a 2xx to an INVITE.
type unacknowledged struct {
	cseq   uint32
	first  bool
	offers bool // the ACK must bring the answer
	timer  mailbox.Timer
}

// Answer accepts the call, or the offer that an Offered event has brought.
func (l *Leg) Answer(session mapping.Session) {
	l.do(func() {
		r, s, d := l.pending, l.server, &l.dialog
		if r == nil {
			return
		}
		l.pending = nil
		if fork := l.earlyFork(r); fork != nil {
			d = &fork.dialog
			fork.remote = l.pendingOffer
		}
		body := s.describe(d, session, r.from)
		d.Description = d.Sent
		response := r.replyWith(sip.StatusOK, body, append(s.capabilities(r.from, d), l.acceptSessionTimer(r)...)...)
		if !r.IsInvite() {
			return
		}
		u := &unacknowledged{cseq: r.CSeq().SeqNo, first: !l.up, offers: l.pendingOffer == nil}
		l.unacknowledged, l.up = u, true
		l.ringing.timer.Stop()
		l.startSessionTimer()
		l.repeat(&u.timer, r, response, func() {
			l.unacknowledged = nil
			l.fail(sip.StatusRequestTimeout, "the SIP peer never acknowledged the answer: can it reach the gateway's announced address?")
		})
	})
}

// Refuse turns down the offer that an Offered event has brought. The call goes on as it was.
func (l *Leg) Refuse(status int, why string) {
	l.do(func() {
		if l.pending != nil {
			l.pending.refuse(status, why)
			l.pending = nil
		}
	})
}

func (l *Leg) handleAck(r *incoming) {
	u := l.unacknowledged
	if u == nil || u.cseq != r.CSeq().SeqNo {
		return
	}
	if u.offers && !l.ended {
		answer, _ := sdpOf(r)
		if answer == nil && u.first {
			l.unacknowledged = nil
			u.timer.Stop()
			l.fail(sip.StatusNotAcceptableHere, "the ACK has no answer that can be read")
			return
		} else if answer != nil {
			l.emit(Event{Type: Answered, Local: l.dialog.Description, Remote: answer, Text: "ACK with the answer"})
		}
	}
	l.acknowledged()
}

func (l *Leg) acknowledged() {
	u := l.unacknowledged
	u.timer.Stop()
	l.unacknowledged = nil
	l.settleInvite()
	switch {
	case l.ended:
		l.bye(&l.dialog)
		l.forget()
	case u.first:
		l.emit(Event{Type: Confirmed})
	}
	if waiting := l.waiting; waiting != nil && !l.ended {
		l.waiting = nil
		l.offer(*waiting)
	}
}
