package gateway

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"jinglesip/internal/admin"
	"jinglesip/internal/report"
	"jinglesip/internal/trace"
	"jinglesip/store"
)

// These methods, with Health, make the gateway an admin.Backend.

func (g *gateway) Gather() ([]*dto.MetricFamily, error) {
	all := prometheus.Gatherers{g.registry}
	if t := g.term.Load(); t != nil {
		all = append(all, t.registry)
	}
	return all.Gather()
}

func (g *gateway) Phones() ([]report.Phone, error) {
	t := g.term.Load()
	if t == nil {
		return nil, admin.ErrStandby
	}
	registrations := convert(t.sip.Registrations(), storedRegistration)
	return report.Phones(g.settings.Load().SIP.Phones, registrations, t.refusals()), nil
}

func (g *gateway) Calls(ctx context.Context, query report.Query) report.Calls {
	t := g.term.Load()
	if t == nil {
		return report.Failure(admin.ErrStandby)
	}
	live := t.calls.Live()
	if !query.OnlyLive {
		t.flush(ctx)
	}
	return query.List(ctx, live, t.store)
}

func (g *gateway) Call(ctx context.Context, id string) (store.Record, error) {
	t := g.term.Load()
	if t == nil {
		return store.Record{}, admin.ErrStandby
	}
	if record, isLive := t.calls.Get(id); isLive {
		return record, nil
	}
	t.flush(ctx)
	record, found, err := t.store.Record(ctx, id)
	if err == nil && !found {
		return store.Record{}, admin.ErrNoCall
	}
	return record, err
}

// flush lets a reader find a call that has just ended. It does not wait for a database that is down.
func (t *term) flush(ctx context.Context) {
	if t.store.Fault() == nil {
		ctx, cancel := context.WithTimeout(ctx, saveTimeout)
		defer cancel()
		_ = t.store.Flush(ctx) // the read that follows reports a failure
	}
}

func (g *gateway) HangUp(id string) error {
	t := g.term.Load()
	if t == nil {
		return admin.ErrStandby
	}
	if !t.calls.HangUp(id) {
		return admin.ErrNoLiveCall
	}
	return nil
}

func (g *gateway) Drain(draining bool) error {
	t := g.term.Load()
	if t == nil {
		return admin.ErrStandby
	}
	t.calls.SetDraining(draining)
	t.sip.SetDraining(draining)
	g.Logger.Info("the operator has set draining", "draining", draining)
	return nil
}

func (g *gateway) Trace(id string) ([]trace.Message, error) {
	t := g.term.Load()
	if t == nil {
		return nil, admin.ErrStandby
	}
	messages := t.traces.Messages(id)
	if messages == nil {
		return nil, trace.ErrNone
	}
	return messages, nil
}

func (g *gateway) CommandUses(ctx context.Context, limit int) ([]store.CommandUse, error) {
	t := g.term.Load()
	if t == nil {
		return nil, admin.ErrStandby
	}
	t.flush(ctx)
	return t.store.CommandUses(ctx, limit)
}

func (g *gateway) CheckUpload(ctx context.Context) (admin.Check, error) {
	t := g.term.Load()
	if t == nil {
		return admin.Check{}, admin.ErrStandby
	}
	return CheckUpload(ctx, t.xmpp, g.Settings.XMPP), nil
}
