package syntax

import (
	"cmp"
	"errors"
	"math"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

// URI is a URI of any scheme. The zero value stands for one that cannot be read.
type URI struct{ parsed sip.Uri }

var errBadURI = errors.New("the URI cannot be read")

// ParseURI reads a URI that has no angle brackets. It leaves out the headers after a question mark, which no request
// may carry in its target.
func ParseURI(text string) (URI, error) {
	base, params := cutURIParams(trim(text))
	base = strings.ReplaceAll(base, " ", "%20") // some devices leave a space in their user name unescaped
	var uri sip.Uri
	if err := sip.ParseUri(base, &uri); err != nil || uri.Wildcard {
		return URI{}, errBadURI
	}
	if !(URI{uri}).IsSIP() {
		return parseOtherURI(text)
	}
	if uri.Host == "" || uri.Port < 0 || uri.Port > math.MaxUint16 {
		return URI{}, errBadURI
	}
	for param := range strings.SplitSeq(withoutWhitespace(params), ";") {
		if name, value, _ := strings.Cut(param, "="); name != "" {
			uri.UriParams = append(uri.UriParams, sip.HeaderKV{K: name, V: value})
		}
	}
	return URI{uri}, nil
}

// cutURIParams finds the parameters, which follow the host. The user part before it may hold the same separators.
func cutURIParams(text string) (base, params string) {
	hostStart := strings.IndexByte(text, '@') + 1
	hostPort, _, _ := strings.Cut(text[hostStart:], "?")
	hostPort, params, _ = strings.Cut(hostPort, ";")
	return text[:hostStart] + trim(hostPort), params
}

// parseOtherURI reads a URI such as tel:, which sipgo keeps as text.
func parseOtherURI(text string) (URI, error) {
	var uri sip.Uri
	if err := sip.ParseUri(withoutWhitespace(text), &uri); err != nil || uri.Scheme == "" || uri.Raw() == "" {
		return URI{}, errBadURI
	}
	return URI{uri}, nil
}

// URIOf reads the URI in a route or a stored contact, with or without angle brackets. It is zero if there is none.
func URIOf(text string) URI {
	if strings.Contains(text, "<") {
		return ParseAddress(text).URI
	}
	uri, _ := ParseURI(text)
	return uri
}

// IsValid reports whether the URI could be read.
func (u URI) IsValid() bool { return u.parsed.Scheme != "" }

// IsSIP reports whether the scheme is sip or sips.
func (u URI) IsSIP() bool { return u.Scheme() == "sip" || u.Scheme() == "sips" }

// Scheme is in lower case.
func (u URI) Scheme() string { return u.parsed.Scheme }

// String writes the URI without angle brackets.
func (u URI) String() string { return u.parsed.String() }

// Host is in lower case, and an IPv6 address has no brackets.
func (u URI) Host() string { return strings.ToLower(strings.Trim(u.parsed.Host, "[]")) }

// Domain is the host as a URI writes it.
func (u URI) Domain() string {
	if strings.Contains(u.Host(), ":") {
		return "[" + u.Host() + "]"
	}
	return u.Host()
}

// Port is zero if the URI has none.
func (u URI) Port() uint16 { return uint16(u.parsed.Port) }

// HostPort is the domain, with the port if the URI has one.
func (u URI) HostPort() string {
	if u.Port() == 0 {
		return u.Domain()
	}
	return net.JoinHostPort(u.Host(), strconv.Itoa(u.parsed.Port))
}

// Param returns a parameter's value, and whether it is there.
func (u URI) Param(name string) (value string, found bool) {
	for _, param := range u.parsed.UriParams {
		if strings.EqualFold(mapping.UnescapeUser(param.K), name) {
			return mapping.UnescapeUser(param.V), true
		}
	}
	return "", false
}

// WithParam returns the URI with a parameter added, unless it has one of that name.
func (u URI) WithParam(name, value string) URI {
	if _, found := u.Param(name); found {
		return u
	}
	uri := u.parsed.Clone()
	uri.UriParams = append(uri.UriParams, sip.HeaderKV{K: name, V: value})
	return URI{*uri}
}

// WithUser returns the URI with any text as its user, or with none.
func (u URI) WithUser(user string) URI {
	u.parsed.User = mapping.EscapeUser(user)
	u.parsed.Password = ""
	return u
}

// Transport is the transport that the URI demands, in lower case, or "".
func (u URI) Transport() string {
	if u.Scheme() == "sips" {
		return "tls"
	}
	transport, _ := u.Param("transport")
	return strings.ToLower(transport)
}

// Target is the name or address to send to: the maddr parameter, or else the host (RFC 3263, section 4).
func (u URI) Target() string {
	maddr, _ := u.Param("maddr")
	return cmp.Or(strings.ToLower(strings.Trim(maddr, "[]")), u.Host())
}

// Socket is the target with its port, or with the transport's usual port. Its address is invalid for a name.
func (u URI) Socket(transport string) netip.AddrPort {
	port := cmp.Or(u.Port(), uint16(sip.DefaultPort(transport)))
	return netip.AddrPortFrom(parseIP(u.Target()), port)
}

// parseIP reads an address with or without brackets. It is invalid for any other text.
func parseIP(text string) netip.Addr {
	ip, _ := netip.ParseAddr(strings.Trim(text, "[]"))
	return ip.WithZone("").Unmap()
}

// Address is the user and host of a sip: or tel: URI. A telephone number's parameters are left out.
func (u URI) Address() mapping.Address {
	if u.Scheme() == "tel" {
		address, _ := mapping.ParseAddress(u.String()) // it is empty without a number
		return address
	}
	user, _, _ := strings.Cut(u.parsed.User, ";")
	return mapping.Address{User: mapping.UnescapeUser(user), Host: u.HostPort()}
}
