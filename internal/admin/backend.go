package admin

import (
	"context"
	"errors"

	"github.com/prometheus/client_golang/prometheus"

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
