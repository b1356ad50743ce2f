package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"jinglesip/internal/admin"
	"jinglesip/internal/config"
	"jinglesip/store"
)

// ask calls the API of the running gateway.
func ask[T any](c *cli, method, path string) (result T, err error) {
	settings, err := c.load()
	if err != nil {
		return result, err
	}
	return admin.Ask[T](context.Background(), settings.HTTP, method, path)
}

// storeReader gets from the database what a route of the API would give.
type storeReader[T any] func(context.Context, *config.Config, *store.Store) (T, error)

// read asks the gateway, or the database while no gateway is active here.
func read[T any](c *cli, path string, fromStore storeReader[T]) (result T, err error) {
	ctx := context.Background()
	settings, err := c.load()
	if err != nil {
		return result, err
	}
	result, err = admin.Ask[T](ctx, settings.HTTP, "GET", path)
	if !noneIsActive(err) {
		return result, err
	}
	err = withStore(ctx, settings, forReading, func(db *store.Store) error {
		result, err = fromStore(ctx, settings, db)
		return err
	})
	return result, err
}

// noneIsActive reports whether an error of the API means that the database must answer instead, and tells the user so.
func noneIsActive(err error) bool {
	if !errors.Is(err, admin.ErrNotRunning) && !errors.Is(err, admin.ErrStandby) {
		return false
	}
	fmt.Fprintln(os.Stderr, "No gateway is active here, so this is what the database holds.")
	return true
}

// access says what a command does with the database.
type access int

const (
	forReading access = iota
	forWriting
)

// withStore opens the database for the length of a function.
func withStore(ctx context.Context, settings *config.Config, how access, use func(*store.Store) error) error {
	options := settings.StoreConfig(slog.New(slog.DiscardHandler))
	options.ReadOnly = how == forReading
	return asOwnerOf(settings.DataDir, func() error {
		db, err := store.Open(ctx, options)
		if err != nil {
			return err
		}
		defer db.Close()
		return use(db)
	})
}

func printJSON(value any) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
