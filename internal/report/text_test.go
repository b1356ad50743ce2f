package report

import (
	"encoding/csv"
	"encoding/json"
	"strings"
	"testing"

	"jinglesip/store"
)

func TestCallersNameStaysTextInASpreadsheet(t *testing.T) {
	for name, want := range map[string]string{
		"door": "door", "=1+1": "'=1+1", "+4930123": "'+4930123", "@SUM(A1)": "'@SUM(A1)", " -2": "' -2", "a;=1": "a;'=1", `"=1",x`: `'"=1",x`,
	} {
		var text strings.Builder
		if err := WriteCSV(&text, listOf(store.Record{Caller: name})); err != nil {
			t.Fatal(err)
		}
		if rows, err := csv.NewReader(strings.NewReader(text.String())).ReadAll(); err != nil || len(rows) != 2 || rows[1][2] != want {
			t.Errorf("%q becomes %q (%v), not %q", name, rows, err, want)
		}
	}
}

func TestCallersNameCannotSteerATerminal(t *testing.T) {
	var text strings.Builder
	if err := WriteCalls(&text, listOf(store.Record{Caller: "a\x1b[2J\nb\u009b"})); err != nil || strings.ContainsAny(text.String(), "\x1b\u009b") || strings.Count(text.String(), "\n") != 2 {
		t.Errorf("the table is %q (%v)", text.String(), err)
	}
}

func listOf(records ...store.Record) Calls {
	return func(yield func(store.Record, error) bool) {
		for _, r := range records {
			if !yield(r, nil) {
				return
			}
		}
	}
}

func TestStreamedJSONIsWhatAnEncoderWrites(t *testing.T) {
	for _, records := range [][]store.Record{{}, {{ID: "a"}}, {{ID: "a"}, {ID: "<b>", Streams: []store.Stream{{}}}}} {
		for _, indent := range []string{"", "  "} {
			var got, want strings.Builder
			encoder := json.NewEncoder(&want)
			encoder.SetIndent("", indent)
			if encoder.Encode(records) != nil || WriteJSON(&got, listOf(records...), indent != "") != nil || got.String() != want.String() {
				t.Errorf("got %s, not %s", &got, &want)
			}
		}
	}
}

func TestEmptyLastCellKeepsTheColumnsInLine(t *testing.T) {
	var text strings.Builder
	err := table(&text, [][]string{{"ID", "LENGTH", "MEDIA"}, {"a", "0s", ""}, {"b", "7s", "opus"}})
	if want := "ID  LENGTH  MEDIA\na   0s\nb   7s      opus\n"; err != nil || text.String() != want {
		t.Errorf("the table is\n%s(%v), not\n%s", text.String(), err, want)
	}
}
