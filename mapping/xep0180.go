package mapping

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"jinglesip/internal/base/xmltree"
)

const (
	tmp = "urn:xmpp:tmp:jingle"
	xep = "http://www.xmpp.org/extensions/xep-"

	nsAudio013, nsVideo013 = tmp + ":apps:audio-rtp", tmp + ":apps:video-rtp"
	nsAudio09, nsVideo09   = xep + "0167.html#ns", xep + "0180.html#ns"
)

// geometry are the format parameters that version 0.9 writes as attributes of <payload-type/>.
var geometry = []string{"width", "height", "layer", "transparent", "x", "y"}

func video013Grammar() grammar {
	return grammar{
		jingle: tmp, errors: tmp + ":errors", codecErrors: tmp + ":apps:video:errors",
		audio: nsAudio013, video: nsVideo013, videoFeatures: []string{tmp + ":apps:video"},
		ice: tmp + ":transports:ice-udp", rawUDP: tmp + ":transports:raw-udp",
		info: nsAudio013 + ":info", dtmf: tmp + ":dtmf",
		readDescription: readLegacyDescription, writeDescription: writeLegacyDescription,
		writeReason: func(jingle *xmltree.Element, r Reason) {
			condition := xmltree.New("", "condition").Add(xmltree.New("", string(r.Condition.legacy())))
			jingle.Add(xmltree.New("", "reason").Add(condition, textElement(r.Text)))
		},
	}
}

func video09Grammar() grammar {
	return grammar{
		jingle: xep + "0166.html#ns", errors: xep + "0166.html#ns-errors", codecErrors: nsVideo09 + "-errors",
		audio: nsAudio09, video: nsVideo09,
		ice: xep + "0176.html#ns-udp", rawUDP: xep + "0177.html#ns",
		info: nsAudio09 + "-info", dtmf: xep + "0181.html#ns",
		readDescription: readLegacyDescription, writeDescription: writeLegacyDescription,
		writeReason: func(jingle *xmltree.Element, r Reason) {
			jingle.Set("reasoncode", string(r.Condition.legacy())).Set("reasontext", r.Text)
		},
	}
}

func readLegacyDescription(content *xmltree.Element, _ Role, m *Media) error {
	d := content.Child("description")
	switch d.Space {
	case nsAudio013, nsAudio09:
		m.Kind = Audio
	case nsVideo013, nsVideo09, tmp + ":apps:video":
		m.Kind = Video
	default:
		m.Kind, m.Refused = otherApplication, true
		return nil
	}
	// Version 0.13 has the profile on the description in one section and on the content in two others.
	for _, text := range []string{d.Attr("profile"), content.Attr("profile")} {
		p := Profile(strings.ToUpper(word(text, "")))
		if p != "" && !p.RTP() {
			return fmt.Errorf("the profile %s is not one of RTP over UDP", quoted(text))
		}
		if m.Profile == "" || p.DTLS() && !m.Profile.DTLS() || p.Secure() && !m.Profile.Secure() {
			m.Profile = p
		}
	}
	m.Profile = cmp.Or(m.Profile, AVP)
	return m.readPayloadTypes(d, func(e *xmltree.Element, c *Codec) {
		c.ClockRate = cmp.Or(c.ClockRate, number[uint32](e.Attr("rate"))) // the name in version 0.9's schema
		var attributes []Param
		for _, name := range geometry {
			if value := word(e.Attr(name), ";"); value != "" && c.Param(name) == "" {
				attributes = append(attributes, Param{name, value})
			}
		}
		c.Params = append(attributes, c.Params...)
	})
}

func writeLegacyDescription(content *xmltree.Element, j Jingle, m Media) {
	g := j.Dialect.grammar()
	d := xmltree.New(g.video, "description")
	if m.Kind == Audio {
		d.Space = g.audio
	}
	profileHolder := d
	if j.Dialect == Video09 {
		profileHolder = content
	}
	profileHolder.Set("profile", string(cmp.Or(m.Profile, AVP)))
	for _, c := range m.Codecs {
		if j.Dialect != Video09 || m.Kind != Video {
			d.Add(c.payloadType())
			continue
		}
		rest := c
		rest.Params = slices.DeleteFunc(slices.Clone(c.Params), func(p Param) bool { return slices.Contains(geometry, strings.ToLower(p.Name)) })
		e := rest.payloadType()
		for _, name := range geometry {
			e.Set(name, c.Param(name))
		}
		d.Add(e)
	}
	content.Add(d)
}
