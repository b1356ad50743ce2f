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
		jingle: nsJingle, errors: "urn:xmpp:jingle:errors:1",
		audio: nsRTP, video: nsRTP, videoFeatures: []string{nsVideoFeature},
		ice: "urn:xmpp:jingle:transports:ice-udp:1", rawUDP: "urn:xmpp:jingle:transports:raw-udp:1",
		info: "urn:xmpp:jingle:apps:rtp:info:1", dtmf: "urn:xmpp:jingle:dtmf:0",
		readDescription: readRTPDescription, writeDescription: writeRTPDescription,
		writeReason: func(jingle *xmltree.Element, r Reason) { jingle.Add(r.element()) },
	}
}

// otherApplication stands for any description that is not of sound or video over RTP.
const otherApplication Kind = "application"

func readRTPDescription(content *xmltree.Element, author Role, m *Media) error {
	d := content.Child("description")
	if m.Kind = Kind(d.Attr("media")); d.Space != nsRTP || m.Kind != Audio && m.Kind != Video {
		m.Kind, m.Refused = otherApplication, true
		return nil
	}
	m.PacketTime = number[uint16](d.Attr("ptime")) // where Movim puts it
	m.RTCPMux, m.Feedback = d.Child("rtcp-mux") != nil, readFeedback(d)
	for e := range d.All("bandwidth") {
		if n, ok := parseNumber[uint64](cmp.Or(e.Attr("value"), e.Text)); ok { // the attribute is Movim's
			m.Bandwidth = append(m.Bandwidth, Bandwidth{Type: strings.ToUpper(word(e.Attr("type"), ":")), Value: n})
		}
	}
	encryption := d.Child("encryption")
	for e := range encryption.All("crypto") {
		m.Crypto = append(m.Crypto, Crypto{
			Tag: number[uint32](e.Attr("tag")), Suite: strings.ToUpper(word(e.Attr("crypto-suite"), "")),
			KeyParams: word(e.Attr("key-params"), ""), SessionParams: Printable(e.Attr("session-params")),
		})
	}
	if required := encryption.Attr("required"); (required == "1" || required == "true") && content.Child("transport").Child("fingerprint") == nil {
		m.Profile = SAVP
	}
	for e := range d.All("rtp-hdrext") {
		if id := number[uint8](e.Attr("id")); id != 0 {
			m.Extensions = append(m.Extensions, Extension{ID: id, URI: word(e.Attr("uri"), ""), Direction: sendersDirection(e.Attr("senders"), author)})
		}
	}
	m.readSources(d)
	return m.readPayloadTypes(d, func(e *xmltree.Element, c *Codec) {
		c.Feedback, c.Params = readFeedback(e), fromMonal(c.Params)
		for i, p := range c.Params {
			if p.Value == "" { // StanzaJS's form of a bare fmtp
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
		if kind := word(e.Attr("type"), ""); kind != "" {
			list = append(list, strings.TrimSpace(kind+" "+word(e.Attr("subtype"), "")))
		}
	}
	return list
}

func (m *Media) readSources(d *xmltree.Element) {
	for e := range d.All("source") {
		if ssrc, ok := parseNumber[uint32](e.Attr("ssrc")); ok {
			m.Sources = append(m.Sources, Source{SSRC: ssrc, Params: readParameters(e)})
		}
	}
	for e := range d.All("ssrc-group") {
		group := SourceGroup{Semantics: word(e.Attr("semantics"), "")}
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
		e := c.payloadType().SetNumber("ptime", uint64(m.PacketTime)).SetNumber("maxptime", uint64(m.MaxPacket))
		d.Add(addFeedback(e, c.Feedback))
	}
	addFeedback(d, m.Feedback)
	for _, e := range m.Extensions {
		extension := xmltree.New(nsExtensions, "rtp-hdrext", "id", decimal(e.ID), "uri", e.URI)
		if d.Add(extension); e.Direction != SendRecv {
			extension.Set("senders", senders(e.Direction, j.Author))
		}
	}
	if len(m.Crypto) > 0 {
		d.Add(m.encryptionElement())
	}
	for _, b := range m.Bandwidth {
		d.Add(xmltree.New("", "bandwidth", "type", b.Type).WithText(decimal(b.Value)))
	}
	for _, group := range m.SourceGroups {
		e := xmltree.New(nsSources, "ssrc-group", "semantics", group.Semantics)
		for _, ssrc := range group.SSRCs {
			e.Add(xmltree.New("", "source", "ssrc", decimal(ssrc)))
		}
		d.Add(e)
	}
	for _, source := range m.Sources {
		d.Add(addParameters(xmltree.New(nsSources, "source", "ssrc", decimal(source.SSRC)), source.Params))
	}
	if m.RTCPMux {
		d.Add(xmltree.New("", "rtcp-mux"))
	}
	content.Add(d)
}

func (m Media) encryptionElement() *xmltree.Element {
	e := xmltree.New("", "encryption")
	if m.Profile.Secure() && !m.Profile.DTLS() {
		e.Set("required", "1")
	}
	for _, c := range m.Crypto {
		e.Add(xmltree.New("", "crypto", "tag", decimal(c.Tag), "crypto-suite", c.Suite, "key-params", c.KeyParams, "session-params", c.SessionParams))
	}
	return e
}

func addFeedback(e *xmltree.Element, list []string) *xmltree.Element {
	for _, feedback := range list {
		if kind, subtype, _ := strings.Cut(feedback, " "); slices.Contains(commonFeedback, kind) {
			e.Add(xmltree.New(nsFeedback, "rtcp-fb", "type", kind, "subtype", subtype))
		}
	}
	return e
}
