package xmltree

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// Limits on one tree. A browser's offer has about 250 elements in 6 levels and 12 kB.
const (
	maxDepth    = 32
	maxElements = 4096
	maxBytes    = 256 << 10
)

// ErrTooLarge says that an element passes one of the limits.
var ErrTooLarge = fmt.Errorf("the element has more than %d levels, %d elements or %d bytes", maxDepth, maxElements, maxBytes)

// Read reads the first element of r.
func Read(r xml.TokenReader) (*Element, error) {
	for {
		token, err := r.Token()
		if errors.Is(err, io.EOF) {
			return nil, errors.New("there is no XML element")
		} else if err != nil {
			return nil, err
		}
		if start, ok := token.(xml.StartElement); ok {
			return ReadRest(start, r)
		}
	}
}

// ReadRest reads the element that start opened. With ErrTooLarge it has read to the element's end, and returns the
// root's name and attributes.
func ReadRest(start xml.StartElement, r xml.TokenReader) (*Element, error) {
	root, size := open(start)
	path, elements := []*Element{root}, 1
	for len(path) > 0 {
		token, err := r.Token()
		if token == nil && err != nil {
			return nil, err
		}
		parent := path[len(path)-1]
		switch t := token.(type) {
		case xml.StartElement:
			child, n := open(t)
			parent.Add(child)
			path, size, elements = append(path, child), size+n, elements+1
		case xml.CharData:
			parent.Text += string(t)
			size += len(t)
		case xml.EndElement:
			path = path[:len(path)-1]
		}
		if len(path) > maxDepth || elements > maxElements || size > maxBytes {
			root.Children, root.Text = nil, ""
			return root, cmp.Or(skip(r, len(path)), ErrTooLarge)
		}
	}
	return root, nil
}

func skip(r xml.TokenReader, depth int) error {
	for depth > 0 {
		switch token, err := r.Token(); token.(type) {
		case xml.StartElement:
			depth++
		case xml.EndElement:
			depth--
		case nil:
			return cmp.Or(err, io.ErrUnexpectedEOF)
		}
	}
	return nil
}

func open(start xml.StartElement) (e *Element, size int) {
	e = &Element{Space: start.Name.Space, Name: start.Name.Local}
	for _, a := range start.Attr {
		size += len(a.Name.Local) + len(a.Value)
		if a.Name.Space == "" && a.Name.Local != "xmlns" {
			e.Attrs = append(e.Attrs, a)
		}
	}
	return e, size + len(e.Name)
}

// TokenReader streams the element. Children that inherit their namespace come without one.
func (e *Element) TokenReader() xml.TokenReader {
	var t tokens
	t.add(e)
	return &t
}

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

func (e *Element) print(b *strings.Builder, indent, inherited string) {
	b.WriteString(indent + "<" + e.Name)
	if e.Space != "" && e.Space != inherited {
		inherited = e.Space
		b.WriteString(" xmlns='" + escape(e.Space) + "'")
	}
	for _, a := range e.Attrs {
		b.WriteString(" " + a.Name.Local + "='" + escape(a.Value) + "'")
	}
	if e.Text == "" && len(e.Children) == 0 {
		b.WriteString("/>\n")
		return
	}
	b.WriteString(">" + strings.ReplaceAll(escape(e.Text), "&#xA;", "\n"))
	if len(e.Children) > 0 {
		b.WriteString("\n")
		for _, child := range e.Children {
			child.print(b, indent+"  ", inherited)
		}
		b.WriteString(indent)
	}
	b.WriteString("</" + e.Name + ">\n")
}

func escape(text string) string {
	var b strings.Builder
	_ = xml.EscapeText(&b, []byte(text)) // a Builder never fails
	return b.String()
}
