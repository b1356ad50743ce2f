package mapping

import (
	"cmp"
	"slices"
	"strings"

	"jinglesip/internal/base/xmltree"
)

const (
	nsJingle       = "urn:xmpp:jingle:1"
	nsRTP          = "urn:xmpp:jingle:apps:rtp:1"
	nsAudioFeature = "urn:xmpp:jingle:apps:rtp:audio"
	nsVideoFeature = "urn:xmpp:jingle:apps:rtp:video"
	nsFeedback     = "urn:xmpp:jingle:apps:rtp:rtcp-fb:0"
	nsExtensions   = "urn:xmpp:jingle:apps:rtp:rtp-hdrext:0"
	nsSources      = "urn:xmpp:jingle:apps:rtp:ssma:0"
	nsGrouping     = "urn:xmpp:jingle:apps:grouping:0"
)

// commonFeedback are the rtcp-fb types that every client can parse. Monal ends the call on any other.
var commonFeedback = []string{"ack", "ccm", "nack", "goog-remb", "transport-cc"}

func currentGrammar() grammar {
	return grammar{
		jingle:           nsJingle,
		errors:           "urn:xmpp:jingle:errors:1",
		audio:            nsRTP,
		video:            nsRTP,
		ice:              "urn:xmpp:jingle:transports:ice-udp:1",
		rawUDP:           "urn:xmpp:jingle:transports:raw-udp:1",
		info:             "urn:xmpp:jingle:apps:rtp:info:1",
		dtmf:             "urn:xmpp:jingle:dtmf:0",
		videoFeatures:    []string{nsVideoFeature},
		readDescription:  readRTPDescription,
		writeDescription: writeRTPDescription,
		writeReason:      func(jingle *xmltree.Element, r Reason) { jingle.Add(r.element()) },
	}
}

func readRTPDescription(content *xmltree.Element, author Role, m *Media) error {
	d := content.Child("description")
	m.Kind = Kind(d.Attr("media"))
	if d.Space != nsRTP || !m.Kind.carried() {
		m.refuseApplication()
		return nil
	}
	m.PacketTime = number[uint16](d.Attr("ptime")) // Movim puts it here, and the others on each payload type.
	m.RTCPMux = d.Child("rtcp-mux") != nil
	m.Feedback = readFeedback(d)
	m.readBandwidthElements(d)
	m.readEncryption(content)
	m.readHeaderExtensions(d, author)
	m.readSources(d)
	return m.readPayloadTypes(d, func(e *xmltree.Element, c *Codec) {
		c.Feedback = readFeedback(e)
		c.Params = fromMonal(c.Params)
		for i, p := range c.Params {
			if p.Value == "" { // StanzaJS writes a bare fmtp as a name without a value.
				c.Params[i] = Param{Value: p.Name}
			}
		}
		m.PacketTime = cmp.Or(m.PacketTime, number[uint16](e.Attr("ptime")))
		m.MaxPacket = cmp.Or(m.MaxPacket, number[uint16](e.Attr("maxptime")))
	})
}

// impliedProfile is the profile of a content that names none.
func (m Media) impliedProfile() Profile {
	if m.Transport.Fingerprint.Value != "" {
		return DTLSSAVPF
	}
	return AVP
}

func readFeedback(parent *xmltree.Element) (list []string) {
	for e := range parent.All("rtcp-fb") {
		kind, subtype := word(e.Attr("type")), word(e.Attr("subtype"))
		if kind != "" {
			list = append(list, strings.TrimSpace(kind+" "+subtype))
		}
	}
	return list
}

func (m *Media) readBandwidthElements(description *xmltree.Element) {
	for e := range description.All("bandwidth") {
		value, ok := parseNumber[uint64](cmp.Or(e.Attr("value"), e.Text)) // Only Movim uses the attribute.
		if ok {
			m.Bandwidth = append(m.Bandwidth, Bandwidth{Type: strings.ToUpper(wordWithout(e.Attr("type"), ":")), Value: value})
		}
	}
}

