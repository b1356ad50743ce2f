package gateway

import (
	"jinglesip/component"
	"jinglesip/internal/call"
	"jinglesip/internal/presence"
	"jinglesip/internal/text"
	"jinglesip/sipside"
)

// This file wires what a contact does beside calls: text, its name and state, and watching users.

// newContacts needs both sides and the manager of calls, and must come before any of them starts.
func (g *gateway) newContacts(t *term) {
	t.text = text.New(text.Config{
		Routes:   t.calls.Routes,
		SendSIP:  t.sip.SendMessage,
		SendXMPP: t.xmpp.Send,
		Logger:   g.Logger,
		Metrics:  t.registry,
	})
	t.phones.Store(presence.NewPhones(t.calls.Routes, t.sip.Registrations(), t.xmpp.Refresh))
}

func (t *term) wireContactsToSIP(config *sipside.Config) {
	config.Message = func(m sipside.Message, respond func(status int, why string)) { t.text.FromSIP(m, respond) }
	config.Watch = func(w sipside.Watcher, notify func(sipside.Presence)) func() {
		return presence.Users{Routes: t.calls.Routes, WatchUser: t.xmpp.Watch}.Watch(w, notify)
	}
	config.SaveSubscription = t.store.SetWatcher
}

// showRegistrations also hears of those that the SIP side drops at its start, before there is anyone to show them to.
func (t *term) showRegistrations(phone string, all []sipside.Registration) {
	if phones := t.phones.Load(); phones != nil {
		phones.Registered(phone, all)
	}
}

func (t *term) describe(user, contact string) component.Card {
	return t.phones.Load().Describe(user, contact)
}

// handleChat passes a message on as text, unless it is a word for the gateway itself.
func (t *term) handleChat(chat *component.Chat) {
	taken := t.doors.words.HandleChat(chat) || t.transfers().HandleChat(chat)
	if !taken {
		t.text.FromXMPP(chat)
	}
}

func (t *term) commands(user, contact string) []component.Command {
	return append(t.doors.words.List(user, contact), t.transfers().Commands(user, contact)...)
}

func (t *term) transfers() text.Transfers {
	return text.Transfers{Find: func(user, contact string) (text.Call, bool) { return t.calls.Find(user, contact) }}
}

func (t *term) observe(e call.Event) {
	t.phones.Load().Observe(e)
	t.observeAtDoors(e)
}
