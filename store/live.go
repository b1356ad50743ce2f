package store

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"database/sql"
	"encoding/json"
	"fmt"
	"strings"
	"time"
)

// LiveCall is a call as it was last saved.
type LiveCall struct {
	Record  Record
	SavedAt time.Time
	// State is what the call needs to go on. It is nil if the store's key does not open it.
	State []byte
	// Progress is what SaveProgress last stored, which may be older than State. It is nil if there is none, and empty
	// if the store's key does not open it.
	Progress []byte
}

// newSeal derives an AES-256-GCM key from a secret. No step can fail, since the sizes are right.
func newSeal(secret string) cipher.AEAD {
	key, _ := hkdf.Key(sha256.New, []byte(secret), nil, "jinglesip live calls", 32)
	block, _ := aes.NewCipher(key)
	seal, _ := cipher.NewGCMWithRandomNonce(block)
	return seal
}

// SaveCall stores a live call, with its state encrypted. It calls committed, if not nil, once the database has taken
// this state or a later one. That function must not block.
func (s *Store) SaveCall(r Record, state []byte, committed func()) {
	sealed := s.seal.Seal(nil, nil, state, []byte(r.ID))
	s.queue.put("call "+r.ID, committed, statement{
		`INSERT INTO live_calls (domain, id, saved_at, record, state) VALUES ($1, $2, $3, $4, $5)
		ON CONFLICT (id) DO UPDATE SET saved_at = excluded.saved_at, record = excluded.record, state = excluded.state`,
		[]any{r.ID, time.Now().UnixMilli(), r.encode(), sealed},
	})
}

// SaveProgress stores what has moved on in a live call since SaveCall, at a small part of the cost: its record's
// streams, and an addition to its state. The write waits a moment for those of other calls, and never overtakes the
// call's SaveCall. It calls committed as SaveCall does.
func (s *Store) SaveProgress(id string, streams []Stream, progress []byte, committed func()) {
	text, _ := json.Marshal(streams) // it has nothing that JSON lacks
	sealed := s.seal.Seal(nil, nil, progress, progressLabel(id))
	s.queue.putProgress("call "+id, committed, progressRow{id, time.Now().UnixMilli(), string(text), sealed})
}

// progressLabel binds sealed progress to its call, and sets it apart from that call's state.
func progressLabel(id string) []byte { return []byte("progress " + id) }

// progressRow is a row of live_progress.
type progressRow struct {
	id      string
	savedAt int64
	streams string
	sealed  []byte
}

// progressRowsAtOnce bounds a statement, since SQLite's driver takes quadratic time to bind its arguments.
const progressRowsAtOnce = 20

func upsertProgress(rows []progressRow) statement {
	var values []string
	var args []any
	for _, row := range rows {
		first := len(args) + 2 // $1 is the domain
		values = append(values, fmt.Sprintf("($1, $%d, $%d, $%d, $%d)", first, first+1, first+2, first+3))
		args = append(args, row.id, row.savedAt, row.streams, row.sealed)
	}
	return statement{
		`INSERT INTO live_progress (domain, id, saved_at, streams, progress) VALUES ` + strings.Join(values, ", ") + `
		ON CONFLICT (id) DO UPDATE SET saved_at = excluded.saved_at, streams = excluded.streams, progress = excluded.progress`,
		args,
	}
}

// LiveCalls returns the calls that have no record yet.
func (s *Store) LiveCalls(ctx context.Context) ([]LiveCall, error) {
	// A store that is read-only is not migrated.
	if s.schema < tables["live_progress"] {
		return query(ctx, s, s.scanLiveCall, `SELECT id, saved_at, record, state, 0, NULL, NULL FROM live_calls WHERE domain = $1 ORDER BY id`)
	}
	return query(ctx, s, s.scanLiveCall, `SELECT c.id, c.saved_at, c.record, c.state, COALESCE(p.saved_at, 0), p.streams, p.progress
		FROM live_calls c LEFT JOIN live_progress p ON p.id = c.id WHERE c.domain = $1 ORDER BY c.id`)
}

func (s *Store) scanLiveCall(rows *sql.Rows) (LiveCall, error) {
	var id string
	var savedAt, progressAt int64
	var record, sealedState, streamsText, sealedProgress []byte
	if err := rows.Scan(&id, &savedAt, &record, &sealedState, &progressAt, &streamsText, &sealedProgress); err != nil {
		return LiveCall{}, err
	}
	call := LiveCall{Record: decodeRecord(id, record), SavedAt: time.UnixMilli(max(savedAt, progressAt))}
	call.State, _ = s.seal.Open(nil, nil, sealedState, []byte(id)) // nil under another key
	if progressAt == 0 {
		return call, nil
	}

	progress, _ := s.seal.Open(nil, nil, sealedProgress, progressLabel(id))
	call.Progress = append([]byte{}, progress...)
	var streams []Stream
	if err := json.Unmarshal(streamsText, &streams); err == nil && progressAt > savedAt {
		call.Record.Streams = streams
	}
	return call, nil
}
