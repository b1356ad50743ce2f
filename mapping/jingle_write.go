package mapping

import (
	"cmp"
	"encoding/xml"

	"jinglesip/internal/base/xmltree"
)

// TokenReader streams the <jingle/> element in its dialect.
func (j Jingle) TokenReader() xml.TokenReader { return j.element().TokenReader() }

// String is the <jingle/> element as indented XML. It holds any keys that the session has.
func (j Jingle) String() string { return j.element().String() }

func (j Jingle) element() *xmltree.Element {
	g := j.Dialect.grammar()
	e := xmltree.New(g.jingle, "jingle",
		"action", string(j.Action),
		"sid", j.SID,
		"initiator", j.Initiator,
		"responder", j.Responder)
	hasDescriptions := len(j.Session.Media) > 0 && j.Session.Media[0].Kind != ""
	if j.Dialect == SDPContent && hasDescriptions {
		e.Add(sdpSessionElement(j.Session))
	}
	for _, m := range j.Session.Media {
		e.Add(j.contentElement(m))
	}
	if j.Dialect == Current && len(j.Session.Bundle) > 0 {
		e.Add(bundleElement(j.Session.Bundle))
	}
	if j.Reason.Condition != "" {
		g.writeReason(e, j.Reason)
	}
	return e.Add(j.Info.element(j.Dialect))
}

func (j Jingle) contentElement(m Media) *xmltree.Element {
	content := xmltree.New("", "content", "creator", string(cmp.Or(m.Creator, Initiator)), "name", m.Name)
	hasDescription := m.Kind != ""
	if hasDescription || j.Action == ContentModify {
		content.Set("senders", senders(m.Direction, j.Author))
	}
	if hasDescription {
		j.Dialect.grammar().writeDescription(content, j, m)
	}
	return content.Add(m.transportElement(j))
}

func bundleElement(names []string) *xmltree.Element {
	group := xmltree.New(nsGrouping, "group", "semantics", "BUNDLE")
	for _, name := range names {
		group.Add(xmltree.New("", "content", "name", name))
	}
	return group
}

// element is nil for a ping.
func (i Info) element(d Dialect) *xmltree.Element {
	g := d.grammar()
	switch {
	case i.Name == "":
		return nil
	case i.Name == InfoDTMF:
		e := xmltree.New(g.dtmf, InfoDTMF, "code", string(i.Tone.Key))
		return e.SetNumber("duration", uint64(i.Tone.Duration.Milliseconds()))
	case i.Name == InfoUnhold && d.Legacy(): // There was no <unhold/> yet.
		return xmltree.New(g.info, InfoActive)
	}
	return xmltree.New(g.info, i.Name)
}

// TokenReader streams the <reason/> element of XEP-0166.
func (r Reason) TokenReader() xml.TokenReader { return r.element().TokenReader() }

func (r Reason) element() *xmltree.Element {
	condition := cmp.Or(r.Condition.known(), Success)
	return xmltree.New(nsJingle, "reason").Add(xmltree.New("", string(condition)), r.textElement())
}

// textElement is nil for a reason without a text.
func (r Reason) textElement() *xmltree.Element {
	if r.Text == "" {
		return nil
	}
	return xmltree.New("", "text").WithText(r.Text)
}
