package text

import (
	"errors"
	"fmt"
	"sync"

	"jinglesip/component"
	"jinglesip/internal/routing"
	"jinglesip/sipside"
)

const maxBytesToXMPP = 8000

// FromSIP sends a peer's message to the users whom a call would ring, from the contact that would call it back. It
// responds with 200 once the server of at least one of them has taken it.
func (b *Bridge) FromSIP(m sipside.Message, respond func(status int, why string)) {
	routes := b.config.Routes()
	peer := routing.Describe(m.Peer, "")
	finish := func(outcome string, status int, why string) {
		b.record(fromSIP, outcome, peer, m.Callee.User, why)
		respond(status, why)
	}
	allowed := personAllowance
	if m.Peer.Trunk != "" {
		allowed = trunkAllowance
	}

	callee := routes.ToXMPP(m.Peer, m.Callee, m.Account)
	switch {
	case !b.admits(peer, allowed): // With 503, a proxy would avoid the whole gateway.
		finish(outcomeLimit, statusBusy, "too many messages")
	case len(m.Text)+len(m.Subject) > maxBytesToXMPP:
		finish(outcomeLimit, statusTooLarge, fmt.Sprintf("a message may have %d bytes", maxBytesToXMPP))
	case callee.Echo:
		finish(outcomeRefused, statusNotFound, echoTakesNoText)
	case len(callee.Users) == 0:
		finish(outcomeRefused, statusNotFound, "that is neither an extension nor a user's name")
	default:
		chat := component.Message{
			Contact:  routes.Contact(m.Peer, m.Caller),
			Text:     m.Text,
			Subject:  m.Subject,
			Language: m.Language,
		}
		b.deliver(chat, callee, func(err error) {
			switch {
			case err == nil:
				finish(outcomeDelivered, statusOK, "")
			case errors.Is(err, component.ErrLinkDown):
				finish(outcomeFailed, statusUnavailable, err.Error())
			default:
				finish(outcomeFailed, statusNotFound, err.Error())
			}
		})
	}
}

// deliver turns to the stand-ins if the XMPP server refuses the user that was named.
func (b *Bridge) deliver(chat component.Message, callee routing.Callee, done func(error)) {
	b.sendToAll(chat, callee.Users, func(err error) {
		refused := err != nil && !errors.Is(err, component.ErrLinkDown)
		if refused && len(callee.StandIns) > 0 {
			b.sendToAll(chat, callee.StandIns, done)
		} else {
			done(err)
		}
	})
}

// sendToAll calls done once: as soon as one user's server has taken the message, or when all have failed. Waiting for
// the rest could make the peer time out, and send the message again.
func (b *Bridge) sendToAll(chat component.Message, users []string, done func(error)) {
	var mu sync.Mutex
	var once sync.Once
	failures := 0
	for _, user := range users {
		chat.User = user
		b.config.SendXMPP(chat, func(err error) {
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				failures++
			}
			if err == nil || failures == len(users) {
				once.Do(func() { done(err) })
			}
		})
	}
}
