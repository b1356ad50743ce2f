//go:build bench

package e2e

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"runtime"
	"testing"
	"time"
	"unsafe"

	"github.com/pion/rtp"
	"golang.org/x/sys/unix"

	. "jinglesip/internal/testpeer"
)

// shape is what each end of each call sends.
type shape struct {
	kind        int
	size, burst int
	period      time.Duration
	// together sends a burst with one system call, so that the generator's core lasts longer than the relay's.
	together bool
}

var (
	videoLoad   = shape{kind: video, size: 1200, burst: 8, period: 32 * time.Millisecond}
	soundLoad   = shape{kind: audio, size: 172, burst: 1, period: 20 * time.Millisecond}
	megabitLoad = shape{kind: video, size: 1000, burst: 4, period: 32 * time.Millisecond, together: true}
)

// flow is one end of a call, on a socket that the runtime's poller does not watch.
type flow struct {
	Handle
	media  *Media
	fd     int
	to     *unix.SockaddrInet4
	other  *flow
	sent   uint32
	sentAt [1024]int64 // by packet number
}

func newFlows(t *testing.T, a, b *Media) []*flow {
	flows := []*flow{{media: a}, {media: b}}
	for i, f := range flows {
		f.Handle, f.other = f.media.TakeOver(), flows[1-i]
		f.to = &unix.SockaddrInet4{Addr: f.Peer.Addr().As4(), Port: int(f.Peer.Port())}
		Check(t, Must(f.Conn.SyscallConn())(t).Control(func(fd uintptr) { f.fd = Must(unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0))(t) }))
		Check(t, f.Conn.Close())
		t.Cleanup(func() { _ = unix.Close(f.fd) })
		Check(t, unix.SetsockoptInt(f.fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1))
	}
	return flows
}

// result is what one run of a load has measured.
type result struct {
	microseconds float64 // of the relay's CPU for a packet
	delay        time.Duration
	loss         float64
	// behind says that the generator could not keep its pace, so that the load was lighter than asked.
	behind bool
}

// generator sends from one thread. A delay runs from just before the send to the kernel's stamp on arrival, so the
// generator's own encryption and lateness do not count.
type generator struct {
	shape
	t       *testing.T
	pattern []byte
	since   int64 // packets that were sent before are those of the warm-up
	delays  []time.Duration
	header  rtp.Header
	out     []byte

	messages [16]struct {
		unix.Msghdr
		length uint32
	}
	vectors [16]unix.Iovec
	buffers [16][1536]byte
	stamps  [16]struct {
		unix.Cmsghdr
		unix.Timespec
	}
}

// A payload has a VP8 header, the sender's SSRC and packet number, and then the pattern.
const numberAt, patternAt = 12 + 11, 12 + 11 + 8

// drive puts a load on a relay's flows, and fails the test if a payload arrives changed or at the wrong end.
func drive(t *testing.T, pid int, flows []*flow, s shape, length time.Duration) (r result) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	const warmUp = 2200 * time.Millisecond // one group of pictures, in which the buffers of a call get their memory
	warm, frames := int(warmUp/s.period)+1, int(length/s.period)
	packets := frames * len(flows) * s.burst
	g := &generator{shape: s, t: t, pattern: make([]byte, s.size-patternAt), since: 1 << 62, delays: make([]time.Duration, 0, packets)}
	_, _ = rand.Read(g.pattern)
	var before time.Duration
	start := time.Now()
	for frame := range warm + frames {
		if frame == warm {
			before, g.since = cpuTime(t, pid), time.Now().UnixNano()
		}
		for i, f := range flows { // the ends are spread evenly over the period
			if wait := time.Until(start.Add(time.Duration(frame)*s.period + s.period*time.Duration(i)/time.Duration(len(flows)))); wait > 0 {
				_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(wait))), nil)
			}
			g.read(f)
			g.send(f)
		}
	}
	spent := cpuTime(t, pid) - before
	r.behind = time.Since(start) > time.Duration(warm+frames)*s.period+length/50
	time.Sleep(100 * time.Millisecond) // what takes longer counts as lost
	for _, f := range flows {
		g.read(f)
	}
	if len(g.delays) == 0 {
		return result{loss: 1}
	}
	r.microseconds, r.delay, r.loss = float64(spent.Microseconds())/float64(len(g.delays)), median(g.delays), 1-float64(len(g.delays))/float64(packets)
	return r
}

