package report

import (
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
	var aligned strings.Builder
	columns := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = mapping.Printable(row[i])
		}
		// An empty last cell keeps its tab, without which the column before it would end at this row.
		_, _ = fmt.Fprintln(columns, strings.Join(row, "\t")) // A Builder never fails.
	}
	_ = columns.Flush()
	for line := range strings.Lines(aligned.String()) {
		if _, err := fmt.Fprintln(w, strings.TrimRight(line, " \n")); err != nil {
			return err
		}
	}
	return nil
}

// WriteCalls writes a table. A long one comes in blocks, each with its heading and its own widths.
func WriteCalls(w io.Writer, calls Calls) error {
	const blockRows = 1000
	heading := []string{"ID", "STARTED", "CALLER", "CALLEE", "STATE", "LENGTH", "MEDIA"}
	rows := [][]string{heading}
	for r, err := range calls {
		if err != nil {
			return err
		}
		if len(rows) > blockRows {
			if err := table(w, rows); err != nil {
				return err
			}
			rows = [][]string{heading}
		}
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
	for i, party := range r.Parties {
		rows = append(rows, []string{fmt.Sprint("Party ", i+1), fmt.Sprintf("%s (%s), from %s", party.Name, party.Via, Time(party.Since))})
	}
	for _, s := range r.Streams {
		rows = append(rows,
			[]string{capitalised(s.Media), s.Path + ": " + s.Why},
			[]string{"  XMPP leg", Leg(s.XMPP)},
			[]string{"  SIP leg", Leg(s.SIP)})
	}
	rows = append(rows, []string{}, []string{"SECONDS", "FROM", "EVENT"})
	for _, e := range r.Timeline {
		rows = append(rows, []string{Offset(r, e.At), e.Source, e.Text})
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

// WritePhones writes a table, and below it the last refusal of each phone that has one.
func WritePhones(w io.Writer, phones []Phone) error {
	rows := [][]string{{"PHONE", "REGISTERED FROM", "EXPIRES IN", "DEVICE"}}
	var notes [][]string
	for _, p := range phones {
		if p.LoginFails() {
			rows = append(rows, []string{p.User, "not registered: its login fails"})
		} else if len(p.Contacts) == 0 {
			rows = append(rows, []string{p.User, "not registered"})
		}
		for _, c := range p.Contacts {
			rows = append(rows, []string{p.User, c.Source, time.Until(c.Expires).Round(time.Second).String(), c.Agent})
		}
		if p.LastRefusal != nil {
			notes = append(notes, []string{p.User + ": " + p.LastRefusal.String()})
		}
	}
	if len(notes) > 0 {
		rows = append(rows, nil)
	}
	return table(w, append(rows, notes...))
}

// WriteRefusals writes a table.
func WriteRefusals(w io.Writer, refusals []Refusal) error {
	rows := [][]string{{"LAST REFUSED", "TIMES", "WHAT", "FROM", "TO", "REASON"}}
	for _, r := range refusals {
		rows = append(rows, []string{Time(r.At), fmt.Sprint(r.Count), r.Kind, r.Who(), r.To, r.Reason})
	}
	return table(w, rows)
}
