package report

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"jinglesip/mapping"
	"jinglesip/store"
)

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

func stamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}

// WriteCSV writes a row for each call as it comes, with times in UTC.
func WriteCSV(w io.Writer, calls Calls) error {
	rows := csv.NewWriter(w)
	heading := []string{"id", "direction", "caller", "callee", "via", "started", "answered", "ended", "seconds", "state", "cause", "media", "quality"}
	if err := rows.Write(heading); err != nil {
		return err
	}
	for r, err := range calls {
		if err != nil {
			return err
		}
		err = rows.Write([]string{
			r.ID, r.Direction, cell(r.Caller), cell(r.Callee), cell(r.Via), stamp(r.Started), stamp(r.Answered), stamp(r.Ended),
			fmt.Sprint(Duration(r).Seconds()), State(r), cell(r.Cause), cell(Codecs(r)), Quality(r),
		})
		if err != nil {
			return err
		}
	}
	rows.Flush()
	return rows.Error()
}

// WriteJSON writes an array of the calls as they come. After an error, the array is left open, so that no reader takes a
// part for the whole.
func WriteJSON(w io.Writer, calls Calls, indented bool) error {
	encode := func(r store.Record) ([]byte, error) { return json.Marshal(r) }
	var beforeItem, beforeEnd string
	if indented {
		encode = func(r store.Record) ([]byte, error) { return json.MarshalIndent(r, "  ", "  ") }
		beforeItem = "\n  "
	}
	out := bufio.NewWriter(w)
	separator := "["
	for r, err := range calls {
		if err != nil {
			return err
		}
		text, err := encode(r)
		if err != nil {
			return err
		}
		if _, err := fmt.Fprintf(out, "%s%s%s", separator, beforeItem, text); err != nil {
			return err
		}
		separator = ","
	}
	if separator == "[" {
		beforeEnd = "["
	} else if indented {
		beforeEnd = "\n"
	}
	_, _ = fmt.Fprintln(out, beforeEnd+"]") // Flush reports a failure
	return out.Flush()
}
