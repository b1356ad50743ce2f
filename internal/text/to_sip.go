package text

import (
	"fmt"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

const (
	// maxBytesToSIP keeps a MESSAGE with its headers within about one datagram (RFC 3428, section 8).
	maxBytesToSIP = 1000
	maxPerContact = 64
	maxWaiting    = 4096
	// longestWait is how long a message may wait behind others for a peer that does not answer.
	longestWait = time.Minute
)

// These are the SIP statuses that the bridge sends, or treats specially.
const (
	statusOK             = 200
	statusStored         = 202
	statusNotFound       = 404
	statusNotAllowed     = 405
	statusTimeout        = 408
	statusTooLarge       = 413
	statusUnavailable    = 480
	statusBusy           = 486
	statusServerError    = 500
	statusNotImplemented = 501
	statusNoService      = 503
)

// sender is the part of a component.Chat that tells a user what became of it.
type sender interface {
	Delivered()
	Bounce(why string)
	BounceTooLong(why string)
	Reply(text string)
}

// outgoing is a user's message on its way to SIP.
type outgoing struct {
	chat    *component.Chat
	sender  sender
	caller  string           // the user's name in SIP
	targets []routing.Target // those that are yet to be tried, the first being under way
	since   time.Time
}

// FromXMPP sends a user's message to the phone or the number that its contact stands for. The user gets a receipt or
// a bounce, except where a server has only stored the message.
func (b *Bridge) FromXMPP(chat *component.Chat) { b.fromUser(chat, chat) }

func (b *Bridge) fromUser(chat *component.Chat, s sender) {
	routes := b.config.Routes()
	m := &outgoing{chat: chat, sender: s, caller: routes.SIPName(chat.User), since: time.Now()}
	if !b.admits("user "+chat.User, personAllowance) {
		b.bounce(m, outcomeLimit, "You are sending too many messages. Wait a moment, and send this one again.")
		return
	}
	if size := len(chat.Text) + len(chat.Subject); size > maxBytesToSIP {
		b.record(fromXMPP, outcomeLimit, chat.User, chat.Contact, "it is too long")
		s.BounceTooLong(fmt.Sprintf("The message has %d bytes, and SIP takes at most %d.", size, maxBytesToSIP))
		return
	}
	var refusal string
	m.targets, refusal = targetsFor(routes, chat)
	if refusal != "" {
		b.bounce(m, outcomeRefused, notSent(refusal))
		return
	}
	b.enqueue(m)
}

// targetsFor lists the ways to a message's contact, or says why there is none.
func targetsFor(routes *routing.Table, chat *component.Chat) (targets []routing.Target, refusal string) {
	local, _, isContact := strings.Cut(chat.Contact, "@")
	if !isContact {
		return nil, "write to a phone or a number at this domain, not to the domain itself"
	}
	address, err := mapping.AddressOf(local)
	switch {
	case err != nil:
		return nil, err.Error()
	case address.Host == "" && routes.IsEcho(address.User):
		return nil, echoTakesNoText
	case strings.TrimSpace(chat.Text) == "":
		return nil, "it has no text"
	}
	targets, refused := routes.ToSIP(chat.User, address)
	if refused != nil {
		return nil, refused.ForUser()
	}
	return targets, ""
}

const echoTakesNoText = "the echo takes only calls"

func notSent(why string) string { return "The message was not delivered: " + why + "." }

func (b *Bridge) bounce(m *outgoing, outcome, text string) {
	b.record(fromXMPP, outcome, m.chat.User, m.chat.Contact, text)
	m.sender.Bounce(text)
}

// enqueue sends a contact one message at a time, which keeps them in order (RFC 3428, section 8).
func (b *Bridge) enqueue(m *outgoing) {
	b.mu.Lock()
	defer b.mu.Unlock()
	contact := m.chat.Contact
	switch {
	case b.closed:
		b.bounce(m, outcomeFailed, notSent("the gateway is stopping"))
		return
	case len(b.queues[contact]) == maxPerContact || b.waiting == maxWaiting:
		b.bounce(m, outcomeLimit, notSent("too many others are waiting"))
		return
	}
	b.queues[contact] = append(b.queues[contact], m)
	b.waiting++
	if len(b.queues[contact]) == 1 {
		b.send(m)
	}
}

func (b *Bridge) send(m *outgoing) {
	target := m.targets[0]
	b.config.SendSIP(sipside.Message{
		Peer:        target.Peer,
		Callee:      target.Address,
		Caller:      m.caller,
		DisplayName: m.chat.User,
		Text:        m.chat.Text,
		Subject:     m.chat.Subject,
		Language:    m.chat.Language,
	}, func(status int, why string) { b.answered(m, status, why) })
}

// answered takes the final response to the message at the head of a queue.
func (b *Bridge) answered(m *outgoing, status int, why string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return
	}
	// After silence the message may have arrived, so only a refusal leads to the next trunk.
	trunkFailed := status == statusServerError || status == statusNoService
	if trunkFailed && len(m.targets) > 1 {
		m.targets = m.targets[1:]
		b.send(m)
		return
	}
	b.report(m, status, why)
	b.sendNext(m.chat.Contact)
}

func (b *Bridge) report(m *outgoing, status int, why string) {
	switch {
	case status == statusStored: // Nobody has it yet, so there is no receipt.
		b.record(fromXMPP, outcomeDelivered, m.chat.User, m.chat.Contact, why)
	case status/100 == statusOK/100:
		b.record(fromXMPP, outcomeDelivered, m.chat.User, m.chat.Contact, "")
		m.sender.Delivered()
	case status == statusNotAllowed || status == statusNotImplemented:
		b.bounce(m, outcomeFailed, "This contact takes calls, but no text. During a call, a message of digits, * and # presses those keys.")
	case status == statusTimeout:
		b.bounce(m, outcomeFailed, "The message may not have arrived, since the other end did not answer.")
	default:
		b.bounce(m, outcomeFailed, notSent(why))
	}
}

// sendNext drops the head of a queue, and sends the first message that has not waited too long.
func (b *Bridge) sendNext(contact string) {
	for {
		b.queues[contact] = b.queues[contact][1:]
		b.waiting--
		if len(b.queues[contact]) == 0 {
			delete(b.queues, contact)
			return
		}
		next := b.queues[contact][0]
		if time.Since(next.since) < longestWait {
			b.send(next)
			return
		}
		b.bounce(next, outcomeFailed, notSent("the other end was too slow with the messages before it"))
	}
}

// Close bounces the messages that are waiting, and all later ones. It must come before the XMPP side closes.
func (b *Bridge) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	for _, queue := range b.queues {
		b.bounce(queue[0], outcomeFailed, "The message may not have arrived, since the gateway is stopping.")
		for _, m := range queue[1:] {
			b.bounce(m, outcomeFailed, notSent("the gateway is stopping"))
		}
	}
	clear(b.queues)
}
