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
	noneIsActive := errors.Is(err, admin.ErrNotRunning) || errors.Is(err, admin.ErrStandby)
	if !noneIsActive {
		return result, err
	}

	fmt.Fprintln(os.Stderr, "No gateway is active here, so this is what the database holds.")
	options := settings.StoreConfig(slog.New(slog.DiscardHandler))
	options.ReadOnly = true
	db, err := store.Open(ctx, options)
	if err != nil {
		return result, err
	}
	defer db.Close()
	return fromStore(ctx, settings, db)
}

func printJSON(value any) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
