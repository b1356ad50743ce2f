package component

import (
	"fmt"
	"slices"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// handleContentAction takes the actions that change a session which is up.
func (l *Leg) handleContentAction(s received, j mapping.Jingle, x *exchange) {
	c, state := l.component, &l.state
	switch j.Action {
	case mapping.ContentAdd, mapping.SessionInitiate: // Jingle SDP Content's example gives a content-add that label
		if state.Phase != active {
			c.fail(s, jingleFailure(j.Dialect, stanza.UnexpectedRequest, "out-of-order"))
			return
		}
		if l.adding != "" && state.Role == mapping.Initiator { // XEP-0166, section 7.2.16
			c.fail(s, jingleFailure(j.Dialect, stanza.Conflict, "tie-break"))
			return
		}
		l.contentRefused(l.adding)
		if err := x.add(j.Session); err != nil {
			c.refuse(s, refusedMalformed, failure{condition: stanza.BadRequest, text: err.Error()})
			return
		}
		c.result(s)
		for _, m := range j.Session.Media {
			l.emit(Event{Type: Added, Content: m.Name, Remote: x.remote, Text: "content-add of " + string(m.Kind)})
		}
		return
	case mapping.ContentAccept, mapping.SessionAccept: // Movim accepts a content with another session-accept
		if m := j.Session.Named(l.adding); m != nil {
			if known := x.remote.Named(m.Name); known != nil && known.Direction != mapping.SendRecv { // Dino narrows it first
				m.Direction = known.Direction
			}
			j.Session.Media, l.adding = []mapping.Media{*m}, ""
			x.describe(j.Session)
		}
	case mapping.ContentModify:
		x.modify(j.Session)
	case mapping.ContentReject, mapping.ContentRemove:
		for _, m := range j.Session.Media {
			l.contentRefused(m.Name)
			x.remove(m.Name)
		}
	case mapping.TransportReplace:
		c.result(s)
		client, ringing := l.state.Direct[s.from]
		if !ringing {
			client = l.state.Client
		}
		rejection := l.element(client, mapping.Jingle{Action: mapping.TransportReject, Session: j.Session}, s.from)
		c.send(newStanza("iq", "set", l.state.Local, s.from, rejection).Set("id", newID())) // its answer changes nothing
		return
	}
	c.result(s)
	l.changed(s.from)
}

// AddContent proposes one of a description's contents. Changed follows when the client accepts it, and else Refused.
func (l *Leg) AddContent(local mapping.Session, name string) {
	l.do(func() {
		s, x := &l.state, l.exchanges[l.state.Peer]
		x.local, l.adding = local, name
		if s.Client.Spelling.Monal || !s.Client.Video { // Monal would not even answer
			l.contentRefused(name)
			return
		}
		l.sendWithCandidates(s.Peer, s.Client, mapping.ContentAdd, only(local, name), func(reply *xmltree.Element) {
			if reply.Attr("type") != "result" {
				l.contentRefused(name)
			}
		})
	})
}

func (l *Leg) contentRefused(name string) {
	if name != "" && name == l.adding {
		l.adding = ""
		l.exchanges[l.state.Peer].remove(name)
		l.emit(Event{Type: Refused, Content: name, Text: fmt.Sprintf("the XMPP device does not take the added content %q", name)})
	}
}

// only keeps the whole group, which replaces the old one in Conversations.
func only(s mapping.Session, name string) mapping.Session {
	s.Media = slices.DeleteFunc(slices.Clone(s.Media), func(m mapping.Media) bool { return m.Name != name })
	return s
}

// AcceptContent answers an Added event with that content of a description.
func (l *Leg) AcceptContent(local mapping.Session, name string) {
	l.do(func() {
		action, answer := mapping.ContentAccept, only(local, name)
		if l.state.Client.Spelling.Movim {
			action, answer = mapping.SessionAccept, local
		}
		l.sendWithCandidates(l.state.Peer, l.state.Client, action, answer, func(*xmltree.Element) {})
	})
}

// RejectContent answers an Added event. Conversations needs the content repeated, with a description and a transport.
func (l *Leg) RejectContent(name string) {
	l.do(func() {
		x := l.exchanges[l.state.Peer]
		added := x.remote.Named(name)
		if added == nil {
			return
		}
		m := mapping.Media{
			Name: name, Creator: added.Creator, Kind: added.Kind, Profile: added.Profile, Direction: added.Direction.Reverse(),
			Codecs: added.Codecs, Transport: mapping.Transport{ICE: added.Transport.ICE},
		}
		x.remove(name)
		l.tellPeer(mapping.Jingle{Action: mapping.ContentReject, Session: mapping.Session{Media: []mapping.Media{m}}})
		l.changed(l.state.Peer)
	})
}
