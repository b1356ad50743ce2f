package main

import (
	"fmt"
	"os"
	"os/signal"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	peer "jinglesip/internal/testpeer"
)

// run stands in for a test: it owns the programs and folders that the peers make.
type run struct {
	// interrupted has a signal once the user wants to leave. One that comes earlier waits for the call, which is short.
	interrupted chan os.Signal
	failed      atomic.Bool

	mu       sync.Mutex
	cleanups []func()
}

func newRun() *run {
	r := &run{interrupted: make(chan os.Signal, 1)}
	signal.Notify(r.interrupted, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	return r
}

func (r *run) Helper()      {}
func (r *run) Failed() bool { return r.failed.Load() }

func (r *run) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (r *run) Fatalf(format string, args ...any) {
	r.failed.Store(true)
	r.finish()
	r.Logf("\nThe demo has failed: "+format, args...)
	os.Exit(1)
}

func (r *run) Cleanup(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cleanups = append(r.cleanups, f)
}

func (r *run) TempDir() string {
	dir := peer.Must(os.MkdirTemp("", "jinglesip-demo"))(r)
	r.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (r *run) finish() {
	r.mu.Lock()
	cleanups := r.cleanups
	r.cleanups = nil
	r.mu.Unlock()
	for _, f := range slices.Backward(cleanups) {
		f()
	}
}
