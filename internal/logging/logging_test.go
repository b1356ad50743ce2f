package logging

import (
	"fmt"
	"io"
	"log/slog"
	"regexp"
	"strings"
	"testing"
)

func TestJournalGetsEachLinesPriority(t *testing.T) {
	for _, json := range []bool{false, true} {
		var out strings.Builder
		log := New(&out, Options{Level: slog.LevelDebug, JSON: json, Journal: true})
		log.Debug("a")
		log.Info("level=ERROR\n<0>", "level", "ERROR")
		log.With("call", "x").Warn("c")
		log.Error("d")
		log.Flush()
		if got := fmt.Sprint(regexp.MustCompile(`(?m)^...`).FindAllString(out.String(), -1)); got != "[<7> <6> <4> <3>]" {
			t.Errorf("the lines start with %s:\n%s", got, &out)
		}
	}
}

func TestStalledReaderCostsLinesAndNoTime(t *testing.T) {
	const lines = 2 * queueLength
	reader, writer := io.Pipe()
	log := New(writer, Options{})
	for range lines {
		log.Info("a line") // nothing reads yet, so this would hang if it waited
	}
	var text []byte
	report := regexp.MustCompile(`were dropped.* lines=(\d+)`)
	for line := make([]byte, 200); !report.Match(line); {
		n, _ := reader.Read(line)
		text = append(text, line[:n]...)
	}
	written := strings.Count(string(text), "a line")
	if dropped := string(report.FindSubmatch(text)[1]); written < queueLength || dropped != fmt.Sprint(lines-written) {
		t.Errorf("of %d lines, %d are written and %s are reported as dropped", lines, written, dropped)
	}
}
