package gateway

import (
	"context"
	"reflect"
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
	needsRestart, err := g.takeFreshSettings()
	if err != nil {
		g.reloads.WithLabelValues("invalid").Inc()
		g.Logger.Error("the new settings are invalid, so the old ones stay", "cause", err)
		return
	}
	g.reloads.WithLabelValues("applied").Inc()
	settings := g.settings.Load()
	g.Logger.Info("the settings are reloaded",
		"phones", len(settings.SIP.Phones), "trunks", len(settings.SIP.Trunks), "extensions", len(settings.Extensions))
	if needsRestart {
		g.Logger.Warn("some of the changed settings take effect only at the next start")
	}
}

// takeFreshSettings applies what can change while calls are up, and reports whether anything else has changed.
func (g *gateway) takeFreshSettings() (needsRestart bool, err error) {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	fresh, err := g.Load()
	if err != nil {
		return false, err
	}
	next, err := g.settings.Load().Reloaded(fresh)
	if err != nil {
		return false, err
	}
	if t := g.term.Load(); t != nil {
		if err := t.apply(next); err != nil {
			return false, err
		}
	}
	g.settings.Store(next)
	return !reflect.DeepEqual(next, fresh), nil
}
