package mapping

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pion/sdp/v3"
)

// ParseSDP reads a body as devices really send it: in any order, with any line ends, and with sections that the
// gateway cannot carry, which keep their place. A section with a fault is read as refused. That is an error only if
// no usable section remains.
func ParseSDP(body string) (Session, error) {
	if len(body) > maxSDP {
		return Session{}, tooMany("bytes of SDP", maxSDP)
	}
	d, err := unmarshalSDP(body)
	if err != nil {
		return Session{}, err
	}
	if len(d.MediaDescriptions) == 0 {
		return Session{}, errors.New("the SDP has no m= line")
	}

	s, inherited := d.readSessionPart()
	for i, section := range d.MediaDescriptions {
		m := readMedia(section, inherited)
		if fault := d.faults[i]; fault != nil {
			m.refuse(fault)
		} else if m.lacksAddress() {
			m.refuse(fmt.Errorf("the SDP has no c= line for its %s", quoted(string(m.Kind))))
		}
		s.Media = append(s.Media, m)
	}
	if err := s.fatalFault(); err != nil {
		return Session{}, err
	}
	return s, nil
}

// lacksAddress reports whether a section wants RTP, and says nowhere to send it.
func (m Media) lacksAddress() bool {
	t := m.Transport
	reachable := t.IP.IsValid() || t.Host != "" || t.ICE
	return m.Profile.RTP() && !m.Refused && !reachable
}

// readSessionPart returns the session without its media, and what each of those inherits from it.
func (d description) readSessionPart() (s Session, inherited Media) {
	inherited.Transport.readConnection(d.ConnectionInformation)
	s = Session{
		Origin:    readOrigin(d.Origin),
		IP:        inherited.Transport.IP,
		Bandwidth: readBandwidth(d.Bandwidth),
		Extra:     d.unmodelledLines(),
	}
	for _, a := range d.Attributes {
		if names := bundleNames(a); names != nil && s.Bundle == nil {
			s.Bundle = names
			continue
		}
		known := inherited.readInherited(normalised(a))
		if !known {
			s.Extra = append(s.Extra, "a="+a.String())
		}
	}
	return s, inherited
}

func readOrigin(o sdp.Origin) Origin {
	origin := Origin{User: o.Username, ID: o.SessionID, Version: o.SessionVersion, Address: o.UnicastAddress}
	if origin.User == "-" {
		origin.User = ""
	}
	return origin
}

// readConnection leaves the transport alone where there is no c= line.
func (t *Transport) readConnection(c *sdp.ConnectionInformation) {
	if c == nil || c.Address == nil {
		return
	}
	t.IP = parseIP(c.Address.Address)
	t.Host = ""
	if !t.IP.IsValid() {
		t.Host = c.Address.Address
	}
}

func readBandwidth(lines []sdp.Bandwidth) (list []Bandwidth) {
	for _, b := range lines {
		list = append(list, Bandwidth{Type: b.Type, Value: b.Bandwidth})
	}
	return list
}

// unmodelledTypes are the types of line, apart from attributes, that the model has no field for.
var unmodelledTypes = []string{"s", "i", "u", "e", "p", "t", "r", "z", "k"}

// unmodelledLines returns the session's lines of those types, without the two that every body gets anyway.
func (d description) unmodelledLines() []string {
	session := d.SessionDescription
	session.Attributes = nil
	session.MediaDescriptions = nil
	return slices.DeleteFunc(marshalLines(&session), func(line string) bool {
		isDefault := line == "s=-" || line == "t=0 0"
		return isDefault || !slices.Contains(unmodelledTypes, lineType(line))
	})
}

// bundleNames returns the members of a BUNDLE group, and nil for any other attribute.
func bundleNames(a sdp.Attribute) []string {
	fields := strings.Fields(a.Value)
	if a.Key != "group" || len(fields) < 2 || fields[0] != "BUNDLE" {
		return nil
	}
	return fields[1:]
}

// readMedia reads one m= section on top of what it inherits from the session part.
func readMedia(section *sdp.MediaDescription, inherited Media) Media {
	name := section.MediaName
	m := inherited
	m.Kind = Kind(name.Media)
	m.Profile = Profile(strings.Join(name.Protos, "/"))
	m.Refused = name.Port.Value == 0
	m.Transport.Port = uint16(name.Port.Value)
	m.Transport.readConnection(section.ConnectionInformation)
	m.Bandwidth = readBandwidth(section.Bandwidth)
	if section.MediaTitle != nil {
		m.Extra = append(m.Extra, "i="+section.MediaTitle.String())
	}
	if section.EncryptionKey != nil {
		m.Extra = append(m.Extra, "k="+section.EncryptionKey.String())
	}

	if m.Profile.RTP() {
		m.listPayloadTypes(name.Formats)
		m.mendLonePayloadType(section.Attributes)
	} else {
		m.Formats = name.Formats
	}
	for _, a := range section.Attributes {
		known := m.readAttribute(normalised(a))
		if !known {
			m.Extra = append(m.Extra, "a="+a.String())
		}
	}
	m.completeCodecs()
	m.Transport.dropSurplusCandidates()
	return m
}

// listPayloadTypes adds a codec for each number on the m= line. The attributes fill in the rest.
func (m *Media) listPayloadTypes(formats []string) {
	for _, format := range formats {
		id, ok := parsePayloadType(format)
		if ok && m.codec(id) == nil {
			m.Codecs = append(m.Codecs, Codec{ID: id})
		}
	}
}

// mendLonePayloadType takes "m=video 9 RTP/AVP 98" with only "a=rtpmap:96", as in XEP-0180's examples, to mean type 96.
func (m *Media) mendLonePayloadType(attributes []sdp.Attribute) {
	if len(m.Codecs) != 1 || m.Codecs[0].ID < firstDynamicType {
		return
	}
	var mapped []string
	for _, a := range attributes {
		if rtpmap := normalised(a); rtpmap.Key == "rtpmap" {
			format, _, _ := strings.Cut(rtpmap.Value, " ")
			mapped = append(mapped, format)
		}
	}
	if len(mapped) != 1 {
		return
	}
	if id, ok := parsePayloadType(mapped[0]); ok && id >= firstDynamicType {
		m.Codecs[0].ID = id
	}
}

// completeCodecs drops the dynamic payload types that no rtpmap has named.
func (m *Media) completeCodecs() {
	var usable []Codec
	for _, c := range m.Codecs {
		if c, ok := c.completed(m.Kind); ok {
			usable = append(usable, c)
		}
	}
	m.Codecs = usable
}
