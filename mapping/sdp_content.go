package mapping

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pion/sdp/v3"

	"jinglesip/internal/base/xmltree"
)

// nsSDP is the namespace of Jingle SDP Content, a dialect that carries SDP as text inside today's Jingle.
const nsSDP = "urn:xmpp:jingle:apps:sdp"

func sdpContentGrammar() grammar {
	g := currentGrammar()
	g.audio = nsSDP
	g.video = nsSDP
	g.videoFeatures = nil
	g.readDescription = readSDPDescription
	g.writeDescription = writeSDPDescription
	return g
}

// readSDPSession reads <session/>. It returns the session without its media, and what each of those inherits from it.
func readSDPSession(jingle *xmltree.Element) (s Session, inherited Media, err error) {
	d, err := unmarshalSDP(jingle.Child("session").Content())
	if err != nil {
		return Session{}, Media{}, err
	}
	if len(d.MediaDescriptions) > 0 {
		return Session{}, Media{}, errors.New("<session/> holds an m= line, which belongs in a <content/>")
	}
	s, inherited = d.readSessionPart()
	return s, inherited, nil
}

func readSDPDescription(content *xmltree.Element, _ Role, m *Media) error {
	element := content.Child("description")
	if element.Space != nsSDP {
		m.refuseApplication()
		return nil
	}
	d, err := unmarshalSDP(element.Text)
	if err != nil {
		return err
	}
	if n := len(d.MediaDescriptions); n != 1 {
		return fmt.Errorf("the description has %d m= lines, and must have one", n)
	}
	*m = readMedia(d.MediaDescriptions[0], *m)
	if m.Name != "" && m.Name != content.Attr("name") {
		return fmt.Errorf("its name differs from its a=mid:%s", quoted(m.Name))
	}
	return d.faults[0]
}

func sdpElement(name string, lines []string) *xmltree.Element {
	return xmltree.New(nsSDP, name).WithText("\n" + strings.Join(lines, "\n") + "\n")
}

func sdpSessionElement(s Session) *xmltree.Element {
	return sdpElement("session", marshalLines(s.sessionDescription()))
}

// writeSDPDescription leaves out the attributes that the content's <transport/> carries.
func writeSDPDescription(content *xmltree.Element, j Jingle, m Media) {
	inTransport := []string{"ice-ufrag", "ice-pwd", "candidate"}
	if m.Transport.Fingerprint.Value != "" {
		inTransport = append(inTransport, "fingerprint", "setup")
	}
	section := m.mediaDescription(j.Session.IP)
	section.Attributes = slices.DeleteFunc(section.Attributes, func(a sdp.Attribute) bool {
		return slices.Contains(inTransport, a.Key)
	})

	// pion writes only whole bodies, so the section is cut from one.
	lines := marshalLines(new(sdp.SessionDescription).WithMedia(section))
	start := slices.IndexFunc(lines, func(line string) bool { return lineType(line) == "m" })
	content.Add(sdpElement("description", lines[start:]))
}
