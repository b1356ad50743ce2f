// Package xmltree holds a small XML document as a tree, for formats whose namespaces vary too much for struct tags.
package xmltree

import (
	"encoding/xml"
	"iter"
	"slices"
	"strconv"
)

// Language names the attribute that gives the language of an element's text.
const Language = "xml:lang"

// Element is an XML element. Methods that only read work on nil, which has no attributes, children or text.
type Element struct {
	Space    string // when building, "" inherits the parent's
	Name     string
	Attrs    []xml.Attr
	Children []*Element
	Text     string
}

// New makes an element from pairs of attribute names and values. Attributes without a value are left out.
func New(space, name string, attrs ...string) *Element {
	e := &Element{Space: space, Name: name}
	for pair := range slices.Chunk(attrs, 2) {
		e.Set(pair[0], pair[1])
	}
	return e
}

// Set adds an attribute, unless its value is empty.
func (e *Element) Set(name, value string) *Element {
	if value == "" {
		return e
	}
	return e.SetEvenIfEmpty(name, value)
}

// SetEvenIfEmpty adds an attribute that a schema requires.
func (e *Element) SetEvenIfEmpty(name, value string) *Element {
	e.Attrs = append(e.Attrs, xml.Attr{Name: xml.Name{Local: name}, Value: value})
	return e
}

// SetNumber adds an attribute, unless its value is zero.
func (e *Element) SetNumber(name string, value uint64) *Element {
	if value == 0 {
		return e
	}
	return e.Set(name, strconv.FormatUint(value, 10))
}

// Add appends the children that are not nil.
func (e *Element) Add(children ...*Element) *Element {
	for _, child := range children {
		if child != nil {
			e.Children = append(e.Children, child)
		}
	}
	return e
}

// WithText sets the element's text.
func (e *Element) WithText(text string) *Element {
	e.Text = text
	return e
}

// Attr returns an attribute's value, or "".
func (e *Element) Attr(name string) string {
	if e == nil {
		return ""
	}
	for _, a := range e.Attrs {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}

// Content returns the element's own text.
func (e *Element) Content() string {
	if e == nil {
		return ""
	}
	return e.Text
}

// All yields the children of that name, in any namespace.
func (e *Element) All(name string) iter.Seq[*Element] {
	return func(yield func(*Element) bool) {
		if e == nil {
			return
		}
		for _, child := range e.Children {
			if child.Name == name && !yield(child) {
				return
			}
		}
	}
}

// Child returns the first child of that name in any namespace, or nil.
func (e *Element) Child(name string) *Element {
	for child := range e.All(name) {
		return child
	}
	return nil
}

// In returns the first child in that namespace, or nil.
func (e *Element) In(space string) *Element {
	if e == nil {
		return nil
	}
	for _, child := range e.Children {
		if child.Space == space {
			return child
		}
	}
	return nil
}
