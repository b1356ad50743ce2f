// Package systemd is what the program knows of its service manager: how to report to it, and what its unit says.
package systemd

import (
	"net"
	"os"
)

// Supervises reports whether systemd has started this process, and waits for it to be ready.
func Supervises() bool { return os.Getenv("NOTIFY_SOCKET") != "" }

// Notify sends a state of sd_notify(3), such as "READY=1". Without systemd it does nothing.
func Notify(state string) error {
	if !Supervises() {
		return nil
	}
	conn, err := net.Dial("unixgram", os.Getenv("NOTIFY_SOCKET"))
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Write([]byte(state))
	return err
}

// canRunCommands reports whether the machine was booted with systemd, and has the bus that systemd-run needs.
func canRunCommands() bool {
	_, noSystemd := os.Stat("/run/systemd/system")
	_, noBus := os.Stat("/run/dbus/system_bus_socket")
	return noSystemd == nil && noBus == nil
}
