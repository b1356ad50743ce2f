package mapping

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"jinglesip/internal/base/xmltree"
)

const maxIdentifier = 256

// ReadJingle reads a <jingle/> element, or a stanza that holds one. The author's role decides what "senders" means;
// roleOf gives it for a session id, and may be nil where the action must tell. An error names the fault, and comes
// with as much of the element as could be read.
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
		Dialect: dialectOf(e), Action: Action(e.Attr("action")), SID: e.Attr("sid"),
		Initiator: e.Attr("initiator"), Responder: e.Attr("responder"), Author: Initiator,
		Reason: readReason(e), Spelling: Spelling{Monal: usesMonalSpelling(e), OldDTLS: e.Child("content").Child("transport").In(nsOldDTLS) != nil},
	}
	if j.Action == "" || j.SID == "" || len(j.SID) > maxIdentifier {
		return j, fmt.Errorf("<jingle/> needs an action, and a sid of at most %d bytes", maxIdentifier)
	}
	if roleOf != nil {
		j.Author = roleOf(j.SID)
	} else if j.Action == SessionAccept || j.Action == ContentAccept {
		j.Author = Responder
	}
	if j.Action == SessionInfo {
		j.Info, err = readInfo(e)
		return j, err
	}
	if j.Dialect == SDPContent {
		err = j.readSessionPart(e)
	} else {
		j.Session.Bundle = readBundle(e)
	}
	if err != nil {
		return j, err
	}
	return j, j.readContents(e)
}

var strayAttribute = regexp.MustCompile(`(action|initiator|responder|sid)\s*=\s*(?:'([^']*)'|"([^"]*)")`)

// mendStrayAttributes takes the attributes from the text of a <jingle> tag that was closed before them, as it is in
// XEP-0180's examples.
func mendStrayAttributes(e *xmltree.Element) {
	if e.Attr("action") == "" {
		for _, match := range strayAttribute.FindAllStringSubmatch(e.Text, 4) {
			e.Set(match[1], match[2]+match[3])
		}
	}
}

func dialectOf(e *xmltree.Element) Dialect {
	if e.In(nsSDP) != nil || e.Child("content").In(nsSDP) != nil {
		return SDPContent
	}
	all := dialects()
	return all[slices.IndexFunc(all, func(d Dialect) bool { return d.grammar().jingle == e.Space })]
}

func readBundle(jingle *xmltree.Element) (names []string) {
	for group := range jingle.All("group") {
		if group.Attr("semantics") == "BUNDLE" && names == nil {
			for content := range group.All("content") {
				names = append(names, content.Attr("name"))
			}
		}
	}
	return names
}

func (j *Jingle) readContents(jingle *xmltree.Element) error {
	g := j.Dialect.grammar()
	var inherited Media
	if j.Dialect == SDPContent {
		inherited = sessionDefaults(jingle)
	}
	for content := range jingle.All("content") {
		name := content.Attr("name")
		switch {
		case name == "" || len(name) > maxIdentifier:
			return fmt.Errorf("a <content/> needs a name of at most %d bytes", maxIdentifier)
		case len(j.Session.Media) == maxMedia:
			return tooMany("contents", maxMedia)
		case j.Action != TransportInfo && slices.ContainsFunc(j.Session.Media, func(m Media) bool { return m.Name == name }):
			return fmt.Errorf("two contents are named %s", quoted(name))
		}
		m := inherited
		if content.Attr("senders") != "" {
			m.Direction = sendersDirection(content.Attr("senders"), j.Author)
		}
		var err error
		if content.Child("description") != nil {
			err = g.readDescription(content, j.Author, &m)
		}
		if err == nil {
			err = m.readJingleTransport(content.Child("transport"))
		}
		if err != nil {
			return fmt.Errorf("content %s: %w", quoted(name), err)
		}
		m.Name, m.Creator = name, Initiator
		if cmp.Or(content.Attr("creator"), content.Attr("content")) == string(Responder) { // XEP-0180's examples say content=
			m.Creator = Responder
		}
		if m.Kind != "" && m.Profile == "" {
			m.Profile = m.impliedProfile()
		}
		j.Session.Media = append(j.Session.Media, m)
	}
	if len(j.Session.Media) == 0 && j.Action == SessionInitiate {
		return errors.New("the session-initiate has no <content/>")
	}
	return nil
}

func readInfo(jingle *xmltree.Element) (Info, error) {
	if len(jingle.Children) == 0 {
		return Info{}, nil
	}
	e := jingle.Children[0]
	if e.Name != InfoDTMF {
		return Info{Name: e.Name}, nil
	}
	if e.Attr("action") == "button-up" { // in 2007 a press took two messages
		return Info{}, nil
	}
	tone, ok := NewTone(e.Attr("code"), time.Duration(number[uint16](e.Attr("duration")))*time.Millisecond)
	if !ok {
		return Info{}, fmt.Errorf("the DTMF code %s is none of %s", quoted(e.Attr("code")), Keys)
	}
	return Info{Name: InfoDTMF, Tone: tone}, nil
}

// readReason takes the forms of all dialects from any of them, since clients mix them.
func readReason(parent *xmltree.Element) Reason {
	reason := parent.Child("reason")
	r := Reason{
		Condition: Condition(parent.Attr("reasoncode")),
		Text:      cmp.Or(reason.Child("text").Content(), parent.Attr("reasontext"), parent.Attr("reason")),
	}
	if holder := cmp.Or(reason.Child("condition"), reason); holder != nil {
		if i := slices.IndexFunc(holder.Children, func(e *xmltree.Element) bool { return e.Name != "text" }); i >= 0 {
			r.Condition = Condition(holder.Children[i].Name)
		}
	}
	r.Condition, r.Text = r.Condition.known(), fmt.Sprintf("%.200s", strings.TrimSpace(Printable(r.Text)))
	return r
}

// ReadReason reads the <reason/> child of an element, such as XEP-0353's <reject/>.
func ReadReason(parent xml.TokenReader) Reason {
	e, _ := xmltree.Read(parent)
	return readReason(e)
}
