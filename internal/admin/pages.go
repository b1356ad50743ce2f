package admin

import (
	"embed"
	"errors"
	"html/template"
	"net/http"
	"net/url"

	"jinglesip/internal/report"
	"jinglesip/store"
)

//go:embed pages.html style.css
var files embed.FS

var pages = template.Must(template.New("").Funcs(template.FuncMap{
	"state":    report.State,
	"duration": report.Duration,
	"codecs":   report.Codecs,
	"quality":  report.Quality,
	"leg":      report.Leg,
	"offset":   report.Offset,
	"time":     report.Time,
}).ParseFS(files, "pages.html"))

type statusPage struct {
	Health     Health
	Phones     []report.Phone
	Live, Past []store.Record
	Fault      error
}

func render(w http.ResponseWriter, name string, data any) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_ = pages.ExecuteTemplate(w, name, data) // it fails only if the client has gone
}

func (s server) routePages(mux *http.ServeMux) {
	mux.Handle("GET /style.css", http.FileServerFS(files))
	mux.HandleFunc("GET /{$}", s.showStatus)
	mux.HandleFunc("GET /calls/{id}", s.showCall)
	mux.HandleFunc("POST /calls/{id}/hangup", s.hangUpAndShowCall)
}

func (s server) showCall(w http.ResponseWriter, r *http.Request) {
	record, err := s.Call(r.Context(), r.PathValue("id"))
	if err != nil {
		fail(w, err)
		return
	}
	render(w, "call", record)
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

// showStatus shows what it can, since the page is needed most when some part is down.
func (s server) showStatus(w http.ResponseWriter, r *http.Request) {
	const recent = 25
	phones, _ := s.Phones() // whatever fails this fails Calls too, and is shown once
	records, fault := s.Calls(r.Context(), recent)
	page := statusPage{Health: s.Health(), Phones: phones, Fault: fault}
	for _, record := range records {
		if record.Ended.IsZero() {
			page.Live = append(page.Live, record)
		} else {
			page.Past = append(page.Past, record)
		}
	}
	render(w, "status", page)
}
