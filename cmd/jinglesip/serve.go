package main

import (
	"os"
	"os/signal"
	"runtime"
	"sync/atomic"

	"jinglesip/internal/config"
	"jinglesip/internal/gateway"
	"jinglesip/internal/logging"
	"jinglesip/internal/systemd"
)

type serveCommand struct{}

// exitBadConfig is EX_CONFIG of sysexits(3). The unit tells systemd not to try again after it.
const exitBadConfig = 78

func (serveCommand) Run(c *cli) error {
	commands := catchSignals() // first, so that an early SIGHUP does not end the process
	kept := keptSettings()
	settings, fileFault, err := kept.choose(c)
	if err != nil {
		return err
	}
	log := logging.New(os.Stderr, logging.Options{
		Level:   settings.Log.Level,
		JSON:    settings.Log.Format == "json",
		Journal: systemd.IsJournal(os.Stderr),
	})
	defer log.Flush()
	if fileFault != "" {
		log.Error("the last start has failed, so the gateway goes on with the settings that it had before", "cause", fileFault)
	}

	// A media worker keeps its processor while it waits for packets, so the rest of the gateway gets as many again.
	cores := runtime.GOMAXPROCS(0)
	runtime.GOMAXPROCS(2 * cores)

	keep := func(name string, settings *config.Config) {
		if err := kept.keep(name, settings); err != nil {
			log.Warn("the settings cannot be kept for a restart that fails", "cause", err)
		}
	}
	var started atomic.Bool
	err = gateway.Run(gateway.Options{
		Settings: settings,
		Load:     c.load,
		Commands: commands,
		Started: func() {
			started.Store(true)
			if err := systemd.Notify("READY=1"); err != nil {
				log.Error("systemd cannot be told that the gateway has started", "cause", err)
			}
		},
		Proven: func() {
			if fileFault == "" {
				keep(startedFile, settings)
			}
		},
		Applied: func(inUse *config.Config) { keep(appliedFile, inUse) },
		Workers: cores,
		Version: fullVersion(),
		Logger:  log.Logger,
	})
	if err != nil && !started.Load() && fileFault == "" {
		kept.noteFailure(err)
	}
	return err
}

type checkCommand struct{}

func (checkCommand) Run(c *cli) error {
	fresh, err := c.load()
	if err != nil {
		return err
	}
	// As the unit's step before a reload, this also sees the settings that are in use.
	if running, err := keptSettings().load(c); err == nil {
		_, err = running.Reloaded(fresh)
		return err
	}
	return nil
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
