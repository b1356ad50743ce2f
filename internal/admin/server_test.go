package admin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/config"
	"jinglesip/internal/report"
	"jinglesip/internal/trace"
	"jinglesip/store"
)

// backend has one live call, whose every text is hostile, and a number of past ones.
type backend struct {
	*prometheus.Registry
	hungUp    bool
	past      int
	listFault error // ends the list of calls
}

const script = "<script>alert(1)</script>"

var record = store.Record{
	ID: "abc", Caller: script, Parties: []store.Party{{Name: script}}, Timeline: []store.Entry{{Text: script}}, Samples: []store.Sample{{}},
}

func (*backend) Health() Health                                     { return Health{Active: true} }
func (*backend) CompareSettings() Settings                          { return Settings{Fault: script} }
func (*backend) Phones() ([]report.Phone, error)                    { return nil, nil }
func (*backend) Refusals() ([]report.Refusal, error)                { return []report.Refusal{{Reason: script}}, nil }
func (*backend) Call(context.Context, string) (store.Record, error) { return record, nil }
func (*backend) Trace(string) ([]trace.Message, error) {
	return []trace.Message{{Summary: script, Text: script}}, nil
}
func (*backend) CheckUpload(context.Context) (Check, error) { return Check{}, nil }
func (*backend) Drain(bool) error                           { return nil }

func (*backend) CommandUses(context.Context, int) ([]store.CommandUse, error) {
	return []store.CommandUse{{User: script}}, nil
}

func (b *backend) HangUp(string) error {
	b.hungUp = true
	return nil
}

func (b *backend) Calls(context.Context, report.Query) report.Calls {
	return func(yield func(store.Record, error) bool) {
		goOn := yield(record, nil)
		for i := 0; i < b.past && goOn; i++ {
			goOn = yield(store.Record{ID: fmt.Sprint(i), Ended: time.Now()}, nil)
		}
		if goOn && b.listFault != nil {
			yield(store.Record{}, b.listFault)
		}
	}
}

func TestListThatBreaksOffIsAnError(t *testing.T) {
	for _, b := range []*backend{{past: 500}, {listFault: errors.New("down")}, {past: 500, listFault: errors.New("down")}} {
		site := httptest.NewUnstartedServer(nil)
		site.Config = NewServer(b, site.Listener.Addr(), "", slog.New(slog.DiscardHandler))
		site.Start()
		var text strings.Builder
		err := AskCalls(t.Context(), config.HTTP{Listen: site.Listener.Addr().String()}, report.Query{}, func(calls report.Calls) error {
			return report.WriteCSV(&text, calls)
		})
		site.Close()
		isWhole := strings.Count(text.String(), "\n") == 2+b.past
		if (err == nil) != (b.listFault == nil) || (err == nil && !isWhole) {
			t.Errorf("%d past calls and the fault %v give %v, and %d bytes", b.past, b.listFault, err, text.Len())
		}
	}
}

func TestPlotsScaleAndLeaveGaps(t *testing.T) {
	began := time.Now()
	r := store.Record{Started: began}
	for i, leg := range []store.LegSample{{ReceivedKbps: 1500, RoundTripMS: 10}, {ReceivedKbps: 500}, {RoundTripMS: 5}} {
		r.Samples = append(r.Samples, store.Sample{At: began.Add(time.Duration(2+2*i) * time.Second), SIP: leg})
	}
	plots := plotCall(r)[1].Plots
	rate, roundTrip := plots[0], plots[2]
	got := fmt.Sprintln(rate.Top, rate.From, rate.To, rate.Lines[0].Path, roundTrip.Top, roundTrip.Lines[0].Path)
	if want := "2000 2s 6s M0.0 20.0h0L150.0 60.0L300.0 80.0 10 M0.0 0.0h0M300.0 40.0h0\n"; got != want {
		t.Errorf("got %s not %s", got, want)
	}
}

func TestWhoMayReadAndAct(t *testing.T) {
	const local, public, hangUp = "127.0.0.1", "0.0.0.0", "POST http://localhost/api/calls/abc/hangup"
	for _, c := range []struct {
		listener, token, request, header string
		want                             int
	}{
		{local, "", "GET http://localhost:9471/", "", 200},
		{local, "", "GET http://[::1]:9471/calls/abc", "", 200},
		{local, "", "GET http://localhost/calls?party=<script>&since=<script>", "", 200},
		{public, "", "GET http://localhost/calls.csv", "", 403},
		{public, "sesame", "GET http://localhost/calls/abc/trace.pcap", "", 401},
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
