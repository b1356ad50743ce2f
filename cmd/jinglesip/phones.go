package main

import (
	"context"
	"os"

	"jinglesip/internal/config"
	"jinglesip/internal/report"
	"jinglesip/store"
)

type phonesCommand struct {
	Format string `enum:"table,json" default:"table" help:"One of ${enum}."`
}

func (p phonesCommand) Run(c *cli) error {
	phones, err := read(c, "/api/phones", storedPhones)
	if err != nil {
		return err
	}
	if p.Format == "json" {
		return printJSON(phones)
	}
	return report.WritePhones(os.Stdout, phones)
}

func storedPhones(ctx context.Context, settings *config.Config, db *store.Store) ([]report.Phone, error) {
	registrations, err := db.Registrations(ctx)
	return report.Phones(settings.SIP.Phones, registrations, nil), err
}
