package mapping

import (
	"cmp"
	"fmt"
	"strings"

	"jinglesip/internal/base/xmltree"
)

// readPayloadTypes reads what the <payload-type/> elements of all dialects share, and lets readOwn add what the
// dialect has beyond that. It skips a malformed element, and fails only if that leaves no codec.
func (m *Media) readPayloadTypes(description *xmltree.Element, readOwn func(e *xmltree.Element, c *Codec)) error {
	var firstFault error
	for e := range description.All("payload-type") {
		if len(m.Codecs) == maxCodecs {
			return tooMany("payload types", maxCodecs)
		}
		c, err := readPayloadType(e, m.Kind, readOwn)
		if err != nil {
			firstFault = cmp.Or(firstFault, err)
		} else if m.codec(c.ID) == nil {
			m.Codecs = append(m.Codecs, c)
		}
	}
	if len(m.Codecs) == 0 {
		return firstFault
	}
	if firstFault != nil {
		m.Fault = firstFault.Error()
	}
	return nil
}

func readPayloadType(e *xmltree.Element, kind Kind, readOwn func(e *xmltree.Element, c *Codec)) (Codec, error) {
	id, ok := parsePayloadType(e.Attr("id"))
	if !ok {
		return Codec{}, fmt.Errorf("the payload type id %s is not a number from 0 to %d", quoted(e.Attr("id")), lastPayloadType)
	}
	c := Codec{
		ID:        id,
		Name:      wordWithout(e.Attr("name"), "/"),
		ClockRate: number[uint32](e.Attr("clockrate")),
		Channels:  number[uint8](e.Attr("channels")),
		Params:    readParameters(e),
	}
	readOwn(e, &c)
	c, named := c.completed(kind)
	if !named {
		return Codec{}, fmt.Errorf("the dynamic payload type %d has no name", id)
	}
	return c, nil
}

func readParameters(parent *xmltree.Element) (params []Param) {
	for e := range parent.All("parameter") {
		p := Param{
			Name:  strings.TrimSpace(Printable(e.Attr("name"))),
			Value: strings.TrimSpace(Printable(e.Attr("value"))),
		}
		if p != (Param{}) {
			params = append(params, p)
		}
	}
	return params
}

// element is the codec's <payload-type/>. It always has a name and a clock rate, without which Conversations fails.
func (c Codec) element() *xmltree.Element {
	e := xmltree.New("", "payload-type", "id", decimal(c.ID), "name", c.Name, "clockrate", decimal(c.ClockRate))
	if c.Channels > 1 {
		e.Set("channels", decimal(c.Channels))
	}
	return e.Add(parameterElements(c.Params)...)
}

// parameterElements leaves a bare fmtp out: XEP-0167 has no form for it, and each form breaks some client.
func parameterElements(params []Param) (elements []*xmltree.Element) {
	for _, p := range params {
		if p.Name != "" {
			elements = append(elements, xmltree.New("", "parameter", "name", p.Name).SetEvenIfEmpty("value", p.Value))
		}
	}
	return elements
}
