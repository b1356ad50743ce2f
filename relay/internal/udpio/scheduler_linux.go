package udpio

import (
	"time"
	_ "unsafe" // for go:linkname
)

// A worker waits in a system call of its own, which costs a tenth less for each packet than waiting in the runtime's
// poller. That holds only while the runtime leaves it its processor, which it takes away if no other is idle, or if the
// worker has not yielded for 10 ms. Without the measures in this file, everything works and is slower.

const yieldInterval = 8 * time.Millisecond

// goyield is runtime.Gosched without waking another thread. The runtime keeps it for such use (go.dev/issue/67401).
//
//go:linkname goyield runtime.goyield
func goyield()
