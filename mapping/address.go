package mapping

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"mellium.im/xmpp/jid"
)

// Address is a SIP address with no escaping: any text as the user, and for a foreign one a host.
type Address struct {
	User string
	Host string // may end in a port
}

// String is "user" or "user@host".
func (a Address) String() string {
	if a.Host == "" {
		return a.User
	}
	return a.User + "@" + a.Host
}

var hostName = regexp.MustCompile(`^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?(:[0-9]{1,5})?$`)

// ParseAddress reads what a person types to reach a phone: a name, a number, user@host, or a sip: or tel: URI.
func ParseAddress(text string) (Address, error) {
	text = strings.Trim(strings.TrimSpace(text), "<>")
	scheme, rest, hasScheme := strings.Cut(text, ":")
	scheme = strings.ToLower(scheme)
	isURI := hasScheme && slices.Contains([]string{"sip", "sips", "tel"}, scheme)
	if !isURI {
		return splitAddress(text)
	}

	a, err := splitAddress(withoutURIParameters(rest))
	if err != nil {
		return Address{}, err
	}
	a.User = UnescapeUser(a.User)
	if scheme == "tel" {
		const visualSeparators = "-.()"
		a.User = wordWithout(a.User, visualSeparators)
	}
	return a, nil
}

// withoutURIParameters cuts off parameters and headers. A semicolon before the "@" belongs to the user.
func withoutURIParameters(text string) string {
	hostStart := strings.LastIndex(text, "@") + 1
	if i := strings.IndexAny(text[hostStart:], ";?"); i >= 0 {
		return text[:hostStart+i]
	}
	return text
}

// splitAddress cuts "user" or "user@host" at the last "@".
func splitAddress(text string) (Address, error) {
	a := Address{User: text}
	if at := strings.LastIndex(text, "@"); at >= 0 {
		a = Address{User: text[:at], Host: strings.ToLower(text[at+1:])}
		if !validHost(a.Host) {
			return Address{}, fmt.Errorf("%s is not a host name or an IP address", quoted(a.Host))
		}
	}
	if a.User == "" {
		return Address{}, errors.New("the address has no user or number")
	}
	return a, nil
}

// validHost takes a name or an IP address, with or without a port. It refuses an IPv6 zone, which could hold any text.
func validHost(host string) bool {
	isAddrPort := func(text string) bool {
		address, err := netip.ParseAddrPort(text)
		return err == nil && address.Addr().Zone() == ""
	}
	return hostName.MatchString(host) || isAddrPort(host) || isAddrPort(host+":1")
}

// AddressOf is the SIP address that the local part of a JID stands for.
func AddressOf(localpart string) (Address, error) { return splitAddress(UnescapeLocalpart(localpart)) }

// JID is the bare JID under a domain that stands for the address. JIDs have no capitals, so those are lost. Scripts
// beyond Latin, Greek and Cyrillic are refused: servers disagree about them, and close the stream for one bad address.
func (a Address) JID(domain string) (string, error) {
	j, err := jid.New(escapeLocalpart(strings.ToLower(a.String())), domain, "")
	if err != nil || a.User == "" || strings.ContainsFunc(a.User, unsafeInJID) {
		return "", fmt.Errorf("%s cannot be part of a JID", quoted(a.String()))
	}
	return j.String(), nil
}

// unsafeInJID also refuses the sharp s and the final sigma, which only some servers fold into other letters.
func unsafeInJID(r rune) bool {
	const lastLatin = 'ſ' // the end of Latin Extended-A
	latin := r <= lastLatin && r != 'ß'
	greek := 'Α' <= r && r <= 'ω' && r != 'ς'
	cyrillic := 'Ѐ' <= r && r <= 'џ'
	return !latin && !greek && !cyrillic
}

// jidEscaped are the characters of XEP-0106.
const jidEscaped = ` "&'/:<>@\`

// jidEscapeLength is the length of an escape sequence: a backslash and two hex digits.
const jidEscapeLength = 3

// escapedAt returns the character that an XEP-0106 sequence at the start of text stands for.
func escapedAt(text string) (byte, bool) {
	if len(text) < jidEscapeLength || text[0] != '\\' {
		return 0, false
	}
	decoded, err := hex.DecodeString(text[1:jidEscapeLength])
	if err != nil || !containsByte(jidEscaped, decoded[0]) {
		return 0, false
	}
	return decoded[0], true
}

func containsByte(set string, c byte) bool { return strings.IndexByte(set, c) >= 0 }

func escapeLocalpart(text string) string {
	var b strings.Builder
	for i := range len(text) {
		c := text[i]
		needsEscape := containsByte(jidEscaped, c)
		if c == '\\' { // A backslash is escaped only where it would read as the start of an escape.
			_, needsEscape = escapedAt(text[i:])
		}
		if needsEscape {
			fmt.Fprintf(&b, `\%02x`, c)
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

// UnescapeLocalpart undoes XEP-0106. mellium's jid.Unescape garbles any escape that is not at the start.
func UnescapeLocalpart(text string) string {
	var b strings.Builder
	for text != "" {
		if c, ok := escapedAt(text); ok {
			b.WriteByte(c)
			text = text[jidEscapeLength:]
		} else {
			b.WriteByte(text[0])
			text = text[1:]
		}
	}
	return b.String()
}

// plainInUser are the characters that EscapeUser leaves as they are.
const plainInUser = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.!~*'()+"

// EscapeUser writes any text as the user part of a SIP URI. It escapes more than RFC 3261 demands, since parsers
// disagree about ";", "?" and "/".
func EscapeUser(text string) string {
	var b strings.Builder
	for _, c := range []byte(text) {
		if containsByte(plainInUser, c) {
			b.WriteByte(c)
		} else {
			fmt.Fprintf(&b, "%%%02X", c)
		}
	}
	return b.String()
}

// UnescapeUser undoes percent-encoding, and keeps text with a stray "%" as it is.
func UnescapeUser(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}
