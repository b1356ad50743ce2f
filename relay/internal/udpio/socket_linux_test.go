package udpio

import (
	"bytes"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

type receiverFunc func([]Datagram)

func (f receiverFunc) Receive(datagrams []Datagram, _ *Batch) { f(datagrams) }

func TestBacklogOfSeveralBatchesIsReadToItsEnd(t *testing.T) {
	const count = 3*readBatch + 1
	poller, local := New(1), netip.MustParseAddrPort("127.0.0.1:0")
	defer poller.Close()
	sent, arrived := make(chan struct{}), make(chan byte, count)
	s, err := poller.Listen(local, 0, receiverFunc(func(datagrams []Datagram) {
		<-sent
		for _, d := range datagrams {
			arrived <- d.Data[0]
		}
	}))
	must(t, err)
	defer s.Close()
	name, err := unix.Getsockname(int(s.(*socket).fd))
	must(t, err)
	for i := range byte(count) {
		must(t, s.Send([]byte{i}, 1, netip.AddrPortFrom(local.Addr(), uint16(name.(*unix.SockaddrInet4).Port))))
	}
	close(sent)
	for want := range byte(count) {
		select {
		case got := <-arrived:
			if got != want {
				t.Fatalf("datagram %d comes in place of %d", got, want)
			}
		case <-time.After(20 * time.Second):
			t.Fatalf("datagram %d is never read", want)
		}
	}
}

func TestRefusedSegmentationFallsBackAndLosesNothing(t *testing.T) {
	poller, local := New(1), netip.MustParseAddrPort("127.0.0.1:0")
	defer poller.Close()
	sender, err := poller.Listen(local, 0, receiverFunc(func([]Datagram) {}))
	must(t, err)
	defer sender.Close()
	receiver, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
	must(t, err)
	defer receiver.Close()
	must(t, receiver.SetReadDeadline(time.Now().Add(20*time.Second)))
	for _, refused := range []bool{false, true} {
		if refused { // segmentation needs checksums, so this stands for a network card that lacks them
			must(t, unix.SetsockoptInt(int(sender.(*socket).fd), unix.SOL_SOCKET, unix.SO_NO_CHECK, 1))
		}
		must(t, sender.Send([]byte("aaaabbbbcc"), 4, receiver.LocalAddr().(*net.UDPAddr).AddrPort()))
		for _, want := range []string{"aaaa", "bbbb", "cc"} {
			buffer := make([]byte, 100)
			if n, err := receiver.Read(buffer); err != nil || !bytes.Equal(buffer[:n], []byte(want)) {
				t.Fatalf("got %q (%v), not %q", buffer[:n], err, want)
			}
		}
		if got := sender.(*socket).unsegmented.Load(); got != refused {
			t.Errorf("having given segmentation up is %v, not %v", got, refused)
		}
	}
}
