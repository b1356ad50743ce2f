// Package udpio reads and writes many UDP sockets with few system calls and no allocation. On Linux a worker for each
// core polls its sockets, reads with recvmmsg and writes with UDP segmentation. Elsewhere each socket has a goroutine.
package udpio

import (
	"net/netip"
	"sync"
)

// MaxDatagram is the largest datagram that is read. Only H.264 in mode 0 passes the MTU.
const MaxDatagram = 16 << 10

// socketBuffer holds a few large keyframes. The kernel may grant less.
const socketBuffer = 1 << 20

// Datagram is valid, and may be changed, until the Receiver returns.
type Datagram struct {
	Data []byte
	From netip.AddrPort
}

// Receiver handles what one socket has read.
type Receiver interface {
	// Receive must flush what it adds to the batch. It may still be called for a moment after the socket was closed.
	Receive(datagrams []Datagram, out *Batch)
}

// Socket is safe for concurrent use.
type Socket interface {
	// Send sends data as datagrams of the given size, of which the last may be shorter. It never blocks.
	Send(data []byte, size int, to netip.AddrPort) error
	Close()
}

// Poller owns sockets.
type Poller interface {
	// Listen binds a socket. Sockets of the same shard are read by the same worker.
	Listen(address netip.AddrPort, shard int, receiver Receiver) (Socket, error)
	// Close waits for the workers. All sockets must be closed first.
	Close()
}

// One segmented send carries at most 64 datagrams in one IP packet's worth of bytes.
const (
	maxSegments = 64
	batchBytes  = 64000
)

// Batch gathers datagrams, and sends those of one size to one destination together.
type Batch struct {
	// Failed counts the datagrams that the system refused.
	Failed int

	used, count int
	size        int
	socket      Socket
	to          netip.AddrPort
	buffer      [batchBytes + MaxDatagram + 64]byte
}

var batches = sync.Pool{New: func() any { return new(Batch) }}

// Borrow lends a batch to code that runs outside a Receiver.
func Borrow() *Batch { return batches.Get().(*Batch) }

// Return gives a flushed batch back.
func Return(b *Batch) { batches.Put(b) }

// Space is empty room for the next datagram, of at least MaxDatagram bytes and an SRTP tag.
func (b *Batch) Space() []byte { return b.buffer[b.used:b.used] }

// Add queues the first n bytes that were written to Space.
func (b *Batch) Add(n int, socket Socket, to netip.AddrPort) {
	joins := socket == b.socket && to == b.to && n <= b.size && b.used+n <= batchBytes
	if b.count > 0 && !joins {
		datagram := b.buffer[b.used : b.used+n]
		b.Flush()
		copy(b.buffer[:], datagram)
	}
	if b.count == 0 {
		b.socket, b.to, b.size = socket, to, n
	}
	b.used += n
	b.count++
	if n < b.size || b.count == maxSegments {
		b.Flush()
	}
}

// Flush sends what is queued.
func (b *Batch) Flush() {
	if b.count > 0 && b.socket.Send(b.buffer[:b.used], b.size, b.to) != nil {
		b.Failed += b.count
	}
	b.Discard()
}

// Discard drops what is queued.
func (b *Batch) Discard() { b.used, b.count, b.socket = 0, 0, nil }
