package mapping

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pion/sdp/v3"
)

// ParseSDP reads a body as devices really send it: in any order, with any line ends, and with sections that the
// gateway cannot carry, which keep their place.
func ParseSDP(body string) (Session, error) {
	if len(body) > maxSDP {
		return Session{}, tooMany("bytes of SDP", maxSDP)
	}
	sections := splitSDP(body)
	if len(sections) == 1 {
		return Session{}, errors.New("the SDP has no m= line")
	}
	s, err := readSections(sections)
	if err != nil {
		return Session{}, err
	}
	for _, m := range s.Media {
		if t := m.Transport; m.Profile.RTP() && !m.Refused && !t.IP.IsValid() && t.Host == "" && !t.ICE {
			return Session{}, fmt.Errorf("the SDP has no c= line for its %s", quoted(string(m.Kind)))
		}
	}
	return s, nil
}

func readSections(sections []section) (Session, error) {
	if len(sections)-1 > maxMedia {
		return Session{}, tooMany("m= lines", maxMedia)
	}
	head := sections[0]
	s := Session{Origin: head.origin(), Bandwidth: head.bandwidth(), Extra: head.others()}
	attributes, err := head.attributes()
	if err != nil {
		return Session{}, err
	}
	var defaults Media
	head.connection(&defaults.Transport)
	s.IP = defaults.Transport.IP
	for _, a := range attributes {
		if group := strings.Fields(a.Value); a.Key == "group" && len(group) > 1 && group[0] == "BUNDLE" && s.Bundle == nil {
			s.Bundle = group[1:]
		} else if !defaults.readInherited(a) {
			s.Extra = append(s.Extra, "a="+a.String())
		}
	}
	for _, lines := range sections[1:] {
		m, err := readMedia(lines, defaults)
		if err != nil {
			return Session{}, err
		}
		s.Media = append(s.Media, m)
	}
	return s, nil
}

func readMedia(lines section, m Media) (Media, error) {
	formats, err := lines.mediaLine(&m)
	if err != nil {
		return m, err
	}
	if len(formats) > maxCodecs {
		return m, tooMany("formats on an m= line", maxCodecs)
	}
	lines.connection(&m.Transport)
	m.Bandwidth, m.Extra = lines.bandwidth(), lines.others()
	if !m.Profile.RTP() {
		m.Formats, formats = formats, nil
	}
	for _, format := range formats {
		if id, ok := parseNumber[uint8](format); ok && id < 128 && m.codec(format) == nil {
			m.Codecs = append(m.Codecs, Codec{ID: id})
		}
	}
	attributes, err := lines.attributes()
	if err != nil {
		return m, err
	}
	m.mendLoneType(attributes)
	for _, a := range attributes {
		if !m.readInherited(a) && !m.readFormat(a) && !m.readTransport(a) && !m.readStream(a) {
			m.Extra = append(m.Extra, "a="+a.String())
		}
	}
	if len(m.Transport.Candidates) > maxCandidates {
		return m, tooMany("candidates", maxCandidates)
	}
	m.completeCodecs()
	return m, nil
}

// mendLoneType takes "m=video 9 RTP/AVP 98" with only "a=rtpmap:96", as in XEP-0180's examples, to mean type 96.
func (m *Media) mendLoneType(attributes []sdp.Attribute) {
	maps := slices.DeleteFunc(slices.Clone(attributes), func(a sdp.Attribute) bool { return a.Key != "rtpmap" })
	if len(m.Codecs) == 1 && len(maps) == 1 && m.Codecs[0].ID >= 96 {
		text, _, _ := strings.Cut(maps[0].Value, " ")
		if id, ok := parseNumber[uint8](text); ok && id >= 96 && id < 128 {
			m.Codecs[0].ID = id
		}
	}
}

func (m *Media) completeCodecs() {
	var usable []Codec
	for _, c := range m.Codecs {
		if c, ok := c.completed(m.Kind); ok {
			usable = append(usable, c)
		}
	}
	m.Codecs = usable
}

func (m *Media) codec(id string) *Codec {
	n, ok := parseNumber[uint8](id)
	if i := slices.IndexFunc(m.Codecs, func(c Codec) bool { return c.ID == n }); ok && i >= 0 {
		return &m.Codecs[i]
	}
	return nil
}

func parseDirection(text string) (Direction, bool) {
	for d := SendRecv; d <= Inactive; d++ {
		if strings.EqualFold(text, d.String()) {
			return d, true
		}
	}
	return SendRecv, false
}

