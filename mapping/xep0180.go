package mapping

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"jinglesip/internal/base/xmltree"
)

// The namespaces of version 0.13 begin with prefix013, and those of version 0.9 with prefix09.
const (
	prefix013 = "urn:xmpp:tmp:jingle"
	prefix09  = "http://www.xmpp.org/extensions/xep-"

	nsAudio013      = prefix013 + ":apps:audio-rtp"
	nsVideo013      = prefix013 + ":apps:video-rtp"
	nsShortVideo013 = prefix013 + ":apps:video"
	nsAudio09       = prefix09 + "0167.html#ns"
	nsVideo09       = prefix09 + "0180.html#ns"
)

// geometry are the format parameters that version 0.9 writes as attributes of <payload-type/>.
var geometry = []string{"width", "height", "layer", "transparent", "x", "y"}

func video013Grammar() grammar {
	return grammar{
		jingle:           prefix013,
		errors:           prefix013 + ":errors",
		codecErrors:      nsShortVideo013 + ":errors",
		audio:            nsAudio013,
		video:            nsVideo013,
		ice:              prefix013 + ":transports:ice-udp",
		rawUDP:           prefix013 + ":transports:raw-udp",
		info:             nsAudio013 + ":info",
		dtmf:             prefix013 + ":dtmf",
		videoFeatures:    []string{nsShortVideo013},
		readDescription:  readLegacyDescription,
		writeDescription: writeLegacyDescription,
		writeReason:      writeReason013,
	}
}

func video09Grammar() grammar {
	return grammar{
		jingle:           prefix09 + "0166.html#ns",
		errors:           prefix09 + "0166.html#ns-errors",
		codecErrors:      nsVideo09 + "-errors",
		audio:            nsAudio09,
		video:            nsVideo09,
		ice:              prefix09 + "0176.html#ns-udp",
		rawUDP:           prefix09 + "0177.html#ns",
		info:             nsAudio09 + "-info",
		dtmf:             prefix09 + "0181.html#ns",
		readDescription:  readLegacyDescription,
		writeDescription: writeLegacyDescription,
		writeReason:      writeReason09,
	}
}

func writeReason013(jingle *xmltree.Element, r Reason) {
	condition := xmltree.New("", "condition").Add(xmltree.New("", string(r.Condition.legacy())))
	jingle.Add(xmltree.New("", "reason").Add(condition, r.textElement()))
}

func writeReason09(jingle *xmltree.Element, r Reason) {
	jingle.Set("reasoncode", string(r.Condition.legacy()))
	jingle.Set("reasontext", r.Text)
}

func readLegacyDescription(content *xmltree.Element, _ Role, m *Media) (err error) {
	d := content.Child("description")
	switch d.Space {
	case nsAudio013, nsAudio09:
		m.Kind = Audio
	case nsVideo013, nsVideo09, nsShortVideo013:
		m.Kind = Video
	default:
		m.refuseApplication()
		return nil
	}
	m.Profile, err = legacyProfile(content)
	if err != nil {
		return err
	}
	return m.readPayloadTypes(d, readLegacyPayloadType)
}

// legacyProfile reads the profile from the description and from the content, since version 0.13 has it on the one in
// one section and on the other in two. Where they differ, the more secure one holds.
func legacyProfile(content *xmltree.Element) (Profile, error) {
	var chosen Profile
	for _, holder := range []*xmltree.Element{content.Child("description"), content} {
		text := holder.Attr("profile")
		profile := Profile(strings.ToUpper(word(text)))
		if profile != "" && !profile.RTP() {
			return "", fmt.Errorf("the profile %s is not one of RTP over UDP", quoted(text))
		}
		if chosen == "" || profile.moreSecureThan(chosen) {
			chosen = profile
		}
	}
	return cmp.Or(chosen, AVP), nil
}

func (p Profile) moreSecureThan(other Profile) bool {
	return (p.DTLS() && !other.DTLS()) || (p.Secure() && !other.Secure())
}

func readLegacyPayloadType(e *xmltree.Element, c *Codec) {
	c.ClockRate = cmp.Or(c.ClockRate, number[uint32](e.Attr("rate"))) // Version 0.9's schema calls it that.
	var fromAttributes []Param
	for _, name := range geometry {
		value := wordWithout(e.Attr(name), ";")
		if value != "" && c.Param(name) == "" {
			fromAttributes = append(fromAttributes, Param{Name: name, Value: value})
		}
	}
	c.Params = append(fromAttributes, c.Params...)
}

func writeLegacyDescription(content *xmltree.Element, j Jingle, m Media) {
	g := j.Dialect.grammar()
	namespace := g.video
	if m.Kind == Audio {
		namespace = g.audio
	}
	d := xmltree.New(namespace, "description")

	profile := string(cmp.Or(m.Profile, AVP))
	if j.Dialect == Video09 {
		content.Set("profile", profile)
	} else {
		d.Set("profile", profile)
	}

	for _, c := range m.Codecs {
		if j.Dialect == Video09 && m.Kind == Video {
			d.Add(c.elementWithGeometry())
		} else {
			d.Add(c.element())
		}
	}
	content.Add(d)
}

// elementWithGeometry is a video <payload-type/> of version 0.9.
func (c Codec) elementWithGeometry() *xmltree.Element {
	rest := c
	rest.Params = slices.DeleteFunc(slices.Clone(c.Params), func(p Param) bool {
		return slices.Contains(geometry, strings.ToLower(p.Name))
	})
	e := rest.element()
	for _, name := range geometry {
		e.Set(name, c.Param(name))
	}
	return e
}
