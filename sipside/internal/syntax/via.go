package syntax

import (
	"fmt"
	"net/netip"
	"strings"
)

// Via is one hop that a request has taken.
type Via struct {
	// SentBy is the host, with any port, at which the hop takes responses.
	SentBy string
	Params Params
}

// parseVia reads one value, such as "SIP / 2.0 / UDP host : 5060 ; branch = x".
func parseVia(text string) Via {
	protocolAndHost, params := CutParams(text)
	transportAndHost := protocolAndHost[strings.LastIndexByte(protocolAndHost, '/')+1:]
	words := strings.Fields(transportAndHost)
	if len(words) == 0 {
		return Via{Params: params}
	}
	return Via{SentBy: strings.Join(words[1:], ""), Params: params}
}

// Branch names the transaction.
func (v Via) Branch() string { return v.Params["branch"] }

// Socket is SentBy, with the transport's usual port if it has none. Its address is invalid for a name.
func (v Via) Socket(transport string) netip.AddrPort {
	return URIOf("sip:" + v.SentBy).Socket(transport)
}

// Source is the address from which the next hop got the request. That hop adds it only where SentBy is another.
func (v Via) Source() netip.Addr {
	if received := parseIP(v.Params["received"]); received.IsValid() {
		return received
	}
	return v.Socket("udp").Addr()
}

// stampVia notes a request's source in its first Via header (RFC 3261, section 18.2.1, and RFC 3581). It changes
// nothing else, since some peers compare the header with the one that they sent.
func stampVia(header string, source netip.AddrPort) string {
	hops := split(header, ',')
	via := parseVia(hops[0])
	ip := source.Addr().WithZone("")
	if !via.Params.Has("rport") && via.Source() == ip {
		return header
	}
	var parts []string
	for _, part := range split(hops[0], ';') {
		switch name, _ := cutParam(part); name {
		case "received":
		case "rport":
			parts = append(parts, fmt.Sprint("rport=", source.Port()))
		default:
			parts = append(parts, part)
		}
	}
	hops[0] = strings.Join(append(parts, "received="+ip.String()), ";")
	return strings.Join(hops, ",")
}
