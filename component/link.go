package component

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"mellium.im/xmpp/component"
	"mellium.im/xmpp/jid"
	xmppstream "mellium.im/xmpp/stream"

	"jinglesip/internal/base/xmltree"
)

const (
	firstRetry       = 200 * time.Millisecond
	longestRetry     = 2 * time.Second
	handshakeTimeout = 5 * time.Second
)

// Check joins the server and leaves again, and says what to change if that fails. A server that lets a second
// connection replace the first will drop a running gateway's.
func Check(ctx context.Context, config Config) error {
	s, err := connect(ctx, config)
	if err != nil {
		return err
	}
	_ = s.session.Close()
	s.abort()
	return nil
}

// connect opens a stream and does the handshake of XEP-0114. Its errors say what to change.
func connect(ctx context.Context, config Config) (*stream, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	domain, err := jid.Parse(config.Domain)
	if err != nil {
		return nil, fmt.Errorf("xmpp.domain is not a domain: %w", err)
	}
	conn, err := dial(ctx, config)
	if err != nil {
		cause := cmp.Or(errors.Unwrap(err), err) // The outer error repeats the address.
		return nil, fmt.Errorf("no XMPP server answers at %s (%w): start it, or set xmpp.server to its component port", config.Server, cause)
	}

	s := newStream(conn)
	disarm := context.AfterFunc(ctx, s.abort)
	s.session, err = component.NewSession(context.WithoutCancel(ctx), domain, []byte(config.Secret), s.conn)
	inTime := disarm()
	if err != nil || !inTime {
		s.abort()
		return nil, explain(cmp.Or(err, ctx.Err()), config)
	}
	return s, nil
}

func dial(ctx context.Context, config Config) (net.Conn, error) {
	if config.dial != nil {
		return config.dial()
	}
	return new(net.Dialer).DialContext(ctx, "tcp", config.Server)
}

// explain turns the server's refusal into advice.
func explain(err error, config Config) error {
	refusal, isStreamError := errors.AsType[xmppstream.Error](err)
	if !isStreamError {
		return fmt.Errorf("%s does not take the component %s: set xmpp.server to the component port, and add the component to the server", config.Server, config.Domain)
	}
	switch refusal.Err {
	case "not-authorized":
		return fmt.Errorf("the XMPP server refused the secret: set xmpp.secret to the one that it has for %s", config.Domain)
	case "host-unknown":
		return fmt.Errorf("the XMPP server has no component %s: add it there, and check xmpp.domain and that xmpp.server is its component port", config.Domain)
	case "conflict":
		return fmt.Errorf(`another program is connected as %s: stop it, or give Prosody component_conflict_resolve = "kick_old"`, config.Domain)
	}
	return fmt.Errorf("the XMPP server closed the stream with <%s/>: see its log, and that xmpp.server is its component port", refusal.Err)
}

// keepLink connects again and again, until Close.
func (c *Component) keepLink() {
	delay := firstRetry
	for {
		uptime, err := c.runLink()
		c.reportFault(err)
		if uptime > longestRetry {
			delay = firstRetry
		}
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(delay):
		}
		delay = min(2*delay, longestRetry)
	}
}

// runLink connects once, and returns when the link is down. The error says why.
func (c *Component) runLink() (uptime time.Duration, err error) {
	if c.config.MayJoin != nil && !c.config.MayJoin() {
		return 0, errors.New("this instance may not join while it cannot confirm that it is the active one")
	}
	s, err := connect(c.ctx, c.config)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	err = c.serve(s)
	return time.Since(began), err
}

// reportFault logs a cause once, however often it recurs.
func (c *Component) reportFault(err error) {
	before := c.Fault()
	isNews := before == nil || before.Error() != err.Error()
	closing := c.ctx.Err() != nil
	if isNews && !closing {
		c.log.Error("the XMPP link is down", "cause", err)
	}
	c.setFault(err)
}

// serve passes stanzas both ways until the stream ends.
func (c *Component) serve(s *stream) error {
	c.log.Info("the XMPP link is up", "server", c.config.Server, "domain", c.config.Domain)
	c.metrics.connections.Inc()
	s.conn.ping = func() { c.loop.Post(c.pingServer) }
	var writer sync.WaitGroup
	writer.Go(s.write)
	c.loop.Wait(func() { c.linkUp(s) })

	// Reading waits for the loop to handle each stanza, so a flood backs up into the server.
	err := s.read(func(e *xmltree.Element, tooLarge bool) {
		c.loop.Wait(func() { c.handle(e, tooLarge) })
	})

	s.abort()
	s.finish()
	writer.Wait()
	c.loop.Wait(c.linkDown)
	if _, isStreamError := errors.AsType[xmppstream.Error](err); isStreamError {
		return explain(err, c.config)
	}
	return fmt.Errorf("the connection was lost: %w", err)
}

// linkUp catches up on what could not be said while the link was down.
func (c *Component) linkUp(s *stream) {
	c.stream = s
	if c.ctx.Err() != nil { // Close came during the handshake.
		s.finish()
		return
	}
	c.setFault(nil)
	c.announceOnline()
	c.probeWatchedUsers()
	c.sendWaitingFarewells()
	for _, l := range c.legs.all() {
		l.checkAfterOutage()
	}
}

func (c *Component) linkDown() {
	c.stream = nil
	c.devices.forgetAll()
	c.watches.linkDown()
	c.abandonRequests()
}

// pingServer pings the component itself, which is the one address that the server is sure to route.
func (c *Component) pingServer() {
	domain := address(c.config.Domain)
	c.send(newStanza("iq", "get", domain, domain, xmltree.New(nsPing, "ping")))
}
