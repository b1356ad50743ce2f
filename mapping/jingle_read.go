package mapping

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"jinglesip/internal/base/xmltree"
)

// ReadJingle reads a <jingle/> element, or a stanza that holds one. The author's role decides what "senders" means;
// roleOf gives it for a session id, and may be nil where the action must tell. A content with a fault is read as
// refused, which is an error only if no usable content remains. An error names the fault, and comes with as much of
// the element as could be read.
func ReadJingle(r xml.TokenReader, roleOf func(sid string) Role) (Jingle, error) {
	e, err := xmltree.Read(r)
	if err != nil {
		return Jingle{}, err
	}
	if e.Name != "jingle" {
		e = e.Child("jingle")
	}
	if e == nil || !IsJingle(e.Space) {
		return Jingle{}, errors.New("there is no <jingle/> element in a known namespace")
	}
	mendStrayAttributes(e)

	j := Jingle{
		Dialect:   dialectOf(e),
		Action:    Action(e.Attr("action")),
		SID:       e.Attr("sid"),
		Initiator: e.Attr("initiator"),
		Responder: e.Attr("responder"),
		Author:    Initiator,
		Reason:    readReason(e),
		Spelling:  spellingOf(e),
	}
	if j.Action == "" || !validIdentifier(j.SID) {
		return j, fmt.Errorf("<jingle/> needs an action, and a sid of at most %d bytes", maxIdentifier)
	}
	switch {
	case roleOf != nil:
		j.Author = roleOf(j.SID)
	case j.Action == SessionAccept || j.Action == ContentAccept:
		j.Author = Responder
	}

	if j.Action == SessionInfo {
		j.Info, err = readInfo(e)
	} else {
		err = j.readSession(e)
	}
	return j, err
}

func validIdentifier(text string) bool { return text != "" && len(text) <= maxIdentifier }

var strayAttribute = regexp.MustCompile(`(action|initiator|responder|sid)\s*=\s*(?:'([^']*)'|"([^"]*)")`)

// mendStrayAttributes takes the attributes from the text of a <jingle> tag that was closed before them, as it is in
// XEP-0180's examples.
func mendStrayAttributes(e *xmltree.Element) {
	const attributeCount = 4
	if e.Attr("action") != "" {
		return
	}
	for _, match := range strayAttribute.FindAllStringSubmatch(e.Text, attributeCount) {
		name, singleQuoted, doubleQuoted := match[1], match[2], match[3]
		e.Set(name, cmp.Or(singleQuoted, doubleQuoted))
	}
}

func dialectOf(jingle *xmltree.Element) Dialect {
	if jingle.In(nsSDP) != nil || jingle.Child("content").In(nsSDP) != nil {
		return SDPContent
	}
	d, _ := findDialect(func(g grammar) bool { return g.jingle == jingle.Space })
	return d
}

func spellingOf(jingle *xmltree.Element) Spelling {
	transport := jingle.Child("content").Child("transport")
	return Spelling{Monal: usesMonalSpelling(jingle), OldDTLS: transport.In(nsOldDTLS) != nil}
}

// readSession reads the contents, and what the element says of all of them.
func (j *Jingle) readSession(jingle *xmltree.Element) (err error) {
	var inherited Media
	if j.Dialect == SDPContent {
		j.Session, inherited, err = readSDPSession(jingle)
		if err != nil {
			return err
		}
	} else {
		j.Session.Bundle = readBundle(jingle)
	}

	for content := range jingle.All("content") {
		if err := j.checkContentName(content.Attr("name")); err != nil {
			return err
		}
		j.Session.Media = append(j.Session.Media, j.readContent(content, inherited))
	}
	if len(j.Session.Media) == 0 && j.Action == SessionInitiate {
		return errors.New("the session-initiate has no <content/>")
	}
	return j.Session.fatalFault()
}

