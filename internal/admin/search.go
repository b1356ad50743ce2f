package admin

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"time"

	"jinglesip/internal/report"
	"jinglesip/store"
)

// pageLength is how many past calls a page of a search has.
const pageLength = 50

type searchPage struct {
	Form   url.Values
	States []string
	Calls  []store.Record
	Fault  error
	// Newest and Older link to other pages, if there are any. Export links to all pages as CSV.
	Newest, Older, Export string
}

func (s server) showSearch(w http.ResponseWriter, r *http.Request) {
	page := searchPage{Form: r.URL.Query(), States: report.States}
	page.Form.Del("limit")
	page.Fault = s.search(r.Context(), &page)
	if page.Form.Has("before") {
		page.Newest = "/calls?" + page.queryWith("before", "")
	}
	page.Export = "/calls.csv?" + page.queryWith("before", "")
	render(w, "search", page)
}

func (s server) search(ctx context.Context, page *searchPage) error {
	query, err := report.ParseQuery(page.Form, time.Now())
	if err != nil {
		return err
	}
	query.Limit = pageLength + 1 // one more tells whether there is another page

	ctx, cancel := context.WithTimeout(ctx, stallTimeout)
	defer cancel()
	past := 0
	for record, err := range s.Calls(ctx, query) {
		if err != nil {
			return err
		}
		if past == pageLength {
			page.Older = "/calls?" + page.queryWith("before", page.Calls[len(page.Calls)-1].ID)
			break
		}
		if !record.Ended.IsZero() {
			past++
		}
		page.Calls = append(page.Calls, record)
	}
	return nil
}

// queryWith is the page's own query with one parameter changed. Empty parameters are left out.
func (p searchPage) queryWith(name, value string) string {
	values := maps.Clone(p.Form)
	values.Set(name, value)
	maps.DeleteFunc(values, func(_ string, list []string) bool { return list[0] == "" })
	return values.Encode()
}

func (s server) exportCalls(w http.ResponseWriter, r *http.Request) {
	values := r.URL.Query()
	if !values.Has("limit") {
		values.Set("limit", "all")
	}
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	w.Header().Set("Content-Disposition", `attachment; filename="calls.csv"`)
	s.streamCalls(w, r, values, report.WriteCSV)
}
