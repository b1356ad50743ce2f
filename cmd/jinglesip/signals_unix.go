//go:build unix

package main

import (
	"os"
	"syscall"

	"jinglesip/internal/gateway"
)

var signals = map[os.Signal]gateway.Command{
	os.Interrupt:    gateway.Stop,
	syscall.SIGTERM: gateway.Stop,
	syscall.SIGUSR2: gateway.HandOver,
	syscall.SIGHUP:  gateway.Reload,
}
