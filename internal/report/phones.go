package report

import (
	"fmt"
	"time"

	"jinglesip/internal/config"
	"jinglesip/store"
)

// Phone is a configured phone and where it is registered. Its JSON form is that of the HTTP route.
type Phone struct {
	User     string    `json:"user"`
	Name     string    `json:"name,omitempty"`
	Contacts []Contact `json:"contacts"`
	// LastRefusal is the last time that the phone, or someone under its name, was turned away. It is nil once the phone
	// has registered again.
	LastRefusal *Refusal `json:"last_refusal,omitempty"`
}

// Contact is one registration.
type Contact struct {
	URI     string    `json:"uri"`
	Source  string    `json:"source"`
	Agent   string    `json:"agent"`
	Expires time.Time `json:"expires"`
}

// Refusal is a failed login, or a call that was turned away before it got a record.
type Refusal struct {
	At time.Time `json:"at"`
	// Kind is RefusedLogin, RefusedCall, "message" or "request".
	Kind string `json:"kind"`
	// From is an address or a caller, and To is the callee, if one is known.
	From string `json:"from"`
	To   string `json:"to,omitempty"`
	// Phone is the configured phone that it concerns, if any.
	Phone  string `json:"phone,omitempty"`
	Reason string `json:"reason"`
	// Count is how often it has happened. At is the last of those times.
	Count int `json:"count"`
	// Mended says that the phone has registered since.
	Mended bool `json:"mended,omitempty"`
}

// The usual kinds of a refusal.
const (
	RefusedLogin = "login"
	RefusedCall  = "call"
)

// Who is the sender, with the phone whose name it has used.
func (r Refusal) Who() string {
	if r.Phone == "" {
		return r.From
	}
	return r.From + " as " + r.Phone
}

// String is a sentence such as "a login from 192.0.2.7 was refused at 2026-05-31 14:00:00: wrong password".
func (r Refusal) String() string {
	return fmt.Sprintf("a %s from %s was refused at %s: %s", r.Kind, r.From, Time(r.At), r.Reason)
}

// LoginFails reports whether the phone is not registered because its login is refused.
func (p Phone) LoginFails() bool {
	return len(p.Contacts) == 0 && p.LastRefusal != nil && p.LastRefusal.Kind == RefusedLogin
}

// Phones joins the configured phones with their live registrations, and with the refusals, of which the newest come first.
func Phones(configured []config.Phone, registrations []store.Registration, refusals []Refusal) []Phone {
	contacts := map[string][]Contact{}
	for _, r := range registrations {
		if time.Now().Before(r.Expires) {
			contact := Contact{URI: r.Contact, Source: r.Transport + "://" + r.Source, Agent: r.Agent, Expires: r.Expires}
			contacts[r.User] = append(contacts[r.User], contact)
		}
	}
	lastRefusals := map[string]*Refusal{}
	for _, r := range refusals {
		if lastRefusals[r.Phone] == nil && !r.Mended {
			lastRefusals[r.Phone] = &r
		}
	}
	// No list is nil, so that JSON has [] and not null.
	phones := []Phone{}
	for _, p := range configured {
		phones = append(phones, Phone{
			User:        p.User,
			Name:        p.Name,
			Contacts:    append([]Contact{}, contacts[p.User]...),
			LastRefusal: lastRefusals[p.User],
		})
	}
	return phones
}
