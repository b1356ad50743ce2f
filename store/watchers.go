package store

import (
	"context"
	"database/sql"
)

// SetWatcher stores the state of a phone's subscription to a user's presence. An empty state deletes it.
func (s *Store) SetWatcher(id, state string) {
	// Postgres cannot index much more. A watcher that is left out subscribes again when its time is up.
	const longestID = 2000
	if len(id) > longestID {
		return
	}
	if state == "" {
		s.queue.put("watcher "+id, nil, statement{`DELETE FROM watchers WHERE domain = $1 AND id = $2`, []any{id}})
		return
	}
	s.queue.put("watcher "+id, nil, statement{
		`INSERT INTO watchers (domain, id, state) VALUES ($1, $2, $3) ON CONFLICT (domain, id) DO UPDATE SET state = excluded.state`,
		[]any{id, state},
	})
}

// Watchers returns the state of each watcher by its id.
func (s *Store) Watchers(ctx context.Context) (map[string]string, error) {
	type watcher struct{ id, state string }
	scan := func(rows *sql.Rows) (w watcher, err error) {
		err = rows.Scan(&w.id, &w.state)
		return w, err
	}
	list, err := query(ctx, s, scan, `SELECT id, state FROM watchers WHERE domain = $1`)
	if err != nil {
		return nil, err
	}
	states := map[string]string{}
	for _, w := range list {
		states[w.id] = w.state
	}
	return states, nil
}
