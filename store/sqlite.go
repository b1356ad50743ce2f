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
	"strings"

	"github.com/pressly/goose/v3"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

type sqliteFile struct{ dir string }

func fileURL(path, options string) string {
	return "file:" + (&url.URL{Path: filepath.ToSlash(path)}).EscapedPath() + "?" + options
}

const (
	fileName = "jinglesip.db"

	readOptions = "_pragma=busy_timeout(5000)&mode=ro"
	// writeOptions make a commit outlast a power cut. Else the next process might resume a call from an older state, and
	// use an SRTP index twice. They also overwrite what is deleted, which includes the keys of calls.
	writeOptions = "_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_pragma=secure_delete(ON)&_txlock=immediate"
	lockOptions  = "_txlock=exclusive&_pragma=journal_mode(OFF)"
)

func openSQLite(dir string, readOnly bool) (*sql.DB, engine, error) {
	file := sqliteFile{dir}
	path := filepath.Join(dir, fileName)
	options := writeOptions
	var err error
	if readOnly {
		options = readOptions
		_, err = os.Stat(path)
	} else {
		err = createPrivately(path)
	}
	if readOnly && errors.Is(err, fs.ErrNotExist) {
		return nil, nil, ErrEmpty
	}
	if err != nil {
		return nil, nil, file.explain(err)
	}
	db, err := sql.Open("sqlite", fileURL(path, options))
	if err != nil {
		return nil, nil, err
	}
	db.SetMaxOpenConns(3)
	return db, file, nil
}

// createPrivately makes a missing file so that only its owner can read it. SQLite gives its journals the same mode.
func createPrivately(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return file.Close()
}

func (sqliteFile) migrator(db *sql.DB) (*goose.Provider, error) {
	return newMigrator(goose.DialectSQLite3, db)
}

func (f sqliteFile) explain(err error) error {
	if fault := f.checkRights(context.Background(), nil); fault != nil {
		return fault
	}
	return fmt.Errorf("the database in %s cannot be used: %w", f.dir, err)
}

func (f sqliteFile) checkRights(context.Context, *sql.DB) error {
	if err := checkFolder(f.dir); err != nil {
		advice := "set data_dir to a folder that the gateway's user can write to"
		if errors.Is(err, fs.ErrPermission) {
			advice = "run this with sudo, or " + advice
		}
		return fmt.Errorf("%s cannot be written (%w): %s", f.dir, errors.Unwrap(err), advice)
	}
	entries, _ := os.ReadDir(f.dir) // a folder that is missing has none
	for _, entry := range entries {
		path := filepath.Join(f.dir, entry.Name())
		isOurs := strings.HasPrefix(entry.Name(), fileName) || strings.HasSuffix(entry.Name(), ".lock")
		if !isOurs {
			continue
		}
		if err := checkWritable(path); errors.Is(err, fs.ErrPermission) {
			return fmt.Errorf("%s cannot be written (%w), as happens when root has made it: give it to the gateway's user with sudo chown -R jinglesip: %s",
				path, err, f.dir)
		}
	}
	return nil
}

// checkFolder tries to write in a folder, or in the nearest one above it that exists.
func checkFolder(dir string) error {
	file, err := os.CreateTemp(dir, ".check")
	if errors.Is(err, fs.ErrNotExist) && dir != filepath.Dir(dir) {
		if _, missing := os.Stat(dir); missing != nil {
			return checkFolder(filepath.Dir(dir))
		}
	}
	if err != nil {
		return err
	}
	_ = file.Close()
	return os.Remove(file.Name())
}

// fileLock is an open transaction on an empty file of its own. The system ends it with the process.
type fileLock struct {
	db *sql.DB
	tx *sql.Tx
}

func (f sqliteFile) lock(_ context.Context, _ *sql.DB, domain string) (lock, error) {
	path := filepath.Join(f.dir, url.PathEscape(domain)+".lock")
	db, err := sql.Open("sqlite", fileURL(path, lockOptions))
	if err != nil {
		return nil, err
	}
	tx, err := db.BeginTx(context.Background(), nil) // it outlives the caller's context
	if err == nil {
		return fileLock{db, tx}, nil
	}
	_ = db.Close()
	if isBusy(err) {
		return nil, errLocked
	}
	return nil, err
}

func isBusy(err error) bool {
	const primaryCode = 0xff // the higher bits of a result code add detail
	var refusal *sqlite.Error
	return errors.As(err, &refusal) && refusal.Code()&primaryCode == sqlite3.SQLITE_BUSY
}

func (fileLock) check(context.Context) error { return nil }

func (l fileLock) release() {
	_ = l.tx.Rollback()
	_ = l.db.Close()
}
