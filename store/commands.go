package store

import (
	"context"
	"crypto/rand"
	"database/sql"
	"time"
)

// CommandUse is one use of a chat word, such as one that opens a door.
type CommandUse struct {
	At time.Time `json:"at"`
	// User has sent the word to Contact. Both are bare JIDs.
	User    string `json:"user"`
	Contact string `json:"contact"`
	Word    string `json:"word"`
	// Result says in plain words what came of it.
	Result string `json:"result"`
}

// AddCommandUse stores a use for as long as call records are kept.
func (s *Store) AddCommandUse(use CommandUse) {
	id := rand.Text()
	s.queue.put("command "+id, nil, statement{
		`INSERT INTO command_uses (domain, id, used_at, user_jid, contact_jid, word, result)
		VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (id) DO NOTHING`,
		[]any{id, use.At.UnixMilli(), use.User, use.Contact, use.Word, use.Result},
	})
}

// CommandUses returns the newest uses, the newest first.
func (s *Store) CommandUses(ctx context.Context, limit int) ([]CommandUse, error) {
	return query(ctx, s, scanCommandUse, `SELECT used_at, user_jid, contact_jid, word, result
		FROM command_uses WHERE domain = $1 ORDER BY used_at DESC, id LIMIT $2`, limit)
}

func scanCommandUse(rows *sql.Rows) (CommandUse, error) {
	var use CommandUse
	var at int64
	err := rows.Scan(&at, &use.User, &use.Contact, &use.Word, &use.Result)
	use.At = time.UnixMilli(at)
	return use, err
}
