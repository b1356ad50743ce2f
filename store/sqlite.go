package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"

	"github.com/pressly/goose/v3"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

type sqliteFile struct{ dir string }

func fileURL(path, options string) string {
	return "file:" + (&url.URL{Path: filepath.ToSlash(path)}).EscapedPath() + "?" + options
}

func openSQLite(dir string, readOnly bool) (*sql.DB, engine, error) {
	path, file := filepath.Join(dir, "jinglesip.db"), sqliteFile{dir}
	// A commit must outlast a power cut, or a successor might resume from a snapshot that was thought replaced.
	options := "_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_pragma=secure_delete(ON)&_txlock=immediate"
	var err error
	if readOnly {
		options = "_pragma=busy_timeout(5000)&mode=ro"
		if _, err = os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return nil, nil, ErrEmpty
		}
	} else if err = os.MkdirAll(dir, 0o700); err == nil {
		err = createPrivately(path)
	}
	if err != nil {
		return nil, nil, file.explain(err)
	}
	db, err := sql.Open("sqlite", fileURL(path, options))
	if err == nil {
		db.SetMaxOpenConns(3)
	}
	return db, file, err
}

// createPrivately makes a file that only its owner can read, which SQLite's journal files then copy.
func createPrivately(path string) error {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return file.Close()
}

func (sqliteFile) migrator(db *sql.DB) (*goose.Provider, error) {
	return newMigrator(goose.DialectSQLite3, db)
}

func (f sqliteFile) explain(err error) error {
	return fmt.Errorf("the database in %s cannot be used (%w): set data_dir to a folder that this user can write to", f.dir, err)
}

// fileLock is an open transaction on an empty file of its own. The system ends it with the process.
type fileLock struct {
	db *sql.DB
	tx *sql.Tx
}

func (f sqliteFile) lock(_ context.Context, _ *sql.DB, domain string) (lock, error) {
	db, err := sql.Open("sqlite", fileURL(filepath.Join(f.dir, url.PathEscape(domain)+".lock"), "_txlock=exclusive&_pragma=journal_mode(OFF)"))
	if err != nil {
		return nil, err
	}
	tx, err := db.BeginTx(context.Background(), nil) // it outlives the caller's context
	if err == nil {
		return fileLock{db, tx}, nil
	}
	_ = db.Close()
	if refusal := new(sqlite.Error); errors.As(err, &refusal) && refusal.Code()&0xff == sqlite3.SQLITE_BUSY {
		return nil, nil
	}
	return nil, err
}

func (fileLock) check(context.Context) error { return nil }

func (l fileLock) release() { _, _ = l.tx.Rollback(), l.db.Close() }
