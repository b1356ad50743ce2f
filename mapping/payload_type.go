package mapping

import (
	"encoding/xml"
	"fmt"
	"strings"

	"jinglesip/internal/base/xmltree"
)

// readPayloadTypes reads what the <payload-type/> elements of all dialects share, and lets the dialect add its own.
func (m *Media) readPayloadTypes(description *xmltree.Element, more func(e *xmltree.Element, c *Codec)) error {
	for e := range description.All("payload-type") {
		id, ok := parseNumber[uint8](e.Attr("id"))
		if !ok || id > 127 {
			return fmt.Errorf("the payload type id %s is not a number from 0 to 127", quoted(e.Attr("id")))
		}
		if len(m.Codecs) == maxCodecs {
			return tooMany("payload types", maxCodecs)
		}
		c := Codec{
			ID: id, Name: word(e.Attr("name"), "/"), ClockRate: number[uint32](e.Attr("clockrate")),
			Channels: number[uint8](e.Attr("channels")), Params: readParameters(e),
		}
		more(e, &c)
		if c, ok = c.completed(m.Kind); !ok {
			return fmt.Errorf("the dynamic payload type %d has no name", id)
		}
		if m.codec(decimal(id)) == nil {
			m.Codecs = append(m.Codecs, c)
		}
	}
	return nil
}

func readParameters(parent *xmltree.Element) (params []Param) {
	for e := range parent.All("parameter") {
		name, value := strings.TrimSpace(Printable(e.Attr("name"))), strings.TrimSpace(Printable(e.Attr("value")))
		if name != "" || value != "" {
			params = append(params, Param{name, value})
		}
	}
	return params
}

// payloadType always has a name and a clock rate, without which Conversations fails.
func (c Codec) payloadType() *xmltree.Element {
	e := xmltree.New("", "payload-type", "id", decimal(c.ID), "name", c.Name, "clockrate", decimal(c.ClockRate))
	if c.Channels > 1 {
		e.Set("channels", decimal(c.Channels))
	}
	return addParameters(e, c.Params)
}

// addParameters leaves a bare fmtp out: XEP-0167 has no form for it, and each form breaks some client.
func addParameters(e *xmltree.Element, params []Param) *xmltree.Element {
	for _, p := range params {
		if p.Name != "" {
			parameter := xmltree.New("", "parameter", "name", p.Name)
			parameter.Attrs = append(parameter.Attrs, xml.Attr{Name: xml.Name{Local: "value"}, Value: p.Value})
			e.Add(parameter)
		}
	}
	return e
}
