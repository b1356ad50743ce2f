package sipside

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"

	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// network is one in memory, with one gateway. It lets a test run in a synctest bubble, where timers cost no real time.
type network struct {
	datagrams chan datagram // to the gateway
	streams   chan net.Conn // likewise
	closed    chan struct{}
	close     func()

	mu        sync.Mutex
	receivers map[netip.AddrPort]func([]byte)
	servers   map[netip.AddrPort]func(net.Conn)
	names     map[string][]netip.Addr
	lastPort  uint16
}

type datagram struct {
	data []byte
	from netip.AddrPort
}

func newNetwork() *network {
	n := &network{
		datagrams: make(chan datagram, 1024),
		streams:   make(chan net.Conn, 16),
		closed:    make(chan struct{}),
		receivers: map[netip.AddrPort]func([]byte){},
		servers:   map[netip.AddrPort]func(net.Conn){},
		names:     map[string][]netip.Addr{},
		lastPort:  40000,
	}
	n.close = sync.OnceFunc(func() { close(n.closed) })
	return n
}

func (n *network) locked(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
}

// setName gives a host name its addresses, or with none takes it out of DNS.
func (n *network) setName(name string, addresses ...string) {
	var ips []netip.Addr
	for _, address := range addresses {
		ips = append(ips, netip.MustParseAddr(address))
	}
	n.locked(func() { n.names[name] = ips })
}

func (n *network) lookup(_ context.Context, uri syntax.URI) (flows []transport.Flow, err error) {
	protocol := uri.Transport()
	if protocol == "" {
		protocol = transport.UDP
	}
	n.locked(func() {
		for _, ip := range n.names[uri.Target()] {
			flows = append(flows, transport.Flow{Transport: protocol, Remote: netip.AddrPortFrom(ip, uri.Socket(protocol).Port())})
		}
	})
	if len(flows) == 0 {
		return nil, fmt.Errorf("the name %s cannot be looked up", uri.Target())
	}
	return flows, nil
}

func (n *network) ListenDatagrams(address netip.AddrPort) (transport.DatagramSocket, error) {
	return socket{n, address}, nil
}

func (n *network) ListenStreams(address netip.AddrPort) (net.Listener, error) {
	return socket{n, address}, nil
}

func (n *network) Dial(_ context.Context, _ netip.Addr, to netip.AddrPort) (net.Conn, error) {
	var serve func(net.Conn)
	n.locked(func() { serve = n.servers[to] })
	if serve == nil {
		return nil, errors.New("connection refused")
	}
	near, far := n.pipe(gatewayAddress.Addr(), to)
	serve(far)
	return near, nil
}

// pipe makes a connection from a new port of one address to a listener.
func (n *network) pipe(from netip.Addr, to netip.AddrPort) (client, server net.Conn) {
	var source netip.AddrPort
	n.locked(func() {
		n.lastPort++
		source = netip.AddrPortFrom(from, n.lastPort)
	})
	near, far := net.Pipe()
	return stream{near, source, to}, stream{far, to, source}
}

type stream struct {
	net.Conn
	local, remote netip.AddrPort
}

func (s stream) LocalAddr() net.Addr  { return net.TCPAddrFromAddrPort(s.local) }
func (s stream) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(s.remote) }

// socket is a listener of the gateway's, for either transport.
type socket struct {
	network *network
	address netip.AddrPort
}

func (s socket) Address() netip.AddrPort { return s.address }
func (s socket) Addr() net.Addr          { return net.TCPAddrFromAddrPort(s.address) }

func (s socket) Close() error {
	s.network.close()
	return nil
}

func (s socket) Accept() (net.Conn, error) {
	select {
	case conn := <-s.network.streams:
		return conn, nil
	case <-s.network.closed:
		return nil, net.ErrClosed
	}
}

func (s socket) Receive(buffer []byte) (n int, from netip.AddrPort, to netip.Addr, err error) {
	select {
	case d := <-s.network.datagrams:
		return copy(buffer, d.data), d.from, s.address.Addr(), nil
	case <-s.network.closed:
		return 0, from, to, net.ErrClosed
	}
}

func (s socket) Send(data []byte, _ netip.Addr, to netip.AddrPort) error {
	var receive func([]byte)
	s.network.locked(func() { receive = s.network.receivers[to] })
	if receive != nil {
		receive(bytes.Clone(data))
	}
	return nil
}
