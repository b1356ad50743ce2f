package mapping

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"jinglesip/internal/base/xmltree"
)

const nsSDP = "urn:xmpp:jingle:apps:sdp"

func sdpContentGrammar() grammar {
	g := currentGrammar()
	g.audio, g.video, g.videoFeatures = nsSDP, nsSDP, nil
	g.readDescription, g.writeDescription = readSDPDescription, writeSDPDescription
	return g
}

func sessionSection(jingle *xmltree.Element) []section {
	return splitSDP(jingle.Child("session").Content())
}

func (j *Jingle) readSessionPart(jingle *xmltree.Element) (err error) {
	sections := sessionSection(jingle)
	if len(sections) > 1 {
		return errors.New("<session/> holds an m= line, which belongs in a <content/>")
	}
	j.Session, err = readSections(sections)
	return err
}

// sessionDefaults is what each content inherits from the session part.
func sessionDefaults(jingle *xmltree.Element) (m Media) {
	head := sessionSection(jingle)[0]
	head.connection(&m.Transport)
	attributes, _ := head.attributes() // readSessionPart has reported any fault
	for _, a := range attributes {
		m.readInherited(a)
	}
	return m
}

func readSDPDescription(content *xmltree.Element, _ Role, m *Media) (err error) {
	d := content.Child("description")
	if d.Space != nsSDP {
		m.Kind, m.Refused = otherApplication, true
		return nil
	}
	sections := splitSDP(d.Text)
	if len(sections) != 2 {
		return fmt.Errorf("the description has %d m= lines, and must have one", len(sections)-1)
	}
	if *m, err = readMedia(sections[1], *m); err != nil {
		return err
	}
	if m.Name != "" && m.Name != content.Attr("name") {
		return fmt.Errorf("its name differs from its a=mid:%s", quoted(m.Name))
	}
	return nil
}

func sdpText(name string, lines []string) *xmltree.Element {
	return xmltree.New(nsSDP, name).WithText("\n" + strings.Join(lines, "\n") + "\n")
}

func sessionPart(s Session) *xmltree.Element { return sdpText("session", s.sessionLines()) }

// writeSDPDescription leaves out the lines that the transport carries.
func writeSDPDescription(content *xmltree.Element, j Jingle, m Media) {
	lifted := []string{"a=ice-ufrag:", "a=ice-pwd:", "a=candidate:"}
	if m.Transport.Fingerprint.Value != "" {
		lifted = append(lifted, "a=fingerprint:", "a=setup:")
	}
	content.Add(sdpText("description", slices.DeleteFunc(m.lines(j.Session.IP), func(line string) bool {
		return slices.ContainsFunc(lifted, func(prefix string) bool { return strings.HasPrefix(line, prefix) })
	})))
}
