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

// respond writes an error, or else the value as JSON.
func respond[T any](w http.ResponseWriter, value T, err error) {
	if err != nil {
		fail(w, err)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // it fails only if the client has gone
}

func (s server) routeAPI(mux *http.ServeMux) {
	mux.HandleFunc("GET /api/status", s.getStatus)
	mux.HandleFunc("GET /api/phones", s.getPhones)
	mux.HandleFunc("GET /api/calls", s.getCalls)
	mux.HandleFunc("GET /api/calls/{id}", s.getCall)
	mux.HandleFunc("POST /api/calls/{id}/hangup", s.postHangUp)
	mux.HandleFunc("POST /api/drain", s.setDraining(true))
	mux.HandleFunc("DELETE /api/drain", s.setDraining(false))
}

func (s server) getStatus(w http.ResponseWriter, _ *http.Request) {
	respond(w, s.Health(), nil)
}

func (s server) getPhones(w http.ResponseWriter, _ *http.Request) {
	phones, err := s.Phones()
	respond(w, phones, err)
}

func (s server) getCalls(w http.ResponseWriter, r *http.Request) {
	const limitBits = 20
	text := cmp.Or(r.URL.Query().Get("limit"), strconv.Itoa(defaultLimit))
	limit, err := strconv.ParseUint(text, 10, limitBits)
	if err != nil {
		http.Error(w, "limit must be a number below a million", http.StatusBadRequest)
		return
	}
	records, err := s.Calls(r.Context(), int(limit))
	respond(w, WithoutTimelines(records), err)
}

func (s server) getCall(w http.ResponseWriter, r *http.Request) {
	record, err := s.Call(r.Context(), r.PathValue("id"))
	respond(w, record, err)
}

func (s server) postHangUp(w http.ResponseWriter, r *http.Request) {
	err := s.HangUp(r.PathValue("id"))
	respond(w, struct{}{}, err)
}

func (s server) setDraining(draining bool) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		err := s.Drain(draining)
		respond(w, s.Health(), err)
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
