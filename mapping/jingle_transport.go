package mapping

import (
	"cmp"
	"fmt"
	"net/netip"

	"jinglesip/internal/base/xmltree"
)

const (
	nsDTLS    = "urn:xmpp:jingle:apps:dtls:0"
	nsOldDTLS = "urn:xmpp:tmp:jingle:apps:dtls:0"
	// XEP-0180 v0.13's examples put UDP candidates in this namespace.
	nsMisnamedICE = "urn:xmpp:tmp:jingle:transports:ice-tcp"
)

// readJingleTransport reads the ICE or raw UDP transport of any dialect. With another transport the content is refused.
func (m *Media) readJingleTransport(e *xmltree.Element) error {
	if e == nil {
		return nil
	}
	t := &m.Transport
	if f := e.Child("fingerprint"); f != nil {
		setup := cmp.Or(parseSetup(f.Attr("setup")), t.Fingerprint.Setup)
		t.Fingerprint = newFingerprint(f.Attr("hash"), f.Text, setup)
	}
	_, isRawUDP := findDialect(func(g grammar) bool { return g.rawUDP == e.Space })
	_, isICE := findDialect(func(g grammar) bool { return g.ice == e.Space })
	switch {
	case isRawUDP:
		return t.readRawUDP(e)
	case isICE || e.Space == nsMisnamedICE:
		return t.readICE(e)
	}
	m.Refused = true
	return nil
}

// readRawUDP skips a malformed candidate, and fails only if that leaves none for RTP.
func (t *Transport) readRawUDP(e *xmltree.Element) error {
	var fault error
	var hasRTP bool
	for c := range e.All("candidate") {
		ip, port := parseIP(c.Attr("ip")), number[uint16](c.Attr("port"))
		switch {
		case !ip.IsValid() || port == 0:
			fault = fmt.Errorf("the candidate %s is not an IP address and a port", quoted(c.Attr("ip")+" "+c.Attr("port")))
		case number[uint8](c.Attr("component")) != componentRTCP:
			t.IP, t.Port = ip, port
			hasRTP = true
		case ip == t.IP:
			t.RTCPPort = port
		default:
			t.RTCPIP, t.RTCPPort = ip, port
		}
	}
	if hasRTP {
		return nil
	}
	return fault
}

func (t *Transport) readICE(e *xmltree.Element) error {
	t.ICE = true
	t.readCredentials(e)
	for element := range e.All("candidate") {
		t.readCredentials(element) // The legacy dialects have them on each candidate.
		if c, ok := readCandidateElement(element); ok {
			t.Candidates = append(t.Candidates, c)
		}
	}
	t.dropSurplusCandidates()
	if len(t.Ufrag) > maxIdentifier || len(t.Pwd) > maxIdentifier {
		t.Ufrag, t.Pwd = "", ""
		return tooMany("bytes in an ICE ufrag or pwd", maxIdentifier)
	}
	return nil
}

func (t *Transport) readCredentials(e *xmltree.Element) {
	t.Ufrag = cmp.Or(word(e.Attr("ufrag")), t.Ufrag)
	t.Pwd = cmp.Or(word(e.Attr("pwd")), t.Pwd)
}

// transportElement is nil for a content that has no transport to show.
func (m Media) transportElement(j Jingle) *xmltree.Element {
	t := m.Transport
	var e *xmltree.Element
	switch {
	case t.ICE:
		e = t.iceElement(j.Dialect)
	case t.IP.IsValid() && t.Port != 0:
		e = t.rawUDPElement(j.Dialect)
	case m.Kind != "": // A description needs a transport beside it, if only an empty one.
		e = xmltree.New(j.Dialect.grammar().rawUDP, "transport")
	default:
		return nil
	}
	return e.Add(t.Fingerprint.element(j.Spelling))
}

func (t Transport) iceElement(d Dialect) *xmltree.Element {
	e := xmltree.New(d.grammar().ice, "transport")
	for i, c := range t.Candidates {
		candidate := c.element()
		if d.Legacy() {
			t.writeCredentials(candidate)
		} else {
			candidate.Set("id", fmt.Sprintf("c%d-%d-%d", i, c.Port, c.Generation))
		}
		e.Add(candidate)
	}
	if !d.Legacy() || len(t.Candidates) == 0 {
		t.writeCredentials(e)
	}
	return e
}

func (t Transport) writeCredentials(e *xmltree.Element) {
	e.Set("ufrag", t.Ufrag)
	e.Set("pwd", t.Pwd)
}

func (t Transport) rawUDPElement(d Dialect) *xmltree.Element {
	e := xmltree.New(d.grammar().rawUDP, "transport")
	e.Add(rawCandidate(componentRTP, t.RTP()))
	if t.RTCPPort != 0 && d != SDPContent { // Jingle SDP Content has a=rtcp in its description.
		e.Add(rawCandidate(componentRTCP, t.RTCP()))
	}
	return e
}

func rawCandidate(component uint8, address netip.AddrPort) *xmltree.Element {
	return xmltree.New("", "candidate",
		"component", decimal(component),
		"generation", "0",
		"id", "c"+decimal(address.Port()),
		"ip", address.Addr().String(),
		"port", decimal(address.Port()))
}

// element is nil where there is no fingerprint.
func (f Fingerprint) element(spelling Spelling) *xmltree.Element {
	if f.Value == "" {
		return nil
	}
	namespace := nsDTLS
	if spelling.OldDTLS {
		namespace = nsOldDTLS
	}
	return xmltree.New(namespace, "fingerprint", "hash", f.Hash, "setup", string(f.Setup)).WithText(f.Value)
}
