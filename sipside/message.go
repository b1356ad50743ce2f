package sipside

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
	"jinglesip/sipside/internal/chat"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// respondTimeout is just below the time after which the sender of a MESSAGE gives up.
const respondTimeout = 30 * time.Second

// Message is a text (RFC 3428). Its parties are as in Invite when it arrives, and as in Call when it is sent.
type Message struct {
	Peer        Peer
	Caller      string
	DisplayName string
	Callee      mapping.Address
	Account     string

	// Text is valid UTF-8. In one that arrives, lines end in "\n", and the only other control character is the tab.
	Text     string
	Subject  string
	Language string
}

// messageKey is the same for the copies of a MESSAGE that reach one user by several ways.
type messageKey struct {
	inviteKey
	seq uint32
}

// handleMessage takes a MESSAGE outside a call.
func (s *Server) handleMessage(r *incoming) {
	peer, ok := s.beginTransaction(r)
	if !ok {
		return
	}
	if status, why := s.checkTarget(r); status != 0 {
		r.refuse(status, why)
		return
	}
	s.deliverMessage(r, s.readInvite(r, peer))
}

// handleMessage takes a MESSAGE within the call. It is for the call's own party, whatever its Request-URI says.
func (l *Leg) handleMessage(r *incoming) {
	s := l.server
	d := &l.dialog
	switch {
	case s.config.Message == nil:
		r.replyToOther()
	case d.Peer.Phone == "" && s.trunkNamed(d.Peer.Trunk) == nil:
		r.refuse(sip.StatusForbidden, "only phones and trunks may send text")
	default:
		parties := s.readInvite(r, d.Peer)
		if d.Party != (mapping.Address{}) {
			parties.Callee = d.Party
		}
		if d.Caller {
			parties.Account = "" // the party is a user, and needs no stand-in
		}
		s.deliverMessage(r, parties)
	}
}

func (s *Server) deliverMessage(r *incoming, parties Invite) {
	text, err := chat.Text(r.Value("Content-Type"), r.Value("Content-Encoding"), r.Body())
	key := messageKey{inviteKey{r.CallID, r.From.Tag(), parties.Callee.User}, r.Seq}
	switch {
	case errors.Is(err, chat.ErrTooLarge):
		r.refuse(sip.StatusRequestEntityTooLarge, err.Error())
	case errors.Is(err, chat.ErrUnsupported):
		r.refuse(sip.StatusUnsupportedMediaType, err.Error(), "Accept: "+chat.Accepted)
	case err != nil:
		r.refuse(sip.StatusBadRequest, err.Error())
	case text == "": // it is a typing notice or a report
		r.reply(sip.StatusOK)
	case s.seenMessages[key]:
		r.refuse(sip.StatusLoopDetected, "this message has come by another way already")
	default:
		s.seenMessages[key] = true
		s.later(func() { delete(s.seenMessages, key) })
		s.config.Message(messageOf(r, parties, text), s.responderFor(r))
	}
}

func messageOf(r *incoming, parties Invite, text string) Message {
	m := Message{
		Peer:        parties.Peer,
		Caller:      parties.Caller,
		DisplayName: parties.DisplayName,
		Callee:      parties.Callee,
		Account:     parties.Account,
		Text:        text,
		Subject:     fmt.Sprintf("%.200s", chat.Clean(r.Value("Subject"))),
	}
	if languages := r.List("Content-Language"); len(languages) > 0 && chat.IsLanguage(languages[0]) {
		m.Language = languages[0]
	}
	return m
}

// responderFor makes the respond of Config.Message. A transaction without a response would be kept for good.
func (s *Server) responderFor(r *incoming) func(status int, why string) {
	var deadline mailbox.Timer
	deadline.Set(s.loop, respondTimeout, func() { r.refuse(sip.StatusGatewayTimeout, "") })
	return func(status int, why string) {
		s.loop.Post(func() {
			if !deadline.Running() {
				return
			}
			deadline.Stop()
			if status < 300 {
				r.reply(status)
			} else {
				r.refuse(status, why)
			}
		})
	}
}

// SendMessage sends a text to a trunk, a host, or every registration of a phone. done is called once, unless the server
// is closed first, and must not block. Its status is 200 as soon as one has taken the text, and 202 if it is only stored.
// Otherwise it is the most telling refusal, or 408 if the text may have arrived, and why says more.
func (s *Server) SendMessage(m Message, done func(status int, why string)) {
	s.loop.Post(func() {
		s.findDestinations(m.Peer, m.Callee, func(destinations []destination, failure outcome) {
			if len(destinations) == 0 {
				done(failure.status, failure.text)
				return
			}
			d := &delivery{open: len(destinations), done: done}
			for _, to := range destinations {
				build := s.messageBuilder(m, to)
				e := &exchange{server: s, build: build, login: to.login, once: true, done: d.settle}
				e.start(to.flows, nil)
			}
		})
	})
}

func (s *Server) messageBuilder(m Message, to destination) func(transport.Flow) syntax.Request {
	call := Call{Peer: m.Peer, Callee: m.Callee, Caller: m.Caller, DisplayName: m.DisplayName}
	callID, tag := newToken(), newToken()
	return func(f transport.Flow) syntax.Request {
		from, recipient := s.fromAndTo(call, to.uri, f)
		request := syntax.Request{Method: sip.MESSAGE, URI: to.uri, Headers: routeHeaders(to.routes)}
		request = request.With("From: "+withTag(from, tag), "To: "+recipient, "Call-ID: "+callID)
		if m.Peer.Trunk != "" {
			request = request.With("P-Asserted-Identity: " + from)
		}
		if m.Subject != "" {
			request = request.With(fmt.Sprintf("Subject: %.200s", m.Subject))
		}
		if chat.IsLanguage(m.Language) {
			request = request.With("Content-Language: " + m.Language)
		}
		request.Body = syntax.Body{Type: "text/plain;charset=UTF-8", Text: strings.ReplaceAll(chat.Clean(m.Text), "\n", "\r\n")}
		return request
	}
}

// delivery gathers the outcomes of one text at several destinations.
type delivery struct {
	open int
	best outcome
	done func(status int, why string) // nil once it has been called
}

func (d *delivery) settle(o outcome) {
	if o.isInDoubt() {
		o.status = sip.StatusRequestTimeout
	}
	d.open--
	isBetter := o.isSuccess() || (!d.best.isSuccess() && rank(o.status) > rank(d.best.status))
	if d.best.status == 0 || isBetter {
		d.best = o
	}
	if d.done == nil || (o.status != sip.StatusOK && d.open > 0) {
		return
	}
	why := d.best.text
	if d.best.response != nil {
		why = "the SIP peer answered " + why
	}
	d.done(d.best.status, why)
	d.done = nil
}
