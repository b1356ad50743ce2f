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
	lines := s.sessionLines()
	for _, m := range s.Media {
		lines = append(lines, m.lines(s.IP)...)
	}
	return strings.Join(lines, "\r\n") + "\r\n"
}

// sdpLines collects lines, none of which can hold a line break.
type sdpLines []string

func (l *sdpLines) add(line string) { *l = append(*l, Printable(line)) }

func (l *sdpLines) attribute(key, value string) { l.add("a=" + sdp.NewAttribute(key, value).String()) }

// optional adds an attribute unless its value is empty.
func (l *sdpLines) optional(key, value string) {
	if value != "" {
		l.attribute(key, value)
	}
}

// extra adds the kept lines of the given types, or the fallback where there are none.
func (l *sdpLines) extra(kept []string, types string, fallback ...string) {
	before := len(*l)
	for _, line := range kept {
		if len(line) > 1 && line[1] == '=' && strings.Contains(types, line[:1]) {
			l.add(line)
		}
	}
	if len(*l) == before {
		*l = append(*l, fallback...)
	}
}

func (l *sdpLines) bandwidth(list []Bandwidth) {
	for _, b := range list {
		l.add("b=" + word(b.Type, ":") + ":" + decimal(b.Value))
	}
}

func connection(ip netip.Addr, host string) string {
	info := sdp.ConnectionInformation{NetworkType: "IN", AddressType: "IP4", Address: &sdp.Address{Address: "0.0.0.0"}}
	if ip.IsValid() {
		info.Address.Address = ip.String()
	} else if host = word(host, ""); host != "" {
		info.Address.Address = host
	}
	if ip.Is6() {
		info.AddressType = "IP6"
	}
	return info.String()
}

func (s Session) sessionLines() sdpLines {
	origin := sdp.Origin{
		Username: cmp.Or(word(s.Origin.User, ""), "-"), SessionID: s.Origin.ID, SessionVersion: s.Origin.Version,
		NetworkType: "IN", AddressType: "IP4", UnicastAddress: cmp.Or(word(s.Origin.Address, ""), "0.0.0.0"),
	}
	if strings.Contains(s.Origin.Address, ":") {
		origin.AddressType = "IP6"
	}
	l := sdpLines{"v=0", "o=" + origin.String()}
	l.extra(s.Extra, "s", "s=-")
	l.extra(s.Extra, "iuep")
	if s.IP.IsValid() {
		l.add("c=" + connection(s.IP, ""))
	}
	l.bandwidth(s.Bandwidth)
	l.extra(s.Extra, "tr", "t=0 0")
	l.extra(s.Extra, "zk")
	if len(s.Bundle) > 0 {
		l.attribute("group", "BUNDLE "+strings.Join(s.Bundle, " "))
	}
	l.extra(s.Extra, "a")
	return l
}

func (m Media) mediaLine() string {
	formats := slices.Clone(m.Formats)
	for _, c := range m.Codecs {
		formats = append(formats, decimal(c.ID))
	}
	if len(formats) == 0 {
		formats = []string{"0"} // the grammar demands one, also of a refused section
	}
	name := sdp.MediaName{Media: word(string(m.Kind), ""), Protos: []string{word(string(cmp.Or(m.Profile, AVP)), "")}, Formats: formats}
	if !m.Refused {
		name.Port.Value = int(cmp.Or(m.Transport.Port, discardPort))
	}
	return "m=" + name.String()
}

func (m Media) lines(sessionIP netip.Addr) (l sdpLines) {
	t := m.Transport
	l.add(m.mediaLine())
	l.extra(m.Extra, "i")
	if !sessionIP.IsValid() || t.Host != "" || t.IP.IsValid() && t.IP != sessionIP {
		l.add("c=" + connection(t.IP, t.Host))
	}
	l.bandwidth(m.Bandwidth)
	l.extra(m.Extra, "k")
	l.optional("mid", word(m.Name, ""))
	l.formats(m)
	if !m.Refused || m.Direction != SendRecv {
		l.attribute(m.Direction.String(), "")
	}
	l.transport(m)
	l.streams(m)
	l.extra(m.Extra, "a")
	return l
}

func (l *sdpLines) formats(m Media) {
	for _, c := range m.Codecs {
		id := decimal(c.ID) + " "
		if c.Name = word(c.Name, "/"); !c.Implied {
			l.attribute("rtpmap", id+c.String())
		}
		if len(c.Params) > 0 {
			l.attribute("fmtp", id+fmtp(c.Params))
		}
		for _, feedback := range c.Feedback {
			l.attribute("rtcp-fb", id+feedback)
		}
	}
	for _, feedback := range m.Feedback {
		l.attribute("rtcp-fb", "* "+feedback)
	}
	if m.PacketTime != 0 {
		l.attribute("ptime", decimal(m.PacketTime))
	}
	if m.MaxPacket != 0 {
		l.attribute("maxptime", decimal(m.MaxPacket))
	}
}

func fmtp(params []Param) string {
	items := make([]string, len(params))
	for i, p := range params {
		if items[i] = strings.ReplaceAll(p.Value, ";", ""); p.Name != "" {
			items[i] = word(p.Name, ";=") + "=" + items[i]
		}
	}
	return strings.Join(items, ";")
}

func (l *sdpLines) transport(m Media) {
	t := m.Transport
	if t.RTCPPort != 0 && t.RTCPIP.IsValid() {
		l.attribute("rtcp", decimal(t.RTCPPort)+" "+connection(t.RTCPIP, ""))
	} else if t.RTCPPort != 0 {
		l.attribute("rtcp", decimal(t.RTCPPort))
	}
	if m.RTCPMux {
		l.attribute("rtcp-mux", "")
	}
	for _, c := range m.Crypto {
		l.attribute("crypto", strings.TrimSpace(decimal(c.Tag)+" "+word(c.Suite, "")+" "+word(c.KeyParams, "")+" "+c.SessionParams))
	}
	l.optional("ice-ufrag", word(t.Ufrag, ""))
	l.optional("ice-pwd", word(t.Pwd, ""))
	if f := t.Fingerprint; f.Value != "" {
		l.attribute("fingerprint", word(f.Hash, "")+" "+word(f.Value, ""))
	}
	l.optional("setup", word(string(t.Fingerprint.Setup), ""))
	for _, c := range t.Candidates {
		l.attribute("candidate", c.String())
	}
}

func (l *sdpLines) streams(m Media) {
	for _, e := range m.Extensions {
		id := decimal(e.ID)
		if e.Direction != SendRecv {
			id += "/" + e.Direction.String()
		}
		l.attribute("extmap", strings.TrimSpace(id+" "+word(e.URI, "")+" "+e.Attributes))
	}
	for _, group := range m.SourceGroups {
		value := word(group.Semantics, "")
		for _, ssrc := range group.SSRCs {
			value += " " + decimal(ssrc)
		}
		l.attribute("ssrc-group", value)
	}
	for _, source := range m.Sources {
		for _, p := range source.Params {
			value := decimal(source.SSRC) + " " + word(p.Name, ":")
			if p.Value != "" {
				value += ":" + p.Value
			}
			l.attribute("ssrc", value)
		}
	}
}
