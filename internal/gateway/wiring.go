package gateway

import (
	"context"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"jinglesip/component"
	"jinglesip/internal/call"
	"jinglesip/internal/camera"
	"jinglesip/internal/config"
	"jinglesip/internal/trace"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

const megabyte = 1 << 20

// wire makes the parts of a term from the settings and from what the store holds, and starts them.
func (g *gateway) wire(ctx context.Context, t *term) error {
	settings := g.settings.Load()
	registrations, err := t.store.Registrations(ctx)
	if err != nil {
		return err
	}
	subscriptions, err := t.store.Subscriptions(ctx)
	if err != nil {
		return err
	}
	watchers, err := t.store.Watchers(ctx)
	if err != nil {
		return err
	}
	savedCalls, err := t.store.LiveCalls(ctx)
	if err != nil {
		return err
	}

	t.bound = g.locator.View().Bind()
	g.newWebhook(t, settings, registrations)
	t.sip, err = g.newSIP(t, settings, registrations)
	if err != nil {
		return err
	}
	t.relay, err = g.newRelay(t, settings)
	if err != nil {
		t.sip.Close()
		return err
	}
	t.xmpp = g.newXMPP(t, settings, subscriptions)
	t.traces = trace.New(trace.Config{HEP: settings.Trace.HEP, Logger: g.Logger, Metrics: t.registry})
	t.calls = call.NewManager(call.Config{
		Settings:     settings,
		Networks:     t,
		Relay:        t.relay,
		Store:        t.store,
		Traces:       t.traces,
		AddressFor:   g.locator.AddressFor,
		NoConversion: g.noConversion,
		Observe:      t.observe,
		Camera:       camera.New(g.Logger, t.registry).Watch,
		Logger:       g.Logger,
		Metrics:      t.registry,
	})
	g.newContacts(t)
	g.newDoors(t, settings)

	// The saved calls come first, so that no message finds its call missing.
	t.calls.Resume(savedCalls)
	t.sip.ResumeSubscriptions(watchers)
	t.sip.Serve()
	t.xmpp.Start()
	return nil
}

func (g *gateway) newSIP(t *term, settings *config.Config, registrations []store.Registration) (*sipside.Server, error) {
	peers, err := settings.Peers()
	if err != nil {
		return nil, err
	}
	config := settings.SIPConfig(g.locator, g.Logger)
	config.Peers = peers
	config.Metrics = t.registry
	config.Registrations = convert(registrations, func(r store.Registration) sipside.Registration { return sipside.Registration(r) })
	config.Registered = func(user string, all []sipside.Registration) {
		if len(all) > 0 {
			t.registeredAt.Store(user, time.Now())
		}
		t.store.SetRegistrations(user, convert(all, storedRegistration))
		t.showRegistrations(user, all)
		t.doors.follower.Registered(user, all)
	}
	config.Incoming = func(leg *sipside.Leg, invite sipside.Invite) func(sipside.Event) {
		return t.calls.FromSIP(leg, invite)
	}
	t.wireContactsToSIP(&config)
	server, err := sipside.Listen(config)
	if err != nil {
		return nil, fmt.Errorf("%w: stop the program that has the port, or change sip.listen", err)
	}
	return server, nil
}

func (g *gateway) newRelay(t *term, settings *config.Config) (*relay.Relay, error) {
	config := relay.Config{
		Addresses:   t.bound,
		Floating:    settings.Media.Floating,
		FirstPort:   settings.Media.Ports.First(),
		LastPort:    settings.Media.Ports.Last(),
		Reserved:    convert(t.sip.Listeners(), func(l sipside.Listener) netip.AddrPort { return l.Address }),
		FFmpeg:      g.ffmpeg,
		Workers:     g.Workers,
		BufferBytes: min(settings.Media.MaxBufferMB, math.MaxInt/megabyte) * megabyte,
		Logger:      g.Logger,
		Metrics:     t.registry,
	}
	if slices.ContainsFunc(t.bound, netip.Addr.IsUnspecified) {
		config.Announced = g.locator.Announced
	}
	return relay.New(config)
}

func (g *gateway) newXMPP(t *term, settings *config.Config, subscriptions []store.Subscription) *component.Component {
	xmpp := component.New(component.Config{
		Server:        settings.XMPP.Server,
		Domain:        settings.XMPP.Domain,
		Secret:        settings.XMPP.Secret,
		UserDomains:   settings.XMPP.UserDomains,
		MayJoin:       t.store.Confirmed,
		Subscriptions: convert(subscriptions, func(s store.Subscription) component.Subscription { return component.Subscription(s) }),
		Subscribed: func(s component.Subscription, active bool) {
			t.store.SetSubscription(store.Subscription(s), active)
		},
		Incoming: func(leg *component.Leg, invite component.Invite) func(component.Event) {
			return t.calls.FromXMPP(leg, invite)
		},
		Added:    t.greet,
		Chat:     t.handleChat,
		Commands: t.commands,
		Describe: t.describe,
		Logger:   g.Logger,
		Metrics:  t.registry,
	})
	xmpp.SetPSTN(settings.TakesTelephoneNumbers())
	return xmpp
}

func storedRegistration(r sipside.Registration) store.Registration { return store.Registration(r) }

func convert[From, To any](list []From, f func(From) To) (converted []To) {
	for _, item := range list {
		converted = append(converted, f(item))
	}
	return converted
}
