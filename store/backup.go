package store

import (
	"compress/gzip"
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"
)

// A backup is a gzip stream of JSON values: a backupHeader, and then a backupLine for each row. It holds one domain's rows,
// and is the same from both databases.

const backupFormat = "jinglesip backup 1"

// tables are those that a backup holds, each with the schema version that has added it. The lease is left out, since it
// belongs to its database.
var tables = map[string]int64{
	"call_records": 1, "live_calls": 1, "registrations": 1, "subscriptions": 1, "watchers": 2, "command_uses": 3, "live_progress": 4,
}

type backupHeader struct {
	Format string    `json:"format"`
	Schema int64     `json:"schema"`
	Domain string    `json:"domain"`
	Made   time.Time `json:"made"`
}

// backupLine is a row, or else the end of the backup.
type backupLine struct {
	Table string          `json:"table,omitempty"`
	Row   map[string]cell `json:"row,omitempty"`
	End   bool            `json:"end,omitempty"`
}

// cell is one value of a row. With no field set, it is NULL.
type cell struct {
	Text   *string `json:"t,omitempty"`
	Number *int64  `json:"n,omitempty"`
	Bytes  *[]byte `json:"b,omitempty"`
}

// Scan makes a cell an sql.Scanner.
func (c *cell) Scan(value any) error {
	switch value := value.(type) {
	case nil:
	case string:
		c.Text = &value
	case int64:
		c.Number = &value
	case []byte:
		c.Bytes = new(append([]byte{}, value...))
	default:
		return fmt.Errorf("a backup cannot hold a value of the type %T", value)
	}
	return nil
}

func (c cell) value() any {
	switch {
	case c.Text != nil:
		return *c.Text
	case c.Number != nil:
		return *c.Number
	case c.Bytes != nil:
		return *c.Bytes
	default:
		return nil
	}
}

// Backup writes all that the store holds for its domain, as it was at one moment, and returns the number of rows in each
// table. A gateway may be running meanwhile.
func (s *Store) Backup(ctx context.Context, w io.Writer) (map[string]int, error) {
	running, err := s.Taken(ctx)
	if err != nil {
		return nil, err
	}
	tx, err := s.db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelRepeatableRead, ReadOnly: true})
	if err != nil {
		return nil, s.engine.explain(err)
	}
	defer func() { _ = tx.Rollback() }() // it has only read

	compressed := gzip.NewWriter(w)
	encoder := json.NewEncoder(compressed)
	header := backupHeader{Format: backupFormat, Schema: s.schema, Domain: s.config.Domain, Made: time.Now().UTC()}
	if err := encoder.Encode(header); err != nil {
		return nil, err
	}
	counts := map[string]int{}
	for _, table := range slices.Sorted(maps.Keys(tables)) {
		if tables[table] > s.schema {
			continue // the database is an older version's
		}
		err := s.readTable(ctx, tx, table, func(row map[string]cell) error {
			// A running call moves on after the backup. Resuming it from here could use an SRTP index twice, so it is
			// saved without its state, and a gateway that finds it only records it.
			if table == "live_calls" && running {
				row["state"] = cell{Bytes: &[]byte{0}}
			}
			counts[table]++
			return encoder.Encode(backupLine{Table: table, Row: row})
		})
		if err != nil {
			return nil, err
		}
	}
	if err := encoder.Encode(backupLine{End: true}); err != nil {
		return nil, err
	}
	return counts, compressed.Close()
}

// readTable hands over each of the domain's rows, without the domain.
func (s *Store) readTable(ctx context.Context, tx *sql.Tx, table string, take func(row map[string]cell) error) error {
	rows, err := tx.QueryContext(ctx, `SELECT * FROM `+table+` WHERE domain = $1`, s.config.Domain)
	if err != nil {
		return s.engine.explain(err)
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return err
	}
	for rows.Next() {
		cells := make([]cell, len(columns))
		targets := make([]any, len(columns))
		for i := range cells {
			targets[i] = &cells[i]
		}
		if err := rows.Scan(targets...); err != nil {
			return err
		}
		row := map[string]cell{}
		for i, column := range columns {
			row[column] = cells[i]
		}
		delete(row, "domain")
		if err := take(row); err != nil {
			return err
		}
	}
	return rows.Err()
}
