package trace

import (
	"bufio"
	"encoding/binary"
	"io"
	"math"
	"net/netip"
	"slices"
)

// The structures of a capture file and of the headers that its packets get. All are written in network byte order.
type (
	fileHeader struct {
		Magic        uint32
		Major, Minor uint16
		_            [8]byte
		SnapLength   uint32
		LinkType     uint32
	}
	recordHeader struct {
		Seconds, Microseconds  uint32
		CapturedLength, Length uint32
	}
	ipv4Header struct {
		VersionAndLength    uint8
		_                   uint8
		Length              uint16
		_                   [4]byte
		TTL, Protocol       uint8
		Checksum            uint16
		Source, Destination [4]byte
	}
	ipv6Header struct {
		Version              uint8
		_                    [3]byte
		PayloadLength        uint16
		NextHeader, HopLimit uint8
		Source, Destination  [16]byte
	}
	udpHeader struct {
		Source, Destination uint16
		Length, Checksum    uint16
	}
	tcpHeader struct {
		Source, Destination      uint16
		Sequence, Acknowledgment uint32
		Offset, Flags            uint8
		Window, Checksum         uint16
		_                        uint16
	}
)

const (
	pcapMagic    = 0xa1b2c3d4
	linkTypeRaw  = 101 // packets start with their IP header
	hopLimit     = 64
	versionIPv4  = 4 << 4
	versionIPv6  = 6 << 4
	headerWords  = 5 // of IPv4 and of TCP, without options
	flagsPushAck = 0x18
)

// WritePcap writes a trace as a capture file. Every SIP message becomes one UDP datagram, whatever its transport was,
// and the stanzas become one TCP stream.
func WritePcap(w io.Writer, messages []Message) error {
	out := bufio.NewWriter(w)
	_, _ = out.Write(encode(fileHeader{Magic: pcapMagic, Major: 2, Minor: 4, SnapLength: math.MaxUint16, LinkType: linkTypeRaw}))
	stream := tcpStream{}
	for _, m := range messages {
		source, destination := endpoints(m)
		text := []byte(m.Text[:min(len(m.Text), maxText)])
		var packet []byte
		if m.Leg == legSIP {
			packet = udpPacket(source, destination, text)
		} else {
			packet = stream.packet(source, destination, text)
		}
		record := recordHeader{
			Seconds:        uint32(m.At.Unix()),
			Microseconds:   uint32(m.At.Nanosecond() / 1000),
			CapturedLength: uint32(len(packet)),
			Length:         uint32(len(packet)),
		}
		_, _ = out.Write(append(encode(record), packet...))
	}
	return out.Flush() // it reports the error of any write
}

func encode(fixedSize any) []byte {
	data, _ := binary.Append(nil, binary.BigEndian, fixedSize) // it fails only for a value of no fixed size
	return data
}

func udpPacket(source, destination netip.AddrPort, payload []byte) []byte {
	header := udpHeader{Source: source.Port(), Destination: destination.Port()}
	header.Length = uint16(binary.Size(header) + len(payload))
	header.Checksum = transportChecksum(source.Addr(), destination.Addr(), protocolUDP, append(encode(header), payload...))
	return ipPacket(source.Addr(), destination.Addr(), protocolUDP, append(encode(header), payload...))
}

// tcpStream counts the bytes that each end has sent.
type tcpStream map[netip.AddrPort]uint32

func (s tcpStream) packet(source, destination netip.AddrPort, payload []byte) []byte {
	header := tcpHeader{
		Source:         source.Port(),
		Destination:    destination.Port(),
		Sequence:       1 + s[source],
		Acknowledgment: 1 + s[destination],
		Offset:         headerWords << 4,
		Flags:          flagsPushAck,
		Window:         math.MaxUint16,
	}
	s[source] += uint32(len(payload))
	header.Checksum = transportChecksum(source.Addr(), destination.Addr(), protocolTCP, append(encode(header), payload...))
	return ipPacket(source.Addr(), destination.Addr(), protocolTCP, append(encode(header), payload...))
}

func ipPacket(source, destination netip.Addr, protocol uint8, segment []byte) []byte {
	if source.Is6() {
		header := ipv6Header{
			Version:       versionIPv6,
			PayloadLength: uint16(len(segment)),
			NextHeader:    protocol,
			HopLimit:      hopLimit,
			Source:        source.As16(),
			Destination:   destination.As16(),
		}
		return append(encode(header), segment...)
	}
	header := ipv4Header{VersionAndLength: versionIPv4 | headerWords, TTL: hopLimit, Protocol: protocol, Source: source.As4(), Destination: destination.As4()}
	header.Length = uint16(binary.Size(header) + len(segment))
	header.Checksum = checksum(encode(header))
	return append(encode(header), segment...)
}

// transportChecksum covers a segment and its pseudo-header, whose words add up alike in both families.
func transportChecksum(source, destination netip.Addr, protocol uint8, segment []byte) uint16 {
	lengths := encode([]uint16{uint16(protocol), uint16(len(segment))})
	return checksum(slices.Concat(source.AsSlice(), destination.AsSlice(), lengths, segment))
}

// checksum is that of RFC 1071.
func checksum(data []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(data, 2) {
		sum += uint32(word[0]) << 8
		if len(word) == 2 {
			sum += uint32(word[1])
		}
	}
	for sum > math.MaxUint16 {
		sum = sum>>16 + sum&math.MaxUint16
	}
	return ^uint16(sum)
}
