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

// IsRunning reports whether the machine was booted with systemd, as sd_booted(3) does.
func IsRunning() bool {
	_, err := os.Stat("/run/systemd/system")
	return err == nil
}
