package store_test

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	. "jinglesip/internal/testpeer"
	"jinglesip/store"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var background = context.Background()

// database is one engine's, with a connection of the test's own.
type database struct {
	*sql.DB
	t      *testing.T
	config store.Config
}

func (d database) open() *store.Store {
	s := Must(store.Open(background, d.config))(d.t)
	d.t.Cleanup(s.Close)
	return s
}

func (d database) active() *store.Store {
	s := d.open()
	Check(d.t, s.Acquire(background, func() {}))
	return s
}

func (d database) flush(s *store.Store) { Check(d.t, s.Flush(background)) }

func (d database) expect(what string, got, want any) {
	d.t.Helper()
	if !reflect.DeepEqual(got, want) {
		d.t.Errorf("%s: got %+v, not %+v", what, got, want)
	}
}

func (d database) record(name string, started time.Time) store.Record {
	started = started.UTC().Truncate(time.Second)
	return store.Record{
		ID: d.config.Domain + name, Direction: "sip_to_xmpp", Caller: "'; DROP TABLE leases; --\x00", Callee: "ä", Started: started, Ended: started,
		Streams: []store.Stream{{Media: "video", SIP: store.StreamLeg{Lost: 3}}}, Timeline: []store.Entry{{At: started, Text: "<b>"}},
	}
}

func TestSQLite(t *testing.T) {
	dir := t.TempDir()
	file := Must(sql.Open("sqlite", filepath.Join(dir, "jinglesip.db")+"?_pragma=busy_timeout(5000)"))(t)
	defer file.Close()
	testEngine(t, file, store.Config{Dir: dir})
}

func TestPostgres(t *testing.T) {
	if testing.Short() {
		t.Skip("it needs Postgres")
	}
	postgres := StartPostgres(t, "127.0.0.1")
	testEngine(t, postgres.DB, store.Config{URL: postgres.URL("127.0.0.1")})
}

// testEngine gives each case a domain of its own in one database.
func testEngine(t *testing.T, db *sql.DB, config store.Config) {
	config.Key = "key"
	config.Logger = slog.New(slog.DiscardHandler)
	for name, test := range map[string]func(database){
		"life of a call": lifeOfACall, "contacts": contacts, "retention": retention, "domains": domains,
		"standby": standby, "fencing": fencing, "newer": newer, "filters": filters,
		"progress": progressOfACall, "progress of many": progressOfManyCalls, "damaged progress": damagedProgress,
	} {
		t.Run(name, func(t *testing.T) {
			d := database{DB: db, t: t, config: config}
			d.config.Domain = name
			test(d)
		})
	}
}

func lifeOfACall(d database) {
	s, r, state := d.active(), d.record("call", time.Now()), []byte("the keys of the call")
	var committed sync.WaitGroup
	committed.Add(2)
	s.SaveCall(r, []byte("older"), committed.Done)
	s.SaveCall(r, state, committed.Done)
	committed.Wait()
	live := Must(s.LiveCalls(background))(d.t)
	d.expect("the live calls", live, []store.LiveCall{{Record: r, SavedAt: live[0].SavedAt, State: state}})
	var stored []byte
	Check(d.t, d.QueryRow(`SELECT state FROM live_calls WHERE id = $1`, r.ID).Scan(&stored))
	d.expect("keys in the clear", bytes.Contains(stored, state[:8]), false)
	d.config.Key = "another"
	d.expect("the state under another key", Must(d.open().LiveCalls(background))(d.t)[0].State, []byte(nil))

	s.EndCall(r)
	d.flush(s)
	s.EndCall(store.Record{ID: r.ID, Cause: "a second record"})
	d.flush(s)
	d.expect("the live calls after the end", len(Must(s.LiveCalls(background))(d.t)), 0)
	d.expect("the records", Must(s.Records(background, 10))(d.t), []store.Record{r})
	_, found, err := s.Record(background, "' OR 1=1 --\x00")
	d.expect("a record that is not there", []any{found, err}, []any{false, nil})
}

