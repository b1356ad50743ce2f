package xmltree

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
)

// These are the limits on one tree. A browser's offer has about 250 elements in 6 levels and 12 kB.
const (
	maxDepth    = 32
	maxElements = 4096
	maxBytes    = 256 << 10
)

const xmlNamespace = "http://www.w3.org/XML/1998/namespace"

// ErrTooLarge says that an element passes one of the limits.
var ErrTooLarge = fmt.Errorf("the element has more than %d levels, %d elements or %d bytes", maxDepth, maxElements, maxBytes)

// Read reads the first element of r.
func Read(r xml.TokenReader) (*Element, error) {
	for {
		token, err := r.Token()
		if errors.Is(err, io.EOF) {
			return nil, errors.New("there is no XML element")
		}
		if err != nil {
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
	var b builder
	root := b.open(start)
	for len(b.path) > 0 {
		token, err := r.Token()
		if token == nil && err != nil {
			return nil, err
		}
		b.add(token)
		if b.tooLarge() {
			root.Children = nil
			root.Text = ""
			return root, cmp.Or(skip(r, len(b.path)), ErrTooLarge)
		}
	}
	return root, nil
}

// builder makes a tree from tokens, and measures it.
type builder struct {
	path     []*Element // the elements that are open, from the root down
	elements int
	bytes    int
}

func (b *builder) add(token xml.Token) {
	last := len(b.path) - 1
	parent := b.path[last]
	switch t := token.(type) {
	case xml.StartElement:
		parent.Add(b.open(t))
	case xml.CharData:
		parent.Text += string(t)
		b.bytes += len(t)
	case xml.EndElement:
		b.path = b.path[:last]
	}
}

// open starts an element. It drops namespace declarations, and all attributes that have a namespace but xml:lang.
func (b *builder) open(start xml.StartElement) *Element {
	e := &Element{Space: start.Name.Space, Name: start.Name.Local}
	for _, a := range start.Attr {
		b.bytes += len(a.Name.Local) + len(a.Value)
		switch {
		case a.Name == xml.Name{Space: xmlNamespace, Local: "lang"}:
			e.Set(Language, a.Value)
		case a.Name.Space == "" && a.Name.Local != "xmlns":
			e.Attrs = append(e.Attrs, a)
		}
	}
	b.bytes += len(e.Name)
	b.elements++
	b.path = append(b.path, e)
	return e
}

func (b *builder) tooLarge() bool {
	return len(b.path) > maxDepth || b.elements > maxElements || b.bytes > maxBytes
}

// skip reads on until that many open elements have ended.
func skip(r xml.TokenReader, depth int) error {
	for depth > 0 {
		token, err := r.Token()
		switch token.(type) {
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
