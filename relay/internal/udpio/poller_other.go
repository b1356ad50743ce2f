//go:build !linux

package udpio

// New makes the fastest poller that the system has.
func New(int) Poller { return NewPortable() }
