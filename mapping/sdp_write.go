package mapping

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/pion/sdp/v3"
)

// discardPort stands on an m= line whose real addresses are ICE candidates (RFC 8840).
const discardPort = 9

// SDP writes the session as a body with CRLF line ends.
func (s Session) SDP() string {
	d := s.sessionDescription()
	for _, m := range s.Media {
		d.WithMedia(m.mediaDescription(s.IP))
	}
	return marshal(d)
}

func marshal(d *sdp.SessionDescription) string {
	body, _ := d.Marshal() // It never fails.
	return string(body)
}

func marshalLines(d *sdp.SessionDescription) []string {
	return strings.Split(strings.TrimSuffix(marshal(d), "\r\n"), "\r\n")
}

// sessionDescription is the session part. pion escapes nothing, so all text must pass word or Printable on its way in.
func (s Session) sessionDescription() *sdp.SessionDescription {
	d := descriptionFromExtra(s.Extra)
	address := cmp.Or(word(s.Origin.Address), "0.0.0.0")
	d.Origin = sdp.Origin{
		Username:       cmp.Or(word(s.Origin.User), "-"),
		SessionID:      s.Origin.ID,
		SessionVersion: s.Origin.Version,
		NetworkType:    "IN",
		AddressType:    addressType(address),
		UnicastAddress: address,
	}
	if s.IP.IsValid() {
		d.ConnectionInformation = connection(s.IP, "")
	}
	d.Bandwidth = writeBandwidth(s.Bandwidth)
	if len(s.Bundle) > 0 {
		var group attributes
		group.add("group", "BUNDLE "+strings.Join(s.Bundle, " "))
		d.Attributes = slices.Concat(group, d.Attributes)
	}
	return d
}

// descriptionFromExtra starts a session part from the lines that the model has kept as text.
func descriptionFromExtra(extra []string) *sdp.SessionDescription {
	var kept []string
	for _, line := range extra {
		if kind := lineType(line); kind == "a" || slices.Contains(unmodelledTypes, kind) {
			kept = append(kept, Printable(line))
		}
	}
	d, _ := unmarshalSDP(strings.Join(kept, "\n")) // Mending makes any session part readable.
	return &d.SessionDescription
}

// connection is the value of a c= line. It has the host name only where there is no address.
func connection(ip netip.Addr, host string) *sdp.ConnectionInformation {
	address := cmp.Or(word(host), "0.0.0.0")
	if ip.IsValid() {
		address = word(ip.String())
	}
	return &sdp.ConnectionInformation{NetworkType: "IN", AddressType: addressType(address), Address: &sdp.Address{Address: address}}
}

func writeBandwidth(list []Bandwidth) (lines []sdp.Bandwidth) {
	for _, b := range list {
		lines = append(lines, sdp.Bandwidth{Type: wordWithout(b.Type, ":"), Bandwidth: b.Value})
	}
	return lines
}

// mediaDescription is the m= section, in a body whose session part has the given address.
func (m Media) mediaDescription(sessionIP netip.Addr) *sdp.MediaDescription {
	d := &sdp.MediaDescription{MediaName: m.mediaName(), Bandwidth: writeBandwidth(m.Bandwidth)}
	t := m.Transport
	hasOwnAddress := t.Host != "" || (t.IP.IsValid() && t.IP != sessionIP)
	if hasOwnAddress || !sessionIP.IsValid() {
		d.ConnectionInformation = connection(t.IP, t.Host)
	}

	var list attributes
	list.addUnlessEmpty("mid", word(m.Name))
	list.addFormats(m)
	if !m.Refused || m.Direction != SendRecv {
		list.add(m.Direction.String(), "")
	}
	list.addRTCP(m)
	list.addCrypto(m.Crypto)
	list.addICEAndDTLS(t)
	list.addExtensions(m.Extensions)
	list.addSources(m)

	for _, line := range m.Extra {
		kind, value, _ := strings.Cut(Printable(line), "=")
		switch kind {
		case "i":
			d.MediaTitle = new(sdp.Information(value))
		case "k":
			d.EncryptionKey = new(sdp.EncryptionKey(value))
		case "a":
			key, value, _ := strings.Cut(value, ":")
			list.add(key, value)
		}
	}
	d.Attributes = list
	return d
}

