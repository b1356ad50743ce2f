package mapping

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"jinglesip/internal/base/xmltree"
)

// These are the ICE components of a media stream.
const (
	componentRTP  uint8 = 1
	componentRTCP uint8 = 2
)

// candidateExtras pairs the extension attributes of a=candidate with their Jingle spelling. XEP-0176 lacks the last
// two, which browsers send and Jingle SDP Content must not lose.
var candidateExtras = []struct{ sdp, jingle string }{
	{"tcptype", "tcptype"},
	{"network-id", "network"},
	{"network-cost", "network-cost"},
	{"ufrag", "ice-ufrag"},
}

// parsePriority clamps, because one of the examples of Jingle SDP Content has a priority above 32 bits.
func parsePriority(text string) uint32 { return uint32(min(number[uint64](text), math.MaxUint32)) }

// parseCandidate reads the fields of a=candidate (RFC 8839, section 5.1).
func parseCandidate(fields []string) (Candidate, bool) {
	const fixedFields = 8
	if len(fields) < fixedFields || !strings.EqualFold(fields[6], "typ") {
		return Candidate{}, false
	}
	c := Candidate{
		Foundation: fields[0],
		Component:  number[uint8](fields[1]),
		Protocol:   strings.ToLower(fields[2]),
		Priority:   parsePriority(fields[3]),
		Address:    fields[4],
		Port:       number[uint16](fields[5]),
		Type:       fields[7],
	}
	for pair := range slices.Chunk(fields[fixedFields:], 2) {
		if len(pair) == 2 {
			c.setExtension(pair[0], pair[1])
		}
	}
	return c, c.Component != 0
}

func (c *Candidate) setExtension(name, value string) {
	switch name {
	case "raddr":
		c.RelatedAddr = value
	case "rport":
		c.RelatedPort = number[uint16](value)
	case "generation":
		c.Generation = number[uint8](value)
	default:
		c.Extra = append(c.Extra, Param{Name: name, Value: value})
	}
}

// String is the value of the candidate's SDP attribute.
func (c Candidate) String() string {
	text := fmt.Sprintf("%s %d %s %d %s %d typ %s",
		word(c.Foundation), c.Component, word(c.Protocol), c.Priority, word(c.Address), c.Port, word(c.Type))
	if c.RelatedAddr != "" {
		text += fmt.Sprintf(" raddr %s rport %d", word(c.RelatedAddr), c.RelatedPort)
	}
	for _, p := range c.Extra {
		text += " " + word(p.Name) + " " + word(p.Value)
	}
	return text + " generation " + decimal(c.Generation)
}

// readCandidateElement reads the <candidate/> of XEP-0176. It fails for one that names no place to send to.
func readCandidateElement(e *xmltree.Element) (Candidate, bool) {
	attr := func(name string) string { return word(e.Attr(name)) }
	c := Candidate{
		Foundation:  cmp.Or(attr("foundation"), "1"),
		Component:   cmp.Or(number[uint8](attr("component")), componentRTP),
		Protocol:    strings.ToLower(cmp.Or(attr("protocol"), "udp")),
		Priority:    parsePriority(attr("priority")),
		Address:     attr("ip"),
		Port:        number[uint16](attr("port")),
		Type:        cmp.Or(attr("type"), "host"),
		RelatedAddr: attr("rel-addr"),
		RelatedPort: number[uint16](cmp.Or(attr("rel-port"), attr("rel_port"))), // The second is Monal's spelling.
		Generation:  number[uint8](attr("generation")),
	}
	for _, extra := range candidateExtras {
		if value := attr(extra.jingle); value != "" && value != "0" {
			c.Extra = append(c.Extra, Param{Name: extra.sdp, Value: value})
		}
	}
	hasPort := c.Port != 0 || c.Protocol == "tcp" // An active TCP candidate needs none.
	return c, c.Address != "" && hasPort
}

// element has every attribute that XEP-0176 requires, since Conversations and Monal skip a candidate without one.
func (c Candidate) element() *xmltree.Element {
	e := xmltree.New("", "candidate",
		"component", decimal(c.Component),
		"foundation", c.Foundation,
		"generation", decimal(c.Generation),
		"ip", c.Address,
		"port", decimal(c.Port),
		"priority", decimal(c.Priority),
		"protocol", c.Protocol,
		"type", c.Type)
	if c.RelatedAddr != "" {
		e.Set("rel-addr", c.RelatedAddr)
		e.Set("rel-port", decimal(c.RelatedPort))
	}
	for _, extra := range candidateExtras {
		e.Set(extra.jingle, paramValue(c.Extra, extra.sdp))
	}
	if e.Attr("network") == "" {
		e.Set("network", "0")
	}
	return e
}

// dropSurplusCandidates keeps the most useful candidates, in their order. TCP goes first, and then RTCP, which
// rtcp-mux makes needless. Among the rest, each type and address family keeps an equal share: dropping by priority
// would lose the relayed candidates, which may be the only ones that work.
func (t *Transport) dropSurplusCandidates() {
	if len(t.Candidates) <= maxCandidates {
		return
	}
	type class struct {
		protocol, kind, family string
		component              uint8
	}
	type ranked struct{ index, tier, placeInClass int }

	seen := map[class]int{}
	var ranking []ranked
	for i, c := range t.Candidates {
		own := class{protocol: c.Protocol, kind: c.Type, family: addressType(c.Address), component: c.Component}
		ranking = append(ranking, ranked{index: i, tier: c.tier(), placeInClass: seen[own]})
		seen[own]++
	}
	slices.SortStableFunc(ranking, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(a.tier, b.tier), cmp.Compare(a.placeInClass, b.placeInClass))
	})

	best := ranking[:maxCandidates]
	slices.SortFunc(best, func(a, b ranked) int { return cmp.Compare(a.index, b.index) })
	var kept []Candidate
	for _, r := range best {
		kept = append(kept, t.Candidates[r.index])
	}
	t.Candidates = kept
}

// tier is lowest for the candidates that the gateway needs most.
func (c Candidate) tier() int {
	switch {
	case c.Protocol != "udp":
		return 2
	case c.Component != componentRTP:
		return 1
	}
	return 0
}