func contacts(d database) {
	s, expires := d.active(), time.UnixMilli(1e12)
	kept := []store.Registration{{User: "door", Contact: "sip:b", Path: "<sip:p>", Expires: expires}, {User: "door", Contact: "sip:a", Expires: expires}}
	s.SetRegistrations("door", []store.Registration{{User: "door", Agent: "\xff\x00"}})
	for _, user := range []string{"alice", "bob", "alice"} {
		s.SetSubscription(store.Subscription{User: user, Contact: "door"}, true)
		d.flush(s)
	}
	for _, w := range [][2]string{{"a", "old"}, {"b", "old"}, {"a", "new"}, {"b", ""}} {
		s.SetWatcher(w[0], w[1])
		d.flush(s)
	}
	d.expect("the watchers", Must(s.Watchers(background))(d.t), map[string]string{"a": "new"})
	s.SetRegistrations("door", kept)
	s.SetSubscription(store.Subscription{User: "bob", Contact: "door"}, false)
	d.flush(s)
	d.expect("the registrations", Must(s.Registrations(background))(d.t), kept)
	d.expect("the subscriptions", Must(s.Subscriptions(background))(d.t), []store.Subscription{{User: "alice", Contact: "door"}})
}

func retention(d database) {
	s, day := d.active(), 24*time.Hour
	long := d.record("long", time.Now().Add(-3*day))
	long.Ended = long.Ended.Add(3 * day)
	recent := d.record("recent", time.Now())
	for _, r := range []store.Record{d.record("old", time.Now().Add(-2*day)), long, recent} {
		s.EndCall(r)
		s.AddCommandUse(store.CommandUse{At: r.Started, User: "alice", Contact: "door", Word: r.ID, Result: "done"})
	}
	d.flush(s)
	s.Close()
	d.config.Retention = day
	s = d.active()
	Until(d.t, "the old record to go", func() bool { return len(Must(s.Records(background, 10))(d.t)) < 3 })
	d.expect("the records", Must(s.Records(background, 10))(d.t), []store.Record{recent, long})
	d.expect("the uses of commands", Must(s.CommandUses(background, 10))(d.t),
		[]store.CommandUse{{At: time.UnixMilli(recent.Started.UnixMilli()), User: "alice", Contact: "door", Word: recent.ID, Result: "done"}})
}

func domains(d database) {
	one := d.active()
	one.EndCall(d.record("past", time.Now()))
	one.SaveCall(d.record("live", time.Now()), nil, nil)
	d.flush(one)
	d.config.Domain += " too"
	other := d.active()
	d.expect("the other domain's calls", len(Must(other.Records(background, 10))(d.t))+len(Must(other.LiveCalls(background))(d.t)), 0)
	d.expect("both being active", one.Confirmed() && other.Confirmed(), true)
}

func standby(d database) {
	first, second := d.active(), d.open()
	Check(d.t, second.Acquire(background, func() {
		d.expect("a standby taking calls", second.Fault() == nil, false)
		first.Close()
	}))
	d.expect("the successor's fault", second.Fault(), nil)
	var epoch int
	Check(d.t, d.QueryRow(`SELECT epoch FROM leases WHERE domain = $1`, d.config.Domain).Scan(&epoch))
	d.expect("the term", epoch, 2)
}

func fencing(d database) {
	s := d.active()
	Must(d.Exec(`UPDATE leases SET epoch = epoch + 1 WHERE domain = $1`, d.config.Domain))(d.t)
	s.SaveCall(d.record("late", time.Now()), nil, func() { d.t.Error("a replaced instance has written") })
	s.SaveProgress(d.config.Domain+"early", nil, nil, func() { d.t.Error("a replaced instance has written progress") })
	d.expect("the write's error", fmt.Sprint(s.Flush(background)), "another instance has taken over")
	<-s.Lost()
	d.expect("its calls, and its being active", []any{len(Must(s.LiveCalls(background))(d.t)), s.Confirmed()}, []any{0, false})
}

func newer(d database) {
	d.open()
	Must(d.Exec(`INSERT INTO jinglesip_migrations (version_id, is_applied) VALUES (9999, TRUE)`))(d.t)
	defer func() { Must(d.Exec(`DELETE FROM jinglesip_migrations WHERE version_id = 9999`))(d.t) }()
	if _, err := store.Open(background, d.config); err == nil || !strings.Contains(err.Error(), "schema version 9999") || !strings.Contains(err.Error(), "upgrade jinglesip") {
		d.t.Errorf("a newer database gives %v", err)
	}
}
