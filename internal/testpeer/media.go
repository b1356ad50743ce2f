package testpeer

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	mathrand "math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"

	"jinglesip/internal/base/netguard"
	"jinglesip/internal/base/packetpipe"
	"jinglesip/mapping"
)

// Codecs that tests often need.
var (
	PCMU  = mapping.Codec{ID: 0, Name: mapping.PCMU, ClockRate: 8000}
	PCMA  = mapping.Codec{ID: 8, Name: mapping.PCMA, ClockRate: 8000}
	Opus  = mapping.Codec{ID: 111, Name: mapping.Opus, ClockRate: 48000, Channels: 2}
	Tones = mapping.Codec{ID: 101, Name: mapping.TelephoneEvent, ClockRate: 8000}
	VP8   = mapping.Codec{ID: 96, Name: mapping.VP8, ClockRate: 90000}
	H264  = mapping.Codec{ID: 97, Name: mapping.H264, ClockRate: 90000, Params: []mapping.Param{
		{Name: "packetization-mode", Value: "1"}, {Name: "profile-level-id", Value: "42e01f"},
	}}
)

// MediaOptions say how a scripted end carries its media. The zero value is plain RTP, with RTCP on a port of its own.
type MediaOptions struct {
	ICE, Mux bool
	// Suite turns SDES on, or with DTLS chooses the one profile.
	Suite string
	DTLS  bool
}

// WebRTC is how today's clients carry media.
var WebRTC = MediaOptions{ICE: true, Mux: true, DTLS: true}

// Media is a scripted end of one transport.
type Media struct {
	RTP  Inbox[*rtp.Packet]
	RTCP Inbox[rtcp.Packet]
	// Wire has each RTP datagram as it arrived, once Tap is set.
	Wire Inbox[[]byte]
	// Checks has an item for each ICE check that it has answered.
	Checks Inbox[struct{}]
	SSRC   uint32

	t          T
	options    MediaOptions
	key        mapping.Crypto
	ufrag, pwd string
	ports      []*port

	mu       sync.Mutex // for the ports' changing fields too
	sequence uint16
	tapped   bool
}

// port is one component of a transport.
type port struct {
	conn             *net.UDPConn
	peer             netip.AddrPort
	encrypt, decrypt *srtp.Context
	handshake        *packetpipe.Pipe
	checked          Inbox[struct{}]
	stopped          chan struct{}
}

// NewMedia binds ports on an address.
func NewMedia(t T, ip string, options MediaOptions) *Media {
	m := &Media{t: t, options: options, SSRC: 1 + mathrand.Uint32N(1<<31), sequence: uint16(mathrand.N(1 << 14)), ufrag: rand.Text()[:6], pwd: rand.Text()}
	if options.Suite != "" && !options.DTLS {
		m.key = mapping.NewCrypto(1, options.Suite)
	}
	m.ports = []*port{m.listen(ip)}
	if !options.Mux {
		m.ports = append(m.ports, m.listen(ip))
	}
	t.Cleanup(m.Close)
	return m
}

func (m *Media) listen(ip string) *port {
	conn := Must(net.ListenPacket("udp", net.JoinHostPort(ip, "0")))(m.t).(*net.UDPConn)
	_ = conn.SetReadBuffer(1 << 20)
	p := &port{conn: conn, handshake: newHandshakePipe(conn), stopped: make(chan struct{})}
	go m.read(p)
	return p
}

func newHandshakePipe(conn *net.UDPConn) *packetpipe.Pipe {
	return packetpipe.New(netguard.AddrPort(conn.LocalAddr()), func(data []byte, to netip.AddrPort) { _, _ = conn.WriteToUDPAddrPort(data, to) })
}

// Close frees the ports.
func (m *Media) Close() {
	for _, p := range m.ports {
		_, _ = p.conn.Close(), p.handshake.Close()
	}
}

// Address is where it takes RTP.
func (m *Media) Address() netip.AddrPort { return netguard.AddrPort(m.ports[0].conn.LocalAddr()) }

// Line describes one medium on this transport.
func (m *Media) Line(kind mapping.Kind, codecs ...mapping.Codec) mapping.Media {
	line := mapping.Media{Name: string(kind), Kind: kind, Profile: mapping.AVP, Codecs: codecs, RTCPMux: m.options.Mux}
	t := &line.Transport
	if m.options.ICE {
		t.ICE, t.Ufrag, t.Pwd = true, m.ufrag, m.pwd
		for i, p := range m.ports {
			at := netguard.AddrPort(p.conn.LocalAddr())
			t.Candidates = append(t.Candidates, mapping.Candidate{
				Foundation: "1", Component: uint8(i + 1), Protocol: "udp", Priority: 2130706431, Address: at.Addr().String(), Port: at.Port(), Type: "host",
			})
		}
	} else if t.IP, t.Port = m.Address().Addr(), m.Address().Port(); !m.options.Mux {
		t.RTCPPort = netguard.AddrPort(m.ports[1].conn.LocalAddr()).Port()
	}
	if m.options.DTLS {
		line.Profile, t.Fingerprint = mapping.DTLSSAVPF, Fingerprint()
	} else if m.options.Suite != "" {
		line.Profile, line.Crypto = mapping.SAVP, []mapping.Crypto{m.key}
	}
	return line
}

