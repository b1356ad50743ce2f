package udpio

import (
	"os"
	"runtime"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// The runtime takes the processor from a goroutine that has not yielded for 10 ms, in a system call too. Its monitor
	// thread then wakes some sixty times. So a busy worker yields sooner, and a pause of this length ends being busy.
	yieldInterval = 8 * time.Millisecond
	// turnsUntilBusy is how many turns must follow each other without such a pause. It is more than one picture takes.
	turnsUntilBusy = 64
)

// waiter waits for the events of an epoll set, in the way that costs least under the present load. A busy one waits in a
// system call of its own. A quiet one waits in the runtime's poller, which costs more for each turn but less for a pause.
type waiter struct {
	fd     int
	events [64]unix.EpollEvent
	ready  int // how many events the last wait has found

	turnAt, yieldedAt time.Time
	turnsSincePause   int

	// quiet is the set as the runtime's poller watches it. It is nil while the waiter is busy, because the kernel would
	// otherwise wake that poller for each packet.
	quiet     *os.File
	quietConn syscall.RawConn
	look      func(fd uintptr) bool // lookOnce, bound once so that a wait allocates nothing
}

// wait blocks until there are events, and returns them. After a signal, there may be none.
func (w *waiter) wait() []unix.EpollEvent {
	w.followLoad(time.Now())
	if w.quiet != nil && w.quietConn.Read(w.look) == nil {
		return w.events[:w.ready]
	}
	if w.turnAt.Sub(w.yieldedAt) > yieldInterval {
		runtime.Gosched()
		w.yieldedAt = w.turnAt
	}
	n, _ := unix.EpollWait(w.fd, w.events[:], -1)
	return w.events[:max(n, 0)]
}

// followLoad counts a turn, and chooses how to wait.
func (w *waiter) followLoad(now time.Time) {
	paused := now.Sub(w.turnAt) > yieldInterval
	w.turnAt = now
	switch {
	case paused:
		w.turnsSincePause = 0
		w.joinRuntime()
	case w.turnsSincePause < turnsUntilBusy:
		w.turnsSincePause++
	default:
		w.leaveRuntime()
	}
}

// joinRuntime gives the runtime's poller a second descriptor of the set. Without a free descriptor, the waiter stays busy.
func (w *waiter) joinRuntime() {
	if w.quiet != nil {
		return
	}
	fd, err := unix.FcntlInt(uintptr(w.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return
	}
	_ = unix.SetNonblock(fd, true) // If this fails, so does each Read, and wait falls back on its own system call.
	w.quiet = os.NewFile(uintptr(fd), "epoll")
	w.quietConn, _ = w.quiet.SyscallConn() // It fails only for a nil file.
	w.look = w.lookOnce
}

func (w *waiter) leaveRuntime() {
	if w.quiet != nil {
		_ = w.quiet.Close()
		w.quiet = nil
	}
}

// lookOnce takes the events that are there, and reports whether there were any.
func (w *waiter) lookOnce(fd uintptr) bool {
	n, _, errno := syscall.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&w.events)), uintptr(len(w.events)), 0, 0, 0)
	if errno != 0 {
		w.ready = 0
		return true // The caller comes again, since no new event may tell of those that wait.
	}
	w.ready = int(n)
	return n > 0
}

func (w *waiter) close() {
	w.leaveRuntime()
	_ = unix.Close(w.fd)
}
