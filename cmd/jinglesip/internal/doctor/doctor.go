// Package doctor checks an installation, and says how to mend each fault. It disturbs no gateway that is running.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/internal/admin"
	"jinglesip/internal/base/netguard"
	"jinglesip/internal/base/transcode"
	"jinglesip/internal/config"
	"jinglesip/sipside"
	"jinglesip/store"
)

// Level says how bad a finding is.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warn"
	Failure Level = "FAIL"
)

// Finding is the result of one check.
type Finding struct {
	Level   Level
	Subject string
	Text    string
}

type doctor struct {
	settings *config.Config
	report   func(Finding)
}

var silent = slog.New(slog.DiscardHandler)

func (d doctor) say(level Level, subject, format string, args ...any) {
	d.report(Finding{level, subject, fmt.Sprintf(format, args...)})
}

func (d doctor) judge(subject string, fault error, fine string) {
	if fault != nil {
		d.say(Failure, subject, "%v", fault)
	} else {
		d.say(OK, subject, "%s", fine)
	}
}

// Examine reports each finding as it is made.
func Examine(ctx context.Context, settings *config.Config, report func(Finding)) {
	d := doctor{settings, report}
	d.say(OK, "config", "%d phones, %d trunks, %d extensions", len(settings.SIP.Phones), len(settings.SIP.Trunks), len(settings.Extensions))
	if len(settings.SIP.Phones)+len(settings.SIP.Trunks) == 0 {
		d.say(Warning, "config", "only the echo contact can be called: add a [[sip.phones]] or [[sip.trunks]] table")
	}
	d.address()
	d.conversion()
	health, err := admin.Ask[admin.Health](ctx, settings.HTTP, "GET", "/api/status")
	switch {
	case err == nil:
		d.running(health)
	case errors.Is(err, admin.ErrNotRunning):
		d.stopped(ctx)
	default:
		d.say(Failure, "HTTP", "%s is in use, and does not give this gateway's status (%v): check http.listen and http.token", settings.HTTP.Listen, err)
	}
}

// running takes the gateway's own word, since a second XMPP connection could replace its link.
func (d doctor) running(health admin.Health) {
	d.say(OK, "gateway", "version %s is running, with %d calls", health.Version, health.Calls)
	for _, c := range health.Checks {
		switch {
		case c.Name == "conversion":
		case c.OK:
			d.say(OK, c.Name, "%s", c.Detail)
		case !health.Active:
			d.say(Warning, c.Name, "%s", c.Detail)
		case strings.HasPrefix(c.Name, "trunk"):
			d.say(Failure, c.Name, "%s: %s", c.Detail, trunkAdvice)
		default:
			d.say(Failure, c.Name, "%s", c.Detail)
		}
	}
}

const trunkAdvice = "check its uri, username and password, and that it takes SIP from this machine"

func (d doctor) stopped(ctx context.Context) {
	s := d.settings
	if d.database(ctx) {
		d.say(Warning, "XMPP link", "not tried: another instance is active, and would lose its link")
	} else {
		d.judge("XMPP link", component.Check(ctx, component.Config{Server: s.XMPP.Server, Domain: s.XMPP.Domain, Secret: s.XMPP.Secret}),
			s.XMPP.Server+" takes the component "+s.XMPP.Domain)
	}
	listener, err := net.Listen("tcp", s.HTTP.Listen)
	if err != nil {
		err = fmt.Errorf("%w: change http.listen", err)
	} else {
		_ = listener.Close()
	}
	d.judge("HTTP", err, s.HTTP.Listen+" is free")
	d.mediaPorts()
	d.sip(ctx)
}

// database reports whether some instance is active on it.
func (d doctor) database(ctx context.Context) (taken bool) {
	config := d.settings.StoreConfig(silent)
	config.ReadOnly = true
	db, err := store.Open(ctx, config)
	if err == nil {
		defer db.Close()
		taken, err = db.Taken(ctx)
	}
	if errors.Is(err, store.ErrEmpty) {
		err = nil
	}
	if config.URL != "" {
		d.judge("store", err, "Postgres takes the login")
		return taken
	}
	if err == nil {
		err = writable(config.Dir)
	}
	d.judge("store", err, "SQLite in "+config.Dir)
	return taken
}

