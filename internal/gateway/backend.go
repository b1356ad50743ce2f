package gateway

import (
	"context"
	"fmt"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"jinglesip/internal/admin"
	"jinglesip/internal/report"
	"jinglesip/store"
)

// This file is admin.Backend.

func (g *gateway) Gather() ([]*dto.MetricFamily, error) {
	all := prometheus.Gatherers{g.registry}
	if t := g.term.Load(); t != nil {
		all = append(all, t.registry)
	}
	return all.Gather()
}

func (g *gateway) Health() admin.Health {
	h := admin.Health{Version: g.Version, Domain: g.Settings.XMPP.Domain}
	t := g.term.Load()
	if t == nil {
		h.Checks = []admin.Check{{Name: "instance", Essential: true, Detail: "standby: " + *g.waitingFor.Load()}}
		return h
	}
	check := func(name string, essential bool, fault error, fine string) {
		if fault != nil {
			fine = fault.Error()
		}
		h.Checks = append(h.Checks, admin.Check{Name: name, OK: fault == nil, Essential: essential, Detail: fine})
	}
	h.Active, h.Draining, h.Calls = true, t.calls.Draining(), t.calls.Count()
	h.Leased = t.store.Confirmed()
	check("XMPP link", true, t.xmpp.Fault(), "connected to "+g.Settings.XMPP.Server)
	check("store", true, t.store.Fault(), map[bool]string{true: "SQLite", false: "Postgres"}[g.Settings.Store.URL == ""])
	check("SIP", true, nil, "listening on "+strings.Trim(fmt.Sprint(t.sip.Listeners()), "[]"))
	var away error
	if !t.relay.Present() {
		away = fmt.Errorf("the floating address %s is not on this machine", g.Settings.Media.Address)
	}
	check("media", true, away, fmt.Sprintf("%s, ports %d-%d", g.Settings.Media.Address, g.Settings.Media.Ports[0], g.Settings.Media.Ports[1]))
	check("conversion", false, g.noConversion, "with "+g.ffmpeg)
	for _, trunk := range t.sip.Trunks() {
		c := admin.Check{Name: "trunk " + trunk.Name, OK: trunk.Fault == "", Detail: trunk.Fault}
		if c.OK {
			c.Detail = map[bool]string{true: "registered", false: "no fault seen"}[trunk.Registered]
		}
		h.Checks = append(h.Checks, c)
	}
	return h
}

func (g *gateway) active() (*term, error) {
	if t := g.term.Load(); t != nil {
		return t, nil
	}
	return nil, admin.ErrStandby
}

func (g *gateway) Phones() ([]report.Phone, error) {
	t, err := g.active()
	if err != nil {
		return nil, err
	}
	registrations := convert(t.sip.Registrations(), storedRegistration)
	return report.Phones(g.settings.Load().SIP.Phones, registrations), nil
}

func (g *gateway) Calls(ctx context.Context, past int) ([]store.Record, error) {
	t, err := g.active()
	if err != nil {
		return nil, err
	}
	live := t.calls.Live()
	if past == 0 {
		return live, nil
	}
	t.flush(ctx)
	records, err := t.store.Records(ctx, past)
	return report.Merge(live, records), err
}

// flush lets a reader find a call that has just ended, and does not wait for a database that is down.
func (t *term) flush(ctx context.Context) {
	if t.store.Fault() == nil {
		_ = t.store.Flush(ctx) // the read that follows reports a failure
	}
}

func (g *gateway) Call(ctx context.Context, id string) (store.Record, error) {
	t, err := g.active()
	if err != nil {
		return store.Record{}, err
	}
	r, found := t.calls.Get(id)
	if !found {
		t.flush(ctx)
		r, found, err = t.store.Record(ctx, id)
	}
	if err == nil && !found {
		err = admin.ErrNoCall
	}
	return r, err
}

func (g *gateway) HangUp(id string) error {
	t, err := g.active()
	if err == nil && !t.calls.HangUp(id) {
		err = admin.ErrNoLiveCall
	}
	return err
}

func (g *gateway) Drain(draining bool) error {
	t, err := g.active()
	if err == nil {
		t.calls.SetDraining(draining)
		t.sip.SetDraining(draining)
		g.Logger.Info("the operator has set draining", "draining", draining)
	}
	return err
}
