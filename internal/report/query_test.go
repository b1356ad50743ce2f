package report

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"jinglesip/store"
)

var now = time.Date(2026, 5, 31, 14, 0, 0, 0, time.FixedZone("", 2*3600))

func parse(text string) (Query, error) {
	values, _ := url.ParseQuery(text)
	return ParseQuery(values, now)
}

func TestQueryIsReadAsPeopleTypeIt(t *testing.T) {
	for text, want := range map[string]string{
		"":                                   "limit=50",
		"limit=0":                            "limit=0",
		"limit=all&outcome=Busy&party= door": "limit=all&outcome=busy&party=door",
		"since=2026-05-01&until=2026-05-01":  "limit=50&since=2026-04-30T22:00:00Z&until=2026-05-01T22:00:00Z",
		"until=2026-05-01 09:30":             "limit=50&until=2026-05-01T07:30:00Z",
		"until=2026-05-01T09:30:05Z":         "limit=50&until=2026-05-01T09:30:05Z",
		"since=7d&until=90m":                 "limit=50&since=2026-05-24T12:00:00Z&until=2026-05-31T10:30:00Z",
		"since=01/02/2026":                   "since must be such as",
		"since=1h&until=2h":                  "since must be earlier than until",
		"outcome=missed":                     "outcome must be one of ringing, up, completed",
		"limit=-1":                           "limit must be a number",
	} {
		q, err := parse(text)
		got := fmt.Sprint(err)
		if err == nil {
			got, _ = url.QueryUnescape(q.Values().Encode())
		}
		if !strings.HasPrefix(got, want) {
			t.Errorf("%q gives %q, not %q", text, got, want)
		}
	}
}

func TestFiltersHoldForLiveCalls(t *testing.T) {
	live := []store.Record{{ID: "a", Caller: "Door", Callee: "alice", Started: now.Add(-time.Minute), Timeline: []store.Entry{{}}}}
	for text, want := range map[string]int{
		"": 1, "party=DOO": 1, "outcome=ringing": 1, "since=2m": 1, "party=bob": 0, "outcome=up": 0, "since=30s": 0, "until=2m": 0, "before=b": 0,
	} {
		q, _ := parse(text + "&limit=0")
		got := 0
		for r, err := range q.List(t.Context(), live, nil) {
			if err != nil {
				t.Fatal(err)
			}
			got += 1 + len(r.Timeline)
		}
		if got != want {
			t.Errorf("%q lists %d calls and entries, not %d", text, got, want)
		}
	}
}
