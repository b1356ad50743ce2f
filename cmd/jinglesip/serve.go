package main

import (
	"log/slog"
	"os"
	"os/signal"

	"jinglesip/internal/gateway"
)

type serveCommand struct{}

func (serveCommand) Run(c *cli) error {
	received, commands := make(chan os.Signal, 4), make(chan gateway.Command)
	for s := range signals {
		signal.Notify(received, s)
	}
	go func() {
		for s := range received {
			commands <- signals[s]
		}
	}()
	settings, err := c.load()
	if err != nil {
		return err
	}
	options := &slog.HandlerOptions{Level: settings.Log.Level}
	var handler slog.Handler = slog.NewTextHandler(os.Stderr, options)
	if settings.Log.Format == "json" {
		handler = slog.NewJSONHandler(os.Stderr, options)
	}
	return gateway.Run(gateway.Options{Settings: settings, Load: c.load, Commands: commands, Version: fullVersion(), Logger: slog.New(handler)})
}
