package syntax

import (
	"fmt"
	"strings"

	"jinglesip/mapping"
)

// Address is the value of a header such as From, Contact or Route.
type Address struct {
	// Name is the display name as printable text of at most 100 characters.
	Name string
	// URI is zero if it cannot be read. URIText is what stood in its place, whether or not it can.
	URI     URI
	URIText string
	Params  Params
}

// Tag is the tag parameter of From and To.
func (a Address) Tag() string { return a.Params["tag"] }

// IsWildcard reports whether the address is the "*" by which a REGISTER names every contact.
func (a Address) IsWildcard() bool { return a.URIText == "*" }

// URIHeader returns a header that the URI carries after a question mark, as Refer-To carries Replaces, or "".
func (a Address) URIHeader(name string) string {
	// The user part may hold a question mark, and a careless sender leaves the "@" in a header unescaped.
	for part := range strings.FieldsFuncSeq(a.URIText, func(r rune) bool { return r == '?' || r == '&' }) {
		if key, value, found := strings.Cut(part, "="); found && strings.EqualFold(key, name) {
			return mapping.Printable(mapping.UnescapeUser(value))
		}
	}
	return ""
}

// ParseAddress reads as much of an address as it can. A fault in one part costs only that part.
func ParseAddress(text string) Address {
	var name, uri, params string
	if parts := split(text, '<'); len(parts) > 1 {
		name = parts[0]
		uri, params = cutBracketedURI(text[len(name)+len("<"):])
	} else {
		// Without brackets, every parameter belongs to the header (RFC 3261, section 20.10).
		uri = split(text, ';')[0]
		params = text[len(uri):]
	}
	address := Address{Name: displayName(name), URIText: trim(uri)}
	address.URI, _ = ParseURI(uri)
	_, address.Params = CutParams(params)
	return address
}

// cutBracketedURI divides what follows an opening bracket. If the closing one is missing, the first parameter ends the URI.
func cutBracketedURI(text string) (uri, params string) {
	if uri, params, closed := strings.Cut(text, ">"); closed {
		return uri, params
	}
	uri, _, _ = strings.Cut(text, ";")
	return uri, text[len(uri):]
}

func displayName(text string) string {
	return fmt.Sprintf("%.100s", strings.TrimSpace(mapping.Printable(unquote(trim(text)))))
}

// parseAddresses reads a list. An item with no URI is taken for the start of a name whose comma was left unquoted.
func parseAddresses(text string) []Address {
	var addresses []Address
	start, end := 0, 0
	for _, item := range split(text, ',') {
		end += len(item)
		if strings.ContainsAny(item, ":<") || trim(item) == "*" {
			addresses = append(addresses, ParseAddress(strings.TrimLeft(text[start:end], ",")))
			start = end
		}
		end += len(",")
	}
	return addresses
}