func (g *generator) send(f *flow) {
	be, first := binary.BigEndian, f.sent
	payloadType, rate := [2]byte{PCMU.ID, VP8.ID}[g.kind], [2]int64{8, 90}[g.kind]
	timestamp := uint32(time.Now().UnixMilli() * rate)
	g.out = g.out[:0]
	for i := range g.burst {
		var head [numberAt]byte
		head[0], head[1], head[13] = 0x80, payloadType, min(byte(f.sent/uint32(g.burst)%64), 1) // every 64th frame is a keyframe
		if i == 0 {
			head[12] = 0x10
		}
		if i == g.burst-1 && g.kind == video {
			head[1] |= 0x80
		}
		be.PutUint16(head[2:], uint16(f.sent))
		be.PutUint32(head[4:], timestamp)
		be.PutUint32(head[8:], f.media.SSRC)
		at := len(g.out)
		g.out = append(be.AppendUint32(be.AppendUint32(append(g.out, head[:]...), f.media.SSRC), f.sent), g.pattern...)
		if f.sent++; f.Encrypt != nil {
			sealed, _ := f.Encrypt.EncryptRTP(g.out[at:], g.out[at:], &g.header) // the receiver notices a failure
			g.out = append(g.out[:at], sealed...)
		}
	}
	size, step := len(g.out)/g.burst, 1
	if g.together && first == 0 {
		Check(g.t, unix.SetsockoptInt(f.fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, size))
	}
	if g.together {
		step = g.burst
	}
	for i := 0; i < g.burst; i += step {
		now := time.Now().UnixNano()
		for j := range step {
			f.sentAt[(int(first)+i+j)%len(f.sentAt)] = now
		}
		Check(g.t, unix.Sendto(f.fd, g.out[i*size:][:step*size], 0, f.to))
	}
}

func (g *generator) read(f *flow) {
	for n := uintptr(len(g.messages)); int(n) == len(g.messages); {
		for i := range g.messages {
			g.vectors[i].Base = &g.buffers[i][0]
			g.vectors[i].SetLen(len(g.buffers[i]))
			g.messages[i].Msghdr = unix.Msghdr{Iov: &g.vectors[i], Iovlen: 1, Control: (*byte)(unsafe.Pointer(&g.stamps[i]))}
			g.messages[i].SetControllen(int(unsafe.Sizeof(g.stamps[i])))
		}
		var errno unix.Errno
		if n, _, errno = unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(f.fd), uintptr(unsafe.Pointer(&g.messages)), n, unix.MSG_DONTWAIT, 0, 0); errno != 0 {
			return
		}
		for i := range n {
			g.verify(f, g.buffers[i][:g.messages[i].length], g.stamps[i].Nano())
		}
	}
}

func (g *generator) verify(f *flow, data []byte, arrivedAt int64) {
	if data[0] < 4 {
		if reply := f.media.AnswerCheck(data, f.Peer); reply != nil {
			Check(g.t, unix.Sendto(f.fd, reply, 0, f.to))
		}
	}
	if data[0]>>6 != 2 || data[1] >= 192 && data[1] < 224 {
		return
	}
	var err error
	if f.Decrypt != nil {
		data, err = f.Decrypt.DecryptRTP(data, data, &g.header)
	}
	if err != nil || len(data) != g.size || binary.BigEndian.Uint32(data[numberAt:]) != f.other.media.SSRC {
		g.t.Fatalf("a packet arrives damaged or at the wrong end (%v): %x", err, data)
	}
	number := binary.BigEndian.Uint32(data[numberAt+4:])
	if sentAt := f.other.sentAt[int(number)%len(f.sentAt)]; sentAt >= g.since && arrivedAt >= sentAt {
		if !bytes.Equal(data[patternAt:], g.pattern) {
			g.t.Fatalf("a payload arrives changed: %x", data)
		}
		g.delays = append(g.delays, time.Duration(arrivedAt-sentAt))
	}
}
