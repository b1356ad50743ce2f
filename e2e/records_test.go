package e2e

import (
	"database/sql"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "jinglesip/internal/testpeer"
)

// seedRecords adds past calls to a gateway's SQLite file. Two start in each second, and every tenth is missed.
func seedRecords(t *testing.T, g *Gateway, count int) {
	db := Must(sql.Open("sqlite", filepath.Join(filepath.Dir(g.Config), "data", "jinglesip.db")+"?_pragma=busy_timeout(5000)"))(t)
	defer db.Close()
	Must(db.Exec(`WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < $2),
		calls AS (SELECT printf('c%06d', i) AS id, unixepoch('2026-05-01 12:00') - i / 2 AS at, iif(i % 10, 'completed', 'unanswered') AS outcome FROM n)
		INSERT INTO call_records SELECT id, $1, 'sip_to_xmpp', 'door', $3, outcome, at * 1000, NULL, at * 1000, json_object(
			'caller', 'door', 'callee', $3, 'outcome', outcome,
			'started', strftime('%Y-%m-%dT%H:%M:%SZ', at, 'unixepoch'), 'ended', strftime('%Y-%m-%dT%H:%M:%SZ', at, 'unixepoch')) FROM calls`,
		Domain, count, alice))(t)
}

func TestRecordsAreFoundExportedAndMovedToPostgres(t *testing.T) {
	scenario(t, func(t *testing.T) {
		const count = 2500
		g := startGateway(t, StartScriptedServer(t, "127.0.0.1:0").Address, `store.retention = "0d"`)
		seedRecords(t, g, count)
		run := func(line string) string {
			t.Helper()
			output, code := g.Run(strings.Fields(line)...)
			expectEqual(t, "the exit code of "+line+", which says "+output[:min(len(output), 200)], code, 0)
			return output
		}
		expectLists := func() string {
			t.Helper()
			expectText(t, run("calls --limit 3"), "c000002", "add --before c000002")
			page := run("calls --limit 2 --before c000002")
			expectText(t, page, "c000003", "c000004")
			expectNoText(t, page, "c000002", "c000005")
			missed := run("calls --all --outcome unanswered --party DOOR --since 2026-05-01T11:59:50Z --until 2026-05-01T12:00:00Z")
			expectText(t, missed, "c000010", "c000020")
			expectEqual(t, "the missed calls in ten seconds", strings.Count(missed, "unanswered"), 2)
			all := run("calls --all --format csv")
			expectEqual(t, "the exported calls", strings.Count(all, ",door,"), count)
			return all
		}
		exported := expectLists()
		_, download := g.Get("/calls.csv")
		expectEqual(t, "the page's export being the command's", download == exported, true)

		file := filepath.Join(t.TempDir(), "calls.backup")
		expectText(t, run("backup "+file), fmt.Sprint(count, " past calls"))
		refusal, _ := g.Run("restore", file)
		expectText(t, refusal, "a gateway is active")
		g.Stop(syscall.SIGTERM)
		g.Configure(storeURL(StartPostgres(t, "127.0.0.1"), "127.0.0.1"))
		expectText(t, run("restore "+file), fmt.Sprint("Added ", count, " past calls"))
		expectText(t, expectLists(), "what the database holds")
		g.Start()
		expectEqual(t, "the export from Postgres being that from SQLite", expectLists() == exported, true)
	})
}
