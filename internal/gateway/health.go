package gateway

import (
	"fmt"
	"net/netip"
	"strings"

	"jinglesip/internal/admin"
	"jinglesip/sipside"
)

// Health is part of admin.Backend.
func (g *gateway) Health() admin.Health {
	health := admin.Health{Version: g.Version, Domain: g.Settings.XMPP.Domain}
	t := g.term.Load()
	if t == nil {
		health.Checks = []admin.Check{*g.obstacle.Load()}
		return health
	}
	health.Active = true
	health.Leased = t.store.Confirmed()
	health.Draining = t.calls.Draining()
	health.Calls = t.calls.Count()

	database := "SQLite"
	if g.Settings.Store.URL != "" {
		database = "Postgres"
	}
	listeners := strings.Join(convert(t.sip.Listeners(), sipside.Listener.String), " ")
	health.Checks = []admin.Check{
		essential(check("XMPP link", t.xmpp.Fault(), "connected to "+g.Settings.XMPP.Server)),
		essential(check("store", t.store.Fault(), database)),
		essential(check("SIP", nil, "listening on "+listeners)),
		essential(g.checkMedia(t)),
		g.checkAddress(),
		check("conversion", g.noConversion, "with "+g.ffmpeg),
	}
	health.Checks = append(health.Checks, convert(t.sip.Trunks(), checkTrunk)...)
	return health
}

// check describes a part by its fault, or else by the given text.
func check(name string, fault error, fine string) admin.Check {
	if fault != nil {
		return admin.Check{Name: name, Detail: fault.Error()}
	}
	return admin.Check{Name: name, OK: true, Detail: fine}
}

func essential(c admin.Check) admin.Check {
	c.Essential = true
	return c
}

func (g *gateway) checkMedia(t *term) admin.Check {
	media := g.Settings.Media
	var fault error
	if !t.relay.Present() {
		fault = fmt.Errorf("the floating address %s is not on this machine", media.Address.IP)
	}
	addresses := strings.Join(convert(t.relay.Addresses(), netip.Addr.String), " and ")
	return check("media", fault, fmt.Sprintf("%s, ports %d-%d", addresses, media.Ports.First(), media.Ports.Last()))
}

func (g *gateway) checkAddress() admin.Check {
	view := g.locator.View()
	public := view.Public()[0]
	var fault error
	if view.Fault != nil {
		fault = fmt.Errorf("%s may be out of date: %w", public, view.Fault)
	}
	return check("public address", fault, fmt.Sprintf("%s, from %s", public, view.Source()))
}

func checkTrunk(trunk sipside.TrunkStatus) admin.Check {
	name := "trunk " + trunk.Name
	switch {
	case trunk.Fault != "":
		return admin.Check{Name: name, Detail: trunk.Fault}
	case trunk.Registered:
		return check(name, nil, "registered")
	default:
		return check(name, nil, "no fault seen")
	}
}
