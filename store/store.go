// Package store keeps live calls, call records, registrations and subscriptions in Postgres or in an embedded SQLite
// file, and lets the database choose which instance of a gateway is the active one.
//
// Writes are queued and never block. They are tried until the database takes them, or another instance has taken over.
package store

import (
	"cmp"
	"context"
	"crypto/cipher"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/pressly/goose/v3"
	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/metric"
	"jinglesip/migrations"
)

// Config is what a Store needs.
type Config struct {
	// URL names a Postgres database. Without it, the store is a file in Dir.
	URL, Dir string
	// Domain is the component's. A store sees only its rows.
	Domain string
	// Key is the secret from which the key that seals live calls is derived.
	Key string
	// Retention is how long call records are kept. Zero keeps them for good.
	Retention time.Duration
	// ReadOnly opens a database that exists without migrating it, for looking at.
	ReadOnly bool
	Logger   *slog.Logger
	Metrics  prometheus.Registerer
}

// ErrUnavailable marks a failure that may pass by itself.
var ErrUnavailable = errors.New("the database cannot be reached")

// ErrEmpty says that a database that was opened read-only has not been used yet.
var ErrEmpty = errors.New("the database has not been set up yet")

// engine is what sets the two databases apart.
type engine interface {
	migrator(db *sql.DB) (*goose.Provider, error)
	// lock takes the domain's lock, or returns errLocked. The lock ends with the process or its connection.
	lock(ctx context.Context, db *sql.DB, domain string) (lock, error)
	// checkRights says why this process could not make or write the tables. It changes nothing.
	checkRights(ctx context.Context, db *sql.DB) error
	// explain words an error of connecting for the operator.
	explain(err error) error
}

var errLocked = errors.New("another instance has the lock")

// lock is a domain's lock, while this instance has it.
type lock interface {
	// check confirms that the lock is still held.
	check(ctx context.Context) error
	release()
}

// Store is safe for concurrent use.
type Store struct {
	config Config
	db     *sql.DB
	engine engine
	schema int64       // the version of the tables
	seal   cipher.AEAD // encrypts the state of live calls

	writeSeconds prometheus.Observer
	writeErrors  prometheus.Counter

	longList chan struct{} // holds a value while Find reads one

	lease   lease
	queue   queue
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open connects and migrates. Writing needs Acquire.
func Open(ctx context.Context, config Config) (*Store, error) {
	db, engine, err := openEngine(config)
	if err != nil {
		return nil, err
	}
	s := &Store{
		config:   config,
		db:       db,
		engine:   engine,
		seal:     newSeal(config.Key),
		lease:    lease{lost: make(chan struct{})},
		queue:    newQueue(),
		longList: make(chan struct{}, 1),
		stop:     func() {},
	}
	if err := s.migrate(ctx); err != nil {
		_ = db.Close()
		return nil, err
	}
	s.declareMetrics()
	return s, nil
}

// Check says why a gateway that runs as this user could not use the database. It changes nothing, and disturbs no
// gateway that is running.
func Check(ctx context.Context, config Config) error {
	if config.URL == "" {
		return sqliteFile{config.Dir}.checkRights(ctx, nil)
	}
	db, engine, err := openPostgres(config.URL)
	if err != nil {
		return err
	}
	defer db.Close()
	return engine.checkRights(ctx, db)
}

func openEngine(config Config) (*sql.DB, engine, error) {
	if config.URL != "" {
		return openPostgres(config.URL)
	}
	return openSQLite(config.Dir, config.ReadOnly)
}

func (s *Store) declareMetrics() {
	metrics := metric.In(s.config.Metrics)
	buckets := []float64{.001, .0025, .005, .01, .025, .1, .5, 2}
	s.writeSeconds = metrics.Histograms("store_write_seconds", "Time to commit a batch of writes.", buckets).WithLabelValues()
	s.writeErrors = metrics.Counters("store_errors_total", "Batches of writes that failed, and were tried again.").WithLabelValues()
	metrics.GaugeOf("store_up", "Whether the database has just confirmed that this instance is the active one.", func() int {
		return metric.Bit(s.Fault() == nil)
	})
}

func newMigrator(dialect goose.Dialect, db *sql.DB, options ...goose.ProviderOption) (*goose.Provider, error) {
	options = append(options, goose.WithTableName("jinglesip_migrations"))
	return goose.NewProvider(dialect, db, migrations.Files, options...)
}

// migrate makes the first connection, and brings the tables up to date unless the store is read-only.
func (s *Store) migrate(ctx context.Context) error {
	if err := s.db.PingContext(ctx); err != nil {
		return s.engine.explain(err)
	}
	migrator, err := s.engine.migrator(s.db)
	if err != nil {
		return err
	}
	sources := migrator.ListSources()
	newest := sources[len(sources)-1].Version

	// A new database lacks the table, and so stays at version 0.
	var version int64
	_ = s.db.QueryRowContext(ctx, `SELECT MAX(version_id) FROM jinglesip_migrations`).Scan(&version)
	s.schema = version
	switch {
	case version > newest:
		return fmt.Errorf("the database has schema version %d, and this jinglesip knows only up to %d: upgrade jinglesip, or restore a backup", version, newest)
	case version == 0 && s.config.ReadOnly:
		return ErrEmpty
	case version == newest || s.config.ReadOnly:
		return nil
	}
	if _, err := migrator.Up(ctx); err != nil {
		return cmp.Or(s.engine.checkRights(ctx, s.db), fmt.Errorf("the database's tables cannot be made: %w", err))
	}
	s.schema = newest
	return nil
}

// Close gives up the lease, and any writes that are still queued. Flush waits for those.
func (s *Store) Close() {
	s.stop()
	s.running.Wait()
	_ = s.db.Close()
}

// query runs a query whose $1 is the store's domain, and scans each row.
func query[T any](ctx context.Context, s *Store, scan func(*sql.Rows) (T, error), text string, args ...any) ([]T, error) {
	rows, err := s.db.QueryContext(ctx, text, s.arguments(args)...)
	if err != nil {
		return nil, s.engine.explain(err)
	}
	defer rows.Close()
	var list []T
	for rows.Next() {
		item, err := scan(rows)
		if err != nil {
			return nil, err
		}
		list = append(list, item)
	}
	return list, rows.Err()
}

// arguments puts the domain before a statement's own arguments. It mends text that Postgres would refuse, since one such
// write would hold up all those behind it.
func (s *Store) arguments(own []any) []any {
	const replacement = "\uFFFD"
	all := append([]any{s.config.Domain}, own...)
	for i, argument := range all {
		if text, isText := argument.(string); isText {
			all[i] = strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", replacement), replacement)
		}
	}
	return all
}
