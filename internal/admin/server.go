// Package admin is the gateway's HTTP side: metrics and health for machines, a JSON API for the commands, and a status
// page for people.
package admin

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"jinglesip/internal/base/netguard"
	"jinglesip/internal/trace"
	"jinglesip/store"
)

// queryTimeout bounds the wait for a database that is down.
const queryTimeout = 5 * time.Second

type server struct {
	Backend
	token      string
	onLoopback bool // only this machine can reach the listener
}

// NewServer makes the server for a listener. Without a token, call data is served only if that is on loopback.
func NewServer(backend Backend, listener net.Addr, token string, logger *slog.Logger) *http.Server {
	s := server{Backend: backend, token: token, onLoopback: netguard.AddrPort(listener).Addr().IsLoopback()}

	private := http.NewServeMux()
	s.routeAPI(private)
	s.routePages(private)

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(backend, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.HandleFunc("GET /healthz", s.probeAlive)
	mux.HandleFunc("GET /readyz", s.probeReady)
	mux.HandleFunc("GET /activez", s.probeActive)
	mux.Handle("/", s.guard(http.NewCrossOriginProtection().Handler(private)))

	return &http.Server{
		Handler:        mux,
		ErrorLog:       slog.NewLogLogger(logger.Handler(), slog.LevelError),
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   time.Minute,
		IdleTimeout:    2 * time.Minute,
		MaxHeaderBytes: 16 << 10,
	}
}

func (server) probeAlive(w http.ResponseWriter, _ *http.Request) { pass(w) }

func (s server) probeReady(w http.ResponseWriter, _ *http.Request) {
	if missing := s.Health().NotReady(); missing != "" {
		http.Error(w, "not ready: "+missing, http.StatusServiceUnavailable)
		return
	}
	pass(w)
}

func (s server) probeActive(w http.ResponseWriter, _ *http.Request) {
	if !s.Health().Leased {
		http.Error(w, "not ready: lease", http.StatusServiceUnavailable)
		return
	}
	pass(w)
}

func pass(w http.ResponseWriter) { _, _ = fmt.Fprintln(w, "ok") }

// fail reports an error of the backend.
func fail(w http.ResponseWriter, err error) {
	status := http.StatusServiceUnavailable
	for _, missing := range []error{ErrNoCall, ErrNoLiveCall, store.ErrNoRecord, trace.ErrNone} {
		if errors.Is(err, missing) {
			status = http.StatusNotFound
		}
	}
	http.Error(w, err.Error(), status)
}
