package udpio

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// New makes the fastest poller that the system has.
func New(workers int) Poller {
	stop, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return NewPortable()
	}
	p := &epoller{stop: stop}
	for range workers {
		w, err := newWorker(stop)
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
	stop    int // an eventfd in every worker's set
	running sync.WaitGroup
}

func (p *epoller) Listen(address netip.AddrPort, shard int, receiver Receiver) (Socket, error) {
	w := p.workers[shard%len(p.workers)]
	s, err := bind(address)
	if err != nil {
		return nil, err
	}
	s.worker, s.receiver = w, receiver
	w.mu.Lock()
	w.sockets = append(w.sockets, make([]*socket, max(int(s.fd)+1-len(w.sockets), 0))...)
	w.sockets[s.fd] = s
	w.mu.Unlock()
	if err := w.watch(unix.EPOLL_CTL_ADD, int(s.fd), s.fd); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (p *epoller) Close() {
	_, _ = unix.Write(p.stop, binary.NativeEndian.AppendUint64(nil, 1))
	p.running.Wait()
	for _, w := range p.workers {
		w.close()
	}
	_ = unix.Close(p.stop)
}

// stopEvent stands for the eventfd, where a socket has its descriptor.
const stopEvent = -1

// worker reads the sockets of one epoll set.
type worker struct {
	waiter

	mu      sync.Mutex
	sockets []*socket // by descriptor

	reader reader
	batch  Batch
}

func newWorker(stop int) (*worker, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	w := &worker{waiter: waiter{fd: fd}}
	if err := w.watch(unix.EPOLL_CTL_ADD, stop, stopEvent); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	w.reader.init()
	return w, nil
}

// watch asks for one event for each arrival, which saves the kernel a second look at every socket that was read.
func (w *worker) watch(operation, fd int, event int32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(w.fd, operation, fd, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: event}))
}

// run reads one batch from each socket that is ready, so that a flood at one port cannot starve the others.
func (w *worker) run() {
	for {
		for _, event := range w.wait() {
			if event.Fd == stopEvent {
				return
			}
			w.mu.Lock()
			s := w.sockets[event.Fd]
			w.mu.Unlock()
			if s == nil {
				continue
			}
			if datagrams := w.reader.read(s); len(datagrams) > 0 {
				s.receiver.Receive(datagrams, &w.batch)
			}
		}
	}
}
