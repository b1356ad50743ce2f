package mapping

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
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

// Setup is a role in the DTLS handshake (RFC 4145). It is empty where a party did not say.
type Setup string

// The roles. The active party is the DTLS client.
const (
	ActPass Setup = "actpass"
	Active  Setup = "active"
	Passive Setup = "passive"
)

// Crypto is an SDES key (RFC 4568).
type Crypto struct {
	Tag           uint32 `json:"tag"`
	Suite         string `json:"suite"`
	KeyParams     string `json:"key_params"`
	SessionParams string `json:"session_params,omitempty"`
}

// The SDES suites that the gateway speaks.
const (
	SuiteGCM128 = "AEAD_AES_128_GCM"
	SuiteGCM256 = "AEAD_AES_256_GCM"
	SuiteCM80   = "AES_CM_128_HMAC_SHA1_80"
	SuiteCM32   = "AES_CM_128_HMAC_SHA1_32"
)

var suiteSizes = map[string]struct{ key, salt int }{
	SuiteGCM128: {16, 12},
	SuiteGCM256: {32, 12},
	SuiteCM80:   {16, 14},
	SuiteCM32:   {16, 14},
}

// NewCrypto makes a random key for one of the suites above.
func NewCrypto(tag uint32, suite string) Crypto {
	size := suiteSizes[suite]
	material := make([]byte, size.key+size.salt)
	_, _ = rand.Read(material) // it never fails
	return Crypto{Tag: tag, Suite: suite, KeyParams: "inline:" + base64.StdEncoding.EncodeToString(material)}
}

// Key returns the master key and salt, or says why the gateway cannot use them. The error never holds the key.
func (c Crypto) Key() (key, salt []byte, err error) {
	size, known := suiteSizes[c.Suite]
	if !known {
		return nil, nil, fmt.Errorf("the SDES suite %q is not supported", c.Suite)
	}
	inline, ok := strings.CutPrefix(c.KeyParams, "inline:")
	encoded, lifetime, _ := strings.Cut(inline, "|")
	if strings.ContainsAny(lifetime, ":;") || strings.Contains(c.SessionParams, "UN") || strings.Contains(c.SessionParams, "KDR") {
		return nil, nil, fmt.Errorf("the %s key needs an MKI, a derivation rate or unprotected packets", c.Suite)
	}
	material, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	if !ok || err != nil || len(material) != size.key+size.salt {
		return nil, nil, fmt.Errorf("the %s key is not %d bytes of inline base64", c.Suite, size.key+size.salt)
	}
	return material[:size.key], material[size.key:], nil
}

// String leaves the key out, so that it reaches no log.
func (c Crypto) String() string { return c.Suite }
