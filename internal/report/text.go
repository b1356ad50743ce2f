package report

import (
	"encoding/csv"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"jinglesip/mapping"
	"jinglesip/store"
)

// table writes rows in columns. No text in them can move the cursor of a terminal.
func table(w io.Writer, rows [][]string) error {
	columns := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = mapping.Printable(row[i])
		}
		line := strings.TrimRight(strings.Join(row, "\t"), "\t")
		if _, err := fmt.Fprintln(columns, line); err != nil {
			return err
		}
	}
	return columns.Flush()
}

// WriteCalls writes a table.
func WriteCalls(w io.Writer, records []store.Record) error {
	rows := [][]string{{"ID", "STARTED", "CALLER", "CALLEE", "STATE", "LENGTH", "MEDIA"}}
	for _, r := range records {
		rows = append(rows, []string{r.ID, Time(r.Started), r.Caller, r.Callee, State(r), Duration(r).String(), Codecs(r)})
	}
	return table(w, rows)
}

// WriteCall writes all that is known of one call.
func WriteCall(w io.Writer, r store.Record) error {
	rows := [][]string{
		{"Call", r.ID},
		{"Caller", r.Caller},
		{"Callee", r.Callee},
		{"SIP end", r.Via},
		{"Started", Time(r.Started)},
		{"State", State(r)},
		{"Length", Duration(r).String()},
	}
	if r.Cause != "" {
		rows = append(rows, []string{"Cause", r.Cause})
	}
	for _, s := range r.Streams {
		rows = append(rows,
			[]string{capitalised(s.Media), s.Path + ": " + s.Why},
			[]string{"  XMPP leg", Leg(s.XMPP)},
			[]string{"  SIP leg", Leg(s.SIP)})
	}
	rows = append(rows, []string{}, []string{"SECONDS", "FROM", "EVENT"})
	for _, e := range r.Timeline {
		rows = append(rows, []string{Offset(r, e), e.Source, e.Text})
	}
	return table(w, rows)
}

// capitalised takes an ASCII word.
func capitalised(word string) string {
	if word == "" {
		return ""
	}
	return strings.ToUpper(word[:1]) + word[1:]
}

// WritePhones writes a table.
func WritePhones(w io.Writer, phones []Phone) error {
	rows := [][]string{{"PHONE", "REGISTERED FROM", "EXPIRES IN", "DEVICE"}}
	for _, p := range phones {
		if len(p.Contacts) == 0 {
			rows = append(rows, []string{p.User, "not registered"})
		}
		for _, c := range p.Contacts {
			rows = append(rows, []string{p.User, c.Source, time.Until(c.Expires).Round(time.Second).String(), c.Agent})
		}
	}
	return table(w, rows)
}

// cell keeps a spreadsheet from running a caller's text as a formula, also one that splits cells at semicolons.
func cell(text string) string {
	parts := strings.Split(mapping.Printable(text), ";")
	for i, part := range parts {
		startsFormula := strings.IndexAny(strings.TrimLeft(part, ` "`), "=+-@") == 0
		if startsFormula {
			parts[i] = "'" + part
		}
	}
	return strings.Join(parts, ";")
}

// WriteCSV writes a row for each call, with times in UTC.
func WriteCSV(w io.Writer, records []store.Record) error {
	stamp := func(t time.Time) string {
		if t.IsZero() {
			return ""
		}
		return t.UTC().Format(time.RFC3339)
	}
	rows := [][]string{{"id", "direction", "caller", "callee", "via", "started", "answered", "ended", "seconds", "state", "cause", "media", "quality"}}
	for _, r := range records {
		rows = append(rows, []string{
			r.ID, r.Direction, cell(r.Caller), cell(r.Callee), cell(r.Via), stamp(r.Started), stamp(r.Answered), stamp(r.Ended),
			fmt.Sprint(Duration(r).Seconds()), State(r), cell(r.Cause), cell(Codecs(r)), Quality(r),
		})
	}
	return csv.NewWriter(w).WriteAll(rows)
}
