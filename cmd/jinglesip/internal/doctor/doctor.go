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

type doctor struct {
	settings *config.Config
	locator  *locate.Locator
	report   func(Finding)
}

// Examine reports each finding as it is made.
func Examine(ctx context.Context, settings *config.Config, report func(Finding)) {
	d := doctor{settings: settings, locator: locate.New(settings.LocatorConfig(silent)), report: report}
	d.peers()
	d.addresses(ctx)
	d.conversion()

	health, err := admin.Ask[admin.Health](ctx, settings.HTTP, "GET", "/api/status")
	switch {
	case err == nil:
		d.running(health)
	case errors.Is(err, admin.ErrNotRunning):
		d.stopped(ctx)
	default:
		d.say(Failure, "HTTP", "%s is in use, and does not give this gateway's status (%v): check http.listen and http.token",
			settings.HTTP.Listen, err)
	}
}

func (d doctor) say(level Level, subject, format string, args ...any) {
	d.report(Finding{Level: level, Subject: subject, Text: fmt.Sprintf(format, args...)})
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

func (d doctor) conversion() {
	media := d.settings.Media
	if media.MaxConversions == 0 {
		d.say(OK, "conversion", "off, since media.max_conversions is 0")
		return
	}
	path, err := transcode.Find(media.FFmpeg)
	if err != nil {
		d.say(Warning, "conversion", "off, since %v: install ffmpeg, or H.264 phones and VP8 clients will have sound only, "+
			"and a client on a narrow link only keyframes", err)
		return
	}
	d.say(OK, "conversion", "on, with %s, for up to %d calls", path, media.MaxConversions)
}

// running takes the gateway's own word, since a second XMPP connection could replace its link.
func (d doctor) running(health admin.Health) {
	d.say(OK, "gateway", "version %s is running, with %d calls", health.Version, health.Calls)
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