func readBundle(jingle *xmltree.Element) (names []string) {
	for group := range jingle.All("group") {
		if group.Attr("semantics") != "BUNDLE" || names != nil {
			continue
		}
		for content := range group.All("content") {
			names = append(names, content.Attr("name"))
		}
	}
	return names
}

// checkContentName says why a further content of that name cannot be taken. Such a content cannot even be refused.
func (j *Jingle) checkContentName(name string) error {
	// A transport-info may repeat a content, once for each candidate.
	duplicate := j.Action != TransportInfo && j.Session.Named(name) != nil
	switch {
	case !validIdentifier(name):
		return fmt.Errorf("a <content/> needs a name of at most %d bytes", maxIdentifier)
	case len(j.Session.Media) == maxMedia:
		return tooMany("contents", maxMedia)
	case duplicate:
		return fmt.Errorf("two contents are named %s", quoted(name))
	}
	return nil
}

// readContent reads one content on top of what it inherits from the session.
func (j *Jingle) readContent(content *xmltree.Element, inherited Media) Media {
	m := inherited
	if senders := content.Attr("senders"); senders != "" {
		m.Direction = sendersDirection(senders, j.Author)
	}

	var descriptionFault error
	if content.Child("description") != nil {
		descriptionFault = j.Dialect.grammar().readDescription(content, j.Author, &m)
		m.Kind = cmp.Or(m.Kind, otherApplication)
	}
	transportFault := m.readJingleTransport(content.Child("transport"))

	m.Name = content.Attr("name")
	m.Creator = creatorOf(content)
	if m.Kind != "" && m.Profile == "" {
		m.Profile = m.impliedProfile()
	}
	if fault := cmp.Or(descriptionFault, transportFault); fault != nil {
		m.refuse(fmt.Errorf("content %s: %w", quoted(m.Name), fault))
	}
	return m
}

func creatorOf(content *xmltree.Element) Role {
	// XEP-0180's examples call the attribute "content".
	if cmp.Or(content.Attr("creator"), content.Attr("content")) == string(Responder) {
		return Responder
	}
	return Initiator
}

func readInfo(jingle *xmltree.Element) (Info, error) {
	if len(jingle.Children) == 0 {
		return Info{}, nil
	}
	payload := jingle.Children[0]
	if payload.Name != InfoDTMF {
		return Info{Name: payload.Name}, nil
	}
	if payload.Attr("action") == "button-up" { // In 2007 a press took two messages, and the first has counted.
		return Info{}, nil
	}
	code := payload.Attr("code")
	duration := time.Duration(number[uint16](payload.Attr("duration"))) * time.Millisecond
	tone, ok := NewTone(code, duration)
	if !ok {
		return Info{}, fmt.Errorf("the DTMF code %s is none of %s", quoted(code), Keys)
	}
	return Info{Name: InfoDTMF, Tone: tone}, nil
}

// ReadReason reads the <reason/> child of an element, such as XEP-0353's <reject/>.
func ReadReason(parent xml.TokenReader) Reason {
	e, _ := xmltree.Read(parent) // An element that cannot be read has no reason.
	return readReason(e)
}

// readReason takes the forms of all dialects from any of them, since clients mix them.
func readReason(parent *xmltree.Element) Reason {
	const longestText = 200
	reason := parent.Child("reason")
	holder := cmp.Or(reason.Child("condition"), reason)
	condition := cmp.Or(conditionIn(holder), Condition(parent.Attr("reasoncode")))
	text := cmp.Or(reason.Child("text").Content(), parent.Attr("reasontext"), parent.Attr("reason"))
	return Reason{
		Condition: condition.known(),
		Text:      fmt.Sprintf("%.*s", longestText, strings.TrimSpace(Printable(text))),
	}
}

// conditionIn returns the name of the first child that is not a text.
func conditionIn(holder *xmltree.Element) Condition {
	if holder == nil {
		return ""
	}
	for _, child := range holder.Children {
		if child.Name != "text" {
			return Condition(child.Name)
		}
	}
	return ""
}
