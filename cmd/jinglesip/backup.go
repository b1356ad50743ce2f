package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"jinglesip/internal/config"
	"jinglesip/store"
)

type backupCommand struct {
	File string `arg:"" help:"A new file, or - for standard output."`
}

func (b backupCommand) Run(c *cli) error {
	settings, err := c.load()
	if err != nil {
		return err
	}
	if b.File == "-" && isTerminal(os.Stdout) {
		return errors.New("a backup is not for a terminal: name a file")
	}
	if b.File == "-" {
		return backUp(settings, os.Stdout)
	}
	file, err := os.OpenFile(b.File, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists: remove it, or name another file", b.File)
	}
	if err != nil {
		return err
	}
	if err := errors.Join(backUp(settings, file), file.Sync(), file.Close()); err != nil {
		_ = os.Remove(b.File) // a part that stays behind is refused by restore
		return err
	}
	return nil
}

func backUp(settings *config.Config, file io.Writer) error {
	ctx := context.Background()
	return withStore(ctx, settings, forReading, func(db *store.Store) error {
		rows, err := db.Backup(ctx, file)
		if err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "Saved %s. The config file is not in the backup.\n", describeRows(rows))
		return nil
	})
}

type restoreCommand struct {
	File string `arg:"" help:"A backup, or - for standard input."`
}

func (r restoreCommand) Run(c *cli) error {
	settings, err := c.load()
	if err != nil {
		return err
	}
	file := os.Stdin
	if r.File != "-" {
		file, err = os.Open(r.File)
		if err != nil {
			return err
		}
		defer file.Close()
	}
	ctx := context.Background()
	return withStore(ctx, settings, forWriting, func(db *store.Store) error {
		rows, err := db.Restore(ctx, file)
		if err != nil {
			return err
		}
		fmt.Printf("Added %s.\n", describeRows(rows))
		return nil
	})
}

func describeRows(rows map[string]int) string {
	return fmt.Sprintf("%d past calls, %d live calls, %d registrations and %d contacts",
		rows["call_records"], rows["live_calls"], rows["registrations"], rows["subscriptions"])
}
