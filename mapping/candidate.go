package mapping

import (
	"cmp"
	"fmt"
	"math"
	"strings"

	"jinglesip/internal/base/xmltree"
)

// candidateExtras pairs the extension attributes of a=candidate with their Jingle spelling. XEP-0176 lacks the last
// two, which browsers send and Jingle SDP Content must not lose.
var candidateExtras = []struct{ sdp, jingle string }{
	{"tcptype", "tcptype"}, {"network-id", "network"}, {"network-cost", "network-cost"}, {"ufrag", "ice-ufrag"},
}

// parsePriority clamps, because one of the examples of Jingle SDP Content has a priority above 32 bits.
func parsePriority(text string) uint32 { return uint32(min(number[uint64](text), math.MaxUint32)) }

func parseCandidate(fields []string) (Candidate, bool) {
	if len(fields) < 8 || fields[6] != "typ" {
		return Candidate{}, false
	}
	c := Candidate{
		Foundation: fields[0], Component: number[uint8](fields[1]), Protocol: strings.ToLower(fields[2]),
		Priority: parsePriority(fields[3]), Address: fields[4], Port: number[uint16](fields[5]), Type: fields[7],
	}
	for rest := fields[8:]; len(rest) >= 2; rest = rest[2:] {
		switch name, value := rest[0], rest[1]; name {
		case "raddr":
			c.RelatedAddr = value
		case "rport":
			c.RelatedPort = number[uint16](value)
		case "generation":
			c.Generation = number[uint8](value)
		default:
			c.Extra = append(c.Extra, Param{name, value})
		}
	}
	return c, c.Component != 0
}

// String is the value of the candidate's SDP attribute.
func (c Candidate) String() string {
	text := fmt.Sprintf("%s %d %s %d %s %d typ %s", word(c.Foundation, ""), c.Component, word(c.Protocol, ""),
		c.Priority, word(c.Address, ""), c.Port, word(c.Type, ""))
	if c.RelatedAddr != "" {
		text += fmt.Sprintf(" raddr %s rport %d", word(c.RelatedAddr, ""), c.RelatedPort)
	}
	for _, p := range c.Extra {
		text += " " + word(p.Name, "") + " " + word(p.Value, "")
	}
	return text + " generation " + decimal(c.Generation)
}

func readCandidate(e *xmltree.Element) (Candidate, bool) {
	attr := func(name string) string { return word(e.Attr(name), "") }
	c := Candidate{
		Foundation: cmp.Or(attr("foundation"), "1"), Component: max(number[uint8](attr("component")), 1),
		Protocol: strings.ToLower(cmp.Or(attr("protocol"), "udp")), Priority: parsePriority(attr("priority")),
		Address: attr("ip"), Port: number[uint16](attr("port")), Type: cmp.Or(attr("type"), "host"),
		RelatedAddr: attr("rel-addr"), RelatedPort: number[uint16](cmp.Or(attr("rel-port"), attr("rel_port"))), // Monal's spelling
		Generation: number[uint8](attr("generation")),
	}
	for _, extra := range candidateExtras {
		if value := attr(extra.jingle); value != "" && value != "0" {
			c.Extra = append(c.Extra, Param{extra.sdp, value})
		}
	}
	return c, c.Address != "" && (c.Port != 0 || c.Protocol == "tcp")
}

// element has every attribute that XEP-0176 requires, since Conversations and Monal skip a candidate without one.
func (c Candidate) element() *xmltree.Element {
	e := xmltree.New("", "candidate", "component", decimal(c.Component), "foundation", c.Foundation,
		"generation", decimal(c.Generation), "ip", c.Address, "port", decimal(c.Port), "priority", decimal(c.Priority),
		"protocol", c.Protocol, "type", c.Type)
	if c.RelatedAddr != "" {
		e.Set("rel-addr", c.RelatedAddr).Set("rel-port", decimal(c.RelatedPort))
	}
	for _, extra := range candidateExtras {
		e.Set(extra.jingle, Codec{Params: c.Extra}.Param(extra.sdp))
	}
	if e.Attr("network") == "" {
		e.Set("network", "0")
	}
	return e
}
