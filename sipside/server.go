// Package sipside is the gateway's SIP user agent: it takes and places calls, registers phones, and talks to trunks.
//
// It uses sipgo's parser and transaction state machines, on sockets of its own. One goroutine owns all its state, so
// messages are handled in the order of their arrival, and only a method that takes a context waits for the network.
package sipside

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/netguard"
)

// Server is safe for concurrent use.
type Server struct {
	config    Config
	log       *slog.Logger
	loop      *mailbox.Loop
	transport *transport
	resolver  resolver
	guard     netguard.Guard
	metrics   *metrics

	ctx     context.Context // of look-ups
	cancel  context.CancelFunc
	lookups sync.WaitGroup

	// The loop's own.
	peers    Peers
	clients  map[string]*clientTransaction
	servers  map[string]*serverTransaction
	legs     map[string]*Leg // by local tag
	invites  map[string]*Leg // that are being set up, by inviteKey
	bindings map[string][]Registration
	trunks   []*trunk
	auth     authenticator
	sources  sources
	sweeper  mailbox.Timer
	idle     []chan struct{} // see Flush
	draining bool
	minTimer int // the shortest session interval in seconds
}

// Listen binds the listeners and starts to serve.
func Listen(config Config) (*Server, error) {
	s := &Server{
		config: config, log: config.Logger, resolver: newResolver(config.DNS), metrics: newMetrics(config.Metrics),
		clients: map[string]*clientTransaction{}, servers: map[string]*serverTransaction{},
		legs: map[string]*Leg{}, invites: map[string]*Leg{}, bindings: map[string][]Registration{},
		auth: newAuthenticator(), sources: newSources(config.Limits), minTimer: minSessionInterval,
	}
	s.transport = newTransport(s)
	if err := s.transport.listen(); err != nil {
		s.transport.close()
		return nil, err
	}
	own := []netguard.Ports{{IP: netip.IPv4Unspecified(), First: config.MediaPorts[0], Last: config.MediaPorts[1]}}
	for _, l := range s.transport.listeners {
		own = append(own, netguard.Ports{IP: l.Address.Addr(), First: l.Address.Port(), Last: l.Address.Port()})
	}
	s.guard = netguard.New(config.Addresses, own)
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.loop = mailbox.Start(func(stack string) { s.log.Error("a fault in the SIP side; please report it", "stack", stack) })
	s.loop.Wait(func() {
		for _, r := range config.Registrations {
			s.bindings[r.User] = append(s.bindings[r.User], r)
		}
		s.setPeers(config.Peers)
		s.sweep()
	})
	return s, nil
}

// Serve starts to read. Until then messages wait in the sockets, so that dialogs can be resumed first.
func (s *Server) Serve() { s.transport.serve() }

// Listeners are the bound listeners, with the ports that the system chose for port 0.
func (s *Server) Listeners() (list []Listener) {
	for _, l := range s.transport.listeners {
		list = append(list, l.Listener)
	}
	return list
}

// SetPeers replaces the phones, trunks and certificates. Calls go on. A phone that is gone loses its registrations.
func (s *Server) SetPeers(peers Peers) { s.loop.Wait(func() { s.setPeers(peers) }) }

func (s *Server) setPeers(peers Peers) {
	s.peers = peers
	s.transport.peers.Store(&peers)
	s.setTrunks(peers.Trunks)
	s.dropUnknownPhones()
}

// SetAddresses replaces Config.Addresses when the public address has changed, and has the trunks register again.
// Config.AddressFor must already give the new address.
func (s *Server) SetAddresses(addresses []netip.Addr) {
	s.loop.Post(func() {
		s.config.Addresses = addresses
		for _, t := range s.trunks {
			if t.Register {
				t.register()
			}
		}
	})
}

func (s *Server) addressFor(peer netip.Addr) netip.Addr {
	if s.config.AddressFor != nil {
		if ip := s.config.AddressFor(peer); ip.IsValid() {
			return ip
		}
	}
	return netguard.SameFamily(s.config.Addresses, peer)
}

// SetDraining makes OPTIONS fail, so that a proxy which probes sends its calls elsewhere.
func (s *Server) SetDraining(draining bool) { s.loop.Post(func() { s.draining = draining }) }

// sweep forgets what has expired, and keeps the ways through NATs open.
func (s *Server) sweep() {
	s.auth.expire()
	s.expireBindings()
	s.keepPhonesReachable()
	for _, t := range s.trunks {
		t.keepRegistered()
	}
	s.sweeper.Set(s.loop, natKeepInterval, s.sweep)
}

// Flush waits until every call's last request has been answered, or the context ends.
func (s *Server) Flush(ctx context.Context) {
	idle := make(chan struct{})
	s.loop.Post(func() {
		s.idle = append(s.idle, idle)
		s.checkIdle()
	})
	select {
	case <-idle:
	case <-ctx.Done():
	}
}

func (s *Server) checkIdle() {
	if len(s.idle) == 0 {
		return
	}
	for _, l := range s.legs {
		if !l.detached {
			return
		}
	}
	for _, t := range s.clients {
		if !t.final && t.request.Method != sip.OPTIONS && t.request.Method != sip.REGISTER {
			return
		}
	}
	for _, idle := range s.idle {
		close(idle)
	}
	s.idle = nil
}

// Close stops at once, and says nothing to the peers.
func (s *Server) Close() {
	s.cancel()
	s.loop.Wait(func() {
		s.sweeper.Stop()
		for _, t := range s.trunks {
			t.stop()
		}
		for _, l := range s.legs {
			l.forget()
		}
	})
	s.loop.Stop()
	for _, t := range s.clients {
		t.tx.Terminate()
	}
	for _, t := range s.servers {
		t.tx.Terminate()
	}
	s.transport.close()
	s.lookups.Wait()
}
