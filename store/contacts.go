package store

import (
	"context"
	"database/sql"
	"time"
)

// Registration is one contact of a phone.
type Registration struct {
	User string
	// Contact is the URI that the phone has registered.
	Contact string
	// Transport, Source and Listener are the flow on which it registered: the phone's end, and the gateway's.
	Transport, Source, Listener string
	// Path is the Path header of the proxies in between, and Agent the phone's User-Agent.
	Path    string
	Agent   string
	Expires time.Time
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
	return query(ctx, s, scanRegistration, `SELECT phone, contact, transport, source, listener, path, agent, expires_at
		FROM registrations WHERE domain = $1 ORDER BY phone, position`)
}

func scanRegistration(rows *sql.Rows) (Registration, error) {
	var r Registration
	var expires int64
	err := rows.Scan(&r.User, &r.Contact, &r.Transport, &r.Source, &r.Listener, &r.Path, &r.Agent, &expires)
	r.Expires = time.UnixMilli(expires)
	return r, err
}

// Subscription is a user's subscription to one of the gateway's contacts. Both are bare JIDs.
type Subscription struct{ User, Contact string }

// SetSubscription stores that a subscription has begun or ended.
func (s *Store) SetSubscription(subscription Subscription, active bool) {
	// Postgres cannot index much more. A subscription that is left out comes back with the user's next presence probe.
	const longestKey = 2000
	if len(subscription.User)+len(subscription.Contact) > longestKey {
		return
	}
	text := `DELETE FROM subscriptions WHERE domain = $1 AND user_jid = $2 AND contact_jid = $3`
	if active {
		text = `INSERT INTO subscriptions (domain, user_jid, contact_jid) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`
	}
	key := "subscription " + subscription.User + " " + subscription.Contact
	s.queue.put(key, nil, statement{text, []any{subscription.User, subscription.Contact}})
}

// Subscriptions returns them all.
func (s *Store) Subscriptions(ctx context.Context) ([]Subscription, error) {
	return query(ctx, s, scanSubscription, `SELECT user_jid, contact_jid FROM subscriptions WHERE domain = $1 ORDER BY user_jid, contact_jid`)
}

func scanSubscription(rows *sql.Rows) (Subscription, error) {
	var subscription Subscription
	err := rows.Scan(&subscription.User, &subscription.Contact)
	return subscription, err
}
