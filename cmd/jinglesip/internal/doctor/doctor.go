// Package doctor checks an installation, and says how to mend each fault. It disturbs no gateway that is running.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"jinglesip/internal/admin"
	"jinglesip/internal/base/transcode"
	"jinglesip/internal/config"
	"jinglesip/internal/locate"
	"jinglesip/internal/report"
	"jinglesip/internal/systemd"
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

const trunkAdvice = "check its uri, username and password, and that it takes SIP from this machine"

var silent = slog.New(slog.DiscardHandler)

// Installation is what Examine looks at.
type Installation struct {
	Load func() (*config.Config, error)
	// Unit is nil unless the settings are those of the installed service.
	Unit *systemd.Unit
	// Version is that of this program.
	Version string
}

type doctor struct {
	Installation
	settings *config.Config
	locator  *locate.Locator
	found    func(Finding)
}

// Examine reports each finding as it is made.
func Examine(ctx context.Context, installation Installation, found func(Finding)) {
	d := doctor{Installation: installation, found: found}
	settings, err := d.Load()
	if err != nil {
		d.say(Failure, "config", "%v%s", err, d.hiddenFileAdvice(err))
		return
	}
	d.settings = settings
	d.locator = locate.New(settings.LocatorConfig(silent))

	d.peers()
	d.sandbox()
	d.addresses(ctx)
	canConvert := d.conversion()
	d.doors(canConvert)
	d.devices(ctx)

	health, err := admin.Ask[admin.Health](ctx, settings.HTTP, "GET", "/api/status")
	switch {
	case err == nil:
		d.running(ctx, health)
	case errors.Is(err, admin.ErrNotRunning):
		d.stopped(ctx)
	default:
		d.say(Failure, "HTTP", "%s is in use, and does not give this gateway's status (%v): "+
			"check http.listen and http.token, and restart the gateway if you have changed either",
			settings.HTTP.Listen, err)
	}
}

func (d doctor) say(level Level, subject, format string, args ...any) {
	d.found(Finding{Level: level, Subject: subject, Text: fmt.Sprintf(format, args...)})
}

// judge reports a fault, or else the given text.
func (d doctor) judge(subject string, fault error, fine string) {
	if fault != nil {
		d.say(Failure, subject, "%v", fault)
	} else {
		d.say(OK, subject, "%s", fine)
	}
}

func (d doctor) peers() {
	phones, trunks := len(d.settings.SIP.Phones), len(d.settings.SIP.Trunks)
	d.say(OK, "config", "%d phones, %d trunks, %d extensions", phones, trunks, len(d.settings.Extensions))
	if phones+trunks == 0 {
		d.say(Warning, "config", "only the echo contact can be called: add a [[sip.phones]] or [[sip.trunks]] table")
	}
}

// conversion reports whether it is on.
func (d doctor) conversion() bool {
	media := d.settings.Media
	if media.MaxConversions == 0 {
		d.say(OK, "conversion", "off, since media.max_conversions is 0")
		return false
	}
	path, err := transcode.Find(media.FFmpeg)
	if err != nil {
		d.say(Warning, "conversion", "off, since %v: install ffmpeg, or H.264 phones and VP8 clients will have sound only, "+
			"and a client on a narrow link only keyframes", err)
		return false
	}
	d.say(OK, "conversion", "on, with %s, for up to %d calls", path, media.MaxConversions)
	return true
}

// running takes the gateway's own word, since a second XMPP connection could replace its link.
func (d doctor) running(ctx context.Context, health admin.Health) {
	d.say(OK, "gateway", "version %s is running, with %d calls", health.Version, health.Calls)
	if health.Version != d.Version {
		d.say(Warning, "gateway", "version %s is installed, and needs a restart: run sudo systemctl restart jinglesip", d.Version)
	}
	if health.Draining {
		d.say(Warning, "gateway", "it is draining, and refuses new calls: run sudo jinglesip drain --cancel")
	}
	// An older version lacks the route, and has been reported above.
	if state, err := admin.Ask[admin.Settings](ctx, d.settings.HTTP, "GET", "/api/settings"); err == nil && state.Advice() != "" {
		d.say(Warning, "gateway", "%s", state.Advice())
	}
	if err := store.Check(ctx, d.settings.StoreConfig(silent)); err != nil {
		d.say(Failure, "next start", "%v", err)
	}
	d.logins(ctx)
	if d.needsUpload() {
		d.uploadThroughGateway(ctx)
	}
	for _, check := range health.Checks {
		switch {
		case check.Name == "conversion":
			// It has been reported above, with advice.
		case check.OK:
			d.say(OK, check.Name, "%s", check.Detail)
		case check.Name == "instance":
			d.say(Warning, check.Name, "%s", check.Detail)
		case strings.HasPrefix(check.Name, "trunk"):
			d.say(Failure, check.Name, "%s: %s", check.Detail, trunkAdvice)
		default:
			d.say(Failure, check.Name, "%s", check.Detail)
		}
	}
}

// logins names the phones that try to register and cannot.
func (d doctor) logins(ctx context.Context) {
	phones, _ := admin.Ask[[]report.Phone](ctx, d.settings.HTTP, "GET", "/api/phones") // a standby has none
	for _, phone := range phones {
		if phone.LoginFails() {
			d.say(Warning, "phone "+phone.User, "%s", phone.LastRefusal)
		}
	}
}
