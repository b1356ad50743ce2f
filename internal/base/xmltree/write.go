package xmltree

import (
	"encoding/xml"
	"io"
	"slices"
	"strings"
)

// TokenReader streams the element. Children that inherit their namespace come without one.
func (e *Element) TokenReader() xml.TokenReader {
	var t tokens
	t.add(e)
	return &t
}

// tokens is the part of a stream that is yet to be read.
type tokens []xml.Token

func (t *tokens) add(e *Element) {
	start := xml.StartElement{Name: xml.Name{Space: e.Space, Local: e.Name}, Attr: slices.Clone(e.Attrs)}
	*t = append(*t, start)
	if e.Text != "" {
		*t = append(*t, xml.CharData(e.Text))
	}
	for _, child := range e.Children {
		t.add(child)
	}
	*t = append(*t, start.End())
}

func (t *tokens) Token() (xml.Token, error) {
	if len(*t) == 0 {
		return nil, io.EOF
	}
	token := (*t)[0]
	*t = (*t)[1:]
	return token, nil
}

// String is the element as indented XML, for people.
func (e *Element) String() string {
	var b strings.Builder
	e.print(&b, "", "")
	return b.String()
}

// print writes the element inside a parent that has the given namespace.
func (e *Element) print(b *strings.Builder, indent, namespace string) {
	b.WriteString(indent + "<" + e.Name)
	if e.Space != "" && e.Space != namespace {
		namespace = e.Space
		b.WriteString(" xmlns='" + escape(e.Space) + "'")
	}
	for _, a := range e.Attrs {
		b.WriteString(" " + a.Name.Local + "='" + escape(a.Value) + "'")
	}
	if e.Text == "" && len(e.Children) == 0 {
		b.WriteString("/>\n")
		return
	}

	const escapedLineFeed = "&#xA;"
	b.WriteString(">" + strings.ReplaceAll(escape(e.Text), escapedLineFeed, "\n"))
	if len(e.Children) > 0 {
		b.WriteString("\n")
		for _, child := range e.Children {
			child.print(b, indent+"  ", namespace)
		}
		b.WriteString(indent)
	}
	b.WriteString("</" + e.Name + ">\n")
}

func escape(text string) string {
	var b strings.Builder
	_ = xml.EscapeText(&b, []byte(text)) // A Builder never fails.
	return b.String()
}
