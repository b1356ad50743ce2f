package main

import (
	"context"
	"fmt"
	"net/url"
	"os"

	"jinglesip/internal/admin"
	"jinglesip/internal/config"
	"jinglesip/internal/report"
	"jinglesip/store"
)

type callsCommand struct {
	List   listCommand   `cmd:"" default:"withargs" help:"List live and past calls. This is the default."`
	Show   showCommand   `cmd:"" help:"Show one call: its timeline, media, quality and cause."`
	Hangup hangupCommand `cmd:"" help:"End a live call."`
}

type listCommand struct {
	Format string `enum:"table,json,csv" default:"table" help:"One of ${enum}."`
	Limit  uint   `default:"50" help:"How many past calls to list. With 0, only live ones."`
}

func (l listCommand) Run(c *cli) error {
	records, err := read(c, fmt.Sprint("/api/calls?limit=", l.Limit), l.fromStore)
	if err != nil {
		return err
	}
	switch l.Format {
	case "json":
		return printJSON(records)
	case "csv":
		return report.WriteCSV(os.Stdout, records)
	default:
		return report.WriteCalls(os.Stdout, records)
	}
}

func (l listCommand) fromStore(ctx context.Context, _ *config.Config, db *store.Store) ([]store.Record, error) {
	live, err := storedLiveRecords(ctx, db)
	if err != nil {
		return nil, err
	}
	past, err := db.Records(ctx, int(l.Limit))
	if err != nil {
		return nil, err
	}
	return admin.WithoutTimelines(report.Merge(live, past)), nil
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

type hangupCommand struct {
	ID string `arg:"" help:"The call's id."`
}

func (h hangupCommand) Run(c *cli) error {
	_, err := ask[struct{}](c, "POST", "/api/calls/"+url.PathEscape(h.ID)+"/hangup")
	return err
}
