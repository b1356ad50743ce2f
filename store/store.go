// Package store keeps live calls, call records, registrations and subscriptions in Postgres or in an embedded SQLite
// file, and lets the database choose which instance of a gateway is the active one.
//
// Writes are queued and never block. They are tried until the database takes them, or another instance has taken over.
package store

import (
	"context"
	"crypto/cipher"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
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
	// lock takes the domain's lock for as long as the connection lives, and is nil if another has it.
	lock(ctx context.Context, db *sql.DB, domain string) (lock, error)
	// explain words an error of connecting for the operator.
	explain(err error) error
}

type lock interface {
	check(ctx context.Context) error
	release()
}

// Store is safe for concurrent use.
type Store struct {
	config  Config
	db      *sql.DB
	engine  engine
	seal    cipher.AEAD
	latency prometheus.Observer
	errors  prometheus.Counter

	lease   lease
	queue   queue
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open connects and migrates. Writing needs Acquire.
func Open(ctx context.Context, config Config) (*Store, error) {
	s := &Store{config: config, stop: func() {}, seal: newSeal(config.Key), queue: newQueue()}
	s.lease.lost = make(chan struct{})
	var err error
	if config.URL != "" {
		s.db, s.engine, err = openPostgres(config.URL)
	} else {
		s.db, s.engine, err = openSQLite(config.Dir, config.ReadOnly)
	}
	if err != nil {
		return nil, err
	}
	if err = s.db.PingContext(ctx); err != nil {
		err = s.engine.explain(err)
	} else {
		err = s.migrate(ctx)
	}
	if err != nil {
		_ = s.db.Close()
		return nil, err
	}
	f := metric.In(config.Metrics)
	s.latency = f.Histograms("store_write_seconds", "Time to commit a batch of writes.", []float64{.001, .0025, .005, .01, .025, .1, .5, 2}).WithLabelValues()
	s.errors = f.Counters("store_errors_total", "Batches of writes that failed, and were tried again.").WithLabelValues()
	f.GaugeOf("store_up", "Whether the database has just confirmed that this instance is the active one.", func() int { return metric.Bit(s.Fault() == nil) })
	return s, nil
}

func newMigrator(dialect goose.Dialect, db *sql.DB, options ...goose.ProviderOption) (*goose.Provider, error) {
	return goose.NewProvider(dialect, db, migrations.Files, append(options, goose.WithTableName("jinglesip_migrations"))...)
}

func (s *Store) migrate(ctx context.Context) error {
	migrator, err := s.engine.migrator(s.db)
	if err != nil {
		return err
	}
	sources := migrator.ListSources()
	var version int64
	_ = s.db.QueryRowContext(ctx, `SELECT MAX(version_id) FROM jinglesip_migrations`).Scan(&version) // a new database lacks the table
	switch newest := sources[len(sources)-1].Version; {
	case version > newest:
		return fmt.Errorf("the database has schema version %d, and this jinglesip knows only up to %d: upgrade jinglesip, or restore a backup", version, newest)
	case version == 0 && s.config.ReadOnly:
		return ErrEmpty
	case version == newest || s.config.ReadOnly:
		return nil
	}
	if _, err := migrator.Up(ctx); err != nil {
		return fmt.Errorf("the database's tables cannot be made: %w", err)
	}
	return nil
}

// Close gives up the lease, and any writes that are still queued. Flush waits for those.
func (s *Store) Close() {
	s.stop()
	s.running.Wait()
	_ = s.db.Close()
}

// query runs a query of the store's domain, which is $1, and scans each row.
func query[T any](ctx context.Context, s *Store, scan func(*sql.Rows, *T) error, text string, args ...any) (list []T, err error) {
	rows, err := s.db.QueryContext(ctx, text, append([]any{s.config.Domain}, args...)...)
	if err != nil {
		return nil, s.engine.explain(err)
	}
	defer rows.Close()
	for rows.Next() {
		var item T
		if err := scan(rows, &item); err != nil {
			return nil, err
		}
		list = append(list, item)
	}
	return list, rows.Err()
}
