// Package sipside is the gateway's SIP user agent: it takes and places calls, registers phones, and talks to trunks.
//
// It uses sipgo's messages and transaction state machines, on sockets of its own. One goroutine, the loop, owns all
// its state, so messages are handled in the order of their arrival. Nothing on the loop waits for the network: names
// are looked up and connections are served on goroutines of their own. Only a method that takes a context waits for a peer.
package sipside

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"
	"golang.org/x/time/rate"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/netguard"
	"jinglesip/sipside/internal/auth"
	"jinglesip/sipside/internal/locate"
	"jinglesip/sipside/internal/transport"
)

// keepAliveInterval is below the 30 s after which many NATs forget a flow.
const keepAliveInterval = 25 * time.Second

// Server is safe for concurrent use.
type Server struct {
	config    Config
	log       *slog.Logger
	faultLog  *rate.Limiter // see logFault
	loop      *mailbox.Loop
	transport *transport.Layer
	metrics   *metrics

	lookup        lookupFunc
	lookupContext context.Context
	cancelLookups context.CancelFunc
	lookups       sync.WaitGroup

	// The rest belongs to the loop.
	addresses     []netip.Addr
	guard         netguard.Guard
	clients       map[clientKey]*clientTransaction
	servers       map[serverKey]*serverTransaction
	legs          map[string]*Leg    // by local tag
	invites       map[inviteKey]*Leg // those that are being set up
	phones        phoneBook
	registrar     *registrar
	trunks        []*trunk
	nonces        *auth.Nonces
	sources       sources
	subscriptions subscriptions
	sweeper       mailbox.Timer
	draining      bool
	locating      int // look-ups for which a dialog's requests wait
	// endedDialogs and seenMessages keep what has happened within the last transactionTimeout.
	endedDialogs map[string]string // the Call-ID, by local tag
	seenMessages map[messageKey]bool
	cleanups     cleanups
	tracer       tracer
	refusals     refusalLog
	flushes      []chan struct{} // closed when the server is idle
}

// Listen binds the listeners. Messages wait in the sockets until Serve.
func Listen(config Config) (*Server, error) {
	return listen(config, transport.System{Floating: config.Floating}, locate.New(config.DNS).Lookup)
}

func listen(config Config, network transport.Network, lookup lookupFunc) (*Server, error) {
	s := &Server{
		config:        config,
		log:           config.Logger,
		faultLog:      rate.NewLimiter(faultsLoggedPerSecond, faultsLoggedAtOnce),
		metrics:       newMetrics(config.Metrics),
		lookup:        lookup,
		clients:       map[clientKey]*clientTransaction{},
		servers:       map[serverKey]*serverTransaction{},
		legs:          map[string]*Leg{},
		invites:       map[inviteKey]*Leg{},
		subscriptions: newSubscriptions(),
		nonces:        auth.NewNonces(),
		sources:       newSources(config.Limits),

		endedDialogs: map[string]string{},
		seenMessages: map[messageKey]bool{},
		tracer:       tracer{taps: map[string][]*tap{}},
		refusals:     refusalLog{lastOfPhone: map[string]Refusal{}},
	}
	s.loop = mailbox.Start(s.logPanic)
	if err := s.bind(network); err != nil {
		s.loop.Stop()
		return nil, err
	}
	s.lookupContext, s.cancelLookups = context.WithCancel(context.Background())
	s.loop.Wait(func() {
		s.setAddresses(config.Addresses)
		s.registrar = newRegistrar(s, config.Registrations)
		s.setPeers(config.Peers)
		s.sweep()
	})
	return s, nil
}

func (s *Server) logPanic(stack string) {
	s.log.Error("a fault in the SIP side; please report it", "stack", stack)
}

func (s *Server) bind(network transport.Network) (err error) {
	config := transport.Config{
		Network:      network,
		MaxPerSource: s.config.Limits.Connections,
		Connections:  s.metrics.connections,
		Receive:      s.receive,
		Refused:      s.connectionRefused,
		Lost:         s.connectionLost,
		Loop:         s.loop,
	}
	for _, l := range s.config.Listen {
		config.Listen = append(config.Listen, transport.Listener(l))
	}
	s.transport, err = transport.Listen(config)
	return err
}

// Serve starts to read. Until then messages wait in the sockets, so that dialogs can be resumed first.
func (s *Server) Serve() { s.transport.Serve() }

// Listeners are the bound listeners, with the ports that the system chose for port 0.
func (s *Server) Listeners() (list []Listener) {
	for _, l := range s.transport.Listeners() {
		list = append(list, Listener(l))
	}
	return list
}

// SetPeers replaces the phones, trunks and certificates. Calls go on. A phone that is gone loses its registrations.
func (s *Server) SetPeers(peers Peers) { s.loop.Wait(func() { s.setPeers(peers) }) }

func (s *Server) setPeers(peers Peers) {
	policy := transport.Policy{Certificate: peers.Certificate, Roots: peers.Roots}
	for _, t := range peers.Trunks {
		policy.Trusted = append(policy.Trusted, t.Trust...)
	}
	s.transport.SetPolicy(policy)
	s.phones = newPhoneBook(peers.Phones)
	s.registrar.dropUnknownPhones()
	s.refusals.dropUnknownPhones(s.phones)
	s.setTrunks(peers.Trunks)
}

// SetDraining makes OPTIONS fail, so that a proxy which probes sends its calls elsewhere.
func (s *Server) SetDraining(draining bool) { s.loop.Post(func() { s.draining = draining }) }

// sweep forgets what has expired, and keeps the ways to phones open.
func (s *Server) sweep() {
	s.nonces.Expire()
	s.registrar.expireAll()
	s.registrar.keepPhonesReachable()
	s.sweeper.Set(s.loop, keepAliveInterval, s.sweep)
}

// Flush waits until every call's last request has been answered, or the context ends.
func (s *Server) Flush(ctx context.Context) {
	idle := make(chan struct{})
	s.loop.Post(func() {
		s.flushes = append(s.flushes, idle)
		s.checkIdle()
	})
	select {
	case <-idle:
	case <-ctx.Done():
	}
}

// checkIdle lets Flush return if it may.
func (s *Server) checkIdle() {
	if len(s.flushes) == 0 || !s.isIdle() {
		return
	}
	for _, idle := range s.flushes {
		close(idle)
	}
	s.flushes = nil
}

func (s *Server) isIdle() bool {
	for _, l := range s.legs {
		if l.phase != phaseDetached {
			return false
		}
	}
	for _, t := range s.clients {
		belongsToCall := t.request.Method != sip.OPTIONS && t.request.Method != sip.REGISTER
		if belongsToCall && t.isOpen() {
			return false
		}
	}
	return s.locating == 0
}

// Close stops at once, and says nothing to the peers.
func (s *Server) Close() {
	s.cancelLookups()
	s.loop.Wait(func() {
		s.sweeper.Stop()
		for _, t := range s.trunks {
			t.stop()
		}
		for _, l := range s.legs {
			l.forget()
		}
		for _, sub := range s.subscriptions.byTag {
			sub.stop()
		}
	})
	s.loop.Stop()
	for _, t := range s.clients {
		t.machine.Terminate()
	}
	for _, t := range s.servers {
		t.machine.Terminate()
	}
	s.transport.Close()
	s.lookups.Wait()
}
