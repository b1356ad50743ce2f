// Package relay carries the media of calls. It ends ICE, DTLS and SRTP on each side, gives each party one unbroken
// stream, and repairs what it can: lost packets, missing keyframes and parameter sets, and codecs that differ.
// It fits video to each party's link.
//
// A call describes what it wants in a Plan, and a Session makes it so. The package knows no signalling.
package relay

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/dtls/v3/pkg/crypto/selfsign"
	"github.com/pion/transport/v5/stdnet"
	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/netguard"
	"jinglesip/mapping"
	"jinglesip/relay/internal/buffer"
	"jinglesip/relay/internal/udpio"
)

// Config is what a Relay needs.
type Config struct {
	// Addresses are announced to peers: one, or one of each family. One that this machine does not hold is taken to be
	// the outside of a 1:1 NAT, unless Floating is set.
	Addresses []netip.Addr
	// Announced takes the place of Addresses where those may change, or where the machine is known by several. It is
	// asked whenever they are needed, and must not block. Addresses then only says where ports are bound.
	Announced func() []netip.Addr
	// Floating says that the addresses move between machines. Nothing is sent while this machine lacks them.
	Floating            bool
	FirstPort, LastPort uint16
	// Reserved are the gateway's other sockets, at which no peer may aim media.
	Reserved []netip.AddrPort
	// FFmpeg is the program that converts codecs, for streams that ask for it.
	FFmpeg string
	// Workers is how many goroutines carry packets. Zero means GOMAXPROCS. A packet costs least when GOMAXPROCS is twice
	// this number, since a worker then keeps its processor while it waits.
	Workers int
	// BufferBytes bounds the video that all sessions together keep for resending and for new receivers. Zero means 1 GiB.
	BufferBytes int

	Logger  *slog.Logger
	Metrics prometheus.Registerer

	poller func() udpio.Poller // takes the place of the fastest one, for tests
}

// Relay owns the media ports. It is safe for concurrent use.
type Relay struct {
	config       Config
	bind         []netip.Addr // one for each family
	guard        netguard.Guard
	poller       udpio.Poller
	ports        *portPool
	memory       *buffer.Pool
	certificate  tls.Certificate
	privateKey   []byte
	network      *stdnet.Net // shared, since pion/ice would list the interfaces for every agent
	metrics      *metrics
	epoch        time.Time
	uptimeOffset atomic.Int64 // lets a test pass time
	away         atomic.Bool  // the floating address is on another machine
	shards       atomic.Uint32

	mu       sync.Mutex
	sessions map[*Session]struct{}

	stop    chan struct{}
	running sync.WaitGroup
}

// New starts a relay, which binds ports only as sessions need them.
func New(config Config) (*Relay, error) {
	if len(config.Addresses) == 0 {
		return nil, errors.New("the relay has no address to announce")
	}
	r := &Relay{
		config: config, ports: newPortPool(config.FirstPort, config.LastPort), epoch: time.Now().Add(-time.Hour),
		sessions: map[*Session]struct{}{}, stop: make(chan struct{}),
	}
	r.memory = buffer.NewPool(cmp.Or(config.BufferBytes, 1<<30))
	for _, ip := range config.Addresses {
		switch {
		case slices.ContainsFunc(r.bind, func(bound netip.Addr) bool { return bound.Is4() == ip.Is4() }):
		case config.Floating || netguard.Holds(ip):
			r.bind = append(r.bind, ip)
		case ip.Is4():
			r.bind = append(r.bind, netip.IPv4Unspecified())
		default:
			r.bind = append(r.bind, netip.IPv6Unspecified())
		}
	}
	var own []netguard.Ports
	for _, ip := range r.bind {
		own = append(own, netguard.Ports{IP: ip, First: config.FirstPort, Last: config.LastPort})
	}
	for _, socket := range config.Reserved {
		own = append(own, netguard.Ports{IP: socket.Addr(), First: socket.Port(), Last: socket.Port()})
	}
	r.guard = netguard.New(nil, own).Following(func(ip netip.Addr) bool { return slices.Contains(r.Addresses(), ip) })
	var err error
	if r.certificate, err = selfsign.GenerateSelfSigned(); err == nil {
		r.privateKey, err = x509.MarshalPKCS8PrivateKey(r.certificate.PrivateKey)
	}
	if err != nil {
		return nil, fmt.Errorf("making the DTLS certificate: %w", err)
	}
	if r.network, err = stdnet.NewNet(); err != nil {
		return nil, fmt.Errorf("listing the network interfaces: %w", err)
	}
	if config.poller != nil {
		r.poller = config.poller()
	} else {
		r.poller = udpio.New(cmp.Or(config.Workers, runtime.GOMAXPROCS(0)))
	}
	r.metrics = newMetrics(config.Metrics, r.ports, r.memory, r.publish)
	r.watchAddress()
	r.running.Go(r.keepHouse)
	return r, nil
}

// Close ends the sessions that are left, without a word to their peers, and waits for all that the relay started.
func (r *Relay) Close() {
	close(r.stop)
	for _, s := range r.allSessions() {
		s.Detach()
	}
	r.running.Wait()
	r.poller.Close()
}

// Addresses are the announced addresses.
func (r *Relay) Addresses() []netip.Addr {
	if r.config.Announced != nil {
		return r.config.Announced()
	}
	return r.config.Addresses
}

// CheckTarget says why a party that signals from an address may not have media sent to another.
func (r *Relay) CheckTarget(target netip.AddrPort, signalling netip.Addr) error {
	err := r.checkTarget(target, signalling)
	if err != nil {
		r.metrics.refusedTargets.Inc()
		return fmt.Errorf("media cannot be sent to %s: %w", target, err)
	}
	return nil
}

func (r *Relay) checkTarget(target netip.AddrPort, signalling netip.Addr) error {
	if announced := r.config.Addresses[0]; announced.IsLoopback() {
		signalling = announced // every peer is on this machine
	}
	if netguard.SameFamily(r.config.Addresses, target.Addr()).Is4() != target.Addr().Is4() {
		return errors.New("the gateway has no media address of that family")
	}
	return r.guard.Check(target, signalling)
}

// Present reports whether this machine may send: it is false while a floating address is elsewhere.
func (r *Relay) Present() bool { return !r.away.Load() }

// Candidates are the ICE candidates of a port that Session.Open returned.
func (r *Relay) Candidates(port uint16, rtcp bool) (list []mapping.Candidate) {
	const hostPreference = 126 // RFC 8445, section 5.1.2.2
	for i, ip := range r.Addresses() {
		for component := range uint8(2) {
			if component == 0 || rtcp {
				list = append(list, mapping.Candidate{
					Foundation: fmt.Sprint(i + 1), Component: component + 1, Protocol: "udp", Type: "host",
					Priority: hostPreference<<24 | uint32(65535-i)<<8 | uint32(255-component),
					Address:  ip.String(), Port: port + uint16(component),
				})
			}
		}
	}
	return list
}

// instant is a time on the relay's monotonic clock. Zero is long ago.
type instant = time.Duration

func (r *Relay) now() instant { return time.Since(r.epoch) + instant(r.uptimeOffset.Load()) }

func (r *Relay) allSessions() []*Session {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.sessions))
}

func (r *Relay) watchAddress() {
	if r.config.Floating {
		away := !netguard.Holds(r.config.Addresses[0])
		if r.away.Swap(away) != away {
			r.config.Logger.Info("the floating address has moved", "address", r.config.Addresses[0], "here", !away)
		}
	}
}
