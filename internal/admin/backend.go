package admin

import (
	"context"
	"errors"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/report"
	"jinglesip/internal/trace"
	"jinglesip/store"
)

// Backend is the running gateway.
type Backend interface {
	prometheus.Gatherer
	Health() Health
	Phones() ([]report.Phone, error)
	// Refusals lists the recent ones, the newest first.
	Refusals() ([]report.Refusal, error)
	// CompareSettings reads the config file again, and so is not for probes.
	CompareSettings() Settings
	Calls(ctx context.Context, query report.Query) report.Calls
	Call(ctx context.Context, id string) (store.Record, error)
	// Trace returns a call's messages, or trace.ErrNone.
	Trace(id string) ([]trace.Message, error)
	// CommandUses lists the newest uses of chat words.
	CommandUses(ctx context.Context, limit int) ([]store.CommandUse, error)
	// CheckUpload asks the XMPP server for an upload slot.
	CheckUpload(ctx context.Context) (Check, error)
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
	Essential bool `json:"essential"`
	// Optional says that a part which is not OK is turned off or limited, rather than broken.
	Optional bool   `json:"optional,omitempty"`
	Detail   string `json:"detail"`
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

// Settings says how the settings in use stand to the config file. Its JSON form is that of /api/settings.
type Settings struct {
	// Fault is why the file cannot be used, or "".
	Fault string `json:"fault,omitempty"`
	// NeedReload and NeedRestart name the keys that have changed since the gateway read them.
	NeedReload  []string `json:"need_reload,omitempty"`
	NeedRestart []string `json:"need_restart,omitempty"`
}

// Advice says what the operator should do, or is "" if the gateway runs on what the file says.
func (s Settings) Advice() string {
	switch {
	case s.Fault != "":
		return "the gateway runs on older settings, because it cannot use the file: " + s.Fault
	case len(s.NeedRestart) > 0:
		return "the gateway runs on older settings, and needs a restart for " + strings.Join(s.NeedRestart, ", ") +
			": run sudo systemctl restart jinglesip"
	case len(s.NeedReload) > 0:
		return "the gateway runs on older settings for " + strings.Join(s.NeedReload, ", ") + ": run sudo systemctl reload jinglesip"
	default:
		return ""
	}
}
