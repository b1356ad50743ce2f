package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/component"
	"jinglesip/internal/call"
	"jinglesip/internal/config"
	"jinglesip/internal/locate"
	"jinglesip/internal/presence"
	"jinglesip/internal/text"
	"jinglesip/internal/trace"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

const (
	storeRetryInterval = time.Second
	superviseInterval  = 500 * time.Millisecond
)

// These bound the steps of stopping.
const (
	endCallsTimeout = 10 * time.Second
	byeTimeout      = 2 * time.Second
	// handOverTimeout is short because the picture stands still until the next process has the ports.
	handOverTimeout = 200 * time.Millisecond
	saveTimeout     = 5 * time.Second
)

// term is all that runs while this instance is the active one.
type term struct {
	registry *prometheus.Registry
	store    *store.Store
	relay    *relay.Relay
	sip      *sipside.Server
	xmpp     *component.Component
	calls    *call.Manager
	traces   *trace.Recorder
	doors    doors
	text     *text.Bridge
	phones   atomic.Pointer[presence.Phones]
	bound    []netip.Addr // where the relay takes media

	registeredAt sync.Map // the time.Time of each phone's last registration, by its user
}

// serveTerm waits for the lease, and serves until the context ends or the term cannot go on. After a nil result, another
// term may follow.
func (g *gateway) serveTerm(ctx context.Context) error {
	registry := prometheus.NewRegistry()
	db, err := g.openStore(ctx, registry)
	if err != nil {
		return err
	}
	defer db.Close()

	t := &term{registry: registry, store: db}
	err = g.begin(ctx, t)
	if errors.Is(err, store.ErrUnavailable) {
		return nil // the next term waits for the database
	}
	if err != nil {
		return err
	}
	g.Logger.Info("this instance is active", "sip", fmt.Sprint(t.sip.Listeners()), "calls", t.calls.Count())
	g.provenOnce()
	g.Started()

	how := g.supervise(ctx, t)
	g.standBy("it is stopping")
	g.term.Store(nil)
	return t.stop(how)
}

// openStore waits for a database that is not up yet.
func (g *gateway) openStore(ctx context.Context, registry prometheus.Registerer) (*store.Store, error) {
	config := g.Settings.StoreConfig(g.Logger)
	config.Metrics = registry
	for try := 1; ; try++ {
		db, err := store.Open(ctx, config)
		if !errors.Is(err, store.ErrUnavailable) {
			return db, err
		}
		g.standBy("the database cannot be reached")
		if try == 1 {
			g.Logger.Error("waiting for the store", "cause", err)
			g.Started()
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(storeRetryInterval):
		}
	}
}

// begin waits for the lease, starts the term's parts, and publishes it.
func (g *gateway) begin(ctx context.Context, t *term) error {
	err := t.store.Acquire(ctx, func() {
		g.standBy("another instance is active")
		g.Logger.Info("another instance is active, so this one stands by")
		g.provenOnce()
		g.Started()
	})
	if err != nil {
		return err
	}
	g.reloading.Lock()
	defer g.reloading.Unlock()
	if err := g.wire(ctx, t); err != nil {
		return err
	}
	g.term.Store(t)
	return nil
}

// supervise returns when the term must end, with what is to become of its calls.
func (g *gateway) supervise(ctx context.Context, t *term) call.Ending {
	ticker := time.NewTicker(superviseInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			handOver := g.handingOver.Load()
			g.Logger.Info("stopping", "calls", t.calls.Count(), "hand_over", handOver)
			if handOver {
				return call.HandOver
			}
			return call.HangUp
		case <-t.store.Lost():
			g.Logger.Warn("another instance has taken over, so this one drops its calls and stands by")
			return call.Abandon
		case <-g.locator.Changed():
			view := g.locator.View()
			if !t.canServe(view) {
				g.Logger.Warn("this machine has lost the address that its calls use, so they end", "calls", t.calls.Count())
				return call.HangUp
			}
			t.sip.SetAddresses(view.Public())
		case <-ticker.C:
			// An instance that has neither the database nor the floating address probably has a successor. It leaves
			// the XMPP server, because ejabberd would share the stanzas out between the two.
			if !t.store.Confirmed() && !t.relay.Present() {
				t.xmpp.Drop()
			}
		}
	}
}

// canServe reports whether the relay takes media at the public addresses of a view.
func (t *term) canServe(view *locate.View) bool {
	for _, ip := range t.bound {
		if !ip.IsUnspecified() && !slices.Contains(view.Public(), ip) {
			return false
		}
	}
	return true
}

// apply hands reloaded settings to the parts.
func (t *term) apply(settings *config.Config) error {
	peers, err := settings.Peers()
	if err != nil {
		return err
	}
	t.sip.SetPeers(peers)
	t.calls.SetSettings(settings)
	t.xmpp.SetPSTN(settings.TakesTelephoneNumbers())
	t.xmpp.Refresh("")
	return nil
}

// stop frees the ports. The lease is freed after it, so that a successor on this machine can bind them.
func (t *term) stop(how call.Ending) error {
	within(endCallsTimeout, func(ctx context.Context) { t.calls.Stop(ctx, how) })
	switch how {
	case call.HangUp:
		within(byeTimeout, t.sip.Flush)
		t.xmpp.Leave()
	case call.HandOver:
		within(handOverTimeout, t.sip.Flush)
	}
	t.sip.Close()
	defer t.traces.Close()
	t.text.Close()
	t.xmpp.Close()
	t.relay.Close()
	t.doors.close(how)
	if how == call.Abandon {
		return nil // the database is the successor's
	}

	ctx, cancel := context.WithTimeout(context.Background(), saveTimeout)
	defer cancel()
	if err := t.store.Flush(ctx); err != nil {
		return fmt.Errorf("the last state of the calls was not saved (%w): the next start goes on from what was", err)
	}
	return nil
}

func within(timeout time.Duration, step func(context.Context)) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	step(ctx)
}
