package trace

import (
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// The types of HEPv3's chunks.
const (
	chunkFamily          = 1
	chunkProtocol        = 2
	chunkSourceIPv4      = 3
	chunkDestinationIPv4 = 4
	chunkSourceIPv6      = 5
	chunkDestinationIPv6 = 6
	chunkSourcePort      = 7
	chunkDestinationPort = 8
	chunkSeconds         = 9
	chunkMicroseconds    = 10
	chunkPayloadType     = 11
	chunkAgent           = 12
	chunkPayload         = 15
	chunkCorrelationID   = 17
)

// Values in those chunks.
const (
	familyIPv4  uint8 = 2
	familyIPv6  uint8 = 10
	payloadSIP  uint8 = 1
	payloadXMPP uint8 = 2
	// agentID names the gateway among a collector's sources.
	agentID uint32 = 5347
)

// hepPacket writes a message as HEPv3. The call's ID ties its two legs together. The chunks are in the order that sngrep
// expects.
func hepPacket(call string, m Message) []byte {
	const (
		magic           = "HEP3"
		chunkHeaderSize = 6
		genericVendor   = 0
	)
	var chunks []byte
	add := func(chunkType uint16, value any) {
		data := encode(value)
		chunks = append(chunks, encode([]uint16{genericVendor, chunkType, uint16(chunkHeaderSize + len(data))})...)
		chunks = append(chunks, data...)
	}
	source, destination := endpoints(m)
	family := familyIPv4
	if source.Addr().Is6() {
		family = familyIPv6
	}
	protocol := uint8(protocolTCP)
	if m.Transport == "udp" {
		protocol = protocolUDP
	}
	payloadType := payloadSIP
	if m.Leg == legXMPP {
		payloadType = payloadXMPP
	}
	add(chunkFamily, family)
	add(chunkProtocol, protocol)
	add(chunkSourcePort, source.Port())
	add(chunkDestinationPort, destination.Port())
	add(chunkSeconds, uint32(m.At.Unix()))
	add(chunkMicroseconds, uint32(m.At.Nanosecond()/1000))
	add(chunkPayloadType, payloadType)
	add(chunkAgent, agentID)
	if family == familyIPv4 {
		add(chunkSourceIPv4, source.Addr().AsSlice())
		add(chunkDestinationIPv4, destination.Addr().AsSlice())
	} else {
		add(chunkSourceIPv6, source.Addr().AsSlice())
		add(chunkDestinationIPv6, destination.Addr().AsSlice())
	}
	add(chunkPayload, []byte(m.Text))
	add(chunkCorrelationID, []byte(call))

	const lengthSize = 2
	header := binary.BigEndian.AppendUint16([]byte(magic), uint16(len(magic)+lengthSize+len(chunks)))
	return append(header, chunks...)
}

// The results of a message for the collector.
const (
	resultSent    = "sent"
	resultDropped = "dropped"
)

const (
	// maxQueued bounds the messages that wait for the collector.
	maxQueued = 1024
	// redialInterval is how often the collector's name is looked up, whether or not that has worked.
	redialInterval = time.Minute
	networkTimeout = 5 * time.Second
)

// collector sends to one over UDP, on a goroutine of its own.
type collector struct {
	address string
	log     *slog.Logger
	packets *prometheus.CounterVec
	queue   chan queued
	cancel  context.CancelFunc
	running sync.WaitGroup

	// These belong to the goroutine.
	conn      net.Conn
	dialledAt time.Time
	warnedAt  time.Time
}

type queued struct {
	call    string
	message Message
}

func startCollector(address string, log *slog.Logger, packets *prometheus.CounterVec) *collector {
	ctx, cancel := context.WithCancel(context.Background())
	c := &collector{address: address, log: log, packets: packets, queue: make(chan queued, maxQueued), cancel: cancel}
	c.running.Go(func() { c.run(ctx) })
	return c
}

// send never blocks.
func (c *collector) send(call string, m Message) {
	select {
	case c.queue <- queued{call, m}:
	default:
		c.packets.WithLabelValues(resultDropped).Inc()
	}
}

// close still sends what is queued, as the last messages of the calls that a shutdown has ended.
func (c *collector) close() {
	c.cancel()
	c.running.Wait()
}

func (c *collector) run(ctx context.Context) {
	for ctx.Err() == nil || len(c.queue) > 0 {
		select {
		case next := <-c.queue:
			c.count(c.write(ctx, hepPacket(next.call, next.message)))
		case <-ctx.Done():
		}
	}
	if c.conn != nil {
		_ = c.conn.Close()
	}
}

func (c *collector) count(err error) {
	const warningInterval = 10 * time.Minute
	if err == nil {
		c.packets.WithLabelValues(resultSent).Inc()
		return
	}
	c.packets.WithLabelValues(resultDropped).Inc()
	if time.Since(c.warnedAt) >= warningInterval {
		c.warnedAt = time.Now()
		c.log.Warn("the collector in trace.hep cannot be reached", "address", c.address, "cause", err)
	}
}

var errNoAddress = errors.New("its name could not be looked up")

func (c *collector) write(ctx context.Context, packet []byte) error {
	if time.Since(c.dialledAt) >= redialInterval {
		if err := c.redial(ctx); err != nil && c.conn == nil {
			return err
		}
	}
	if c.conn == nil {
		return errNoAddress
	}
	_ = c.conn.SetWriteDeadline(time.Now().Add(networkTimeout))
	_, err := c.conn.Write(packet)
	return err
}

// redial keeps the last address if it fails.
func (c *collector) redial(ctx context.Context) error {
	c.dialledAt = time.Now()
	dialer := net.Dialer{Timeout: networkTimeout}
	conn, err := dialer.DialContext(ctx, "udp", c.address)
	if err != nil {
		return err
	}
	if c.conn != nil {
		_ = c.conn.Close()
	}
	c.conn = conn
	return nil
}
