package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/internal/admin"
	"jinglesip/internal/config"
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
		optional(check("conversion", g.noConversion, "with "+g.ffmpeg)),
	}
	registers := map[string]bool{}
	for _, trunk := range g.settings.Load().SIP.Trunks {
		registers[trunk.Name] = trunk.Register
	}
	for _, trunk := range t.sip.Trunks() {
		health.Checks = append(health.Checks, checkTrunk(trunk, registers[trunk.Name]))
	}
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

func optional(c admin.Check) admin.Check {
	c.Optional = !c.OK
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

func checkTrunk(trunk sipside.TrunkStatus, mustRegister bool) admin.Check {
	name := "trunk " + trunk.Name
	switch {
	case trunk.Fault != "":
		return admin.Check{Name: name, Detail: trunk.Fault}
	case trunk.Registered:
		return check(name, nil, "registered")
	case mustRegister:
		return admin.Check{Name: name, Detail: "it has not answered the registration yet"}
	default:
		return check(name, nil, "no fault seen")
	}
}

// CheckUpload asks for the slot that a snapshot would need in each user domain. Nothing is uploaded. A check that is not OK
// is Optional if only some clients would suffer.
func CheckUpload(ctx context.Context, xmpp *component.Component, settings config.XMPP) admin.Check {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	for _, domain := range settings.UserDomains {
		upload := component.Upload{Service: settings.Upload, User: domain, Name: "check.jpg", ContentType: "image/jpeg", Size: 1000}
		slot, err := xmpp.RequestSlot(ctx, upload)
		if err != nil {
			return check("upload", err, "")
		}
		if !strings.HasPrefix(slot.GetURL, "https:") {
			return optional(check("upload", errors.New("its links do not start with https, so Monal will not show snapshots"), ""))
		}
	}
	return check("upload", nil, "the XMPP server takes snapshots")
}
