package admin

import (
	"context"
	"encoding/json"
	"io"
	"net/http"

	"jinglesip/internal/report"
	"jinglesip/store"
)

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
	mux.HandleFunc("GET /api/refusals", s.getRefusals)
	mux.HandleFunc("GET /api/settings", s.getSettings)
	mux.HandleFunc("GET /api/calls", s.getCalls)
	mux.HandleFunc("GET /api/calls/{id}", s.getCall)
	mux.HandleFunc("GET /api/calls/{id}/trace", s.getTrace)
	mux.HandleFunc("POST /api/calls/{id}/hangup", s.postHangUp)
	mux.HandleFunc("GET /api/commands", s.getCommandUses)
	mux.HandleFunc("POST /api/upload/check", s.postUploadCheck)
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

func (s server) getRefusals(w http.ResponseWriter, _ *http.Request) {
	refusals, err := s.Refusals()
	respond(w, append([]report.Refusal{}, refusals...), err)
}

func (s server) getSettings(w http.ResponseWriter, _ *http.Request) {
	respond(w, s.CompareSettings(), nil)
}

func (s server) getCalls(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	s.streamCalls(w, r, r.URL.Query(), func(w io.Writer, calls report.Calls) error { return report.WriteJSON(w, calls, false) })
}

func (s server) getCall(w http.ResponseWriter, r *http.Request) {
	record, err := s.callOf(r)
	respond(w, record, err)
}

func (s server) getTrace(w http.ResponseWriter, r *http.Request) {
	messages, err := s.Trace(r.PathValue("id"))
	respond(w, messages, err)
}

func (s server) getCommandUses(w http.ResponseWriter, r *http.Request) {
	const newest = 1000
	ctx, cancel := context.WithTimeout(r.Context(), queryTimeout)
	defer cancel()
	uses, err := s.CommandUses(ctx, newest)
	respond(w, append([]store.CommandUse{}, uses...), err)
}

func (s server) postUploadCheck(w http.ResponseWriter, r *http.Request) {
	check, err := s.CheckUpload(r.Context())
	respond(w, check, err)
}

// callOf finds the call whose id is in the path.
func (s server) callOf(r *http.Request) (store.Record, error) {
	ctx, cancel := context.WithTimeout(r.Context(), queryTimeout)
	defer cancel()
	return s.Call(ctx, r.PathValue("id"))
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
