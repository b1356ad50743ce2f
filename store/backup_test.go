package store_test

import (
	"bytes"
	"compress/gzip"
	"database/sql"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
	"jinglesip/store"
)

func newDatabase(t *testing.T, url string) database {
	return database{t: t, config: store.Config{URL: url, Dir: t.TempDir(), Domain: "sip.example.org", Key: "key", Logger: slog.New(slog.DiscardHandler)}}
}

// fill puts a row into each table, and returns the store that is still active.
func (d database) fill() *store.Store {
	s := d.active()
	answered := d.record("answered", time.Now().Add(-time.Hour))
	answered.Answered = answered.Started
	s.EndCall(answered)
	s.EndCall(d.record("missed", time.Now()))
	s.SaveCall(d.record("live", time.Now()), []byte("its keys"), nil)
	s.SaveProgress(d.config.Domain+"live", nil, []byte("its counters"), nil)
	s.SetRegistrations("tür", []store.Registration{{Contact: "sip:b", Expires: time.Now()}, {Contact: "sip:a", Expires: time.Now()}})
	s.SetSubscription(store.Subscription{User: "alice", Contact: "tür"}, true)
	s.SetWatcher("dialog", `{"cseq":2}`)
	s.AddCommandUse(store.CommandUse{At: time.Now(), User: "alice", Contact: "tür", Word: "open", Result: "done"})
	d.flush(s)
	return s
}

func (d database) contents() []any {
	s := d.open()
	return []any{
		Must(s.Records(background, 10))(d.t), Must(s.CommandUses(background, 10))(d.t), Must(s.LiveCalls(background))(d.t),
		Must(s.Registrations(background))(d.t), Must(s.Subscriptions(background))(d.t), Must(s.Watchers(background))(d.t),
	}
}

func (d database) backup() []byte {
	var file bytes.Buffer
	d.config.ReadOnly = true
	Must(d.open().Backup(background, &file))(d.t)
	return file.Bytes()
}

func (d database) restore(file []byte) (map[string]int, error) {
	return d.open().Restore(background, bytes.NewReader(file))
}

func TestMoveToPostgresAndBack(t *testing.T) {
	if testing.Short() {
		t.Skip("it needs Postgres")
	}
	first, last := newDatabase(t, ""), newDatabase(t, "")
	postgres := newDatabase(t, StartPostgres(t, "127.0.0.1").URL("127.0.0.1"))
	first.fill().Close()
	Must(postgres.restore(first.backup()))(t)
	postgres.expect("what Postgres holds", postgres.contents(), first.contents())
	Must(last.restore(postgres.backup()))(t)
	last.expect("what has come back", last.contents(), first.contents())
}

func TestBackupHasEveryTable(t *testing.T) {
	from, to := newDatabase(t, ""), newDatabase(t, "")
	from.fill().Close()
	added := Must(to.restore(from.backup()))(t)
	to.expect("the copy", to.contents(), from.contents())

	db := Must(sql.Open("sqlite", filepath.Join(from.config.Dir, "jinglesip.db")))(t)
	defer db.Close()
	var tables string
	Check(t, db.QueryRow(`SELECT group_concat(name) FROM sqlite_master
		WHERE type = 'table' AND name NOT IN ('leases', 'jinglesip_migrations', 'sqlite_sequence')`).Scan(&tables))
	for table := range strings.SplitSeq(tables, ",") {
		to.expect("rows of "+table+" being restored", added[table] > 0, true)
	}
	for table, again := range Must(to.restore(from.backup()))(t) {
		to.expect("the rows that a second restore adds to "+table, again, 0)
	}
}

func TestCallThatRanOnAfterTheBackupIsNotResumed(t *testing.T) {
	from, to := newDatabase(t, ""), newDatabase(t, "")
	from.fill()
	Must(to.restore(from.backup()))(t)
	live := Must(to.open().LiveCalls(background))(t)
	to.expect("the live call and its state", []any{live[0].Record.ID, live[0].State}, []any{"sip.example.orglive", []byte(nil)})
}

func compressed(t *testing.T, text string) []byte {
	var file bytes.Buffer
	w := gzip.NewWriter(&file)
	Must(w.Write([]byte(text)))(t)
	Check(t, w.Close())
	return file.Bytes()
}

