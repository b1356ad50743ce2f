// Package admin is the gateway's HTTP side: metrics and health for machines, a JSON API for the commands, and a status
// page for people.
package admin

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"jinglesip/internal/base/netguard"
	"jinglesip/internal/report"
	"jinglesip/store"
)

// Backend is the running gateway.
type Backend interface {
	prometheus.Gatherer
	Health() Health
	Phones() ([]report.Phone, error)
	// Calls lists all live calls, and that many past ones.
	Calls(ctx context.Context, past int) ([]store.Record, error)
	Call(ctx context.Context, id string) (store.Record, error)
	HangUp(id string) error
	Drain(draining bool) error
}

// What a Backend may answer.
var (
	ErrStandby    = errors.New("this instance is a standby: ask the active one")
	ErrNoCall     = errors.New("there is no call with that id")
	ErrNoLiveCall = errors.New("there is no live call with that id")
)

// Health is the state of the instance. Its JSON form is that of /api/status.
type Health struct {
	Version  string  `json:"version"`
	Domain   string  `json:"domain"`
	Active   bool    `json:"active"`
	Leased   bool    `json:"leased"` // the database has just confirmed that it is active
	Draining bool    `json:"draining"`
	Calls    int     `json:"calls"`
	Checks   []Check `json:"checks"`
}

// Check is the state of one part.
type Check struct {
	Name string `json:"name"`
	OK   bool   `json:"ok"`
	// Essential says that no call can be made without this part.
	Essential bool   `json:"essential"`
	Detail    string `json:"detail"`
}

// NotReady names the first thing that keeps a new call from working, or is "".
func (h Health) NotReady() string {
	for _, c := range h.Checks {
		if c.Essential && !c.OK {
			return c.Name
		}
	}
	if h.Draining {
		return "draining"
	}
	return ""
}

// requestTimeout bounds the wait for a database that is down.
const requestTimeout = 5 * time.Second

type server struct {
	Backend
	token    string
	loopback bool
}

// NewServer makes the server for a listener. Without a token, call data is served only if that is on loopback.
func NewServer(backend Backend, listener net.Addr, token string, logger *slog.Logger) *http.Server {
	s := server{backend, token, netguard.AddrPort(listener).Addr().IsLoopback()}
	private := http.NewServeMux()
	s.routeAPI(private)
	s.routePages(private)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(backend, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.HandleFunc("GET /healthz", probe(func() string { return "" }))
	mux.HandleFunc("GET /readyz", probe(func() string { return backend.Health().NotReady() }))
	mux.HandleFunc("GET /activez", probe(func() string {
		if backend.Health().Leased {
			return ""
		}
		return "lease"
	}))
	mux.Handle("/", s.guard(http.NewCrossOriginProtection().Handler(private)))
	return &http.Server{
		Handler: mux, ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelError),
		ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10,
	}
}

func probe(missing func() string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if what := missing(); what != "" {
			http.Error(w, "not ready: "+what, http.StatusServiceUnavailable)
		} else {
			_, _ = fmt.Fprintln(w, "ok")
		}
	}
}

func (s server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; form-action 'self'; frame-ancestors 'none'")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		switch {
		case s.token != "" && !s.hasToken(r):
			h.Set("WWW-Authenticate", `Basic realm="jinglesip: any name, and http.token as the password"`)
			http.Error(w, "this needs the token of http.token", http.StatusUnauthorized)
		case s.token == "" && !s.loopback:
			http.Error(w, "set http.token: without it, call data is served only by a listener on loopback", http.StatusForbidden)
		case s.token == "" && !loopbackName(r.Host): // another site can point a name of its own at 127.0.0.1
			http.Error(w, "use localhost or a loopback address, or set http.token", http.StatusForbidden)
		default:
			ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
			defer cancel()
			next.ServeHTTP(w, r.WithContext(ctx))
		}
	})
}

func (s server) hasToken(r *http.Request) bool {
	given, bearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if !bearer {
		_, given, _ = r.BasicAuth()
	}
	got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(s.token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1
}

func loopbackName(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	ip, _ := netip.ParseAddr(strings.Trim(host, "[]"))
	return ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

func fail(w http.ResponseWriter, err error) {
	status := http.StatusServiceUnavailable
	if errors.Is(err, ErrNoCall) || errors.Is(err, ErrNoLiveCall) {
		status = http.StatusNotFound
	}
	http.Error(w, err.Error(), status)
}
