package component

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	nsMessageInitiation = "urn:xmpp:jingle-message:0"
	nsRTP               = "urn:xmpp:jingle:apps:rtp:1"
	nsHints             = "urn:xmpp:hints"
	longestSID          = 256
	// ringAgain restarts Monal's timer of 45 s.
	ringAgain = 20 * time.Second
)

// Invite is a user's call to a contact.
type Invite struct {
	Caller string // a full JID
	Callee string // the local part of the contact's JID
	Kinds  []mapping.Kind
	// Offer is nil for a proposal, whose offer follows Proceed.
	Offer  *mapping.Session
	Client mapping.Abilities
}

// message is one of XEP-0353, which is to be stored so that other devices learn of the call.
func message(from, to address, payload *xmltree.Element) *xmltree.Element {
	return newStanza("message", "chat", from, to, payload, xmltree.New(nsHints, "store"))
}

func (l *Leg) messages(to address, reason mapping.Reason, names ...string) (list []*xmltree.Element) {
	for _, name := range names {
		payload := xmltree.New(nsMessageInitiation, name, "id", l.state.SID)
		if reason.Condition != "" {
			e, _ := xmltree.Read(reason.TokenReader()) // it is small
			payload.Add(e)
		}
		list = append(list, message(l.state.Local, to, payload))
	}
	return list
}

func (l *Leg) tell(name string) {
	l.component.send(l.messages(l.state.Peer, mapping.Reason{}, name)[0])
}

func (c *Component) handleMessage(s received) {
	payload := s.In(nsMessageInitiation)
	switch {
	case s.kind == "error":
		if sid, found := strings.CutPrefix(s.Attr("id"), proposalIDPrefix); found && c.legOf(s, sid) != nil {
			c.legOf(s, sid).proposalBounced(s)
		}
	case s.kind == "groupchat" || s.kind == "headline" || payload == nil && s.Child("body") == nil:
	case !c.isUser(s.from):
		c.refuse(s, refusedForbidden, forbidden)
	case payload == nil:
		c.handleChat(s)
	case payload.Name == "propose":
		c.handlePropose(s, payload)
	default:
		if l := c.legOf(s, payload.Attr("id")); l != nil {
			l.handleMessage(s, payload)
		}
	}
}

// handleChat takes a message of keys as DTMF, since many clients have no keypad.
func (c *Component) handleChat(s received) {
	const mostKeys = 32
	keys := strings.Join(strings.Fields(s.Child("body").Content()), "")
	legs := c.legs[pair{s.from.bare(), s.to.bare()}]
	i := slices.IndexFunc(legs, func(l *Leg) bool { return l.state.Phase == active })
	if i < 0 || keys == "" || len(keys) > mostKeys || strings.Trim(keys, "0123456789*#") != "" {
		c.fail(s, failure{condition: stanza.NotAcceptable, text: "This contact takes calls. During one, an unencrypted message of digits, * and # presses those keys."})
		return
	}
	for _, key := range keys {
		tone, _ := mapping.NewTone(string(key), 0)
		legs[i].emit(Event{Type: Informed, Info: mapping.Info{Name: mapping.InfoDTMF, Tone: tone}})
	}
}

func (c *Component) handlePropose(s received, propose *xmltree.Element) {
	invite, sid := Invite{Caller: string(s.from), Callee: s.to.local(), Client: c.abilitiesOf(s.from)}, propose.Attr("id")
	for description := range propose.All("description") {
		if kind := mapping.Kind(description.Attr("media")); (kind == mapping.Audio || kind == mapping.Video) && !slices.Contains(invite.Kinds, kind) {
			invite.Kinds = append(invite.Kinds, kind)
		}
	}
	if sid == "" || len(sid) > longestSID || len(invite.Kinds) == 0 || s.from == s.from.bare() {
		c.refuse(s, refusedMalformed, failure{condition: stanza.BadRequest, text: "a proposal needs an id, a sender with a resource, and a description of audio or video"})
		return
	}
	if c.legOf(s, sid) != nil || stale(s) {
		return
	}
	l := c.newLeg(session{SID: sid, Role: mapping.Responder, Local: s.to.device(), Peer: s.from, Phase: proposed, Proposal: true, Client: invite.Client})
	// XEP-0353, section 4: of crossed proposals the lower id wins, and a new call replaces the pair's old one.
	for _, other := range slices.Clone(c.legs[pair{s.from.bare(), s.to.bare()}]) {
		switch crossed := other.state.Peer == ""; {
		case crossed && other.state.SID < sid:
			reject := l.messages(s.from, mapping.Reason{Condition: mapping.Expired}, "reject")[0]
			reject.Children[0].Add(xmltree.New("", "tie-break"))
			c.send(reject)
			return
		case crossed:
			other.userOut(s.from.bare(), mapping.Reason{Condition: mapping.Busy}, "is calling this contact")
		default:
			other.fail(mapping.Reason{Condition: mapping.Expired, Text: "the user has called this contact again"})
		}
	}
	l.register(s.from)
	l.notify = c.config.Incoming(l, invite)
	l.note("proposal from %s", s.from)
}

// stale reports whether a server has held a message for so long that its sender has given up.
func stale(s received) bool {
	stamp, err := time.Parse(time.RFC3339, s.In("urn:xmpp:delay").Attr("stamp"))
	return err == nil && time.Since(stamp) > time.Minute
}

// abilitiesOf is for a device that speaks XEP-0353.
func (c *Component) abilitiesOf(device address) mapping.Abilities {
	if p := c.devices.profileOf(device); p.callable {
		return p.Abilities
	}
	return usualClient
}

func (l *Leg) handleMessage(s received, payload *xmltree.Element) {
	reason := mapping.ReadReason(payload.TokenReader())
	switch state := &l.state; {
	case state.Role == mapping.Initiator && state.Peer != s.from:
		l.handleCalleeMessage(s, payload.Name, reason)
	case state.Peer != s.from:
	case payload.Name == "finish":
		l.endedByPeer(reason, "the XMPP user hung up")
	case payload.Name == "retract" && state.Phase != active:
		reason.Condition = cmp.Or(reason.Condition, mapping.Cancel)
		l.endedByPeer(reason, "the XMPP user hung up before an answer")
	case payload.Name == "reject" && state.Phase != active:
		l.endedByPeer(reason, "the XMPP user declined")
	}
}

// Ring tells the caller that the phone is being called.
func (l *Leg) Ring() {
	l.do(func() {
		if l.state.Phase == proposed && !l.timer.Running() {
			l.keepRinging()
		} else if l.state.Phase == initiated && !l.state.Proposal {
			l.acknowledge()
			l.tellPeer(mapping.Jingle{Action: mapping.SessionInfo, Info: mapping.Info{Name: mapping.InfoRinging}})
		}
	})
}

func (l *Leg) keepRinging() {
	l.tell("ringing")
	l.timer.Set(l.component.loop, cmp.Or(l.component.config.ringAgain, ringAgain), l.keepRinging)
}

// Proceed tells a caller that has proposed to send its offer. Clients allow about 15 s from here to media.
func (l *Leg) Proceed() {
	l.do(func() {
		if l.state.Phase == proposed {
			l.timer.Stop()
			l.state.Phase = proceeded
			l.component.send(presence("", l.state.Local, l.state.Peer))
			l.tell("proceed")
		}
	})
}
