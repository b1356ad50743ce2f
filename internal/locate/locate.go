// Package locate knows at which addresses peers can reach the gateway.
//
// A machine behind a router has a public address, which the rest of the world uses, and local addresses for the peers in
// its own networks. A Locator finds both, and keeps them current while the gateway runs.
package locate

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/metric"
)

const (
	// lookupInterval is the time between look-ups of the public address.
	lookupInterval = 20 * time.Second
	// pollInterval is the time between readings of the machine's own addresses. Until the public address is first
	// known, it is also the time between look-ups.
	pollInterval = time.Second
)

// Config says where the addresses come from. Without Address, Name and STUN, the public address is the one from which the
// machine sends on its default route.
type Config struct {
	// Address is a fixed public address.
	Address netip.Addr
	// Name is a host name that points to the public address.
	Name string
	// STUN is the host and port of a server that reports the public address. Until it has first answered, Address or
	// Name stands in for it.
	STUN string
	// Address6 is a fixed IPv6 address beside a public IPv4 address.
	Address6 netip.Addr
	// Floating says that the fixed addresses move between machines, so that one which is absent is not a router's.
	Floating bool
	// LocalNetworks hold the peers that are told a local address. Nil stands for the machine's own networks.
	LocalNetworks []netip.Prefix
	// DNS is the name server to ask in place of the system's, if valid.
	DNS netip.AddrPort

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Locator keeps a View current. Refresh, Await and Follow must not run at the same time. The other methods are safe for
// concurrent use, and never block.
type Locator struct {
	config  Config
	machine machine
	finder  finder
	lookups *prometheus.CounterVec
	prompt  chan struct{}
	changed chan struct{}
	view    atomic.Pointer[View]
}

// New makes a locator that knows no address yet.
func New(config Config) *Locator { return newLocator(config, system{dns: config.DNS}) }

func newLocator(config Config, m machine) *Locator {
	l := &Locator{
		config:  config,
		machine: m,
		finder:  finder{config: config, machine: m},
		prompt:  make(chan struct{}, 1),
		changed: make(chan struct{}, 1),
	}
	l.view.Store(new(View))

	metrics := metric.In(config.Metrics)
	l.lookups = metrics.Counters("address_lookups_total", "Look-ups of the public address.",
		metric.Label{Name: "result", Values: []string{"unchanged", "changed", "failed"}})
	metrics.GaugeOf("address_known", "Whether the last look-up of the public address succeeded.", func() int {
		view := l.View()
		return metric.Bit(view.Known() && view.Fault == nil)
	})
	return l
}

// View returns the addresses as they are now.
func (l *Locator) View() *View { return l.view.Load() }

// AddressFor asks the present view.
func (l *Locator) AddressFor(peer netip.Addr) netip.Addr { return l.View().AddressFor(peer) }

// Announced asks the present view.
func (l *Locator) Announced() []netip.Addr { return l.View().Announced() }

// Changed receives a value after any of the announced addresses has changed.
func (l *Locator) Changed() <-chan struct{} { return l.changed }

// Prompt makes Follow look the public address up at once.
func (l *Locator) Prompt() { signal(l.prompt) }

func signal(channel chan<- struct{}) {
	select {
	case channel <- struct{}{}:
	default:
	}
}

// Await blocks until the public address is known, or the context ends. It calls waiting with the cause of each failure.
func (l *Locator) Await(ctx context.Context, waiting func(cause error)) error {
	for {
		view := l.Refresh(ctx)
		if view.Known() {
			return nil
		}
		waiting(view.Fault)
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pollInterval):
		}
	}
}

// Follow keeps the view current until the context ends.
func (l *Locator) Follow(ctx context.Context) {
	lookup := time.NewTicker(lookupInterval)
	defer lookup.Stop()
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-lookup.C:
			l.Refresh(ctx)
		case <-l.prompt:
			l.Refresh(ctx)
		case <-poll.C:
			// A machine that has got another address has often got another public one too.
			if !l.machine.links().equal(l.View().links) {
				l.Refresh(ctx)
			}
		}
	}
}

// Refresh looks the addresses up once, which may take some seconds, and returns the new view. A failed look-up keeps the
// last public address.
func (l *Locator) Refresh(ctx context.Context) *View {
	last := l.View()
	public, err := l.finder.find(ctx, last.public)
	if !public.ip.IsValid() {
		public = last.public
	}
	next := newView(l.config, l.machine, public)
	next.Fault = err
	l.view.Store(next)
	if ctx.Err() == nil {
		l.report(last, next)
	}
	return next
}

// report counts a look-up, and logs what it has changed. A fault is logged once, however long it lasts.
func (l *Locator) report(last, next *View) {
	log := l.config.Logger
	switch {
	case next.Fault != nil:
		l.lookups.WithLabelValues("failed").Inc()
		if last.Fault == nil && next.Known() {
			log.Warn("the public address cannot be looked up, so the last one stays", "address", next.public.ip, "cause", next.Fault)
		} else if last.Fault == nil {
			log.Warn("waiting for the network", "cause", next.Fault)
		}
	case !last.Known():
		l.lookups.WithLabelValues("changed").Inc()
		log.Info("the addresses are known", "public", next.public.ip, "from", next.Source(), "announced", next.Announced())
	case next.public.ip != last.public.ip:
		l.lookups.WithLabelValues("changed").Inc()
		log.Info("the public address has changed", "was", last.public.ip, "public", next.public.ip, "from", next.Source())
	default:
		l.lookups.WithLabelValues("unchanged").Inc()
		if last.Fault != nil {
			log.Info("the public address can be looked up again", "public", next.public.ip)
		}
	}
	if last.Known() && !slices.Equal(last.announced, next.announced) {
		log.Info("new calls get other addresses", "announced", next.announced)
		signal(l.changed)
	}
}
