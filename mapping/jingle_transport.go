package mapping

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"jinglesip/internal/base/xmltree"
)

const (
	nsDTLS    = "urn:xmpp:jingle:apps:dtls:0"
	nsOldDTLS = "urn:xmpp:tmp:jingle:apps:dtls:0"
	// XEP-0180 v0.13's examples put UDP candidates in this namespace.
	nsMisnamedICE = "urn:xmpp:tmp:jingle:transports:ice-tcp"
)

// readJingleTransport reads the ICE or raw UDP transport of any dialect.
func (m *Media) readJingleTransport(e *xmltree.Element) error {
	if e == nil {
		return nil
	}
	t := &m.Transport
	if f := e.Child("fingerprint"); f != nil {
		setup := cmp.Or(Setup(strings.ToLower(word(f.Attr("setup"), ""))), t.Fingerprint.Setup)
		t.Fingerprint = newFingerprint(f.Attr("hash"), f.Text, setup)
	}
	is := func(space func(grammar) string) bool {
		return slices.ContainsFunc(dialects(), func(d Dialect) bool { return space(d.grammar()) == e.Space })
	}
	switch {
	case is(func(g grammar) string { return g.rawUDP }):
		return t.readRawUDP(e)
	case is(func(g grammar) string { return g.ice }) || e.Space == nsMisnamedICE:
		return t.readICE(e)
	}
	m.Refused = true
	return nil
}

func (t *Transport) readRawUDP(e *xmltree.Element) error {
	for c := range e.All("candidate") {
		ip, port := parseIP(c.Attr("ip")), number[uint16](c.Attr("port"))
		switch {
		case !ip.IsValid() || port == 0:
			return fmt.Errorf("the candidate %s is not an IP address and a port", quoted(c.Attr("ip")+" "+c.Attr("port")))
		case c.Attr("component") != "2":
			t.IP, t.Port = ip, port
		case ip == t.IP:
			t.RTCPPort = port
		default:
			t.RTCPIP, t.RTCPPort = ip, port
		}
	}
	return nil
}

func (t *Transport) readICE(e *xmltree.Element) error {
	t.ICE = true
	credentials := func(e *xmltree.Element) {
		t.Ufrag, t.Pwd = cmp.Or(word(e.Attr("ufrag"), ""), t.Ufrag), cmp.Or(word(e.Attr("pwd"), ""), t.Pwd)
	}
	credentials(e)
	for element := range e.All("candidate") {
		credentials(element)
		if c, ok := readCandidate(element); ok {
			t.Candidates = append(t.Candidates, c)
		}
	}
	if len(t.Candidates) > maxCandidates {
		return tooMany("candidates", maxCandidates)
	}
	if len(t.Ufrag) > maxIdentifier || len(t.Pwd) > maxIdentifier {
		return tooMany("bytes in an ICE ufrag or pwd", maxIdentifier)
	}
	return nil
}

// transportElement is nil for a content that has no transport to show.
func (m Media) transportElement(j Jingle) *xmltree.Element {
	t, d, g := m.Transport, j.Dialect, j.Dialect.grammar()
	var e *xmltree.Element
	switch {
	case t.ICE:
		e = xmltree.New(g.ice, "transport")
		for _, c := range t.Candidates {
			if d.Legacy() {
				e.Add(c.element().Set("ufrag", t.Ufrag).Set("pwd", t.Pwd))
			} else {
				e.Add(c.element().Set("id", fmt.Sprintf("c%d-%d-%d", len(e.Children), c.Port, c.Generation)))
			}
		}
		if !d.Legacy() || len(t.Candidates) == 0 {
			e.Set("ufrag", t.Ufrag).Set("pwd", t.Pwd)
		}
	case t.IP.IsValid() && t.Port != 0:
		e = xmltree.New(g.rawUDP, "transport").Add(rawCandidate("1", t.RTP()))
		if t.RTCPPort != 0 && d != SDPContent {
			e.Add(rawCandidate("2", t.RTCP()))
		}
	case m.Kind != "":
		e = xmltree.New(g.rawUDP, "transport")
	default:
		return nil
	}
	if f := t.Fingerprint; f.Value != "" {
		fingerprint := xmltree.New(nsDTLS, "fingerprint", "hash", f.Hash, "setup", string(f.Setup)).WithText(f.Value)
		if e.Add(fingerprint); j.Spelling.OldDTLS {
			fingerprint.Space = nsOldDTLS
		}
	}
	return e
}

func rawCandidate(component string, address netip.AddrPort) *xmltree.Element {
	return xmltree.New("", "candidate", "component", component, "generation", "0", "id", "c"+decimal(address.Port()),
		"ip", address.Addr().String(), "port", decimal(address.Port()))
}
