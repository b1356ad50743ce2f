package mapping

import (
	"strings"

	"github.com/pion/sdp/v3"
)

// The functions in this file each read one kind of SDP attribute. They report false for an attribute that is unknown
// or malformed, and have then changed nothing.

// normalised returns an attribute with its name in lower case and its value trimmed.
func normalised(a sdp.Attribute) sdp.Attribute {
	return sdp.NewAttribute(strings.ToLower(a.Key), strings.TrimSpace(a.Value))
}

// readAttribute reads any attribute of an m= section.
func (m *Media) readAttribute(a sdp.Attribute) bool {
	fields := strings.Fields(a.Value)
	switch a.Key {
	case "rtpmap":
		return m.readRTPMap(a.Value)
	case "fmtp":
		return m.readFmtp(a.Value)
	case "rtcp-fb":
		return m.readRTCPFeedback(fields)
	case "ptime":
		return readMilliseconds(fields, &m.PacketTime)
	case "maxptime":
		return readMilliseconds(fields, &m.MaxPacket)
	case "rtcp-mux":
		m.RTCPMux = true
		return true
	case "rtcp":
		return m.Transport.readRTCP(fields)
	case "candidate":
		return m.Transport.readCandidate(fields)
	case "crypto":
		return m.readCrypto(fields)
	case "mid":
		return m.readMID(fields)
	case "extmap":
		return m.readExtmap(fields)
	case "ssrc":
		return m.readSSRC(fields)
	case "ssrc-group":
		return m.readSSRCGroup(fields)
	}
	return m.readInherited(a)
}

// readInherited reads the attributes that may stand at session level too.
func (m *Media) readInherited(a sdp.Attribute) bool {
	if direction, ok := parseDirection(a.Key); ok {
		m.Direction = direction
		return true
	}
	if a.Value == "" {
		return false
	}
	t := &m.Transport
	switch a.Key {
	case "ice-ufrag":
		t.Ufrag = word(a.Value)
		t.ICE = true
	case "ice-pwd":
		t.Pwd = word(a.Value)
	case "setup":
		t.Fingerprint.Setup = parseSetup(a.Value)
	case "fingerprint":
		return t.readFingerprint(a.Value)
	default:
		return false
	}
	return true
}

func parseDirection(text string) (Direction, bool) {
	for d := SendRecv; d <= Inactive; d++ {
		if strings.EqualFold(text, d.String()) {
			return d, true
		}
	}
	return SendRecv, false
}

// readFingerprint prefers SHA-256 where there are several fingerprints.
func (t *Transport) readFingerprint(value string) bool {
	const preferred = "sha-256"
	hash, digest, complete := strings.Cut(value, " ")
	if !complete {
		return false
	}
	fingerprint := newFingerprint(hash, digest, t.Fingerprint.Setup)
	if fingerprint.Hash == preferred || t.Fingerprint.Hash != preferred {
		t.Fingerprint = fingerprint
	}
	return true
}

// listedCodec returns the codec that a format of the m= line stands for, or nil.
func (m *Media) listedCodec(format string) *Codec {
	id, ok := parsePayloadType(format)
	if !ok {
		return nil
	}
	return m.codec(id)
}

// readRTPMap reads a value such as "111 opus/48000/2".
func (m *Media) readRTPMap(value string) bool {
	format, encoding, _ := strings.Cut(value, " ")
	name, rest, _ := strings.Cut(word(encoding), "/")
	clockRate, channels, _ := strings.Cut(rest, "/")
	c := m.listedCodec(format)
	if c == nil || name == "" {
		return false
	}
	c.Name = name
	c.ClockRate = number[uint32](clockRate)
	c.Channels = number[uint8](channels)
	return true
}

// readFmtp reads a value such as "111 minptime=10;useinbandfec=1".
func (m *Media) readFmtp(value string) bool {
	format, params, _ := strings.Cut(value, " ")
	c := m.listedCodec(format)
	if c == nil {
		return false
	}
	c.Params = append(c.Params, parseFmtp(params)...)
	return true
}

