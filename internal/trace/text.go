package trace

import (
	"bufio"
	"fmt"
	"io"
	"strings"

	"jinglesip/mapping"
)

// WriteText writes a trace for people. No message can send commands to their terminal, or pose as a heading.
func WriteText(w io.Writer, messages []Message) error {
	out := bufio.NewWriter(w)
	for _, m := range messages {
		if m.OmittedBefore > 0 {
			fmt.Fprintf(out, "%d messages are left out here, since the trace was full.\n\n", m.OmittedBefore)
		}
		fmt.Fprintln(out, mapping.Printable(heading(m)))
		for line := range strings.Lines(strings.TrimRight(m.Text, "\r\n")) {
			fmt.Fprintln(out, strings.TrimRight("    "+mapping.Printable(line), " "))
		}
		fmt.Fprintln(out)
	}
	return out.Flush()
}

func heading(m Message) string {
	direction := "from"
	if m.Sent {
		direction = "to"
	}
	peer := m.Remote
	if m.Transport != "" {
		peer = m.Transport + "://" + peer
	}
	return fmt.Sprintf("%s %s %s %s %s", m.At.Format("2006-01-02 15:04:05.000"), strings.ToUpper(m.Leg), m.Summary, direction, peer)
}
