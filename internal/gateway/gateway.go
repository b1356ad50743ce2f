// Package gateway runs the server: it waits to become the active instance, wires the parts together, and obeys the
// operator's signals.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"reflect"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"jinglesip/internal/admin"
	"jinglesip/internal/base/metric"
	"jinglesip/internal/base/transcode"
	"jinglesip/internal/call"
	"jinglesip/internal/config"
	"jinglesip/store"
)

// Command is what a signal asks for.
type Command int

// The commands.
const (
	// Stop hangs up every call.
	Stop Command = iota
	// HandOver leaves the calls for the next process.
	HandOver
	// Reload reads the settings again.
	Reload
)

// Options is what Run needs.
type Options struct {
	Settings *config.Config
	Load     func() (*config.Config, error)
	Commands <-chan Command
	Version  string
	Logger   *slog.Logger
}

type gateway struct {
	Options
	settings     atomic.Pointer[config.Config]
	reloading    sync.Mutex           // keeps a reload from falling between the start of a term and its publication
	term         atomic.Pointer[term] // nil on standby
	waitingFor   atomic.Pointer[string]
	ending       atomic.Int32 // a call.Ending
	registry     *prometheus.Registry
	reloads      *prometheus.CounterVec
	ffmpeg       string
	noConversion error
}

// Run serves until it is told to stop, or meets a fault that only the operator can mend.
func Run(options Options) error {
	g := &gateway{Options: options, registry: prometheus.NewRegistry()}
	g.settings.Store(options.Settings)
	g.waitFor("it is starting")
	g.declareMetrics()
	g.Logger.Info("jinglesip is starting", "version", g.Version, "domain", g.Settings.XMPP.Domain, "media_address", g.Settings.Media.Address)
	if g.noConversion = errors.New("media.max_conversions is 0"); g.Settings.Media.MaxConversions > 0 {
		g.ffmpeg, g.noConversion = transcode.Find(g.Settings.Media.FFmpeg)
	}
	if g.noConversion != nil {
		g.Logger.Warn("nothing can be converted: ends that share no video codec get sound only, and a narrow link gets only keyframes", "cause", g.noConversion)
	}
	listener, err := net.Listen("tcp", g.Settings.HTTP.Listen)
	if err != nil {
		return fmt.Errorf("cannot listen on %s (%w): stop the program that does, or change http.listen", g.Settings.HTTP.Listen, errors.Unwrap(err))
	}
	server := admin.NewServer(g, listener.Addr(), g.Settings.HTTP.Token, g.Logger)
	defer server.Close()
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			g.Logger.Error("the HTTP listener has failed", "cause", err)
		}
	}()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go g.obey(ctx, stop)
	for ctx.Err() == nil {
		if err := g.serveTerm(ctx); err != nil && !errors.Is(err, context.Canceled) {
			return err
		}
	}
	return nil
}

func (g *gateway) declareMetrics() {
	g.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	f := metric.In(g.registry)
	f.Gauges("build_info", "The version that runs.", metric.Label{Name: "version"}, metric.Label{Name: "goversion"}).WithLabelValues(g.Version, runtime.Version()).Set(1)
	f.GaugeOf("active", "Whether this instance is the active one, rather than a standby.", func() int { return metric.Bit(g.term.Load() != nil) })
	g.reloads = f.Counters("config_reloads_total", "Times that the settings were read again.", metric.Label{Name: "result", Values: []string{"applied", "invalid"}})
}

func (g *gateway) waitFor(what string) { g.waitingFor.Store(&what) }

func (g *gateway) obey(ctx context.Context, stop func()) {
	for {
		select {
		case <-ctx.Done():
			return
		case command := <-g.Commands:
			if command == Reload {
				g.reload()
				continue
			}
			if command == HandOver {
				g.ending.Store(int32(call.HandOver))
			}
			stop()
		}
	}
}

// reload takes what can change while calls are up, and says if anything else has changed.
func (g *gateway) reload() {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	fresh, err := g.Load()
	var next *config.Config
	if err == nil {
		next, err = g.settings.Load().Reloaded(fresh)
	}
	if t := g.term.Load(); t != nil && err == nil {
		err = t.apply(next)
	}
	if err != nil {
		g.reloads.WithLabelValues("invalid").Inc()
		g.Logger.Error("the new settings are invalid, so the old ones stay", "cause", err)
		return
	}
	g.settings.Store(next)
	g.reloads.WithLabelValues("applied").Inc()
	g.Logger.Info("the settings are reloaded", "phones", len(next.SIP.Phones), "trunks", len(next.SIP.Trunks), "extensions", len(next.Extensions))
	if !reflect.DeepEqual(next, fresh) {
		g.Logger.Warn("some of the changed settings take effect only at the next start")
	}
}

// openStore waits for a database that is not up yet.
func (g *gateway) openStore(ctx context.Context, registry prometheus.Registerer) (*store.Store, error) {
	config := g.Settings.StoreConfig(g.Logger)
	config.Metrics = registry
	for logged := false; ; logged = true {
		db, err := store.Open(ctx, config)
		if !errors.Is(err, store.ErrUnavailable) {
			return db, err
		}
		if g.waitFor("the database cannot be reached"); !logged {
			g.Logger.Error("waiting for the store", "cause", err)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(time.Second):
		}
	}
}
