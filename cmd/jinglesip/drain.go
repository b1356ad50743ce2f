package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"jinglesip/internal/admin"
)

const drainPollInterval = 250 * time.Millisecond

type drainCommand struct {
	Cancel  bool          `help:"Take new calls again."`
	Timeout time.Duration `help:"Give up waiting after this time, such as 10m. New calls stay refused."`
}

func (d drainCommand) Run(c *cli) error {
	settings, err := c.load()
	if err != nil {
		return err
	}
	askHealth := func(method, path string) (admin.Health, error) {
		return admin.Ask[admin.Health](context.Background(), settings.HTTP, method, path)
	}
	if d.Cancel {
		_, err := askHealth("DELETE", "/api/drain")
		return err
	}

	health, err := askHealth("POST", "/api/drain")
	if err != nil {
		return err
	}
	began := time.Now()
	shown := 0
	for health.Calls > 0 {
		if !health.Draining {
			return errors.New("the gateway takes calls again")
		}
		if d.Timeout > 0 && time.Since(began) > d.Timeout {
			return fmt.Errorf("%d calls are still up", health.Calls)
		}
		if health.Calls != shown {
			shown = health.Calls
			fmt.Printf("New calls are refused. Waiting for %d to end.\n", shown)
		}
		time.Sleep(drainPollInterval)
		health, err = askHealth("GET", "/api/status")
		if err != nil {
			return err
		}
	}
	fmt.Println(`No call is up. Stop the gateway, or run "jinglesip drain --cancel".`)
	return nil
}
