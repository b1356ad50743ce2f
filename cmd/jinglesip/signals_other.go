//go:build !unix

package main

import (
	"os"

	"jinglesip/internal/gateway"
)

var signals = map[os.Signal]gateway.Command{os.Interrupt: gateway.Stop}
