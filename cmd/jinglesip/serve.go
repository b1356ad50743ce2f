package main

import (
	"log/slog"
	"os"
	"os/signal"
	"runtime"

	"jinglesip/internal/config"
	"jinglesip/internal/gateway"
)

type serveCommand struct{}

func (serveCommand) Run(c *cli) error {
	commands := catchSignals() // first, so that an early SIGHUP does not end the process
	settings, err := c.load()
	if err != nil {
		return err
	}

	// A media worker keeps its processor while it waits for packets, so the rest of the gateway gets as many again.
	cores := runtime.GOMAXPROCS(0)
	runtime.GOMAXPROCS(2 * cores)

	return gateway.Run(gateway.Options{
		Settings: settings,
		Load:     c.load,
		Commands: commands,
		Workers:  cores,
		Version:  fullVersion(),
		Logger:   newLogger(settings.Log),
	})
}

// catchSignals turns the signals that the process gets into commands.
func catchSignals() <-chan gateway.Command {
	received := make(chan os.Signal, len(signals))
	for s := range signals {
		signal.Notify(received, s)
	}
	commands := make(chan gateway.Command)
	go func() {
		for s := range received {
			commands <- signals[s]
		}
	}()
	return commands
}

func newLogger(settings config.Log) *slog.Logger {
	options := &slog.HandlerOptions{Level: settings.Level}
	if settings.Format == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}
