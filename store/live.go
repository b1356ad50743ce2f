package store

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"database/sql"
	"time"
)

// LiveCall is a call as it was last saved.
type LiveCall struct {
	Record  Record
	SavedAt time.Time
	// State is what the call needs to go on. It is nil if the store's key does not open it.
	State []byte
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

// LiveCalls returns the calls that have no record yet.
func (s *Store) LiveCalls(ctx context.Context) ([]LiveCall, error) {
	return query(ctx, s, s.scanLiveCall, `SELECT id, saved_at, record, state FROM live_calls WHERE domain = $1 ORDER BY id`)
}

func (s *Store) scanLiveCall(rows *sql.Rows) (LiveCall, error) {
	var id string
	var savedAt int64
	var record, sealed []byte
	if err := rows.Scan(&id, &savedAt, &record, &sealed); err != nil {
		return LiveCall{}, err
	}
	state, _ := s.seal.Open(nil, nil, sealed, []byte(id)) // nil under another key
	return LiveCall{Record: decodeRecord(id, record), SavedAt: time.UnixMilli(savedAt), State: state}, nil
}