func (m Media) mediaName() sdp.MediaName {
	name := sdp.MediaName{
		Media:  word(string(m.Kind)),
		Protos: strings.Split(word(string(cmp.Or(m.Profile, AVP))), "/"),
	}
	if !m.Refused {
		name.Port.Value = int(cmp.Or(m.Transport.Port, discardPort))
	}
	for _, format := range m.Formats {
		name.Formats = append(name.Formats, word(format))
	}
	for _, c := range m.Codecs {
		name.Formats = append(name.Formats, decimal(c.ID))
	}
	if len(name.Formats) == 0 {
		name.Formats = []string{"0"} // The grammar demands a format, also of a refused section.
	}
	return name
}

// attributes collects a= lines, none of which can hold a line break.
type attributes []sdp.Attribute

func (l *attributes) add(key, value string) {
	*l = append(*l, sdp.NewAttribute(Printable(key), Printable(value)))
}

func (l *attributes) addUnlessEmpty(key, value string) {
	if value != "" {
		l.add(key, value)
	}
}

// addFields adds an attribute whose value is the fields that are not empty, with spaces between them.
func (l *attributes) addFields(key string, fields ...string) {
	present := slices.DeleteFunc(fields, func(field string) bool { return field == "" })
	l.add(key, strings.Join(present, " "))
}

func (l *attributes) addFormats(m Media) {
	for _, c := range m.Codecs {
		id := decimal(c.ID)
		if !c.Implied {
			c.Name = wordWithout(c.Name, "/")
			l.addFields("rtpmap", id, c.String())
		}
		if len(c.Params) > 0 {
			l.addFields("fmtp", id, fmtp(c.Params))
		}
		for _, feedback := range c.Feedback {
			l.addFields("rtcp-fb", id, feedback)
		}
	}
	for _, feedback := range m.Feedback {
		l.addFields("rtcp-fb", "*", feedback)
	}
	if m.PacketTime != 0 {
		l.add("ptime", decimal(m.PacketTime))
	}
	if m.MaxPacket != 0 {
		l.add("maxptime", decimal(m.MaxPacket))
	}
}

func fmtp(params []Param) string {
	var items []string
	for _, p := range params {
		item := strings.ReplaceAll(p.Value, ";", "")
		if p.Name != "" {
			item = wordWithout(p.Name, ";=") + "=" + item
		}
		items = append(items, item)
	}
	return strings.Join(items, ";")
}

func (l *attributes) addRTCP(m Media) {
	t := m.Transport
	if t.RTCPPort != 0 {
		var address string
		if t.RTCPIP.IsValid() {
			address = connection(t.RTCPIP, "").String()
		}
		l.addFields("rtcp", decimal(t.RTCPPort), address)
	}
	if m.RTCPMux {
		l.add("rtcp-mux", "")
	}
}

func (l *attributes) addCrypto(keys []Crypto) {
	for _, c := range keys {
		l.addFields("crypto", decimal(c.Tag), word(c.Suite), word(c.KeyParams), c.SessionParams)
	}
}

func (l *attributes) addICEAndDTLS(t Transport) {
	l.addUnlessEmpty("ice-ufrag", word(t.Ufrag))
	l.addUnlessEmpty("ice-pwd", word(t.Pwd))
	if f := t.Fingerprint; f.Value != "" {
		l.addFields("fingerprint", word(f.Hash), word(f.Value))
	}
	l.addUnlessEmpty("setup", word(string(t.Fingerprint.Setup)))
	for _, c := range t.Candidates {
		l.add("candidate", c.String())
	}
}

func (l *attributes) addExtensions(extensions []Extension) {
	for _, e := range extensions {
		entry := decimal(e.ID)
		if e.Direction != SendRecv {
			entry += "/" + e.Direction.String()
		}
		l.addFields("extmap", entry, word(e.URI), e.Attributes)
	}
}

func (l *attributes) addSources(m Media) {
	for _, group := range m.SourceGroups {
		fields := []string{word(group.Semantics)}
		for _, ssrc := range group.SSRCs {
			fields = append(fields, decimal(ssrc))
		}
		l.addFields("ssrc-group", fields...)
	}
	for _, source := range m.Sources {
		for _, p := range source.Params {
			param := wordWithout(p.Name, ":")
			if p.Value != "" {
				param += ":" + p.Value
			}
			l.addFields("ssrc", decimal(source.SSRC), param)
		}
	}
}