func parseFmtp(text string) (params []Param) {
	for item := range strings.SplitSeq(text, ";") {
		name, value, named := strings.Cut(item, "=")
		name = strings.TrimSpace(name)
		switch {
		case name == "":
		case named:
			params = append(params, Param{Name: name, Value: strings.TrimSpace(value)})
		default:
			params = append(params, Param{Value: name})
		}
	}
	return params
}

// readRTCPFeedback reads a value such as "96 nack pli". A star in place of the number means every codec.
func (m *Media) readRTCPFeedback(fields []string) bool {
	if len(fields) < 2 {
		return false
	}
	format, feedback := fields[0], strings.Join(fields[1:], " ")
	if format == "*" {
		m.Feedback = append(m.Feedback, feedback)
		return true
	}
	c := m.listedCodec(format)
	if c == nil {
		return false
	}
	c.Feedback = append(c.Feedback, feedback)
	return true
}

func readMilliseconds(fields []string, into *uint16) bool {
	if len(fields) == 0 {
		return false
	}
	milliseconds, ok := parseNumber[uint16](wholePart(fields[0]))
	if ok {
		*into = milliseconds
	}
	return ok
}

// readRTCP reads a value such as "5001" or "5001 IN IP4 192.0.2.1".
func (t *Transport) readRTCP(fields []string) bool {
	if len(fields) == 0 {
		return false
	}
	port, address := number[uint16](fields[0]), fields[len(fields)-1]
	if port == 0 {
		return false
	}
	t.RTCPPort = port
	t.RTCPIP = parseIP(address)
	return true
}

func (t *Transport) readCandidate(fields []string) bool {
	c, ok := parseCandidate(fields)
	if ok {
		t.Candidates = append(t.Candidates, c)
		t.ICE = true
	}
	return ok
}

// readCrypto reads a tag, a suite, the key parameters and any session parameters.
func (m *Media) readCrypto(fields []string) bool {
	if len(fields) < 3 {
		return false
	}
	tag, suite, keyParams, sessionParams := fields[0], fields[1], fields[2], fields[3:]
	m.Crypto = append(m.Crypto, Crypto{
		Tag:           number[uint32](tag),
		Suite:         strings.ToUpper(suite),
		KeyParams:     keyParams,
		SessionParams: strings.Join(sessionParams, " "),
	})
	return true
}

func (m *Media) readMID(fields []string) bool {
	if len(fields) == 0 {
		return false
	}
	m.Name = fields[0]
	return true
}

// readExtmap reads a value such as "1/recvonly urn:ietf:params:rtp-hdrext:ssrc-audio-level vad=on".
func (m *Media) readExtmap(fields []string) bool {
	if len(fields) < 2 {
		return false
	}
	entry, uri, attributes := fields[0], fields[1], fields[2:]
	idText, directionText, _ := strings.Cut(entry, "/")
	id := number[uint8](idText)
	if id == 0 {
		return false
	}
	direction, _ := parseDirection(directionText)
	m.Extensions = append(m.Extensions, Extension{ID: id, URI: uri, Direction: direction, Attributes: strings.Join(attributes, " ")})
	return true
}

// readSSRC reads a value such as "11 cname:a". Lines that follow each other with one SSRC describe one source.
func (m *Media) readSSRC(fields []string) bool {
	if len(fields) < 2 {
		return false
	}
	ssrc, ok := parseNumber[uint32](fields[0])
	if !ok {
		return false
	}
	continuesSource := len(m.Sources) > 0 && m.Sources[len(m.Sources)-1].SSRC == ssrc
	if !continuesSource {
		m.Sources = append(m.Sources, Source{SSRC: ssrc})
	}
	name, value, _ := strings.Cut(strings.Join(fields[1:], " "), ":")
	source := &m.Sources[len(m.Sources)-1]
	source.Params = append(source.Params, Param{Name: name, Value: value})
	return true
}

// readSSRCGroup reads a value such as "FID 21 22".
func (m *Media) readSSRCGroup(fields []string) bool {
	if len(fields) == 0 {
		return false
	}
	group := SourceGroup{Semantics: fields[0]}
	for _, member := range fields[1:] {
		ssrc, ok := parseNumber[uint32](member)
		if !ok {
			return false
		}
		group.SSRCs = append(group.SSRCs, ssrc)
	}
	m.SourceGroups = append(m.SourceGroups, group)
	return true
}
