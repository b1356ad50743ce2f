package udpio

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const readBatch = 32

type reader struct {
	messages [readBatch]struct {
		header unix.Msghdr
		length uint32
	}
	vectors   [readBatch]unix.Iovec
	names     [readBatch]sockaddr
	datagrams [readBatch]Datagram
	// The extra cache line keeps the buffers from all starting in the same cache set.
	buffers [readBatch][MaxDatagram + 64]byte
}

func (r *reader) init() {
	for i := range r.messages {
		r.vectors[i].Base = &r.buffers[i][0]
		r.vectors[i].SetLen(MaxDatagram)
		r.messages[i].header = unix.Msghdr{Name: &r.names[i][0], Namelen: uint32(len(r.names[i])), Iov: &r.vectors[i], Iovlen: 1}
	}
}

// read returns up to a batch. If more may be waiting, the socket gets another turn after the others.
func (r *reader) read(s *socket) []Datagram {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.closed {
		return nil
	}
	n, _, errno := syscall.RawSyscall6(unix.SYS_RECVMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&r.messages)), readBatch, 0, 0, 0)
	interrupted := errno != 0 && errno != unix.EAGAIN
	if n == readBatch || interrupted {
		_ = s.worker.watch(unix.EPOLL_CTL_MOD, int(s.fd), s.fd) // the next datagram would do the same
	}
	if errno != 0 {
		return nil
	}
	datagrams := r.datagrams[:0]
	for i := range n {
		m := &r.messages[i]
		m.header.Namelen = uint32(len(r.names[i]))
		if m.header.Flags&unix.MSG_TRUNC == 0 {
			datagrams = append(datagrams, Datagram{Data: r.buffers[i][:m.length], From: r.names[i].get()})
		}
	}
	return datagrams
}
