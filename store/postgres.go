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
	// Instances that start together take turns. Each asks once a second, for up to two minutes.
	locker, err := gooselock.NewPostgresSessionLocker(gooselock.WithLockTimeout(1, 120))
	if err != nil {
		return nil, err
	}
	return newMigrator(goose.DialectPostgres, db, goose.WithSessionLocker(locker))
}

// passingStates are the SQLSTATE codes and classes of faults that pass without the operator.
var passingStates = []string{
	"08",    // a pooler has lost its server
	"25006", // a replica is yet to be promoted
	"40",    // a deadlock
	"53",    // the server is full
	"57",    // the server is starting or stopping
}

func passes(refusal *pgconn.PgError) bool {
	return slices.ContainsFunc(passingStates, func(state string) bool { return strings.HasPrefix(refusal.Code, state) })
}

func (postgres) explain(err error) error {
	var refusal *pgconn.PgError
	if errors.As(err, &refusal) && !passes(refusal) {
		return fmt.Errorf("the database refused (%s): check the user, password and name in store.url", refusal.Message)
	}
	oneLine := strings.Join(strings.Fields(err.Error()), " ")
	return fmt.Errorf("%w (%s): start Postgres, or correct store.url", ErrUnavailable, oneLine)
}

// advisoryLock lasts for as long as the session of its connection.
type advisoryLock struct{ conn *sql.Conn }

// lockNumber names a domain's lock. All versions must agree on it.
func lockNumber(domain string) int64 {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte("jinglesip " + domain)) // a hash never fails
	return int64(hash.Sum64())
}

func (postgres) lock(ctx context.Context, db *sql.DB, domain string) (lock, error) {
	conn, err := db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	l := advisoryLock{conn}
	var granted bool
	if err := conn.QueryRowContext(ctx, `SELECT pg_try_advisory_lock($1)`, lockNumber(domain)).Scan(&granted); err != nil {
		l.release()
		return nil, err
	}
	if !granted {
		_ = conn.Close() // it goes back to the pool
		return nil, errLocked
	}
	// Postgres before 14 lacks the setting, and has only TCP to notice a silent holder.
	_, err = conn.ExecContext(ctx, `SELECT set_config(name, $1, false) FROM pg_settings WHERE name = 'idle_session_timeout'`, serverPatience)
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
