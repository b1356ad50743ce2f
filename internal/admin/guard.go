package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"strings"
)

// guard lets only the operator through to call data and actions.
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
		case s.token == "" && !s.onLoopback:
			http.Error(w, "set http.token: without it, call data is served only by a listener on loopback", http.StatusForbidden)
		case s.token == "" && !isLoopbackName(r.Host): // another site can point a name of its own at 127.0.0.1
			http.Error(w, "use localhost or a loopback address, or set http.token", http.StatusForbidden)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func (s server) hasToken(r *http.Request) bool {
	given, isBearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if !isBearer {
		_, given, _ = r.BasicAuth()
	}
	// Hashes have one length, so the time of the comparison does not give the token's length away.
	got := sha256.Sum256([]byte(given))
	want := sha256.Sum256([]byte(s.token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1
}

func isLoopbackName(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	ip, _ := netip.ParseAddr(strings.Trim(host, "[]"))
	return ip.IsLoopback() || strings.EqualFold(host, "localhost")
}
