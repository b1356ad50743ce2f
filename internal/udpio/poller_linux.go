package udpio

import (
	"net/netip"
	"os"
	"runtime"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// New makes the fastest poller that the system has.
func New() Poller {
	p := new(epoller)
	for range runtime.GOMAXPROCS(0) {
		w, err := newWorker()
		if err != nil {
			p.Close()
			return NewPortable()
		}
		p.workers = append(p.workers, w)
		p.running.Go(w.run)
	}
	return p
}

type epoller struct {
	workers []*worker
	running sync.WaitGroup
}

func (p *epoller) Listen(address netip.AddrPort, shard int, receive Receiver) (Socket, error) {
	w := p.workers[shard%len(p.workers)]
	s, err := bind(address)
	if err != nil {
		return nil, err
	}
	s.worker, s.receive = w, receive
	w.mu.Lock()
	w.sockets[s.fd] = s
	w.mu.Unlock()
	if err := unix.EpollCtl(w.fd, unix.EPOLL_CTL_ADD, int(s.fd), &unix.EpollEvent{Events: unix.EPOLLIN, Fd: s.fd}); err != nil {
		s.Close()
		return nil, os.NewSyscallError("epoll_ctl", err)
	}
	return s, nil
}

func (p *epoller) Close() {
	for _, w := range p.workers {
		_ = w.file.Close()
	}
	p.running.Wait()
}

// worker waits on an epoll set of its own, which in turn is in the runtime's poller. So it makes no call that blocks,
// and the runtime never has to take its thread away.
type worker struct {
	fd   int
	file *os.File

	mu      sync.Mutex
	sockets map[int32]*socket

	events [64]unix.EpollEvent
	reader reader
	batch  Batch
}

func newWorker() (*worker, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	w := &worker{fd: fd, file: os.NewFile(uintptr(fd), "epoll"), sockets: map[int32]*socket{}}
	w.reader.init()
	return w, nil
}

func (w *worker) run() {
	raw, err := w.file.SyscallConn()
	for drain := w.drain; err == nil; runtime.Gosched() {
		err = raw.Read(drain)
	}
}

// drain reads until nothing is ready, and then reports false, so that the runtime parks it. Under full load it
// reports true now and then, which gives the signalling its turn.
func (w *worker) drain(fd uintptr) (busy bool) {
	for range 16 {
		n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&w.events)), uintptr(len(w.events)), 0, 0, 0)
		if errno != 0 {
			continue
		}
		more := int(n) == len(w.events)
		for _, event := range w.events[:n] {
			w.mu.Lock()
			s := w.sockets[event.Fd]
			w.mu.Unlock()
			if s == nil {
				continue
			}
			datagrams, full := w.reader.read(s)
			if more = more || full; len(datagrams) > 0 {
				s.receive(datagrams, &w.batch)
			}
		}
		if !more { // whatever arrives from now on wakes the runtime's poller
			return false
		}
	}
	return true
}