func TestBadRestoreChangesNothing(t *testing.T) {
	from, to := newDatabase(t, ""), newDatabase(t, "")
	from.fill().Close()
	whole := from.backup()
	text := string(Must(io.ReadAll(Must(gzip.NewReader(bytes.NewReader(whole)))(t)))(t))
	edited := func(old, replacement string) []byte {
		return compressed(t, strings.Replace(text, old, replacement, 1))
	}
	wrongChecksum := bytes.Clone(whole)
	wrongChecksum[len(whole)-6] ^= 1
	empty := to.contents()
	for _, c := range []struct {
		file []byte
		want string
	}{
		{nil, "not one that"},
		{[]byte("SQLite format 3\x00"), "not one that"},
		{whole[:len(whole)-30], "cut short"},
		{wrongChecksum, "checksum"},
		{edited(`{"end":true}`, ""), "cut short"},
		{edited(`"schema":`, `"schema":9`), "newer jinglesip"},
		{edited("sip.example.org", "sip.example.com"), `of the domain "sip.example.com"`},
		{edited(`"subscriptions"`, `"leases"`), "no such table"},
		{edited(`"user_jid"`, `"user_jid) --"`), "no column"},
	} {
		if _, err := to.restore(c.file); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("got %v, not %q", err, c.want)
		}
		to.expect("the database after "+c.want, to.contents(), empty)
	}
	to.active()
	if _, err := to.restore(whole); !strings.Contains(fmt.Sprint(err), "a gateway is active") {
		t.Errorf("beside an active gateway, it gives %v", err)
	}
}

func TestCheckNamesWhatARoleLacks(t *testing.T) {
	if testing.Short() {
		t.Skip("it needs Postgres")
	}
	postgres := StartPostgres(t, "127.0.0.1")
	owner := newDatabase(t, postgres.URL("127.0.0.1"))
	guest := newDatabase(t, strings.Replace(owner.config.URL, "postgres:"+Password, "guest:"+Password, 1))
	expect := func(statements, want string) {
		t.Helper()
		Must(postgres.DB.Exec(statements))(t)
		if err := store.Check(background, guest.config); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("after %s, the check gives %v and not %q", statements, err, want)
		}
	}
	expect(`CREATE ROLE guest LOGIN PASSWORD '`+Password+`'; REVOKE CREATE ON SCHEMA public FROM PUBLIC`, "GRANT CREATE ON SCHEMA public")
	if _, err := store.Open(background, guest.config); !strings.Contains(fmt.Sprint(err), "GRANT CREATE") {
		t.Errorf("opening it gives %v", err)
	}
	expect(`GRANT CREATE ON SCHEMA public TO guest`, "<nil>")
	owner.open()
	expect(`GRANT SELECT ON ALL TABLES IN SCHEMA public TO guest`, "may not write the table leases")
	expect(`GRANT ALL ON ALL TABLES IN SCHEMA public TO guest; REVOKE CREATE ON SCHEMA public FROM guest`, "<nil>")
	expect(`ALTER ROLE guest SET default_transaction_read_only = on`, "read-only")
}

func TestEachFaultOfAURLIsNamed(t *testing.T) {
	for url, want := range map[string]string{
		"mysql://u:hidden@localhost/db":                                            "not a Postgres URL",
		"localhost/hidden":                                                         "not a Postgres URL",
		"postgres://u:hidden%zz@localhost/db":                                      "needs an escape",
		"postgres://u:hidden/1@localhost/db":                                       "needs an escape",
		"postgres://u:hidden@localhost:99999/db":                                   "wrong port",
		"postgres://u:hidden@localhost/db?sslmode=yes":                             "sslmode is invalid",
		"postgres://u:hidden@localhost/db?connect_timeout=3s":                      "invalid connect_timeout",
		"postgres://u:hidden@localhost/db?sslmode=verify-ca&sslrootcert=/none.pem": "needs the file /none.pem",
	} {
		_, err := store.Open(background, store.Config{URL: url})
		if text := fmt.Sprint(err); !strings.Contains(text, want) || strings.Contains(text, "hidden") {
			t.Errorf("%s gives %v, not %q", url, err, want)
		}
	}
}
