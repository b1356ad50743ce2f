package component

import (
	"crypto/rand"
	"strings"
	"time"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	nsPing = "urn:xmpp:ping"
	// requestTimeout is generous, since servers throttle clients and phones sleep.
	requestTimeout = 30 * time.Second
	maxRequests    = 1 << 16
)

// address is a JID as the server has normalised it. mellium's parser refuses some that servers deliver.
type address string

func (a address) bare() address {
	bare, _, _ := strings.Cut(string(a), "/")
	return address(bare)
}

func (a address) local() string {
	if local, _, found := strings.Cut(string(a.bare()), "@"); found {
		return local
	}
	return ""
}

func (a address) domain() string { return string(a.bare())[strings.Index(string(a.bare()), "@")+1:] }

// device is the one resource that each contact has.
func (a address) device() address { return a.bare() + "/sip" }

// received is a stanza that has arrived.
type received struct {
	*xmltree.Element
	from, to address
	kind     string // its type attribute
}

func newID() string { return strings.ToLower(rand.Text()[:20]) }

func newStanza(name, kind string, from, to address, children ...*xmltree.Element) *xmltree.Element {
	return xmltree.New("", name, "type", kind, "from", string(from), "to", string(to)).Add(children...)
}

// send drops a stanza while the link is down, and one without a recipient, for which ejabberd would close the stream.
func (c *Component) send(e *xmltree.Element) {
	if c.stream != nil && e.Attr("to") != "" && !c.stream.outgoing.PutWithin(e, mostQueued+c.stream.announced) {
		c.countLimit()
		_ = c.stream.conn.Close()
	}
}

func (c *Component) handle(e *xmltree.Element, tooLarge bool) {
	s := received{Element: e, from: address(e.Attr("from")), to: address(e.Attr("to")), kind: e.Attr("type")}
	switch {
	case s.from == "" || s.to.domain() != c.config.Domain: // an answer from another domain would close the stream
		c.refusals.WithLabelValues(refusedMalformed).Inc()
	case tooLarge:
		c.refuse(s, refusedTooLarge, failure{condition: stanza.PolicyViolation, text: xmltree.ErrTooLarge.Error()})
	case e.Name == "iq":
		c.handleIQ(s)
	case e.Name == "message":
		c.handleMessage(s)
	case e.Name == "presence":
		c.handlePresence(s)
	}
}

func (c *Component) handleIQ(s received) {
	switch {
	case s.kind == "result" || s.kind == "error":
		if r := c.requests[s.Attr("id")]; r != nil && r.to == s.from {
			c.settle(s.Attr("id"), s.Element)
		}
	case s.kind != "get" && s.kind != "set" || len(s.Children) == 0:
		c.refuse(s, refusedMalformed, failure{condition: stanza.BadRequest, text: "the IQ has no valid type, or no payload"})
	case s.kind == "set" && s.Children[0].Name == "jingle" && mapping.IsJingle(s.Children[0].Space):
		c.handleJingle(s)
	default:
		c.handleQuery(s, s.Children[0])
	}
}

func (c *Component) result(to received, children ...*xmltree.Element) {
	c.send(newStanza("iq", "result", to.to, to.from, children...).Set("id", to.Attr("id")))
}

// failure is a stanza error.
type failure struct {
	condition stanza.Condition
	text      string
	specific  *xmltree.Element
}

var forbidden = failure{condition: stanza.Forbidden, text: "only users of the gateway's own domains may use it"}

func (c *Component) refuse(s received, cause string, f failure) {
	c.refusals.WithLabelValues(cause).Inc()
	c.fail(s, f)
}

func (c *Component) countLimit() { c.refusals.WithLabelValues(refusedLimit).Inc() }

// fail answers a stanza with an error, unless it is an answer itself.
func (c *Component) fail(s received, f failure) {
	if s.kind == "error" || s.kind == "result" {
		return
	}
	kind := stanza.Cancel
	switch f.condition {
	case stanza.BadRequest, stanza.PolicyViolation:
		kind = stanza.Modify
	case stanza.Forbidden:
		kind = stanza.Auth
	case stanza.ResourceConstraint:
		kind = stanza.Wait
	}
	e := xmltree.New("", "error", "type", string(kind)).Add(xmltree.New(stanza.NSError, string(f.condition)))
	if f.text != "" {
		e.Add(xmltree.New(stanza.NSError, "text").WithText(f.text))
	}
	c.send(newStanza(s.Name, "error", s.to, s.from, e.Add(f.specific)).Set("id", s.Attr("id")))
}

// errorCondition is the defined condition of an error stanza.
func errorCondition(e *xmltree.Element) stanza.Condition {
	if holder := e.Child("error"); holder != nil {
		for _, child := range holder.Children {
			if child.Space == stanza.NSError && child.Name != "text" {
				return stanza.Condition(child.Name)
			}
		}
	}
	return stanza.UndefinedCondition
}

// request is an IQ that awaits its answer. mellium's own table would take an answer from anyone.
type request struct {
	to      address
	timeout mailbox.Timer
	handle  func(reply *xmltree.Element)
}

// ask sends an IQ. handle gets nil if no answer comes, and is never called before ask returns.
func (c *Component) ask(kind string, from, to address, payload *xmltree.Element, handle func(reply *xmltree.Element)) {
	if c.stream == nil || len(c.requests) == maxRequests {
		if c.stream != nil {
			c.countLimit()
		}
		c.loop.Post(func() { handle(nil) })
		return
	}
	id, r := newID(), &request{to: to, handle: handle}
	c.requests[id] = r
	r.timeout.Set(c.loop, requestTimeout, func() { c.settle(id, nil) })
	c.send(newStanza("iq", kind, from, to, payload).Set("id", id))
}

func (c *Component) settle(id string, reply *xmltree.Element) {
	r := c.requests[id]
	delete(c.requests, id)
	r.timeout.Stop()
	r.handle(reply)
}

func (c *Component) linkLost() {
	c.stream, c.devices.online = nil, map[address]map[address]*device{}
	for id := range c.requests {
		c.settle(id, nil)
	}
}

// ping goes to the component itself, the one address that the server is sure to route.
func (c *Component) ping() {
	domain := address(c.config.Domain)
	c.send(newStanza("iq", "get", domain, domain, xmltree.New(nsPing, "ping")))
}
