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
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"jinglesip/internal/admin"
	"jinglesip/internal/base/metric"
	"jinglesip/internal/base/transcode"
	"jinglesip/internal/config"
	"jinglesip/internal/locate"
)

// Options is what Run needs.
type Options struct {
	// Settings are those of the start. Load reads them again.
	Settings *config.Config
	Load     func() (*config.Config, error)
	Commands <-chan Command
	// Started is called once, when the gateway is active or has begun to wait for something that may take long.
	Started func()
	// Proven is called once, when the gateway has become active or stands by, and so Settings are known to work.
	Proven func()
	// Applied is called with the settings in use: after Proven, and after each reload.
	Applied func(*config.Config)
	// Workers is how many goroutines carry media.
	Workers int
	Version string
	Logger  *slog.Logger
}

// gateway is what lasts for as long as the process runs.
type gateway struct {
	Options
	locator      *locate.Locator
	registry     *prometheus.Registry
	reloads      *prometheus.CounterVec
	provenOnce   func() // reports the settings of the start as proven
	ffmpeg       string
	noConversion error // why nothing can be converted, or nil

	settings    atomic.Pointer[config.Config] // with the last reload
	readAt      atomic.Pointer[time.Time]     // when the settings and their TLS files were read
	term        atomic.Pointer[term]          // nil unless this instance is active
	obstacle    atomic.Pointer[admin.Check]   // why there is no term
	handingOver atomic.Bool                   // the command to stop was HandOver

	// reloading keeps a reload from falling between a term's reading of the settings and its publication.
	reloading sync.Mutex
}

// Run serves until it is told to stop, or meets a fault that only the operator can mend.
func Run(options Options) error {
	g := newGateway(options)
	server, err := g.serveHTTP()
	if err != nil {
		return err
	}
	defer server.Close()

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go g.obey(ctx, stop)

	err = g.serve(ctx)
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func newGateway(options Options) *gateway {
	g := &gateway{Options: options, registry: prometheus.NewRegistry()}
	g.Logger.Info("jinglesip is starting", "version", g.Version, "domain", g.Settings.XMPP.Domain)
	g.Started = sync.OnceFunc(options.Started)
	g.provenOnce = sync.OnceFunc(g.reportProven)
	g.settings.Store(options.Settings)
	g.readAt.Store(new(time.Now()))
	g.standBy("it is starting")
	g.declareMetrics()

	addresses := g.Settings.LocatorConfig(g.Logger)
	addresses.Metrics = g.registry
	g.locator = locate.New(addresses)

	g.ffmpeg, g.noConversion = findFFmpeg(g.Settings.Media)
	if g.noConversion != nil {
		g.Logger.Warn("nothing can be converted: ends that share no video codec get sound only, and a narrow link gets only keyframes",
			"cause", g.noConversion)
	}
	return g
}

func findFFmpeg(media config.Media) (path string, err error) {
	if media.MaxConversions == 0 {
		return "", errors.New("media.max_conversions is 0")
	}
	return transcode.Find(media.FFmpeg)
}

func (g *gateway) declareMetrics() {
	g.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	metrics := metric.In(g.registry)

	build := metrics.Gauges("build_info", "The version that runs.", metric.Label{Name: "version"}, metric.Label{Name: "goversion"})
	build.WithLabelValues(g.Version, runtime.Version()).Set(1)

	metrics.GaugeOf("active", "Whether this instance is the active one, rather than a standby.", func() int {
		return metric.Bit(g.term.Load() != nil)
	})
	g.reloads = metrics.Counters("config_reloads_total", "Times that the settings were read again.",
		metric.Label{Name: "result", Values: []string{"applied", "invalid"}})
}

func (g *gateway) serveHTTP() (*http.Server, error) {
	settings := g.Settings.HTTP
	listener, err := net.Listen("tcp", settings.Listen)
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s (%w): stop the program that does, or change http.listen", settings.Listen, errors.Unwrap(err))
	}
	server := admin.NewServer(g, listener.Addr(), settings.Token, g.Logger)
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			g.Logger.Error("the HTTP listener has failed", "cause", err)
		}
	}()
	return server, nil
}

// serve waits for the network, and then serves one term after another.
func (g *gateway) serve(ctx context.Context) error {
	err := g.locator.Await(ctx, func(cause error) {
		g.obstacle.Store(&admin.Check{Name: "network", Essential: true, Detail: "waiting: " + cause.Error()})
		g.Started()
	})
	if err != nil {
		return err
	}
	g.standBy("it is starting")
	go g.locator.Follow(ctx)

	for ctx.Err() == nil {
		if err := g.serveTerm(ctx); err != nil {
			return err
		}
	}
	return nil
}

// standBy notes why this instance is not the active one.
func (g *gateway) standBy(why string) {
	g.obstacle.Store(&admin.Check{Name: "instance", Essential: true, Detail: "standby: " + why})
}
