package udpio

import (
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"jinglesip/internal/base/netguard"
)

type socket struct {
	worker   *worker
	receiver Receiver
	// unsegmented is set once the kernel, the route or the network card has refused a segmented send.
	unsegmented atomic.Bool

	mu     sync.RWMutex // keeps fd from being closed, and reused, under a system call
	fd     int32
	closed bool
}

func bind(address netip.AddrPort) (*socket, error) {
	family, name := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: address.Addr().As16(), Port: int(address.Port())})
	if address.Addr().Is4() {
		family, name = unix.AF_INET, &unix.SockaddrInet4{Addr: address.Addr().As4(), Port: int(address.Port())}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	netguard.AllowFloating(fd)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer) // the defaults will do
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, socketBuffer)
	if family == unix.AF_INET6 {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1)
	}
	if err := unix.Bind(fd, name); err != nil {
		_ = unix.Close(fd)
		return nil, os.NewSyscallError("bind", err)
	}
	s := &socket{fd: int32(fd)}
	// Kernels before 4.18 would ignore the control message, and send one huge datagram.
	_, err = unix.GetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT)
	s.unsegmented.Store(err != nil)
	return s, nil
}

func (s *socket) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.worker.mu.Lock()
		s.worker.sockets[s.fd] = nil
		s.worker.mu.Unlock()
		s.closed = true
		// A child process between fork and exec shares the socket, so closing alone might leave it in the set.
		_ = unix.EpollCtl(s.worker.fd, unix.EPOLL_CTL_DEL, int(s.fd), nil)
		_ = unix.Close(int(s.fd))
	}
}

func (s *socket) Send(data []byte, size int, to netip.AddrPort) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.closed {
		return net.ErrClosed
	}
	var refused unix.Errno
	if len(data) > size && !s.unsegmented.Load() {
		refused = s.sendmsg(data, size, to)
		switch refused {
		case 0:
			return nil
		case unix.EAGAIN, unix.ENOBUFS:
			return refused
		}
	}
	for ; len(data) > 0; data = data[min(size, len(data)):] {
		if errno := s.sendmsg(data[:min(size, len(data))], size, to); errno != 0 {
			return errno
		}
	}
	if refused != 0 {
		s.unsegmented.Store(true)
	}
	return nil
}

// sockaddr is a sockaddr_in or a sockaddr_in6.
type sockaddr [unix.SizeofSockaddrInet6]byte

func (a *sockaddr) set(address netip.AddrPort) {
	binary.BigEndian.PutUint16(a[2:], address.Port())
	if ip := address.Addr(); ip.Is4() {
		binary.NativeEndian.PutUint16(a[:], unix.AF_INET)
		*(*[4]byte)(a[4:]) = ip.As4()
	} else {
		binary.NativeEndian.PutUint16(a[:], unix.AF_INET6)
		*(*[16]byte)(a[8:]) = ip.As16()
	}
}

func (a *sockaddr) get() netip.AddrPort {
	if binary.NativeEndian.Uint16(a[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(a[4:])), binary.BigEndian.Uint16(a[2:]))
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(a[8:])), binary.BigEndian.Uint16(a[2:]))
}

func (s *socket) sendmsg(data []byte, size int, to netip.AddrPort) unix.Errno {
	var name sockaddr
	name.set(to)
	vector := unix.Iovec{Base: &data[0]}
	vector.SetLen(len(data))
	message := unix.Msghdr{Name: &name[0], Namelen: uint32(len(name)), Iov: &vector, Iovlen: 1}
	control := struct {
		header unix.Cmsghdr
		size   uint16
	}{unix.Cmsghdr{Level: unix.IPPROTO_UDP, Type: unix.UDP_SEGMENT}, uint16(size)}
	if len(data) > size {
		control.header.SetLen(unix.CmsgLen(2))
		message.Control = (*byte)(unsafe.Pointer(&control))
		message.SetControllen(unix.CmsgSpace(2))
	}
	_, _, errno := syscall.RawSyscall6(unix.SYS_SENDMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&message)), 0, 0, 0, 0)
	return errno
}
