package component

import (
	"cmp"
	"context"
	"time"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
)

const (
	// requestTimeout is generous, since servers throttle clients and phones sleep.
	requestTimeout = 30 * time.Second
	maxRequests    = 1 << 16
)

// request is an IQ that the gateway sends. mellium's own table of these would take a reply from anyone.
type request struct {
	kind     string // "get" or "set"
	from, to address
	payload  *xmltree.Element
	timeout  time.Duration // unset: requestTimeout
	// onReply, if set, is called once, on the loop, and never before ask has returned. It gets nil if the link is
	// down or no reply comes in time.
	onReply func(reply *xmltree.Element)

	timer mailbox.Timer
}

func isResult(reply *xmltree.Element) bool { return reply.Attr("type") == "result" }

func isError(reply *xmltree.Element) bool { return reply.Attr("type") == "error" }

// ask sends a request.
func (c *Component) ask(r *request) {
	id := newID()
	iq := newStanza("iq", r.kind, r.from, r.to, r.payload).Set("id", id)
	switch {
	case r.onReply == nil:
		c.send(iq)
	case c.stream == nil:
		c.loop.Post(func() { r.onReply(nil) })
	case len(c.requests) == maxRequests:
		c.metrics.refused(refusedLimit)
		c.loop.Post(func() { r.onReply(nil) })
	default:
		c.requests[id] = r
		r.timer.Set(c.loop, cmp.Or(r.timeout, requestTimeout), func() { c.settle(id, nil) })
		c.send(iq)
	}
}

// afterRoundTrip pings an address, and goes on when that has answered in any way, or has taken too long. By then it
// has handled all that was sent to it before.
func (c *Component) afterRoundTrip(from, to address, patience time.Duration, next func(answered bool)) {
	c.ask(&request{
		kind:    "get",
		from:    from,
		to:      to,
		payload: xmltree.New(nsPing, "ping"),
		timeout: patience,
		onReply: func(reply *xmltree.Element) { next(reply != nil) },
	})
}

// query sends a get from the gateway's domain, and waits for the reply, which may be an error stanza. It must not be
// called from the loop.
func (c *Component) query(ctx context.Context, to address, payload *xmltree.Element) (*xmltree.Element, error) {
	replies := make(chan *xmltree.Element, 1)
	c.loop.Post(func() {
		c.ask(&request{kind: "get", from: address(c.config.Domain), to: to, payload: payload, onReply: func(reply *xmltree.Element) {
			replies <- reply
		}})
	})
	select {
	case reply := <-replies:
		if reply == nil {
			return nil, ErrLinkDown
		}
		return reply, nil
	case <-c.ctx.Done():
		return nil, ErrLinkDown
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// handleReply takes a reply only from the address that was asked.
func (c *Component) handleReply(s received) {
	id := s.Attr("id")
	if r := c.requests[id]; r != nil && r.to == s.from {
		c.settle(id, s.Element)
	}
}

func (c *Component) settle(id string, reply *xmltree.Element) {
	r := c.requests[id]
	delete(c.requests, id)
	r.timer.Stop()
	r.onReply(reply)
}

// abandonRequests tells everyone who waits for a reply that none will come.
func (c *Component) abandonRequests() {
	for id := range c.requests {
		c.settle(id, nil)
	}
}
