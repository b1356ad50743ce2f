package store

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"maps"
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
	if err != nil {
		return nil, nil, explainURL(url, err)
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

// explainURL says what is wrong with store.url. It does not pass the error on, since that quotes the URL and may show
// its password.
func explainURL(url string, err error) error {
	const example = "postgres://user:password@host/database"
	text := err.Error()
	cause := text[strings.LastIndex(text, "`: ")+len("`: "):]
	hasScheme := strings.HasPrefix(url, "postgres://") || strings.HasPrefix(url, "postgresql://")
	var file *fs.PathError
	switch {
	case errors.As(err, &file):
		return fmt.Errorf("store.url needs the file %s, which cannot be read (%w): let the gateway's user read it", file.Path, file.Err)
	case strings.Contains(text, "`: failed to parse") && !hasScheme:
		return errors.New("store.url is not a Postgres URL such as " + example)
	case strings.Contains(text, "`: failed to parse"), strings.HasPrefix(cause, "invalid port"):
		return errors.New("store.url has a wrong port, or a character that needs an escape: " +
			"in a password, write # as %23, / as %2F, ? as %3F, @ as %40, % as %25 and a space as %20")
	default:
		return fmt.Errorf("store.url has a wrong option: %s", cause)
	}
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

// adviceByState has the remedies for the SQLSTATE codes that a new installation meets.
var adviceByState = map[string]string{
	"28000": "check the user in store.url, and pg_hba.conf; with peer authentication, the role needs the name of the gateway's user",
	"3D000": "make it with createdb, or correct its name in store.url",
	"42501": "make the role in store.url the owner of the database and of its tables",
}

func (p postgres) checkRights(ctx context.Context, db *sql.DB) error {
	var role, database string
	var mayCreate, isReadOnly bool
	err := db.QueryRowContext(ctx, `SELECT current_user, current_database(),
		COALESCE(has_schema_privilege(current_schema(), 'CREATE'), FALSE), current_setting('transaction_read_only') = 'on'`,
	).Scan(&role, &database, &mayCreate, &isReadOnly)
	if err != nil {
		return p.explain(err)
	}
	if isReadOnly {
		return fmt.Errorf("%w (it is read-only, as a replica is): name the primary in store.url", ErrUnavailable)
	}

	missing := 0
	for _, table := range append([]string{"leases"}, slices.Sorted(maps.Keys(tables))...) {
		// The result is NULL for a table that does not exist.
		var mayWrite sql.NullBool
		err := db.QueryRowContext(ctx, `SELECT bool_and(has_table_privilege(to_regclass($1), wanted))
			FROM unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS wanted`, table).Scan(&mayWrite)
		switch {
		case err != nil:
			return p.explain(err)
		case !mayWrite.Valid:
			missing++
		case !mayWrite.Bool:
			return fmt.Errorf("the role %s may not write the table %s: make it the owner of the gateway's tables", role, table)
		}
	}
	if missing > 0 && !mayCreate {
		return fmt.Errorf("the role %s may not create tables: as a superuser in the database %s, run GRANT CREATE ON SCHEMA public TO %s",
			role, database, pgx.Identifier{role}.Sanitize())
	}
	return nil
}

func (postgres) explain(err error) error {
	var refusal *pgconn.PgError
	if errors.As(err, &refusal) && !passes(refusal) {
		advice := cmp.Or(adviceByState[refusal.Code], "check the user, password and name in store.url")
		return fmt.Errorf("the database refused (%s): %s", refusal.Message, advice)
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