// readEncryption reads the SDES keys. Dino requires them beside a fingerprint, which then decides the profile.
func (m *Media) readEncryption(content *xmltree.Element) {
	encryption := content.Child("description").Child("encryption")
	for e := range encryption.All("crypto") {
		m.Crypto = append(m.Crypto, Crypto{
			Tag:           number[uint32](e.Attr("tag")),
			Suite:         strings.ToUpper(word(e.Attr("crypto-suite"))),
			KeyParams:     word(e.Attr("key-params")),
			SessionParams: Printable(e.Attr("session-params")),
		})
	}
	required := encryption.Attr("required") == "1" || encryption.Attr("required") == "true"
	hasFingerprint := content.Child("transport").Child("fingerprint") != nil
	if required && !hasFingerprint {
		m.Profile = SAVP
	}
}

func (m *Media) readHeaderExtensions(description *xmltree.Element, author Role) {
	for e := range description.All("rtp-hdrext") {
		extension := Extension{
			ID:        number[uint8](e.Attr("id")),
			URI:       word(e.Attr("uri")),
			Direction: sendersDirection(e.Attr("senders"), author),
		}
		if extension.ID != 0 {
			m.Extensions = append(m.Extensions, extension)
		}
	}
}

func (m *Media) readSources(description *xmltree.Element) {
	for e := range description.All("source") {
		if ssrc, ok := parseNumber[uint32](e.Attr("ssrc")); ok {
			m.Sources = append(m.Sources, Source{SSRC: ssrc, Params: readParameters(e)})
		}
	}
	for e := range description.All("ssrc-group") {
		group := SourceGroup{Semantics: word(e.Attr("semantics"))}
		for source := range e.All("source") {
			group.SSRCs = append(group.SSRCs, number[uint32](source.Attr("ssrc")))
		}
		m.SourceGroups = append(m.SourceGroups, group)
	}
}

func writeRTPDescription(content *xmltree.Element, j Jingle, m Media) {
	d := xmltree.New(nsRTP, "description", "media", string(m.Kind))
	for _, c := range m.Codecs {
		if j.Spelling.Monal {
			c.Params = toMonal(c.Params)
		}
		e := c.element()
		e.SetNumber("ptime", uint64(m.PacketTime))
		e.SetNumber("maxptime", uint64(m.MaxPacket))
		e.Add(feedbackElements(c.Feedback)...)
		d.Add(e)
	}
	d.Add(feedbackElements(m.Feedback)...)
	for _, extension := range m.Extensions {
		d.Add(extension.element(j.Author))
	}
	if len(m.Crypto) > 0 {
		d.Add(m.encryptionElement())
	}
	for _, b := range m.Bandwidth {
		d.Add(xmltree.New("", "bandwidth", "type", b.Type).WithText(decimal(b.Value)))
	}
	for _, group := range m.SourceGroups {
		d.Add(group.element())
	}
	for _, source := range m.Sources {
		d.Add(source.element())
	}
	if m.RTCPMux {
		d.Add(xmltree.New("", "rtcp-mux"))
	}
	content.Add(d)
}

func feedbackElements(list []string) (elements []*xmltree.Element) {
	for _, feedback := range list {
		kind, subtype, _ := strings.Cut(feedback, " ")
		if slices.Contains(commonFeedback, kind) {
			elements = append(elements, xmltree.New(nsFeedback, "rtcp-fb", "type", kind, "subtype", subtype))
		}
	}
	return elements
}

func (x Extension) element(author Role) *xmltree.Element {
	e := xmltree.New(nsExtensions, "rtp-hdrext", "id", decimal(x.ID), "uri", x.URI)
	if x.Direction != SendRecv {
		e.Set("senders", senders(x.Direction, author))
	}
	return e
}

func (m Media) encryptionElement() *xmltree.Element {
	e := xmltree.New("", "encryption")
	if m.Profile.Secure() && !m.Profile.DTLS() {
		e.Set("required", "1")
	}
	for _, c := range m.Crypto {
		e.Add(xmltree.New("", "crypto",
			"tag", decimal(c.Tag),
			"crypto-suite", c.Suite,
			"key-params", c.KeyParams,
			"session-params", c.SessionParams))
	}
	return e
}

func (g SourceGroup) element() *xmltree.Element {
	e := xmltree.New(nsSources, "ssrc-group", "semantics", g.Semantics)
	for _, ssrc := range g.SSRCs {
		e.Add(xmltree.New("", "source", "ssrc", decimal(ssrc)))
	}
	return e
}

func (s Source) element() *xmltree.Element {
	return xmltree.New(nsSources, "source", "ssrc", decimal(s.SSRC)).Add(parameterElements(s.Params)...)
}
