package e2e

import (
	"database/sql"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "jinglesip/internal/testpeer"
)

// expectFixtureOpens starts a gateway on a database that holds the fixture, and finds all that is in it.
func expectFixtureOpens(t *testing.T, fixture string, settings ...string) {
	r := newPeers(t)
	r.alice = r.xmpp.User(t, alice+"/one")
	phone := NewPhone(t, phoneIP+":5070", gatewaySIP)
	r.Gateway = startGateway(t, r.xmpp.Address, append(settings, `store.retention = "0d"`)...)

	// The live call is too old to go on, and its dialog and session serve to end it.
	bye := r.trunk.Called(t, "BYE")
	bye.Reply(bye.Invite, "200 OK", "")
	expectEqual(t, "the action", r.alice.Expect("iq", "jingle").Child("jingle").Attr("action"), "session-terminate")
	r.expectOutcome("dropped", "its media was last saved")

	past := regexp.MustCompile(`(?m)^INSERT INTO "call_records" VALUES\('(\w+)'.*,'(\{.*\})'\);$`).FindStringSubmatch(fixture)
	_, served := r.Get("/api/calls/" + past[1])
	expectEqual(t, "the past call", strings.TrimSpace(served), strings.ReplaceAll(past[2], "''", "'"))

	expectEqual(t, "the contact", r.alice.ExpectPresence("").Attr("from"), door+"/sip")
	place(t, r.alice, door, phone, webClient(t), doorParty(t)).hangUp()
	expectClean(t, r.Gateway)
}

func TestFirstStoredFormatOpens(t *testing.T) { testStoredFormat(t, "testdata/format1.sql") }

func TestSecondStoredFormatOpens(t *testing.T) { testStoredFormat(t, "testdata/format2.sql") }

func testStoredFormat(t *testing.T, file string) {
	fixture := string(Must(os.ReadFile(file))(t))
	t.Run("SQLite", func(t *testing.T) {
		scenario(t, func(t *testing.T) {
			dir := t.TempDir()
			db := Must(sql.Open("sqlite", filepath.Join(dir, "jinglesip.db")))(t)
			Must(db.Exec(fixture))(t)
			Check(t, db.Close())
			expectFixtureOpens(t, fixture, `data_dir = "`+dir+`"`)
		})
	})
	t.Run("Postgres", func(t *testing.T) {
		scenario(t, func(t *testing.T) {
			postgres := StartPostgres(t, "127.0.0.1")
			Must(postgres.DB.Exec(strings.NewReplacer(",X'", `,'\x`, "INTEGER PRIMARY KEY AUTOINCREMENT", "SERIAL PRIMARY KEY").Replace(fixture)))(t)
			expectFixtureOpens(t, fixture, storeURL(postgres, "127.0.0.1"))
		})
	})
}
