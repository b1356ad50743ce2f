package udpio

import (
	"bytes"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestRefusedSegmentationFallsBackAndLosesNothing(t *testing.T) {
	must := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	poller, local := New(), netip.MustParseAddrPort("127.0.0.1:0")
	defer poller.Close()
	sender, err := poller.Listen(local, 0, func([]Datagram, *Batch) {})
	must(err)
	defer sender.Close()
	receiver, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
	must(err)
	defer receiver.Close()
	must(receiver.SetReadDeadline(time.Now().Add(20 * time.Second)))
	for _, refused := range []bool{false, true} {
		if refused { // segmentation needs checksums, so this stands for a network card that lacks them
			must(unix.SetsockoptInt(int(sender.(*socket).fd), unix.SOL_SOCKET, unix.SO_NO_CHECK, 1))
		}
		must(sender.Send([]byte("aaaabbbbcc"), 4, receiver.LocalAddr().(*net.UDPAddr).AddrPort()))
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
