package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"
)

// ErrNoRecord says that the call which Filter.Before names has no record.
var ErrNoRecord = errors.New("there is no past call with that id")

// Filter chooses among the records. A field that is zero chooses all.
type Filter struct {
	// Since and Until bound the start of a call. A call that started at Until is left out.
	Since, Until time.Time
	// Party is a part of the caller's or the callee's name, in any letter case.
	Party   string
	Outcome string
	// Before is the id of a call. Only the calls that are listed after it are chosen, which makes the next page.
	Before string
	Limit  int
}

// shortList is the most records that Find reads before it yields the first.
const shortList = 1000

// Find lists the records of ended calls, the newest first. An error is the last item.
//
// A long list is read as it is used, and keeps a connection meanwhile. So that slow readers cannot take all connections
// from the calls, such lists are read one at a time.
func (s *Store) Find(ctx context.Context, filter Filter) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		text, args, err := s.selection(ctx, filter)
		if err == nil && filter.Limit > 0 && filter.Limit <= shortList {
			err = s.yieldShortList(ctx, text, args, yield)
		} else if err == nil {
			err = s.yieldLongList(ctx, text, args, yield)
		}
		if err != nil {
			yield(Record{}, err)
		}
	}
}

func (s *Store) yieldShortList(ctx context.Context, text string, args []any, yield func(Record, error) bool) error {
	records, err := query(ctx, s, scanRecord, text, args...)
	if err != nil {
		return err
	}
	for _, r := range records {
		if !yield(r, nil) {
			break
		}
	}
	return nil
}

func (s *Store) yieldLongList(ctx context.Context, text string, args []any, yield func(Record, error) bool) error {
	select {
	case s.longList <- struct{}{}:
		defer func() { <-s.longList }()
	case <-ctx.Done():
		return errors.New("another long list of calls is being read: try again when that is done")
	}
	rows, err := s.db.QueryContext(ctx, text, s.arguments(args)...)
	if err != nil {
		return s.engine.explain(err)
	}
	defer rows.Close()
	for rows.Next() {
		r, err := scanRecord(rows)
		if err != nil {
			return err
		}
		if !yield(r, nil) {
			return nil
		}
	}
	return rows.Err()
}

// selection is the query for a filter, with its arguments from $2 on.
func (s *Store) selection(ctx context.Context, filter Filter) (text string, args []any, err error) {
	placeholder := func(value any) string {
		args = append(args, value)
		return fmt.Sprint("$", len(args)+1)
	}
	text = `SELECT id, record FROM call_records WHERE domain = $1`
	if !filter.Since.IsZero() {
		text += ` AND started_at >= ` + placeholder(filter.Since.UnixMilli())
	}
	if !filter.Until.IsZero() {
		text += ` AND started_at < ` + placeholder(filter.Until.UnixMilli())
	}
	if filter.Outcome != "" {
		text += ` AND outcome = ` + placeholder(filter.Outcome)
	}
	if filter.Party != "" {
		// SQLite's LOWER knows only ASCII, so the name is also tried as it was typed.
		lower := placeholder(containing(strings.ToLower(filter.Party)))
		typed := placeholder(containing(filter.Party))
		text += fmt.Sprintf(` AND (LOWER(caller) LIKE %[1]s ESCAPE '!' OR LOWER(callee) LIKE %[1]s ESCAPE '!'
			OR caller LIKE %[2]s ESCAPE '!' OR callee LIKE %[2]s ESCAPE '!')`, lower, typed)
	}
	if filter.Before != "" {
		started, err := s.startOf(ctx, filter.Before)
		if err != nil {
			return "", nil, err
		}
		text += fmt.Sprintf(` AND started_at <= %[1]s AND (started_at < %[1]s OR id > %[2]s)`, placeholder(started), placeholder(filter.Before))
	}
	text += ` ORDER BY started_at DESC, id`
	if filter.Limit > 0 {
		text += ` LIMIT ` + placeholder(filter.Limit)
	}
	return text, args, nil
}

// containing is a LIKE pattern, with ! as its escape, in which no character of the text is a wildcard.
func containing(text string) string {
	return "%" + strings.NewReplacer("!", "!!", "%", "!%", "_", "!_").Replace(text) + "%"
}

func (s *Store) startOf(ctx context.Context, id string) (started int64, err error) {
	row := s.db.QueryRowContext(ctx, `SELECT started_at FROM call_records WHERE domain = $1 AND id = $2`, s.arguments([]any{id})...)
	err = row.Scan(&started)
	if errors.Is(err, sql.ErrNoRows) {
		return 0, ErrNoRecord
	}
	if err != nil {
		return 0, s.engine.explain(err)
	}
	return started, nil
}
