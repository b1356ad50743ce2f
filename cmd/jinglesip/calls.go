package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"slices"
	"time"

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

func ask[T any](c *cli, method, path string) (result T, err error) {
	settings, err := c.load()
	if err != nil {
		return result, err
	}
	return admin.Ask[T](context.Background(), settings.HTTP, method, path)
}

// read asks the gateway, or the database while no gateway is active here.
func read[T any](c *cli, path string, stored func(context.Context, *config.Config, *store.Store) (T, error)) (T, error) {
	result, err := ask[T](c, "GET", path)
	if !errors.Is(err, admin.ErrNotRunning) && !errors.Is(err, admin.ErrStandby) {
		return result, err
	}
	fmt.Fprintln(os.Stderr, "No gateway is active here, so this is what the database holds.")
	settings, err := c.load()
	if err != nil {
		return result, err
	}
	options := settings.StoreConfig(slog.New(slog.DiscardHandler))
	options.ReadOnly = true
	db, err := store.Open(context.Background(), options)
	if err != nil {
		return result, err
	}
	defer db.Close()
	return stored(context.Background(), settings, db)
}

func storedLive(ctx context.Context, db *store.Store) (records []store.Record, err error) {
	calls, err := db.LiveCalls(ctx)
	for _, c := range calls {
		records = append(records, c.Record)
	}
	return records, err
}

func printJSON(value any) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

type listCommand struct {
	Format string `enum:"table,json,csv" default:"table" help:"One of ${enum}."`
	Limit  uint   `default:"50" help:"How many past calls to list. With 0, only live ones."`
}

func (l listCommand) Run(c *cli) error {
	records, err := read(c, fmt.Sprint("/api/calls?limit=", l.Limit), func(ctx context.Context, _ *config.Config, db *store.Store) ([]store.Record, error) {
		live, errLive := storedLive(ctx, db)
		past, errPast := db.Records(ctx, int(l.Limit))
		return admin.WithoutTimelines(report.Merge(live, past)), errors.Join(errLive, errPast)
	})
	switch {
	case err != nil:
		return err
	case l.Format == "json":
		return printJSON(records)
	case l.Format == "csv":
		return report.WriteCSV(os.Stdout, records)
	}
	return report.WriteCalls(os.Stdout, records)
}

type showCommand struct {
	ID     string `arg:"" help:"The call's id."`
	Format string `enum:"text,json" default:"text" help:"One of ${enum}."`
}

func (s showCommand) Run(c *cli) error {
	record, err := read(c, "/api/calls/"+url.PathEscape(s.ID), func(ctx context.Context, _ *config.Config, db *store.Store) (store.Record, error) {
		if r, found, err := db.Record(ctx, s.ID); found || err != nil {
			return r, err
		}
		live, err := storedLive(ctx, db)
		if i := slices.IndexFunc(live, func(r store.Record) bool { return r.ID == s.ID }); i >= 0 {
			return live[i], nil
		}
		return store.Record{}, errors.Join(err, admin.ErrNoCall)
	})
	if err != nil {
		return err
	} else if s.Format == "json" {
		return printJSON(record)
	}
	return report.WriteCall(os.Stdout, record)
}

type hangupCommand struct {
	ID string `arg:"" help:"The call's id."`
}

func (h hangupCommand) Run(c *cli) error {
	_, err := ask[struct{}](c, "POST", "/api/calls/"+url.PathEscape(h.ID)+"/hangup")
	return err
}

type phonesCommand struct {
	Format string `enum:"table,json" default:"table" help:"One of ${enum}."`
}

func (p phonesCommand) Run(c *cli) error {
	phones, err := read(c, "/api/phones", func(ctx context.Context, settings *config.Config, db *store.Store) ([]report.Phone, error) {
		registrations, err := db.Registrations(ctx)
		return report.Phones(settings.SIP.Phones, registrations), err
	})
	if err != nil {
		return err
	} else if p.Format == "json" {
		return printJSON(phones)
	}
	return report.WritePhones(os.Stdout, phones)
}

type drainCommand struct {
	Cancel  bool          `help:"Take new calls again."`
	Timeout time.Duration `help:"Give up waiting after this time, such as 10m. New calls stay refused."`
}

func (d drainCommand) Run(c *cli) error {
	if d.Cancel {
		_, err := ask[admin.Health](c, "DELETE", "/api/drain")
		return err
	}
	health, err := ask[admin.Health](c, "POST", "/api/drain")
	for began, shown := time.Now(), 0; err == nil && health.Calls > 0; health, err = ask[admin.Health](c, "GET", "/api/status") {
		if !health.Draining {
			return errors.New("the gateway takes calls again")
		} else if d.Timeout > 0 && time.Since(began) > d.Timeout {
			return fmt.Errorf("%d calls are still up", health.Calls)
		} else if health.Calls != shown {
			shown = health.Calls
			fmt.Printf("New calls are refused. Waiting for %d to end.\n", shown)
		}
		time.Sleep(250 * time.Millisecond)
	}
	if err == nil {
		fmt.Println(`No call is up. Stop the gateway, or run "jinglesip drain --cancel".`)
	}
	return err
}
