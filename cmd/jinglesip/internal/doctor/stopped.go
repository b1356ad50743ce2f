package doctor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"jinglesip/component"
	"jinglesip/internal/config"
	"jinglesip/sipside"
	"jinglesip/store"
)

// stopped tries what the gateway would do at its start.
func (d doctor) stopped(ctx context.Context) {
	anotherIsActive := d.database(ctx)
	if anotherIsActive {
		d.say(Warning, "gateway", "one is active on this database, but not at %s: if you have changed http.listen, restart it", d.settings.HTTP.Listen)
		d.say(Warning, "XMPP link", "not tried: another instance is active, and would lose its link")
	} else {
		d.say(Warning, "gateway", "it is not running: start it with %s", d.startCommand())
		d.xmpp(ctx)
	}
	d.httpPort()
	d.mediaPorts()
	if d.locator.View().Known() {
		d.sip(ctx)
	} else {
		d.say(Warning, "SIP", "not tried, since the address is not known")
	}
}

func (d doctor) startCommand() string {
	if d.Unit == nil {
		return "jinglesip serve"
	}
	return "sudo systemctl enable --now jinglesip"
}

// database reports whether some instance is active on it.
func (d doctor) database(ctx context.Context) (taken bool) {
	config := d.settings.StoreConfig(silent)
	err := store.Check(ctx, config)
	if err == nil {
		taken, err = isTaken(ctx, config)
	}
	if config.URL != "" {
		d.judge("store", err, "Postgres takes the login, and lets it write")
	} else {
		d.judge("store", err, "SQLite in "+config.Dir)
	}
	return taken
}

func isTaken(ctx context.Context, config store.Config) (bool, error) {
	config.ReadOnly = true
	db, err := store.Open(ctx, config)
	if errors.Is(err, store.ErrEmpty) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer db.Close()
	return db.Taken(ctx)
}

func (d doctor) xmpp(ctx context.Context) {
	xmpp := d.settings.XMPP
	link := component.Config{Server: xmpp.Server, Domain: xmpp.Domain, Secret: xmpp.Secret}
	err := component.Check(ctx, link)
	d.judge("XMPP link", err, xmpp.Server+" takes the component "+xmpp.Domain)
	if err == nil && d.needsUpload() {
		d.uploadOnOwnLink(ctx, link)
	}
}

func (d doctor) httpPort() {
	listener, err := net.Listen("tcp", d.settings.HTTP.Listen)
	if err != nil {
		d.say(Failure, "HTTP", "%v: change http.listen", err)
		return
	}
	_ = listener.Close()
	d.say(OK, "HTTP", "%s is free", d.settings.HTTP.Listen)
}

func (d doctor) mediaPorts() {
	const portsOfACall = 8
	first, last := int(d.settings.Media.Ports.First()), int(d.settings.Media.Ports.Last())
	tried, busy := samplePorts(first, last)
	low, high := ephemeralPorts()
	switch {
	case 2*busy >= tried:
		d.say(Failure, "media ports", "%d of %d sampled ports are in use: choose another range for media.ports", busy, tried)
	case first <= high && last >= low:
		d.say(Warning, "media ports", "%d-%d overlaps the ports that the system hands out (%d-%d): choose a range below those", first, last, low, high)
	default:
		d.say(OK, "media ports", "UDP %d-%d, room for %d video calls; a firewall must let them in", first, last, (last-first+1)/portsOfACall)
	}
}

// samplePorts tries to bind some UDP ports, spread evenly over a range.
func samplePorts(first, last int) (tried, busy int) {
	const samples = 64
	step := (last-first)/samples + 1
	for port := first; port <= last; port += step {
		tried++
		conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4zero, Port: port})
		if err != nil {
			busy++
			continue
		}
		_ = conn.Close()
	}
	return tried, busy
}

// ephemeralPorts is the range that Linux hands out. On other systems both ends are 0.
func ephemeralPorts() (low, high int) {
	text, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range")
	_, _ = fmt.Sscan(string(text), &low, &high)
	return low, high
}

// sip binds the listeners, and probes the trunks from them.
func (d doctor) sip(ctx context.Context) {
	config := d.settings.SIPConfig(d.locator, silent)
	config.Peers, _ = d.settings.Peers() // loading the settings has checked them
	config.Peers.Phones = nil
	for i := range config.Peers.Trunks {
		config.Peers.Trunks[i].Register = false // that would take the provider's calls away from a gateway elsewhere
	}
	config.Incoming = func(leg *sipside.Leg, _ sipside.Invite) func(sipside.Event) {
		leg.End(sipServiceUnavailable, "the gateway is not running")
		return func(sipside.Event) {}
	}
	server, err := sipside.Listen(config)
	if err != nil {
		d.say(Failure, "SIP", "%v: stop the program that has the port, or change sip.listen", err)
		return
	}
	defer server.Close()
	server.Serve()
	d.say(OK, "SIP", "%v can be bound", server.Listeners())
	for _, trunk := range d.settings.SIP.Trunks {
		d.trunk(ctx, server, trunk)
	}
}

const (
	sipServiceUnavailable = 503
	probeTimeout          = 30 * time.Second
)

func (d doctor) trunk(ctx context.Context, server *sipside.Server, trunk config.Trunk) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	subject := "trunk " + trunk.Name
	if err := server.Probe(ctx, trunk.Name); err != nil {
		d.say(Failure, subject, "%v: %s", err, trunkAdvice)
	} else if trunk.Register {
		d.say(Warning, subject, "it answers OPTIONS, but its password is not tried: run doctor again when the gateway has started")
	} else {
		d.say(OK, subject, "it answers OPTIONS")
	}
	if len(trunk.Trust) == 0 && !trunk.Register {
		d.say(Warning, subject, "its calls will be refused: list its addresses under trust, or set register")
	}
}
