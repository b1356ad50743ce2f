package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/component"
	"jinglesip/internal/call"
	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

// term is all that runs while this instance is the active one.
type term struct {
	registry *prometheus.Registry
	store    *store.Store
	relay    *relay.Relay
	sip      *sipside.Server
	xmpp     *component.Component
	calls    *call.Manager
}

// serveTerm waits for the lease, and serves until the context ends or another instance has taken over.
func (g *gateway) serveTerm(ctx context.Context) (err error) {
	t := &term{registry: prometheus.NewRegistry()}
	if t.store, err = g.openStore(ctx, t.registry); err != nil {
		return err
	}
	defer t.store.Close()
	err = t.store.Acquire(ctx, func() {
		g.waitFor("another instance is active")
		g.Logger.Info("another instance is active, so this one stands by")
	})
	if err == nil {
		err = g.start(ctx, t)
	}
	if errors.Is(err, store.ErrUnavailable) {
		return nil // and wait for it again
	} else if err != nil {
		return err
	}
	g.Logger.Info("this instance is active", "sip", fmt.Sprint(t.sip.Listeners()), "calls", t.calls.Count())
	how := g.supervise(ctx, t)
	g.waitFor("it is stopping")
	g.term.Store(nil)
	return t.stop(how)
}

func (g *gateway) supervise(ctx context.Context, t *term) call.Ending {
	ticker := time.NewTicker(500 * time.Millisecond)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			g.Logger.Info("stopping", "calls", t.calls.Count(), "hand_over", call.Ending(g.ending.Load()) == call.HandOver)
			return call.Ending(g.ending.Load())
		case <-t.store.Lost():
			g.Logger.Warn("another instance has taken over, so this one drops its calls and stands by")
			return call.Abandon
		case <-ticker.C:
			// Without the database and the address, a successor is likely. ejabberd would share its stanzas out to both.
			if !t.store.Confirmed() && !t.relay.Present() {
				t.xmpp.Drop()
			}
		}
	}
}

func (g *gateway) start(ctx context.Context, t *term) error {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	s := g.settings.Load()
	registrations, errRegistrations := t.store.Registrations(ctx)
	subscriptions, errSubscriptions := t.store.Subscriptions(ctx)
	saved, errCalls := t.store.LiveCalls(ctx)
	peers, errPeers := s.Peers()
	err := errors.Join(errRegistrations, errSubscriptions, errCalls, errPeers)
	if err != nil {
		return err
	}
	sipConfig := s.SIPConfig(g.Logger)
	sipConfig.Peers, sipConfig.Metrics = peers, t.registry
	sipConfig.Registrations = convert(registrations, func(r store.Registration) sipside.Registration { return sipside.Registration(r) })
	sipConfig.Registered = func(user string, all []sipside.Registration) {
		t.store.SetRegistrations(user, convert(all, storedRegistration))
	}
	sipConfig.Incoming = func(leg *sipside.Leg, invite sipside.Invite) func(sipside.Event) { return t.calls.FromSIP(leg, invite) }
	if t.sip, err = sipside.Listen(sipConfig); err != nil {
		return fmt.Errorf("%w: stop the program that has the port, or change sip.listen", err)
	}
	t.relay, err = relay.New(relay.Config{
		Addresses: s.Media.Addresses(), Floating: s.Media.Floating, FirstPort: s.Media.Ports[0], LastPort: s.Media.Ports[1],
		Reserved: convert(t.sip.Listeners(), func(l sipside.Listener) netip.AddrPort { return l.Address }),
		FFmpeg:   g.ffmpeg, Logger: g.Logger, Metrics: t.registry,
	})
	if err != nil {
		t.sip.Close()
		return err
	}
	t.xmpp = component.New(component.Config{
		Server: s.XMPP.Server, Domain: s.XMPP.Domain, Secret: s.XMPP.Secret, UserDomains: s.XMPP.UserDomains, MayJoin: t.store.Confirmed,
		Subscriptions: convert(subscriptions, func(s store.Subscription) component.Subscription { return component.Subscription(s) }),
		Subscribed:    func(s component.Subscription, active bool) { t.store.SetSubscription(store.Subscription(s), active) },
		Incoming: func(leg *component.Leg, invite component.Invite) func(component.Event) {
			return t.calls.FromXMPP(leg, invite)
		},
		Logger: g.Logger, Metrics: t.registry,
	})
	t.calls = call.NewManager(call.Config{
		Settings: s, Networks: t, Relay: t.relay, Store: t.store, NoConversion: g.noConversion, Logger: g.Logger, Metrics: t.registry,
	})
	t.calls.Resume(saved)
	t.sip.Serve()
	t.xmpp.Start()
	g.term.Store(t)
	return nil
}

func storedRegistration(r sipside.Registration) store.Registration { return store.Registration(r) }

func convert[From, To any](list []From, f func(From) To) (converted []To) {
	for _, item := range list {
		converted = append(converted, f(item))
	}
	return converted
}

func (t *term) apply(s *config.Config) error {
	peers, err := s.Peers()
	if err == nil {
		t.sip.SetPeers(peers)
		t.calls.SetSettings(s)
	}
	return err
}

// stop frees the ports before the lease, so that a successor on this machine finds them free.
func (t *term) stop(how call.Ending) error {
	within := func(d time.Duration, f func(context.Context)) {
		ctx, cancel := context.WithTimeout(context.Background(), d)
		defer cancel()
		f(ctx)
	}
	within(10*time.Second, func(ctx context.Context) { t.calls.Stop(ctx, how) })
	switch how {
	case call.HangUp:
		within(2*time.Second, t.sip.Flush)
		t.xmpp.Leave()
	case call.HandOver: // the picture stands still meanwhile
		within(200*time.Millisecond, t.sip.Flush)
	}
	t.sip.Close()
	t.xmpp.Close()
	t.relay.Close()
	var err error
	if how != call.Abandon {
		within(5*time.Second, func(ctx context.Context) { err = t.store.Flush(ctx) })
	}
	if err != nil {
		return fmt.Errorf("the last state of the calls was not saved (%w): the next start goes on from what was", err)
	}
	return nil
}

// The rest is call.Networks.

func (t *term) DialXMPP(c component.Call, notify func(component.Event)) call.XMPPLeg {
	return t.xmpp.Dial(c, notify)
}

func (t *term) ResumeXMPP(s component.Session, remote mapping.Session, notify func(component.Event)) call.XMPPLeg {
	return t.xmpp.Resume(s, remote, notify)
}

func (t *term) XMPPFault() error { return t.xmpp.Fault() }

func (t *term) DialSIP(c sipside.Call, notify func(sipside.Event)) call.SIPLeg {
	return t.sip.Dial(c, notify)
}

func (t *term) ResumeSIP(d sipside.Dialog, notify func(sipside.Event)) call.SIPLeg {
	return t.sip.Resume(d, notify)
}

func (t *term) Trunks() []sipside.TrunkStatus { return t.sip.Trunks() }
