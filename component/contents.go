package component

import (
	"fmt"
	"slices"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

// This file has the actions that add, change and remove the contents of a session.

func (l *Leg) peerExchange() *exchange { return l.exchanges[l.state.Peer] }

func (l *Leg) handleContentAdd(s received, j mapping.Jingle) {
	c, x := l.component, l.exchanges[s.from]
	if l.state.Phase != active {
		c.sendOutOfOrder(s, j.Dialect)
		return
	}
	// If both sides add a content at once, the initiator wins (XEP-0166, section 7.2.16).
	if l.adding != "" {
		if l.state.Role == mapping.Initiator {
			c.sendJingleError(s, j.Dialect, stanza.Conflict, "tie-break")
			return
		}
		l.addingRefused(l.adding)
	}
	if err := x.add(j.Session); err != nil {
		c.refuseMalformed(s, err.Error())
		return
	}
	c.sendResult(s)
	for _, m := range j.Session.Media {
		l.emit(Event{Type: Added, Content: m.Name, Remote: x.remote, Text: "content-add of " + string(m.Kind)})
	}
}

// handleContentAccept takes only the content that the gateway is adding, since Movim repeats all the others.
func (l *Leg) handleContentAccept(s received, answer mapping.Session) {
	l.component.sendResult(s)
	if answer.Named(l.adding) != nil {
		l.exchanges[s.from].acceptAdded(onlyContent(answer, l.adding))
		l.adding = ""
	}
	l.emitChange(s.from)
}

func (l *Leg) handleContentModify(s received, modified mapping.Session) {
	l.component.sendResult(s)
	l.exchanges[s.from].modify(modified)
	l.emitChange(s.from)
}

func (l *Leg) handleContentRemove(s received, removed mapping.Session) {
	l.component.sendResult(s)
	x := l.exchanges[s.from]
	for _, m := range removed.Media {
		l.addingRefused(m.Name)
		x.remove(m.Name)
	}
	remaining := x.remote
	if l.state.Role == mapping.Initiator && l.state.Phase != active { // The device has described nothing yet.
		remaining = x.local
	}
	if hasUsableContent(remaining) {
		l.emitChange(s.from)
	} else {
		l.lastContentRemoved(s.from)
	}
}

func hasUsableContent(description mapping.Session) bool {
	return slices.ContainsFunc(description.Media, func(m mapping.Media) bool { return m.Kind != "" && !m.Refused })
}

// lastContentRemoved takes a session without contents as a hang-up, which is how Gajim begins one. The session-terminate
// is then the gateway's to send (XEP-0166, section 7.2.5).
func (l *Leg) lastContentRemoved(device address) {
	reason := mapping.Reason{Condition: mapping.Success}
	if device != l.state.Peer {
		l.stopRingingDevice(device, reason)
		l.deviceRefused(device, mapping.Reason{Condition: mapping.Decline})
		return
	}
	l.emit(Event{Type: Ended, Reason: reason, Text: "the XMPP user hung up"})
	l.end(reason)
}

// AddContent proposes one of a description's contents. Changed follows when the client accepts it, and else Refused.
func (l *Leg) AddContent(local mapping.Session, name string) {
	l.do(func() {
		l.peerExchange().local = local
		l.adding = name
		if client := l.state.Client; client.Spelling.Monal || !client.Video { // Monal would not even answer.
			l.addingRefused(name)
			return
		}
		l.sendDescription(l.state.Peer, mapping.ContentAdd, onlyContent(local, name), func(reply *xmltree.Element) {
			if !isResult(reply) {
				l.addingRefused(name)
			}
		})
	})
}

// addingRefused gives a content up, if it is the one that the gateway is adding.
func (l *Leg) addingRefused(name string) {
	if name == "" || name != l.adding {
		return
	}
	l.adding = ""
	l.peerExchange().remove(name)
	l.emit(Event{Type: Refused, Content: name, Text: fmt.Sprintf("the XMPP device does not take the added content %q", name)})
}

// onlyContent cuts a description down to one content. It keeps the whole group, which replaces the old one in Conversations.
func onlyContent(description mapping.Session, name string) mapping.Session {
	description.Media = slices.DeleteFunc(slices.Clone(description.Media), func(m mapping.Media) bool { return m.Name != name })
	return description
}

// AcceptContent answers an Added event with that content of a description.
func (l *Leg) AcceptContent(local mapping.Session, name string) {
	l.do(func() {
		if l.state.Client.Spelling.Movim { // It knows no content-accept.
			l.sendDescription(l.state.Peer, mapping.SessionAccept, local, nil)
		} else {
			l.sendDescription(l.state.Peer, mapping.ContentAccept, onlyContent(local, name), nil)
		}
	})
}

// RejectContent answers an Added event.
func (l *Leg) RejectContent(name string) {
	l.do(func() {
		x := l.peerExchange()
		added := x.remote.Named(name)
		if added == nil {
			return
		}
		// Conversations needs the content repeated, with a description and a transport.
		repeated := mapping.Media{
			Name:      name,
			Creator:   added.Creator,
			Kind:      added.Kind,
			Profile:   added.Profile,
			Direction: added.Direction.Reverse(),
			Codecs:    added.Codecs,
			Transport: mapping.Transport{ICE: added.Transport.ICE},
		}
		x.remove(name)
		l.tellDevice(l.state.Peer, mapping.Jingle{Action: mapping.ContentReject, Session: mapping.Session{Media: []mapping.Media{repeated}}})
		l.emitChange(l.state.Peer)
	})
}
