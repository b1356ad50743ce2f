package admin

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strconv"

	"jinglesip/store"
)

// defaultLimit is how many past calls are listed unless more are asked for.
const defaultLimit = 50

func respond[T any](w http.ResponseWriter, value T, err error) {
	if err != nil {
		fail(w, err)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // the client has gone
}

func (s server) routeAPI(mux *http.ServeMux) {
	mux.HandleFunc("GET /api/status", func(w http.ResponseWriter, _ *http.Request) { respond(w, s.Health(), nil) })
	mux.HandleFunc("GET /api/phones", func(w http.ResponseWriter, _ *http.Request) {
		phones, err := s.Phones()
		respond(w, phones, err)
	})
	mux.HandleFunc("GET /api/calls", func(w http.ResponseWriter, r *http.Request) {
		limit, err := strconv.ParseUint(cmp.Or(r.URL.Query().Get("limit"), strconv.Itoa(defaultLimit)), 10, 20)
		if err != nil {
			http.Error(w, "limit must be a number below a million", http.StatusBadRequest)
			return
		}
		records, err := s.Calls(r.Context(), int(limit))
		respond(w, WithoutTimelines(records), err)
	})
	mux.HandleFunc("GET /api/calls/{id}", func(w http.ResponseWriter, r *http.Request) {
		record, err := s.Call(r.Context(), r.PathValue("id"))
		respond(w, record, err)
	})
	mux.HandleFunc("POST /api/calls/{id}/hangup", func(w http.ResponseWriter, r *http.Request) {
		respond(w, struct{}{}, s.HangUp(r.PathValue("id")))
	})
	for method, draining := range map[string]bool{"POST": true, "DELETE": false} {
		mux.HandleFunc(method+" /api/drain", func(w http.ResponseWriter, _ *http.Request) {
			err := s.Drain(draining)
			respond(w, s.Health(), err)
		})
	}
}

// WithoutTimelines is records as a list shows them.
func WithoutTimelines(records []store.Record) []store.Record {
	list := make([]store.Record, len(records))
	for i, r := range records {
		r.Timeline = nil
		list[i] = r
	}
	return list
}