// readInherited reads the attributes that may stand at session level too.
func (m *Media) readInherited(a sdp.Attribute) bool {
	t, value := &m.Transport, strings.TrimSpace(a.Value)
	switch a.Key {
	case "ice-ufrag":
		t.Ufrag, t.ICE = word(value, ""), true
	case "ice-pwd":
		t.Pwd = word(value, "")
	case "fingerprint":
		hash, digest, _ := strings.Cut(value, " ")
		if t.Fingerprint.Hash != "sha-256" || strings.EqualFold(hash, "sha-256") {
			t.Fingerprint = newFingerprint(hash, digest, t.Fingerprint.Setup)
		}
	case "setup":
		t.Fingerprint.Setup = Setup(strings.ToLower(word(value, "")))
	default:
		direction, ok := parseDirection(a.Key)
		if ok {
			m.Direction = direction
		}
		return ok
	}
	return true
}

func newFingerprint(hash, digest string, setup Setup) Fingerprint {
	return Fingerprint{Hash: strings.ToLower(word(hash, "")), Value: strings.ToUpper(word(digest, "")), Setup: setup}
}

func (m *Media) readFormat(a sdp.Attribute) bool {
	id, value, _ := strings.Cut(strings.TrimSpace(a.Value), " ")
	c := m.codec(id)
	switch {
	case a.Key == "rtcp-fb" && id == "*" && value != "":
		m.Feedback = append(m.Feedback, strings.Join(strings.Fields(value), " "))
	case c == nil:
		return false
	case a.Key == "rtcp-fb" && value != "":
		c.Feedback = append(c.Feedback, strings.Join(strings.Fields(value), " "))
	case a.Key == "rtpmap":
		parts := append(strings.Split(word(value, ""), "/"), "", "")
		c.Name, c.ClockRate, c.Channels = parts[0], number[uint32](parts[1]), number[uint8](parts[2])
	case a.Key == "fmtp":
		c.Params = append(c.Params, parseFmtp(value)...)
	default:
		return false
	}
	return true
}

func parseFmtp(text string) (params []Param) {
	for item := range strings.SplitSeq(text, ";") {
		name, value, named := strings.Cut(strings.TrimSpace(item), "=")
		if name = strings.TrimSpace(name); named && name != "" {
			params = append(params, Param{Name: name, Value: strings.TrimSpace(value)})
		} else if name != "" {
			params = append(params, Param{Value: name})
		}
	}
	return params
}

func (m *Media) readTransport(a sdp.Attribute) bool {
	t, fields := &m.Transport, strings.Fields(a.Value)
	switch {
	case a.Key == "rtcp-mux":
		m.RTCPMux = true
	case a.Key == "rtcp" && len(fields) > 0 && number[uint16](fields[0]) != 0:
		t.RTCPPort, t.RTCPIP = number[uint16](fields[0]), parseIP(fields[len(fields)-1])
	case a.Key == "crypto" && len(fields) >= 3:
		m.Crypto = append(m.Crypto, Crypto{
			Tag: number[uint32](fields[0]), Suite: strings.ToUpper(fields[1]), KeyParams: fields[2], SessionParams: strings.Join(fields[3:], " "),
		})
	case a.Key == "candidate":
		if c, ok := parseCandidate(fields); ok {
			t.Candidates, t.ICE = append(t.Candidates, c), true
		}
	default:
		return false
	}
	return true
}

func (m *Media) readStream(a sdp.Attribute) bool {
	fields := strings.Fields(a.Value)
	if len(fields) == 0 {
		return false
	}
	whole, _, _ := strings.Cut(fields[0], ".")
	switch a.Key {
	case "mid":
		m.Name = fields[0]
	case "ptime":
		m.PacketTime = number[uint16](whole)
	case "maxptime":
		m.MaxPacket = number[uint16](whole)
	case "extmap":
		id, suffix, _ := strings.Cut(fields[0], "/")
		if len(fields) < 2 || number[uint8](id) == 0 {
			return false
		}
		direction, _ := parseDirection(suffix)
		m.Extensions = append(m.Extensions, Extension{number[uint8](id), fields[1], direction, strings.Join(fields[2:], " ")})
	case "ssrc":
		ssrc, ok := parseNumber[uint32](fields[0])
		if !ok || len(fields) < 2 {
			return false
		}
		if n := len(m.Sources); n == 0 || m.Sources[n-1].SSRC != ssrc {
			m.Sources = append(m.Sources, Source{SSRC: ssrc})
		}
		name, value, _ := strings.Cut(strings.Join(fields[1:], " "), ":")
		source := &m.Sources[len(m.Sources)-1]
		source.Params = append(source.Params, Param{name, value})
	case "ssrc-group":
		group := SourceGroup{Semantics: fields[0]}
		for _, ssrc := range fields[1:] {
			group.SSRCs = append(group.SSRCs, number[uint32](ssrc))
		}
		m.SourceGroups = append(m.SourceGroups, group)
	default:
		return false
	}
	return true
}