// Answer is Line for the answer to an offered line.
func (m *Media) Answer(offer mapping.Media, codecs ...mapping.Codec) mapping.Media {
	line := m.Line(offer.Kind, codecs...)
	line.Name, line.Creator, line.Profile = offer.Name, offer.Creator, offer.Profile
	if m.options.DTLS {
		line.Transport.Fingerprint.Setup = mapping.Active
	}
	if i := slices.IndexFunc(offer.Crypto, func(c mapping.Crypto) bool { return c.Suite == m.key.Suite }); i >= 0 {
		line.Crypto[0].Tag = offer.Crypto[i].Tag
	}
	return line
}

var profiles = map[string]srtp.ProtectionProfile{
	mapping.SuiteGCM128: srtp.ProtectionProfileAeadAes128Gcm, mapping.SuiteGCM256: srtp.ProtectionProfileAeadAes256Gcm,
	mapping.SuiteCM80: srtp.ProtectionProfileAes128CmHmacSha1_80, mapping.SuiteCM32: srtp.ProtectionProfileAes128CmHmacSha1_32,
}

// Context is pion's SRTP for an SDES key.
func Context(t T, c mapping.Crypto) *srtp.Context {
	key, salt, err := c.Key()
	Check(t, err)
	return Must(srtp.CreateContext(key, salt, profiles[c.Suite]))(t)
}

// Connect returns once media can flow to and from the gateway's line. With ICE, controlling is this end's role.
func (m *Media) Connect(remote mapping.Media, controlling bool) {
	m.t.Helper()
	for i, p := range m.ports {
		peer := [2]netip.AddrPort{remote.Transport.RTP(), remote.Transport.RTCP()}[i]
		if m.options.ICE {
			peer = m.check(p, uint8(i+1), remote.Transport, controlling)
		}
		m.mu.Lock()
		p.peer = peer
		encrypt, decrypt := p.encrypt, p.decrypt
		m.mu.Unlock()
		if m.options.DTLS && encrypt == nil {
			encrypt, decrypt = m.shakeHands(p, peer, remote.Transport.Fingerprint)
		} else if j := slices.IndexFunc(remote.Crypto, func(c mapping.Crypto) bool { return c.Suite == m.key.Suite }); j >= 0 {
			encrypt, decrypt = Context(m.t, m.key), Context(m.t, remote.Crypto[j])
		}
		m.mu.Lock()
		p.encrypt, p.decrypt = encrypt, decrypt
		m.mu.Unlock()
	}
}

// Rebind goes on from another port without a word, as behind a NAT that has forgotten its mapping. The end must have Mux.
func (m *Media) Rebind() {
	old := m.ports[0]
	fresh := m.listen(m.Address().Addr().String())
	_ = old.conn.Close()
	<-old.stopped
	m.mu.Lock()
	defer m.mu.Unlock()
	fresh.peer, fresh.encrypt, fresh.decrypt = old.peer, old.encrypt, old.decrypt
	m.ports[0] = fresh
}

// ShakeHandsAgain gets new keys by DTLS, as Asterisk does after a re-INVITE.
func (m *Media) ShakeHandsAgain(remote mapping.Media) {
	for _, p := range m.ports {
		_ = p.handshake.Close()
		m.mu.Lock()
		p.encrypt, p.decrypt, p.handshake = nil, nil, newHandshakePipe(p.conn)
		m.mu.Unlock()
	}
	m.Connect(remote, false)
}

// Moved is the same end on another address and with new ICE credentials, as after a change of network.
func (m *Media) Moved(ip string) *Media {
	moved := NewMedia(m.t, ip, m.options)
	m.Close()
	<-m.ports[0].stopped
	m.mu.Lock()
	defer m.mu.Unlock()
	moved.mu.Lock()
	defer moved.mu.Unlock()
	moved.SSRC, moved.sequence = m.SSRC, m.sequence
	moved.ports[0].encrypt, moved.ports[0].decrypt = m.ports[0].encrypt, m.ports[0].decrypt
	return moved
}

// Tap starts to fill Wire.
func (m *Media) Tap() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tapped = true
}

func (m *Media) read(p *port) {
	defer close(p.stopped)
	buffer := make([]byte, 16<<10)
	for {
		n, from, err := p.conn.ReadFromUDPAddrPort(buffer)
		switch data := bytes.Clone(buffer[:max(n, 0)]); {
		case err != nil:
			return
		case n < 8:
		case data[0] < 4:
			m.handleSTUN(p, data, from)
		case data[0] < 64:
			m.mu.Lock()
			p.handshake.Deliver(data, from)
			m.mu.Unlock()
		default:
			m.handleMedia(p, data)
		}
	}
}

