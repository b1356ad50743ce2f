package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"time"

	"jinglesip/internal/admin"
	"jinglesip/internal/config"
	"jinglesip/internal/report"
	"jinglesip/internal/trace"
	"jinglesip/store"
)

type callsCommand struct {
	List    listCommand    `cmd:"" default:"withargs" help:"List live and past calls. This is the default."`
	Show    showCommand    `cmd:"" help:"Show one call: its timeline, media, quality and cause."`
	Refused refusedCommand `cmd:"" help:"List the recent failed logins, and the calls that were turned away without a record."`
	Trace   traceCommand   `cmd:"" help:"Print the SIP messages and stanzas of a recent call, without their secrets."`
	Hangup  hangupCommand  `cmd:"" help:"End a live call."`
}

type listCommand struct {
	Format  string `enum:"table,json,csv" default:"table" help:"One of ${enum}."`
	Limit   uint   `default:"50" help:"How many past calls to list. With 0, only live ones."`
	All     bool   `help:"List all past calls, whatever the limit."`
	Since   string `placeholder:"TIME" help:"Only calls from this time on, such as 2026-05-31, \"2026-05-31 14:00\", 2h or 7d."`
	Until   string `placeholder:"TIME" help:"Only calls up to this time."`
	Party   string `placeholder:"NAME" help:"Only calls whose caller or callee has this text in its name."`
	Outcome string `placeholder:"WORD" enum:",${states}" default:"" help:"Only calls that are or have ended so: ${states}."`
	Before  string `placeholder:"ID" help:"Only the calls listed after this one, which is the next page."`
}

func (l listCommand) Run(c *cli) error {
	query, err := l.query()
	if err != nil {
		return err
	}
	settings, err := c.load()
	if err != nil {
		return err
	}
	ctx := context.Background()
	err = admin.AskCalls(ctx, settings.HTTP, query, l.write)
	if !noneIsActive(err) {
		return err
	}
	return withStore(ctx, settings, forReading, func(db *store.Store) error {
		live, err := storedLiveRecords(ctx, db)
		if err != nil {
			return err
		}
		return l.write(query.List(ctx, live, db))
	})
}

func (l listCommand) query() (report.Query, error) {
	limit := fmt.Sprint(l.Limit)
	if l.All {
		limit = "all"
	}
	return report.ParseQuery(url.Values{
		"limit": {limit}, "since": {l.Since}, "until": {l.Until}, "party": {l.Party}, "outcome": {l.Outcome}, "before": {l.Before},
	}, time.Now())
}

func (l listCommand) write(calls report.Calls) error {
	switch l.Format {
	case "json":
		return report.WriteJSON(os.Stdout, calls, true)
	case "csv":
		return report.WriteCSV(os.Stdout, calls)
	default:
		return l.writeTable(calls)
	}
}

// writeTable says how to get the next page, if this one is full.
func (l listCommand) writeTable(calls report.Calls) error {
	var past uint
	var lastID string
	err := report.WriteCalls(os.Stdout, func(yield func(store.Record, error) bool) {
		for r, err := range calls {
			if r.Outcome != "" {
				past++
				lastID = r.ID
			}
			if !yield(r, err) {
				return
			}
		}
	})
	isFull := !l.All && past > 0 && past == l.Limit
	if err == nil && isFull {
		fmt.Fprintf(os.Stderr, "For older calls, add --before %s, or --all.\n", lastID)
	}
	return err
}

type refusedCommand struct {
	Format string `enum:"table,json" default:"table" help:"One of ${enum}."`
}

func (r refusedCommand) Run(c *cli) error {
	refusals, err := ask[[]report.Refusal](c, "GET", "/api/refusals")
	if err != nil {
		return err
	}
	if r.Format == "json" {
		return printJSON(refusals)
	}
	return report.WriteRefusals(os.Stdout, refusals)
}

func storedLiveRecords(ctx context.Context, db *store.Store) (records []store.Record, err error) {
	calls, err := db.LiveCalls(ctx)
	for _, call := range calls {
		records = append(records, call.Record)
	}
	return records, err
}

type showCommand struct {
	ID     string `arg:"" help:"The call's id."`
	Format string `enum:"text,json" default:"text" help:"One of ${enum}."`
}

func (s showCommand) Run(c *cli) error {
	record, err := read(c, "/api/calls/"+url.PathEscape(s.ID), s.fromStore)
	if err != nil {
		return err
	}
	if s.Format == "json" {
		return printJSON(record)
	}
	return report.WriteCall(os.Stdout, record)
}

func (s showCommand) fromStore(ctx context.Context, _ *config.Config, db *store.Store) (store.Record, error) {
	record, found, err := db.Record(ctx, s.ID)
	if found || err != nil {
		return record, err
	}
	live, err := storedLiveRecords(ctx, db)
	if err != nil {
		return store.Record{}, err
	}
	for _, record := range live {
		if record.ID == s.ID {
			return record, nil
		}
	}
	return store.Record{}, admin.ErrNoCall
}

type traceCommand struct {
	ID     string `arg:"" help:"The call's id."`
	Format string `enum:"text,pcap,json" default:"text" help:"One of ${enum}. sngrep and tshark read pcap."`
}

func (t traceCommand) Run(c *cli) error {
	if t.Format == "pcap" && isTerminal(os.Stdout) {
		return errors.New("a pcap is not for a terminal: add > call.pcap to the command")
	}
	messages, err := ask[[]trace.Message](c, "GET", "/api/calls/"+url.PathEscape(t.ID)+"/trace")
	if err != nil {
		return err
	}
	switch t.Format {
	case "pcap":
		return trace.WritePcap(os.Stdout, messages)
	case "json":
		return printJSON(messages)
	default:
		return trace.WriteText(os.Stdout, messages)
	}
}

func isTerminal(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

type hangupCommand struct {
	ID string `arg:"" help:"The call's id."`
}

func (h hangupCommand) Run(c *cli) error {
	_, err := ask[struct{}](c, "POST", "/api/calls/"+url.PathEscape(h.ID)+"/hangup")
	return err
}
