package mapping

import (
	"net/netip"
	"strings"
)

// Transport says where a party takes media, and how it proves who it is.
type Transport struct {
	IP          netip.Addr  `json:"ip,omitzero"`
	Host        string      `json:"host,omitempty"` // a name that a c= line has in place of an address
	Port        uint16      `json:"port,omitempty"`
	RTCPIP      netip.Addr  `json:"rtcp_ip,omitzero"`    // unset: IP
	RTCPPort    uint16      `json:"rtcp_port,omitempty"` // unset: Port + 1
	Ufrag       string      `json:"ufrag,omitempty"`
	Pwd         string      `json:"pwd,omitempty"`
	Candidates  []Candidate `json:"candidates,omitempty"`
	Fingerprint Fingerprint `json:"fingerprint,omitzero"`
	// ICE is set when the party uses ICE, which the older dialects announce before any credentials.
	ICE bool `json:"ice,omitempty"`
}

// RTP is where the party takes RTP without ICE.
func (t Transport) RTP() netip.AddrPort { return netip.AddrPortFrom(t.IP, t.Port) }

// RTCP is where the party takes RTCP without ICE and without rtcp-mux.
func (t Transport) RTCP() netip.AddrPort {
	ip, port := t.RTCPIP, t.RTCPPort
	if !ip.IsValid() {
		ip = t.IP
	}
	if port == 0 {
		port = t.Port + 1
	}
	return netip.AddrPortFrom(ip, port)
}

// Candidate is an ICE candidate (RFC 8839).
type Candidate struct {
	Foundation  string `json:"foundation"`
	Component   uint8  `json:"component"` // 1 is RTP, 2 is RTCP
	Protocol    string `json:"protocol"`  // in lower case
	Priority    uint32 `json:"priority"`
	Address     string `json:"address"` // an IP address, or an mDNS name
	Port        uint16 `json:"port"`
	Type        string `json:"type"`
	RelatedAddr string `json:"related_addr,omitempty"`
	RelatedPort uint16 `json:"related_port,omitempty"`
	Generation  uint8  `json:"generation,omitempty"`
	// Extra holds the further extension attributes, such as tcptype and network-id.
	Extra []Param `json:"extra,omitempty"`
}

// Fingerprint identifies a DTLS certificate (RFC 8122), and gives its owner's role in the handshake.
type Fingerprint struct {
	Hash  string `json:"hash"`  // in lower case, such as "sha-256"
	Value string `json:"value"` // upper-case hex pairs between colons
	Setup Setup  `json:"setup,omitempty"`
}

func newFingerprint(hash, digest string, setup Setup) Fingerprint {
	return Fingerprint{Hash: strings.ToLower(word(hash)), Value: strings.ToUpper(word(digest)), Setup: setup}
}

// Setup is a role in the DTLS handshake (RFC 4145). It is empty where a party did not say.
type Setup string

// The roles. The active party is the DTLS client.
const (
	ActPass Setup = "actpass"
	Active  Setup = "active"
	Passive Setup = "passive"
)

func parseSetup(text string) Setup { return Setup(strings.ToLower(word(text))) }
