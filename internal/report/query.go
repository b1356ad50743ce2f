package report

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"jinglesip/store"
)

// States are the values of State: those of live calls, and then the outcomes.
var States = []string{
	"ringing", "up", "completed", "dropped", "cancelled", "unanswered", "busy", "declined", "unreachable", "refused", "failed",
}

// Calls is a list that is read as it is used. An error is its last item.
type Calls = iter.Seq2[store.Record, error]

// Query chooses calls. Its Limit counts only past calls, and its Outcome may be any of States.
type Query struct {
	store.Filter
	OnlyLive bool
}

// defaultLimit is how many past calls are listed unless more are asked for.
const defaultLimit = 50

// ParseQuery reads the parameters since, until, party, outcome, before and limit. A time without a zone is in that of now.
func ParseQuery(values url.Values, now time.Time) (Query, error) {
	get := func(name string) string { return strings.TrimSpace(values.Get(name)) }
	q := Query{Filter: store.Filter{Party: get("party"), Outcome: strings.ToLower(get("outcome")), Before: get("before")}}
	if q.Outcome != "" && !slices.Contains(States, q.Outcome) {
		return q, fmt.Errorf("outcome must be one of %s", strings.Join(States, ", "))
	}

	var err error
	if q.Since, err = parseTime(get("since"), now); err != nil {
		return q, fmt.Errorf("since %w", err)
	}
	if q.Until, err = parseTime(get("until"), now); err != nil {
		return q, fmt.Errorf("until %w", err)
	}
	if isDate(get("until")) {
		q.Until = q.Until.AddDate(0, 0, 1) // the day itself is meant too
	}
	if !q.Until.IsZero() && !q.Since.Before(q.Until) {
		return q, errors.New("since must be earlier than until")
	}

	if limit := cmp.Or(get("limit"), strconv.Itoa(defaultLimit)); limit != "all" {
		n, err := strconv.ParseUint(limit, 10, 31)
		if err != nil {
			return q, errors.New(`limit must be a number or "all"`)
		}
		q.Limit = int(n)
		q.OnlyLive = n == 0
	}
	return q, nil
}

func isDate(text string) bool {
	_, err := time.Parse(time.DateOnly, text)
	return err == nil
}

// parseTime takes a date, a date with a time, or a time ago. It returns the zero time for "".
func parseTime(text string, now time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, strings.Replace(text, " ", "T", 1), now.Location()); err == nil {
			return t, nil
		}
	}
	if digits, inDays := strings.CutSuffix(text, "d"); inDays {
		if days, err := strconv.ParseUint(digits, 10, 16); err == nil {
			return now.AddDate(0, 0, -int(days)), nil
		}
	}
	if ago, err := time.ParseDuration(text); err == nil && ago >= 0 {
		return now.Add(-ago), nil
	}
	return time.Time{}, fmt.Errorf(`must be such as "2026-05-31", "2026-05-31 14:00", or "2h" or "7d" for a time ago, and not %.40q`, text)
}

// Values is the form that ParseQuery reads, with times that mean the same in every zone.
func (q Query) Values() url.Values {
	values := url.Values{"limit": {strconv.Itoa(q.Limit)}}
	if q.Limit == 0 && !q.OnlyLive {
		values.Set("limit", "all")
	}
	for name, text := range map[string]string{"party": q.Party, "outcome": q.Outcome, "before": q.Before} {
		if text != "" {
			values.Set(name, text)
		}
	}
	for name, t := range map[string]time.Time{"since": q.Since, "until": q.Until} {
		if !t.IsZero() {
			values.Set(name, t.UTC().Format(time.RFC3339Nano))
		}
	}
	return values
}

// choosesLive is for a live call what the store's filter is for a past one. Live calls are only on the first page.
func (q Query) choosesLive(r store.Record) bool {
	names := strings.ToLower(r.Caller + "\n" + r.Callee)
	switch {
	case q.Before != "":
		return false
	case r.Started.Before(q.Since):
		return false
	case !q.Until.IsZero() && !r.Started.Before(q.Until):
		return false
	case q.Outcome != "" && q.Outcome != State(r):
		return false
	default:
		return strings.Contains(names, strings.ToLower(q.Party))
	}
}

// List lists the live calls that a query chooses, and then the past ones, without their timelines and samples. A call that
// has ended since the live ones were read is listed once.
func (q Query) List(ctx context.Context, live []store.Record, db *store.Store) Calls {
	return func(yield func(store.Record, error) bool) {
		listed := map[string]bool{}
		for _, r := range live {
			if !q.choosesLive(r) {
				continue
			}
			listed[r.ID] = true
			if !yield(summary(r), nil) {
				return
			}
		}
		if q.OnlyLive {
			return
		}
		for r, err := range db.Find(ctx, q.Filter) {
			if !listed[r.ID] && !yield(summary(r), err) {
				return
			}
		}
	}
}

func summary(r store.Record) store.Record {
	r.Timeline = nil
	r.Samples = nil
	return r
}

// Failure is a list that has only an error.
func Failure(err error) Calls {
	return func(yield func(store.Record, error) bool) { yield(store.Record{}, err) }
}
