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
	e := xmltree.New(g.jingle, "jingle", "action", string(j.Action), "sid", j.SID, "initiator", j.Initiator, "responder", j.Responder)
	described := len(j.Session.Media) > 0 && j.Session.Media[0].Kind != ""
	if j.Dialect == SDPContent && described {
		e.Add(sessionPart(j.Session))
	}
	for _, m := range j.Session.Media {
		content := xmltree.New("", "content", "creator", string(cmp.Or(m.Creator, Initiator)), "name", m.Name)
		if m.Kind != "" || j.Action == ContentModify {
			content.Set("senders", senders(m.Direction, j.Author))
		}
		if m.Kind != "" {
			g.writeDescription(content, j, m)
		}
		e.Add(content.Add(m.transportElement(j)))
	}
	if j.Dialect == Current && len(j.Session.Bundle) > 0 {
		group := xmltree.New(nsGrouping, "group", "semantics", "BUNDLE")
		for _, name := range j.Session.Bundle {
			group.Add(xmltree.New("", "content", "name", name))
		}
		e.Add(group)
	}
	if j.Reason.Condition != "" {
		g.writeReason(e, j.Reason)
	}
	return e.Add(j.Info.element(j.Dialect))
}

func (i Info) element(d Dialect) *xmltree.Element {
	g := d.grammar()
	switch {
	case i.Name == "":
		return nil
	case i.Name == InfoDTMF:
		return xmltree.New(g.dtmf, InfoDTMF, "code", string(i.Tone.Key)).SetNumber("duration", uint64(i.Tone.Duration.Milliseconds()))
	case i.Name == InfoUnhold && d.Legacy():
		return xmltree.New(g.info, InfoActive)
	}
	return xmltree.New(g.info, i.Name)
}

func textElement(text string) *xmltree.Element {
	if text == "" {
		return nil
	}
	return xmltree.New("", "text").WithText(text)
}

func (r Reason) element() *xmltree.Element {
	return xmltree.New(nsJingle, "reason").Add(xmltree.New("", string(cmp.Or(r.Condition.known(), Success))), textElement(r.Text))
}

// TokenReader streams the <reason/> element of XEP-0166.
func (r Reason) TokenReader() xml.TokenReader { return r.element().TokenReader() }
