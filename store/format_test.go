package store_test

import (
	"database/sql"
	"os"
	"path/filepath"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
	"jinglesip/store"
)

// The fixtures are what earlier versions have written. Every later version must read them, so they must never be edited.

// forFixture is an empty database with the settings under which the fixtures were made.
func forFixture(t *testing.T) database {
	d := newDatabase(t, "")
	d.config.Domain = Domain
	d.config.Key = Secret
	return d
}

func fromFixture(t *testing.T, name string) database {
	d := forFixture(t)
	db := Must(sql.Open("sqlite", filepath.Join(d.config.Dir, "jinglesip.db")))(t)
	defer db.Close()
	Must(db.Exec(string(Must(os.ReadFile("../e2e/testdata/" + name))(t))))(t)
	return d
}

func TestFirstFormatIsBackedUpAsItIs(t *testing.T) {
	from, to := fromFixture(t, "format1.sql"), forFixture(t)
	added := Must(to.restore(from.backup()))(t)
	to.expect("the rows", added, map[string]int{"call_records": 1, "live_calls": 1, "registrations": 1, "subscriptions": 1})
	to.expect("the copy", to.contents(), from.contents())
}

func TestSecondFormatAndItsBackupOpenWhole(t *testing.T) {
	d := fromFixture(t, "format2.sql")
	s := d.open()
	d.expect("the samples of the past call", len(Must(s.Records(background, 1))(t)[0].Samples), 1)
	live := Must(s.LiveCalls(background))(t)[0]
	d.expect("the live call having its state and its progress", len(live.State) > 0 && len(live.Progress) > 0, true)
	d.expect("the watchers", len(Must(s.Watchers(background))(t)), 1)
	d.expect("the uses of commands", Must(s.CommandUses(background, 9))(t), []store.CommandUse{
		{At: time.UnixMilli(1797872515000), User: "alice@" + UserDomain, Contact: "door@" + Domain, Word: "open", Result: "done"},
	})

	restored := forFixture(t)
	Must(restored.restore(compressed(t, string(Must(os.ReadFile("testdata/backup1.jsonl"))(t)))))(t)
	d.expect("what the backup holds", restored.contents(), d.contents())
}