func (m *Media) handleMedia(p *port, data []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var err error
	control := data[1] >= 192 && data[1] < 224
	if m.tapped && !control {
		m.Wire.Put(data)
	}
	switch {
	case p.decrypt == nil && (m.options.DTLS || m.options.Suite != ""):
		return
	case p.decrypt != nil && control:
		data, err = p.decrypt.DecryptRTCP(nil, data, nil)
	case p.decrypt != nil:
		data, err = p.decrypt.DecryptRTP(nil, data, nil)
	}
	if packet := new(rtp.Packet); err == nil && !control && packet.Unmarshal(data) == nil {
		m.RTP.Put(packet)
	} else if packets, _ := rtcp.Unmarshal(data); err == nil && control {
		for _, packet := range packets {
			m.RTCP.Put(packet)
		}
	}
}

// Packet makes the next packet of this end's numbering, and does not send it.
func (m *Media) Packet(payloadType uint8, timestamp uint32, marker bool, payload []byte) *rtp.Packet {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sequence++
	return &rtp.Packet{
		Header:  rtp.Header{Version: 2, PayloadType: payloadType, SequenceNumber: m.sequence, Timestamp: timestamp, Marker: marker, SSRC: m.SSRC},
		Payload: payload,
	}
}

// Seal returns a packet as it would be sent.
func (m *Media) Seal(packet *rtp.Packet) []byte {
	data := Must(packet.Marshal())(m.t)
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.ports[0]; p.encrypt != nil {
		return Must(p.encrypt.EncryptRTP(nil, data, nil))(m.t)
	}
	return data
}

func (m *Media) write(p *port, data []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, _ = p.conn.WriteToUDPAddrPort(data, p.peer) // a gateway that is down loses it
}

// Write sends any datagram from the RTP port.
func (m *Media) Write(data []byte) { m.write(m.ports[0], data) }

// Send sends packets.
func (m *Media) Send(packets ...*rtp.Packet) {
	for _, packet := range packets {
		m.Write(m.Seal(packet))
	}
}

// SendRTCP sends messages behind an empty receiver report.
func (m *Media) SendRTCP(packets ...rtcp.Packet) {
	p := m.ports[len(m.ports)-1]
	data := Must(rtcp.Marshal(append([]rtcp.Packet{&rtcp.ReceiverReport{SSRC: m.SSRC}}, packets...)))(m.t)
	m.mu.Lock()
	if p.encrypt != nil {
		data, _ = p.encrypt.EncryptRTCP(nil, data, nil)
	}
	m.mu.Unlock()
	m.write(p, data)
}

// SendTMMBR states a limit in bit/s, of less than a gigabit (RFC 5104, section 4.2.1).
func (m *Media) SendTMMBR(bitrate uint32) {
	const exponent = 13
	message := rtcp.RawPacket{0x83, byte(rtcp.TypeTransportSpecificFeedback), 0, 4}
	for _, field := range []uint32{m.SSRC, 0, 0, exponent<<26 | bitrate>>exponent<<9} {
		message = binary.BigEndian.AppendUint32(message, field)
	}
	m.SendRTCP(&message)
}

// Next takes the next RTP packet.
func (m *Media) Next() *rtp.Packet {
	m.t.Helper()
	return m.RTP.Take(m.t, "an RTP packet", nil)
}

// Feedback takes an end's next RTCP message of a type.
func Feedback[P rtcp.Packet](m *Media) P {
	m.t.Helper()
	return m.RTCP.Take(m.t, "an RTCP message", func(p rtcp.Packet) bool { _, ok := p.(P); return ok }).(P)
}

// Keyframe is a payload that starts a keyframe of VP8. Other codecs carry it as it is.
func Keyframe() []byte {
	return append([]byte{0x10, 0x10, 0x02, 0x00, 0x9d, 0x01, 0x2a, 0x40, 0x01, 0xf0, 0x00}, rand.Text()...)
}

// HasPayload matches a packet by its payload.
func HasPayload(payload []byte) func(*rtp.Packet) bool {
	return func(p *rtp.Packet) bool { return bytes.Equal(p.Payload, payload) }
}

// Reaches sends packets until one arrives whole at another end, and returns it as it arrived.
func (m *Media) Reaches(other *Media, c mapping.Codec) *rtp.Packet {
	m.t.Helper()
	payload := Keyframe()
	if c.Is(mapping.H264) {
		payload[0] = 0x41
	}
	for deadline := time.Now().Add(Patience); time.Now().Before(deadline); {
		m.Send(m.Packet(c.ID, uint32(time.Now().UnixMilli()*int64(c.ClockRate)/1000), true, payload))
		if packet, found := other.RTP.Poll(20*time.Millisecond, HasPayload(payload)); found {
			return packet
		}
	}
	m.t.Fatalf("no %s from %s has reached %s", c.Name, m.Address(), other.Address())
	return nil
}

// Handle is a connected transport that a load generator drives itself.
type Handle struct {
	Conn             *net.UDPConn
	Peer             netip.AddrPort
	Encrypt, Decrypt *srtp.Context
}

// TakeOver stops reading the RTP port, and gives it up.
func (m *Media) TakeOver() Handle {
	p := m.ports[0]
	_ = p.conn.SetReadDeadline(time.Now())
	<-p.stopped
	return Handle{p.conn, p.peer, p.encrypt, p.decrypt}
}
