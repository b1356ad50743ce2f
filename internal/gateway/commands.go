package gateway

import (
	"context"
	"os"
	"time"

	"jinglesip/internal/admin"
	"jinglesip/internal/config"
)

// Command is what a signal asks for.
type Command int

// The commands.
const (
	// Stop hangs up every call.
	Stop Command = iota
	// HandOver leaves the calls for the next process.
	HandOver
	// Reload reads the settings again, and looks the public address up.
	Reload
)

// obey carries out commands until the context ends.
func (g *gateway) obey(ctx context.Context, stop func()) {
	for {
		select {
		case <-ctx.Done():
			return
		case command := <-g.Commands:
			switch command {
			case Reload:
				g.locator.Prompt()
				g.reload()
			case HandOver:
				g.handingOver.Store(true)
				stop()
			case Stop:
				stop()
			}
		}
	}
}

func (g *gateway) reload() {
	needRestart, err := g.takeFreshSettings()
	if err != nil {
		g.reloads.WithLabelValues("invalid").Inc()
		g.Logger.Error("the new settings are invalid, so the old ones stay", "cause", err)
		return
	}
	g.reloads.WithLabelValues("applied").Inc()
	settings := g.settings.Load()
	g.Logger.Info("the settings are reloaded",
		"phones", len(settings.SIP.Phones), "trunks", len(settings.SIP.Trunks), "extensions", len(settings.Extensions))
	if len(needRestart) > 0 {
		g.Logger.Warn("some of the changed settings take effect only at the next start", "keys", needRestart)
	}
}

// takeFreshSettings applies what can change while calls are up, and lists the other keys that have changed.
func (g *gateway) takeFreshSettings() (needRestart []string, err error) {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	fresh, err := g.Load()
	if err != nil {
		return nil, err
	}
	next, err := g.settings.Load().Reloaded(fresh)
	if err != nil {
		return nil, err
	}
	if t := g.term.Load(); t != nil {
		if err := t.apply(next); err != nil {
			return nil, err
		}
	}
	g.settings.Store(next)
	g.readAt.Store(new(time.Now()))
	g.Applied(next)
	return config.Differences(next, fresh), nil
}

func (g *gateway) reportProven() {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	g.Proven()
	g.Applied(g.settings.Load())
}

// CompareSettings is part of admin.Backend.
func (g *gateway) CompareSettings() admin.Settings {
	running := g.settings.Load()
	fresh, err := g.Load()
	if err != nil {
		return admin.Settings{Fault: err.Error()}
	}
	reloaded, err := running.Reloaded(fresh)
	if err != nil { // the file is valid, but only a restart can apply it
		return admin.Settings{NeedRestart: config.Differences(running, fresh)}
	}
	state := admin.Settings{NeedReload: config.Differences(running, reloaded), NeedRestart: config.Differences(reloaded, fresh)}
	certificate, err := os.Stat(running.SIP.TLSCertificate)
	if err == nil && certificate.ModTime().After(*g.readAt.Load()) {
		state.NeedReload = append(state.NeedReload, "the renewed certificate")
	}
	return state
}
