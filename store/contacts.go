package store

import (
	"context"
	"database/sql"
	"time"
)

// Registration is one contact of a phone.
type Registration struct {
	User                        string
	Contact                     string
	Transport, Source, Listener string
	Path                        string
	Agent                       string
	Expires                     time.Time
}

// SetRegistrations replaces all of a phone's registrations.
func (s *Store) SetRegistrations(user string, all []Registration) {
	statements := []statement{{`DELETE FROM registrations WHERE domain = $1 AND phone = $2`, []any{user}}}
	for i, r := range all {
		statements = append(statements, statement{
			`INSERT INTO registrations (domain, phone, position, contact, transport, source, listener, path, agent, expires_at)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)`,
			[]any{user, i, r.Contact, r.Transport, r.Source, r.Listener, r.Path, r.Agent, r.Expires.UnixMilli()},
		})
	}
	s.queue.put("phone "+user, nil, statements...)
}

// Registrations returns those of all phones, expired or not.
func (s *Store) Registrations(ctx context.Context) ([]Registration, error) {
	return query(ctx, s, func(rows *sql.Rows, r *Registration) error {
		var expires int64
		err := rows.Scan(&r.User, &r.Contact, &r.Transport, &r.Source, &r.Listener, &r.Path, &r.Agent, &expires)
		r.Expires = time.UnixMilli(expires)
		return err
	}, `SELECT phone, contact, transport, source, listener, path, agent, expires_at FROM registrations WHERE domain = $1 ORDER BY phone, position`)
}

// Subscription is a user's subscription to one of the gateway's contacts. Both are bare JIDs.
type Subscription struct{ User, Contact string }

// SetSubscription stores that a subscription has begun or ended.
func (s *Store) SetSubscription(subscription Subscription, active bool) {
	const longestKey = 2000 // Postgres cannot index much more. Such a contact comes back with the user's next probe.
	if len(subscription.User)+len(subscription.Contact) > longestKey {
		return
	}
	text := `DELETE FROM subscriptions WHERE domain = $1 AND user_jid = $2 AND contact_jid = $3`
	if active {
		text = `INSERT INTO subscriptions (domain, user_jid, contact_jid) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`
	}
	s.queue.put("subscription "+subscription.User+" "+subscription.Contact, nil, statement{text, []any{subscription.User, subscription.Contact}})
}

// Subscriptions returns them all.
func (s *Store) Subscriptions(ctx context.Context) ([]Subscription, error) {
	return query(ctx, s, func(rows *sql.Rows, sub *Subscription) error { return rows.Scan(&sub.User, &sub.Contact) },
		`SELECT user_jid, contact_jid FROM subscriptions WHERE domain = $1 ORDER BY user_jid, contact_jid`)
}
