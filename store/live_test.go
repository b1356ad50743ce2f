package store_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
	"jinglesip/store"
)

func (d database) progressRows() (rows int) {
	Check(d.t, d.QueryRow(`SELECT count(*) FROM live_progress WHERE domain = $1`, d.config.Domain).Scan(&rows))
	return rows
}

// backdate makes the calls' rows in a table a minute older.
func (d database) backdate(table string) {
	Must(d.Exec(`UPDATE `+table+` SET saved_at = saved_at - 60000 WHERE domain = $1`, d.config.Domain))(d.t)
}

func progressOfACall(d database) {
	s := d.active()
	r := d.record("call", time.Now())
	later := []store.Stream{{Media: "video", SIP: store.StreamLeg{Lost: 4}}}
	stored := func() store.LiveCall {
		d.flush(s)
		return Must(s.LiveCalls(background))(d.t)[0]
	}
	began := time.Now().Truncate(time.Millisecond)

	// Progress must not take the place of a save that is still queued.
	s.SaveCall(r, []byte("state"), nil)
	s.SaveProgress(r.ID, nil, []byte("older"), nil)
	s.SaveProgress(r.ID, later, []byte("progress"), nil)
	d.flush(s)
	d.backdate("live_calls")
	live := stored()
	d.expect("the state and its progress", string(live.State)+" "+string(live.Progress), "state progress")
	d.expect("the streams", live.Record.Streams, later)
	d.expect("the time being that of the progress", live.SavedAt.Before(began), false)

	d.backdate("live_progress")
	s.SaveCall(r, []byte("newer"), nil)
	live = stored()
	d.expect("the record after a whole save", live.Record, r)
	d.expect("the time being that of the whole save", live.SavedAt.Before(began), false)

	replaced := make(chan struct{})
	s.SaveProgress(r.ID, later, []byte("too late"), func() { close(replaced) })
	s.EndCall(r)
	<-replaced
	d.flush(s)
	d.expect("the rows of progress after the end", d.progressRows(), 0)
}

// These need several statements, and nothing but their own timer has them written.
func progressOfManyCalls(d database) {
	const calls = 45
	s := d.active()
	var ids []string
	for i := range calls {
		r := d.record(fmt.Sprint(i), time.Now())
		s.SaveCall(r, []byte("state"), nil)
		ids = append(ids, r.ID)
	}
	d.flush(s)
	for _, round := range []string{"first", "second"} {
		var committed sync.WaitGroup
		committed.Add(calls)
		for _, id := range ids {
			s.SaveProgress(id, nil, []byte(round+id), committed.Done)
		}
		committed.Wait()
		live := Must(s.LiveCalls(background))(d.t)
		d.expect("the calls", len(live), calls)
		for _, c := range live {
			d.expect("the progress", string(c.Progress), round+c.Record.ID)
		}
	}
}

// A call whose progress is lost must not look like one that has made none.
func damagedProgress(d database) {
	s := d.active()
	r := d.record("call", time.Now())
	s.SaveCall(r, []byte("state"), nil)
	s.SaveProgress(r.ID, nil, []byte("progress"), nil)
	d.flush(s)
	d.backdate("live_calls")
	Must(d.Exec(`UPDATE live_progress SET streams = '{', progress = $1 WHERE id = $2`, []byte{}, r.ID))(d.t)
	live := Must(s.LiveCalls(background))(d.t)[0]
	d.expect("the progress", live.Progress, []byte{})
	d.expect("the record", live.Record, r)
}

func TestLiveCallsOfAnOlderSchemaCanBeLookedAt(t *testing.T) {
	d := fromFixture(t, "format1.sql")
	d.config.ReadOnly = true
	live := Must(d.open().LiveCalls(background))(t)
	d.expect("the call having a state and no progress", live[0].State != nil && live[0].Progress == nil, true)
}