// writable tries the folder, or the nearest one above it that exists.
func writable(dir string) error {
	at := dir
	for _, err := os.Stat(at); errors.Is(err, os.ErrNotExist) && at != filepath.Dir(at); _, err = os.Stat(at) {
		at = filepath.Dir(at)
	}
	file, err := os.CreateTemp(at, ".doctor")
	if err != nil {
		return fmt.Errorf("%s cannot be written (%w): set data_dir to a folder that this user can write to", dir, errors.Unwrap(err))
	}
	return errors.Join(file.Close(), os.Remove(file.Name()))
}

func (d doctor) address() {
	for _, ip := range d.settings.Media.Addresses() {
		switch {
		case ip.IsLoopback():
			d.say(Warning, "address", "%s reaches only this machine: set media.address to one that phones and clients can reach", ip)
		case d.settings.Media.Floating:
			d.say(OK, "address", "%s floats (on this machine now: %t)", ip, netguard.Holds(ip))
		case !netguard.Holds(ip):
			d.say(Warning, "address", "%s is not this machine's: that is right only if a 1:1 NAT forwards media.ports and the SIP port from there; else correct media.address", ip)
		case ip.IsPrivate():
			d.say(Warning, "address", "%s is private, so clients outside this network get no media: for them, forward media.ports and set media.address to the public address", ip)
		default:
			d.say(OK, "address", "%s is this machine's", ip)
		}
	}
}

func (d doctor) conversion() {
	if d.settings.Media.MaxConversions == 0 {
		d.say(OK, "conversion", "off, since media.max_conversions is 0")
	} else if path, err := transcode.Find(d.settings.Media.FFmpeg); err != nil {
		d.say(Warning, "conversion", "off, since %v: install ffmpeg, or H.264 phones and VP8 clients will have sound only, and a client on a narrow link only keyframes", err)
	} else {
		d.say(OK, "conversion", "on, with %s, for up to %d calls", path, d.settings.Media.MaxConversions)
	}
}

func (d doctor) mediaPorts() {
	const samples = 64
	first, last := int(d.settings.Media.Ports[0]), int(d.settings.Media.Ports[1])
	tried, busy := 0, 0
	for port := first; port <= last; port += (last-first)/samples + 1 {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(netip.IPv4Unspecified(), uint16(port))))
		if tried++; err != nil {
			busy++
		} else {
			_ = conn.Close()
		}
	}
	var low, high int
	ephemeral, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range") // only Linux has it
	_, _ = fmt.Sscan(string(ephemeral), &low, &high)
	switch {
	case 2*busy >= tried:
		d.say(Failure, "media ports", "%d of %d sampled ports are in use: choose another range for media.ports", busy, tried)
	case first <= high && last >= low:
		d.say(Warning, "media ports", "%d-%d overlaps the ports that the system hands out (%d-%d): choose a range below those", first, last, low, high)
	default:
		d.say(OK, "media ports", "UDP %d-%d, room for %d video calls; a firewall must let them in", first, last, (last-first+1)/8)
	}
}

func (d doctor) sip(ctx context.Context) {
	config := d.settings.SIPConfig(silent)
	config.Peers, _ = d.settings.Peers() // the config has checked it
	config.Peers.Phones = nil
	for i := range config.Peers.Trunks {
		config.Peers.Trunks[i].Register = false // that would take the provider's calls away from a gateway elsewhere
	}
	config.Incoming = func(leg *sipside.Leg, _ sipside.Invite) func(sipside.Event) {
		leg.End(503, "the gateway is not running")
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
	for _, t := range config.Peers.Trunks {
		probe, cancel := context.WithTimeout(ctx, 30*time.Second)
		if err = server.Probe(probe, t.Name); err != nil {
			err = fmt.Errorf("%w: %s", err, trunkAdvice)
		}
		cancel()
		if d.judge("trunk "+t.Name, err, "it answers OPTIONS"); len(t.Trust) == 0 && t.Username == "" {
			d.say(Warning, "trunk "+t.Name, "its calls will be refused: list its addresses under trust")
		}
	}
}
