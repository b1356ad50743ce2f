// Package logging writes the server's log. No call ever waits for it, and journald learns each line's priority.
package logging

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"regexp"
	"sync/atomic"
	"time"
)

const (
	// queueLength is how many lines may wait for a reader that is slow. Further lines are dropped and counted.
	queueLength = 4096
	// flushTimeout keeps a reader that has stalled from holding up the end of the process.
	flushTimeout = time.Second
)

// Options say how lines are written.
type Options struct {
	Level slog.Level
	JSON  bool
	// Journal says that journald reads the output.
	Journal bool
}

// Log is a logger whose lines are written by a goroutine of its own.
type Log struct {
	*slog.Logger
	queue *queue
}

// New starts a log, which runs for as long as the process does.
func New(out io.Writer, options Options) Log {
	if options.Journal {
		out = journal{out}
	}
	q := &queue{out: out, direct: newLogger(out, options), entries: make(chan entry, queueLength)}
	go q.run()
	return Log{Logger: newLogger(q, options), queue: q}
}

func newLogger(out io.Writer, options Options) *slog.Logger {
	handlerOptions := &slog.HandlerOptions{Level: options.Level}
	if options.JSON {
		return slog.New(slog.NewJSONHandler(out, handlerOptions))
	}
	return slog.New(slog.NewTextHandler(out, handlerOptions))
}

// Flush waits for a short while until the lines so far have been written.
func (l Log) Flush() {
	timeout := time.After(flushTimeout)
	reached := make(chan struct{})
	select {
	case l.queue.entries <- entry{reached: reached}:
	case <-timeout:
		return
	}
	select {
	case <-reached:
	case <-timeout:
	}
}

// entry is a line, or else a mark that Flush waits for.
type entry struct {
	line    []byte
	reached chan struct{}
}

// queue is a writer that never blocks. A slog handler writes each line with one call.
type queue struct {
	out     io.Writer
	direct  *slog.Logger // writes past the queue
	entries chan entry
	dropped atomic.Int64
}

func (q *queue) Write(line []byte) (int, error) {
	select {
	case q.entries <- entry{line: bytes.Clone(line)}:
	default:
		q.dropped.Add(1)
	}
	return len(line), nil
}

func (q *queue) run() {
	for e := range q.entries {
		if e.line != nil {
			_, _ = q.out.Write(e.line) // a log has nowhere to report its own failure
		}
		if len(q.entries) == 0 {
			q.reportDropped()
		}
		if e.reached != nil {
			close(e.reached)
		}
	}
}

func (q *queue) reportDropped() {
	if dropped := q.dropped.Swap(0); dropped > 0 {
		q.direct.Error("log lines were dropped, because the log was read too slowly", "lines", dropped)
	}
}

// ErrorPrefix marks a line for journald as an error.
const ErrorPrefix = "<3>"

// priorities are the prefixes of sd-daemon(3) for slog's levels.
var priorities = map[string]string{"ERROR": ErrorPrefix, "WARN": "<4>", "INFO": "<6>", "DEBUG": "<7>"}

// levelField finds the level in both formats. It follows the time, so no text from a peer comes before it.
var levelField = regexp.MustCompile(`level(?:=|":")([A-Z]+)`)

// journal puts the priority before each line.
type journal struct{ out io.Writer }

func (j journal) Write(line []byte) (int, error) {
	var priority string
	if match := levelField.FindSubmatch(line); match != nil {
		priority = priorities[string(match[1])]
	}
	_, err := fmt.Fprintf(j.out, "%s%s", priority, line)
	return len(line), err
}
