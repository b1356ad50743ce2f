package admin

import (
	"context"
	"embed"
	"errors"
	"html/template"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"jinglesip/internal/report"
	"jinglesip/internal/trace"
	"jinglesip/store"
)

//go:embed templates style.css
var files embed.FS

var pages = template.Must(template.New("").Funcs(template.FuncMap{
	"state":    report.State,
	"duration": report.Duration,
	"codecs":   report.Codecs,
	"quality":  report.Quality,
	"leg":      report.Leg,
	"offset":   report.Offset,
	"time":     report.Time,
}).ParseFS(files, "templates/*.html"))

func render(w http.ResponseWriter, name string, data any) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_ = pages.ExecuteTemplate(w, name, data) // it fails only if the client has gone
}

func (s server) routePages(mux *http.ServeMux) {
	mux.Handle("GET /style.css", http.FileServerFS(files))
	mux.HandleFunc("GET /{$}", s.showStatus)
	mux.HandleFunc("GET /calls", s.showSearch)
	mux.HandleFunc("GET /calls.csv", s.exportCalls)
	mux.HandleFunc("GET /calls/{id}", s.showCall)
	mux.HandleFunc("GET /calls/{id}/trace.txt", s.exportTrace("text/plain; charset=utf-8", trace.WriteText))
	mux.HandleFunc("GET /calls/{id}/trace.pcap", s.exportTrace("application/vnd.tcpdump.pcap", trace.WritePcap))
	mux.HandleFunc("POST /calls/{id}/hangup", s.hangUpAndShowCall)
}

type callPage struct {
	store.Record
	Legs     []legPlots
	Messages []trace.Message
	NoTrace  error
	// Paused keeps the page of a live call from refreshing, which would close the messages that are open.
	Paused bool
}

func (s server) showCall(w http.ResponseWriter, r *http.Request) {
	record, err := s.callOf(r)
	if err != nil {
		fail(w, err)
		return
	}
	page := callPage{Record: record, Legs: plotCall(record), Paused: r.URL.Query().Has("paused")}
	page.Messages, page.NoTrace = s.Trace(record.ID)
	render(w, "call", page)
}

func (s server) exportTrace(contentType string, write func(io.Writer, []trace.Message) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		messages, err := s.Trace(r.PathValue("id"))
		if err != nil {
			fail(w, err)
			return
		}
		w.Header().Set("Content-Type", contentType)
		_ = write(w, messages) // it fails only if the client has gone
	}
}

// hangUpAndShowCall does not mind a call that has ended since its page was drawn.
func (s server) hangUpAndShowCall(w http.ResponseWriter, r *http.Request) {
	id := r.PathValue("id")
	if err := s.HangUp(id); err != nil && !errors.Is(err, ErrNoLiveCall) {
		fail(w, err)
		return
	}
	http.Redirect(w, r, "/calls/"+url.PathEscape(id), http.StatusSeeOther)
}

type statusPage struct {
	Health      Health
	Settings    Settings
	Phones      []report.Phone
	Refusals    []report.Refusal
	CommandUses []store.CommandUse
	Live, Past  []store.Record
	Fault       error
}

// Troubles names what is broken in a gateway that still takes calls, or is "".
func (p statusPage) Troubles() string {
	var names []string
	for _, check := range p.Health.Checks {
		if !check.OK && !check.Optional {
			names = append(names, check.Name)
		}
	}
	if p.Settings.Advice() != "" {
		names = append(names, "settings")
	}
	if slices.ContainsFunc(p.Phones, report.Phone.LoginFails) {
		names = append(names, "a phone's login")
	}
	return strings.Join(names, ", ")
}

// showStatus shows what it can, since the page is needed most when some part is down.
func (s server) showStatus(w http.ResponseWriter, r *http.Request) {
	const recent = 15
	page := statusPage{Health: s.Health(), Settings: s.CompareSettings()}
	// Whatever fails these fails Calls too, and is shown once.
	page.Phones, _ = s.Phones()
	page.Refusals, _ = s.Refusals()

	ctx, cancel := context.WithTimeout(r.Context(), queryTimeout)
	defer cancel()
	for record, err := range s.Calls(ctx, report.Query{Filter: store.Filter{Limit: recent}}) {
		switch {
		case err != nil:
			page.Fault = err
		case record.Ended.IsZero():
			page.Live = append(page.Live, record)
		default:
			page.Past = append(page.Past, record)
		}
	}
	page.CommandUses, _ = s.CommandUses(ctx, recent)
	render(w, "status", page)
}
