package component

import (
	"crypto/rand"
	"strings"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	nsHints   = "urn:xmpp:hints"
	nsCarbons = "urn:xmpp:carbons:2"
)

// received is a stanza that has arrived.
type received struct {
	*xmltree.Element
	from, to address
	kind     string // its type attribute
}

// isReply reports whether the stanza answers another, and so must get no answer itself.
func (s received) isReply() bool { return s.kind == "result" || s.kind == "error" }

// withoutChildren keeps what an answer needs, for a stanza that is answered later.
func (s received) withoutChildren() received {
	s.Element = xmltree.New("", s.Name, "id", s.Attr("id"))
	return s
}

func newID() string { return strings.ToLower(rand.Text()[:20]) }

func newStanza(name, kind string, from, to address, children ...*xmltree.Element) *xmltree.Element {
	return xmltree.New("", name, "type", kind, "from", string(from), "to", string(to)).Add(children...)
}

// send queues a stanza; every one leaves through here. It drops a stanza while the link is down, and one without a
// recipient, for which ejabberd would close the stream.
func (c *Component) send(e *xmltree.Element) {
	if c.stream == nil || e.Attr("to") == "" {
		return
	}
	c.taps.record(e, true)
	queued := c.stream.queue(e)
	if !queued {
		c.metrics.refused(refusedLimit)
		c.stream.abort()
	}
}

// handle takes a stanza; every one arrives through here. One that is too large has only its name and attributes.
func (c *Component) handle(e *xmltree.Element, tooLarge bool) {
	s := received{Element: e, from: address(e.Attr("from")), to: address(e.Attr("to")), kind: e.Attr("type")}
	c.taps.record(e, false)
	switch {
	case s.from == "" || !c.owns(s.to): // It cannot even be answered.
		c.metrics.refused(refusedMalformed)
	case tooLarge:
		c.refuse(s, refusedTooLarge, stanzaError{condition: stanza.PolicyViolation, text: xmltree.ErrTooLarge.Error()})
	case e.Name == "iq":
		c.handleIQ(s)
	case e.Name == "message":
		c.handleMessage(s)
	case e.Name == "presence":
		c.handlePresence(s)
	}
}

func (c *Component) handleIQ(s received) {
	if s.isReply() {
		c.handleReply(s)
		return
	}
	isRequest := s.kind == "get" || s.kind == "set"
	if !isRequest || len(s.Children) == 0 {
		c.refuseMalformed(s, "the IQ has no valid type, or no payload")
		return
	}
	payload := s.Children[0]
	isJingle := payload.Name == "jingle" && mapping.IsJingle(payload.Space)
	if isJingle && s.kind == "set" {
		c.handleJingle(s, payload)
	} else {
		c.handleQuery(s, payload)
	}
}

func (c *Component) handleMessage(s received) {
	if s.kind == "error" {
		c.handleBounce(s)
		return
	}
	initiation := s.In(nsMessageInitiation)
	isBroadcast := s.kind == "groupchat" || s.kind == "headline"
	hasContent := initiation != nil || s.Child("body") != nil // Typing notices and receipts have neither.
	if isBroadcast || !hasContent {
		return
	}
	switch {
	case !c.isUser(s.from):
		c.refuseStranger(s)
	case initiation != nil:
		c.handleInitiation(s, initiation)
	default:
		c.handleChat(s)
	}
}

// sendResult answers an IQ.
func (c *Component) sendResult(request received, children ...*xmltree.Element) {
	c.send(newStanza("iq", "result", request.to, request.from, children...).Set("id", request.Attr("id")))
}

// stanzaError is an <error/> to send (RFC 6120, section 8.3).
type stanzaError struct {
	condition stanza.Condition
	text      string
	specific  *xmltree.Element // a condition of the application's own
}

func (e stanzaError) element() *xmltree.Element {
	kind := stanza.Cancel
	switch e.condition {
	case stanza.BadRequest, stanza.PolicyViolation:
		kind = stanza.Modify
	case stanza.Forbidden:
		kind = stanza.Auth
	case stanza.ResourceConstraint:
		kind = stanza.Wait
	}
	element := xmltree.New("", "error", "type", string(kind))
	element.Add(xmltree.New(stanza.NSError, string(e.condition)))
	if e.text != "" {
		element.Add(xmltree.New(stanza.NSError, "text").WithText(e.text))
	}
	return element.Add(e.specific)
}

// sendError answers a stanza with an error, unless it is an answer itself.
func (c *Component) sendError(s received, e stanzaError) {
	if !s.isReply() {
		c.send(newStanza(s.Name, "error", s.to, s.from, e.element()).Set("id", s.Attr("id")))
	}
}

// refuse is sendError for what the operator should see in the metrics.
func (c *Component) refuse(s received, cause string, e stanzaError) {
	c.metrics.refused(cause)
	c.sendError(s, e)
}

func (c *Component) refuseMalformed(s received, text string) {
	c.refuse(s, refusedMalformed, stanzaError{condition: stanza.BadRequest, text: text})
}

func (c *Component) refuseStranger(s received) {
	c.refuse(s, refusedForbidden, stanzaError{condition: stanza.Forbidden, text: "only users of the gateway's own domains may use it"})
}

// errorCondition is the defined condition of an error stanza. Any other stanza, and nil, has the undefined one.
func errorCondition(e *xmltree.Element) stanza.Condition {
	holder := e.Child("error")
	if holder == nil {
		return stanza.UndefinedCondition
	}
	for _, child := range holder.Children {
		if child.Space == stanza.NSError && child.Name != "text" {
			return stanza.Condition(child.Name)
		}
	}
	return stanza.UndefinedCondition
}
