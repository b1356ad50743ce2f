package testpeer

import (
	"crypto/rand"
	"fmt"

	"jinglesip/mapping"
)

// Jingle is a scripted device's side of one session.
type Jingle struct {
	User    *User
	Peer    string
	SID     string
	Role    mapping.Role
	Dialect mapping.Dialect
}

// NewJingle starts a session as its initiator, in today's dialect.
func (u *User) NewJingle(peer string) *Jingle {
	return &Jingle{User: u, Peer: peer, SID: rand.Text(), Role: mapping.Initiator, Dialect: mapping.Current}
}

// Ask sends an element, and returns a function that waits for the reply.
func (j *Jingle) Ask(element mapping.Jingle) func() Stanza {
	element.Dialect, element.SID, element.Author = j.Dialect, j.SID, j.Role
	return j.User.Ask(j.Peer, "set", element.String())
}

// AskXML is Ask for content that the test writes itself, in today's namespace.
func (j *Jingle) AskXML(action, content string) Stanza {
	j.User.t.Helper()
	return j.User.Ask(j.Peer, "set", fmt.Sprintf("<jingle xmlns='urn:xmpp:jingle:1' action='%s' sid='%s'>%s</jingle>", action, j.SID, content))()
}

func (j *Jingle) must(element mapping.Jingle) {
	j.User.t.Helper()
	if reply := j.Ask(element)(); reply.Attr("type") != "result" {
		j.User.t.Fatalf("%s was refused:\n%s", element.Action, reply)
	}
}

// Send sends a description, which must be acknowledged.
func (j *Jingle) Send(action mapping.Action, s mapping.Session) {
	j.User.t.Helper()
	j.must(mapping.Jingle{Action: action, Session: s})
}

// Inform sends a session-info.
func (j *Jingle) Inform(info mapping.Info) {
	j.User.t.Helper()
	j.must(mapping.Jingle{Action: mapping.SessionInfo, Info: info})
}

// Terminate hangs up.
func (j *Jingle) Terminate(condition mapping.Condition) {
	j.User.t.Helper()
	j.must(mapping.Jingle{Action: mapping.SessionTerminate, Reason: mapping.Reason{Condition: condition}})
}

// Is matches an action of this session, or of any while it has no id.
func (j *Jingle) Is(action mapping.Action) func(Stanza) bool {
	return func(s Stanza) bool {
		e := s.Child("jingle")
		return s.Attr("type") == "set" && e.Attr("action") == string(action) && (j.SID == "" || e.Attr("sid") == j.SID)
	}
}

// Element is a Jingle element as it was read, beside its XML.
type Element struct {
	mapping.Jingle
	XML Stanza
}

// Read reads a stanza of this session.
func (j *Jingle) Read(stanza Stanza) Element {
	j.User.t.Helper()
	parsed := Must(mapping.ReadJingle(stanza.TokenReader(), func(string) mapping.Role { return j.Role.Other() }))(j.User.t)
	return Element{parsed, stanza.Child("jingle")}
}

// Expect takes the next element with an action.
func (j *Jingle) Expect(action mapping.Action) Element {
	j.User.t.Helper()
	return j.Read(j.User.Inbox.Take(j.User.t, string(action)+" at "+j.User.JID, j.Is(action)))
}

// Called waits for a session-initiate that had no proposal.
func (u *User) Called() (*Jingle, Element) {
	u.t.Helper()
	j := &Jingle{User: u, Role: mapping.Responder}
	stanza := u.Inbox.Take(u.t, "session-initiate at "+u.JID, j.Is(mapping.SessionInitiate))
	offer := j.Read(stanza)
	j.Peer, j.SID, j.Dialect = stanza.Attr("from"), offer.SID, offer.Dialect
	return j, offer
}
