package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"hash/fnv"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	gooselock "github.com/pressly/goose/v3/lock"
)

// serverPatience is how long Postgres keeps the session of an instance that has gone silent, and with it the lock. It
// is longer than leaseLasts, so the holder knows that it has lost the lock before another can have it.
const serverPatience = "5s"

type postgres struct{}

func openPostgres(url string) (*sql.DB, engine, error) {
	config, err := pgx.ParseConfig(url)
	if err != nil { // pgx's error may quote the password
		return nil, nil, errors.New("store.url is not a Postgres URL such as postgres://user:password@host/database")
	}
	config.RuntimeParams["idle_in_transaction_session_timeout"] = serverPatience
	config.RuntimeParams["application_name"] = "jinglesip"
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 3 * time.Second
	}
	db := stdlib.OpenDB(*config)
	db.SetMaxOpenConns(6)
	return db, postgres{}, nil
}

func (postgres) migrator(db *sql.DB) (*goose.Provider, error) {
	locker, err := gooselock.NewPostgresSessionLocker(gooselock.WithLockTimeout(1, 120))
	if err != nil {
		return nil, err
	}
	return newMigrator(goose.DialectPostgres, db, goose.WithSessionLocker(locker))
}

func (postgres) explain(err error) error {
	// These pass: a pooler without its server, a replica that is yet to be promoted, a deadlock, and a server that is
	// full, starting or stopping.
	passing := []string{"08", "25006", "40", "53", "57"}
	if refusal := new(pgconn.PgError); errors.As(err, &refusal) && !slices.ContainsFunc(passing, func(code string) bool { return strings.HasPrefix(refusal.Code, code) }) {
		return fmt.Errorf("the database refused (%s): check the user, password and name in store.url", refusal.Message)
	}
	return fmt.Errorf("%w (%s): start Postgres, or correct store.url", ErrUnavailable, strings.Join(strings.Fields(err.Error()), " "))
}

type advisoryLock struct{ conn *sql.Conn }

func (postgres) lock(ctx context.Context, db *sql.DB, domain string) (lock, error) {
	conn, err := db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	name, l, got := fnv.New64a(), advisoryLock{conn}, false
	_, _ = name.Write([]byte("jinglesip " + domain)) // a hash never fails
	if err = conn.QueryRowContext(ctx, `SELECT pg_try_advisory_lock($1)`, int64(name.Sum64())).Scan(&got); err == nil && !got {
		return nil, conn.Close()
	}
	if err == nil { // Postgres before 14 lacks the setting, and has only TCP to notice a silent holder
		_, err = conn.ExecContext(ctx, `SELECT set_config(name, $1, false) FROM pg_settings WHERE name = 'idle_session_timeout'`, serverPatience)
	}
	if err != nil {
		l.release()
		return nil, err
	}
	return l, nil
}

func (l advisoryLock) check(ctx context.Context) error {
	_, err := l.conn.ExecContext(ctx, `SELECT 1`)
	return err
}

// release ends the session, since the pool would keep it and its lock.
func (l advisoryLock) release() {
	_ = l.conn.Raw(func(any) error { return driver.ErrBadConn })
	_ = l.conn.Close()
}
