package store_test

import (
	"errors"
	"strings"
	"time"

	. "jinglesip/internal/testpeer"
	"jinglesip/store"
)

func filters(d database) {
	s, noon := d.active(), time.Date(2026, 5, 1, 12, 0, 0, 0, time.UTC)
	for _, r := range []store.Record{
		{ID: "a", Started: noon.Add(time.Hour), Caller: "Door", Callee: "alice@example.org", Outcome: "completed"},
		{ID: "b", Started: noon, Caller: "tür", Callee: "bob@example.org", Outcome: "busy"},
		{ID: "c", Started: noon, Caller: "alice@example.org", Callee: "100%_!", Outcome: "completed"},
		{ID: "d", Started: noon.Add(-time.Hour), Caller: "1000", Callee: "door", Outcome: "failed"},
	} {
		s.EndCall(r)
	}
	d.flush(s)
	for _, c := range []struct {
		filter store.Filter
		want   string
	}{
		{store.Filter{}, "abcd"},
		{store.Filter{Limit: 2}, "ab"},
		{store.Filter{Limit: 2, Before: "b"}, "cd"},
		{store.Filter{Before: "d"}, ""},
		{store.Filter{Since: noon}, "abc"},
		{store.Filter{Until: noon}, "d"},
		{store.Filter{Party: "DOOR"}, "ad"},
		{store.Filter{Party: "TÜR"}, "b"},
		{store.Filter{Party: "0%_!"}, "c"},
		{store.Filter{Party: "' OR 1=1 --\x00"}, ""},
		{store.Filter{Party: "alice", Outcome: "completed", Before: "a", Since: noon, Limit: 5000}, "c"},
	} {
		var ids strings.Builder
		for r, err := range s.Find(background, c.filter) {
			Check(d.t, err)
			ids.WriteString(r.ID)
		}
		if ids.String() != c.want {
			d.t.Errorf("%+v finds %q, not %q", c.filter, &ids, c.want)
		}
	}
	var last error
	for _, err := range s.Find(background, store.Filter{Before: "gone"}) {
		last = err
	}
	d.expect("a page after an unknown call being refused", errors.Is(last, store.ErrNoRecord), true)
}
