package store

import (
	"cmp"
	"compress/gzip"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Restore adds the rows of a backup to the store, and returns how many were new in each table. A row that is there already
// stays as it is. Either all of the backup is taken or none. No gateway may be active on the database.
func (s *Store) Restore(ctx context.Context, r io.Reader) (map[string]int, error) {
	decoder, err := s.openBackup(r)
	if err != nil {
		return nil, err
	}
	held, err := s.engine.lock(ctx, s.db, s.config.Domain)
	if errors.Is(err, errLocked) {
		return nil, errors.New("a gateway is active on this database: stop it, and any standby, before restoring")
	}
	if err != nil {
		return nil, s.engine.explain(err)
	}
	defer held.release()
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return nil, s.engine.explain(err)
	}
	defer func() { _ = tx.Rollback() }() // it does nothing after a commit

	in := inserter{store: s, tx: tx, prepared: map[string]*sql.Stmt{}, added: map[string]int{}}
	checkedAt := time.Now()
	for {
		var line backupLine
		if err := decoder.Decode(&line); err != nil {
			return nil, damaged(err)
		}
		if line.End {
			break
		}
		if err := in.insert(ctx, line); err != nil {
			return nil, fmt.Errorf("a row of %.40q cannot be restored, so nothing was: %w", line.Table, err)
		}
		// Postgres takes the lock from a session that stays silent.
		if time.Since(checkedAt) > checkInterval {
			checkedAt = time.Now()
			if err := held.check(ctx); err != nil {
				return nil, s.engine.explain(err)
			}
		}
	}
	// Reading past the end makes gzip compare its checksum.
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return nil, damaged(cmp.Or(err, errors.New("it goes on after its end")))
	}
	return in.added, tx.Commit()
}

func damaged(cause error) error {
	return fmt.Errorf("the backup is damaged or cut short (%w), so nothing was restored", cause)
}

// openBackup checks the header, and returns a decoder for the lines after it.
func (s *Store) openBackup(r io.Reader) (*json.Decoder, error) {
	errNoBackup := errors.New(`the file is not one that "jinglesip backup" has written`)
	text, err := gzip.NewReader(r)
	if err != nil {
		return nil, errNoBackup
	}
	decoder := json.NewDecoder(text)
	var header backupHeader
	if err := decoder.Decode(&header); err != nil || !strings.HasPrefix(header.Format, "jinglesip backup") {
		return nil, errNoBackup
	}
	if header.Format != backupFormat || header.Schema > s.schema {
		return nil, errors.New("the backup is from a newer jinglesip: upgrade this one first")
	}
	if header.Domain != s.config.Domain {
		return nil, fmt.Errorf("the backup is of the domain %.80q, and xmpp.domain is %q", header.Domain, s.config.Domain)
	}
	return decoder, nil
}

// inserter adds the rows of a backup within a transaction.
type inserter struct {
	store    *Store
	tx       *sql.Tx
	prepared map[string]*sql.Stmt // by their text
	added    map[string]int       // by table
}

// columnName keeps a backup's names from being anything else in SQL.
var columnName = regexp.MustCompile(`^[a-z_]+$`)

func (in inserter) insert(ctx context.Context, line backupLine) error {
	if _, known := tables[line.Table]; !known {
		return errors.New("there is no such table")
	}
	columns, placeholders := "domain", "$1"
	var values []any
	for _, column := range slices.Sorted(maps.Keys(line.Row)) {
		values = append(values, line.Row[column].value())
		if !columnName.MatchString(column) {
			return fmt.Errorf("there is no column %.40q", column)
		}
		columns += ", " + column
		placeholders += fmt.Sprint(", $", len(values)+1)
	}

	statement, err := in.prepare(ctx, fmt.Sprintf(`INSERT INTO %s (%s) VALUES (%s) ON CONFLICT DO NOTHING`, line.Table, columns, placeholders))
	if err != nil {
		return err
	}
	result, err := statement.ExecContext(ctx, in.store.arguments(values)...)
	if err != nil {
		return err
	}
	added, err := result.RowsAffected()
	in.added[line.Table] += int(added)
	return err
}

// prepare returns a statement that ends with the transaction.
func (in inserter) prepare(ctx context.Context, text string) (*sql.Stmt, error) {
	if statement := in.prepared[text]; statement != nil {
		return statement, nil
	}
	statement, err := in.tx.PrepareContext(ctx, text)
	in.prepared[text] = statement
	return statement, err
}
