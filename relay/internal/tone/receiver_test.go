package tone

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"jinglesip/mapping"
	"jinglesip/relay/internal/packet"
)

// hear plays packets, 20 ms apart. Each is "key timestamp duration flags", with the times in packets and the flags
// M for the marker, E for the end, = for the last sequence number and < for an earlier one. "-" is a pause.
func hear(t *testing.T, packets string) string {
	keys := ""
	r := NewReceiver(func(tone mapping.Tone) { keys += string(tone.Key) })
	now, sequence := time.Hour, uint16(65530)
	for text := range strings.SplitSeq(packets, ", ") {
		if now += 20 * time.Millisecond; text == "-" {
			now += 400 * time.Millisecond
			r.Expire()
			continue
		}
		var key byte
		var timestamp, duration int64
		if _, err := fmt.Sscanf(text, "%c %d %d", &key, &timestamp, &duration); err != nil {
			t.Fatal(err)
		}
		header := packet.Header{Timestamp: uint32(160 * timestamp), Marker: strings.Contains(text, "M"), Sequence: sequence}
		if strings.Contains(text, "<") {
			header.Sequence -= 3
		} else if !strings.Contains(text, "=") {
			sequence++
			header.Sequence = sequence
		}
		r.Push(now, packet.Packet{Header: header, Payload: Payload(key, 160*duration, strings.Contains(text, "E"))}, 8000)
	}
	r.Expire()
	return keys
}

func TestEachPressIsReportedOnce(t *testing.T) {
	for name, c := range map[string]struct{ packets, want string }{
		"by the book":                    {"1 0 1 M, 1 0 2, 1 0 3 E, 1 0 3 E, 1 0 3 E, 1 9 1 M, 1 9 2 E", "11"},
		"other keys with one timestamp":  {"* 0 1 M, * 0 2 E, * 0 2 E, 0 0 1 M, 0 0 2 E, 1 0 1, 1 0 2 E", "*01"},
		"one key with one timestamp":     {"5 0 1 M, 5 0 2 E, 5 0 2 E, 5 0 1 M, 5 0 2 E, 5 0 1, 5 0 2 E", "555"},
		"a timestamp for each packet":    {"2 0 1 M, 2 1 2, 2 2 3, 2 3 4 E, 2 4 4 E, 2 5 4 E, 2 12 1 M, 2 13 2 E", "22"},
		"and a duration that stands":     {"2 0 1 M, 2 1 1, 2 2 1, 2 3 1 E, 2 4 1 E", "2"},
		"a marker on each packet":        {"3 0 1 M, 3 0 2 M, 3 0 3 ME, 3 0 3 ME, 3 9 1 M, 3 9 2 ME", "33"},
		"a start that is repeated":       {"3 0 0 M, 3 0 0 M, 3 0 0 M, 3 0 5 E", "3"},
		"nothing but ends":               {"4 0 5 E, 4 0 5 E, 4 0 5 E, 4 9 5 E, 4 9 5 E, 4 9 5 E, -, 4 9 5 E", "444"},
		"ends with one sequence number":  {"6 0 1 M, 6 0 2 E, 6 0 2 E=, 6 0 2 E=", "6"},
		"lost ends":                      {"7 0 1 M, 7 0 2, 7 9 1 M, 7 9 2, 7 9 1 M, 7 9 2", "777"},
		"a lost start":                   {"8 0 1 M, 8 0 2 E, 8 9 2, 8 9 3 E", "88"},
		"an end among the next press":    {"1 0 1 M, 1 0 2 E, 2 5 1 M, 1 0 2 E, 2 5 2 E", "12"},
		"a packet that was overtaken":    {"9 0 1 M, 9 0 3, 9 0 4 E, 9 0 4 E, 9 0 2 <", "9"},
		"a long silence within a press":  {"# 0 1 M, -, # 0 25 E, # 0 25 E", "#"},
		"a press of two segments":        {"0 0 408 M, 0 0 409, 0 409 1, 0 409 2 E", "0"},
		"an end whose repeat comes late": {"1 0 1 M, 1 0 2 E, -, 1 0 2 E", "1"},
		"ends whose duration grows":      {"1 0 1 M, 1 0 2 E, 1 0 3 E, 1 0 4 E", "1"},
	} {
		if got := hear(t, c.packets); got != c.want {
			t.Errorf("%s: the keys are %q, not %q", name, got, c.want)
		}
	}
}
