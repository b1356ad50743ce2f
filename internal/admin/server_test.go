package admin

import (
	"context"
	"log/slog"
	"net"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/report"
	"jinglesip/store"
)

type backend struct {
	*prometheus.Registry
	hungUp bool
}

var record = store.Record{ID: "abc", Caller: "<script>alert(1)</script>"}

func (*backend) Health() Health                                     { return Health{Active: true} }
func (*backend) Phones() ([]report.Phone, error)                    { return nil, nil }
func (*backend) Call(context.Context, string) (store.Record, error) { return record, nil }
func (*backend) Drain(bool) error                                   { return nil }
func (b *backend) HangUp(string) error                              { b.hungUp = true; return nil }

func (*backend) Calls(context.Context, int) ([]store.Record, error) {
	return []store.Record{record}, nil
}

func TestWhoMayReadAndAct(t *testing.T) {
	const local, public, hangUp = "127.0.0.1", "0.0.0.0", "POST http://localhost/api/calls/abc/hangup"
	for _, c := range []struct {
		listener, token, request, header string
		want                             int
	}{
		{local, "", "GET http://localhost:9471/", "", 200},
		{local, "", "GET http://[::1]:9471/calls/abc", "", 200},
		{local, "", "GET http://rebound.example/api/calls", "", 403},
		{local, "", "GET http://localhost/api/calls?limit=-1", "", 400},
		{local, "", hangUp, "", 200},
		{local, "", hangUp, "Sec-Fetch-Site: cross-site", 403},
		{local, "", hangUp, "Origin: http://other.example", 403},
		{local, "", "GET http://localhost/api/calls/abc/hangup", "", 405},
		{local, "sesame", "GET http://localhost/", "", 401},
		{public, "", "GET http://localhost/api/calls", "", 403},
		{public, "", hangUp, "Authorization: Bearer ", 403},
		{public, "sesame", "GET http://gateway.example/metrics", "", 200},
		{public, "sesame", "GET http://gateway.example/readyz", "", 200},
		{public, "sesame", hangUp, "Authorization: Bearer sesam", 401},
		{public, "sesame", hangUp, "Authorization: Bearer sesame", 200},
		{public, "sesame", "GET http://gateway.example/", "Authorization: Basic eDpzZXNhbWU=", 200},
	} {
		b, response := &backend{Registry: prometheus.NewRegistry()}, httptest.NewRecorder()
		method, url, _ := strings.Cut(c.request, " ")
		request := httptest.NewRequest(method, url, nil)
		if name, value, found := strings.Cut(c.header, ": "); found {
			request.Header.Set(name, value)
		}
		NewServer(b, &net.TCPAddr{IP: net.ParseIP(c.listener)}, c.token, slog.New(slog.DiscardHandler)).Handler.ServeHTTP(response, request)
		if response.Code != c.want || b.hungUp != (c.request == hangUp && c.want == 200) || strings.Contains(response.Body.String(), "<script>") {
			t.Errorf("%+v gives %d, and hangs up: %v\n%s", c, response.Code, b.hungUp, response.Body)
		}
	}
}
