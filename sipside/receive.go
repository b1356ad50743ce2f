package sipside

import (
	"context"
	"errors"
	"log/slog"
	"regexp"
	"runtime/debug"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

const (
	// maxWaiting is how many messages may wait for the loop.
	maxWaiting = 4096
	// Anyone can send faulty messages, so their lines in the log are limited.
	faultsLoggedPerSecond = 1
	faultsLoggedAtOnce    = 20
)

// receive parses a message on the goroutine that has read it, and queues it for the loop.
func (s *Server) receive(data []byte, from transport.Flow) {
	defer func() { // this is the one place where a stranger's bytes are read outside the loop
		if recover() != nil {
			s.logPanic(string(debug.Stack()))
		}
	}()
	message, err := syntax.Parse(data)
	arrived := receivedOn(from, message, data)
	if err != nil {
		s.receiveUnreadable(message, err, arrived)
		return
	}
	if len(message.Faults) > 0 {
		s.logFault(slog.LevelInfo, "a part of a SIP message is ignored", from, strings.Join(message.Faults, "; "))
	}
	if message.IsRequest() {
		s.offerToLoop(arrived, func() { s.handleRequest(&incoming{Message: message, server: s, from: from}) })
	} else {
		s.offerToLoop(arrived, func() { s.handleResponse(message, from) })
	}
}

func (s *Server) offerToLoop(arrived transmission, handle func()) {
	traceAndHandle := func() {
		s.trace(arrived)
		handle()
	}
	if !s.loop.Offer(traceAndHandle, maxWaiting) {
		s.metrics.refuse(refusedOverload)
		s.logFault(slog.LevelWarn, "a SIP message is dropped", arrived.flow, "too many messages wait to be handled")
	}
}

// ownBranch finds the branch of one of the gateway's requests, even in a Via that cannot be read.
var ownBranch = regexp.MustCompile(sip.RFC3261BranchMagicCookie + tokenPattern)

// receiveUnreadable tells the operator of a message that cannot work, and the sender or the call where that is possible.
func (s *Server) receiveUnreadable(partial *syntax.Message, cause error, arrived transmission) {
	s.metrics.refuse(refusedMalformed)
	level := slog.LevelWarn
	if errors.Is(cause, syntax.ErrNotSIP) {
		level = slog.LevelDebug
	}
	s.logFault(level, "a SIP message is dropped", arrived.flow, cause.Error())

	if partial.IsRequest() && partial.Method != "" {
		r := &incoming{Message: partial, server: s, from: arrived.flow}
		s.offerToLoop(arrived, func() { s.refuseUnreadable(r, cause) })
	} else if branch := ownBranch.FindString(arrived.text); branch != "" {
		s.offerToLoop(arrived, func() { s.handleUnreadableResponse(partial, branch, cause) })
	}
}

func (s *Server) refuseUnreadable(r *incoming, cause error) {
	canBeAnswered := r.Value("Via") != "" && r.Method != sip.ACK
	if !canBeAnswered || !s.admit(r) {
		return
	}
	r.refuse(sip.StatusBadRequest, cause.Error())
	if r.Method == sip.INVITE || r.Method == sip.REGISTER {
		s.noteRefusal(r, "", cause.Error())
	}
}

// logFault may be called from any goroutine.
func (s *Server) logFault(level slog.Level, what string, from transport.Flow, cause string) {
	ctx := context.Background()
	if s.log.Enabled(ctx, level) && s.faultLog.Allow() {
		s.log.Log(ctx, level, what, "source", from.String(), "cause", cause)
	}
}

// connectionRefused may be called from any goroutine.
func (s *Server) connectionRefused(from transport.Flow, cause error) {
	switch {
	case errors.Is(cause, transport.ErrTooMany):
		s.metrics.refuse(refusedConnections)
	case errors.Is(cause, transport.ErrSlow):
		s.metrics.refuse(refusedSlow)
	default:
		s.metrics.refuse(refusedTooLarge)
		s.logFault(slog.LevelWarn, "a SIP message is dropped, and its connection is closed", from, cause.Error())
	}
}

// connectionLost fails whatever waited for a response on the connection.
func (s *Server) connectionLost(connection transport.Flow, cause error) {
	// Those that are failed may send again on a new connection, so they are chosen before any is told.
	var waiting []*clientTransaction
	for _, t := range s.clients {
		if t.needsConnection() && t.flow.Uses(connection) {
			waiting = append(waiting, t)
		}
	}
	for _, t := range s.trunks {
		t.registration.connectionLost(connection, cause)
	}
	_, neverMade := errors.AsType[transport.DialError](cause)
	for _, t := range waiting {
		t.unsent = neverMade
		t.fail(sip.StatusServiceUnavailable, cause)
	}
}
