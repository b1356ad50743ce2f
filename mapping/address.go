package mapping

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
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
	scheme, rest, found := strings.Cut(text, ":")
	if scheme = strings.ToLower(scheme); !found || scheme != "sip" && scheme != "sips" && scheme != "tel" {
		return splitAddress(text)
	}
	if i := strings.IndexAny(rest, ";?"); i > strings.LastIndex(rest, "@") {
		rest = rest[:i]
	}
	a, err := splitAddress(rest)
	if a.User = UnescapeUser(a.User); scheme == "tel" {
		a.User = word(a.User, "-.()")
	}
	return a, err
}

func splitAddress(text string) (Address, error) {
	a := Address{User: text}
	if i := strings.LastIndex(text, "@"); i >= 0 {
		a = Address{User: text[:i], Host: strings.ToLower(text[i+1:])}
		_, err := netip.ParseAddrPort(a.Host)
		if err != nil {
			_, err = netip.ParseAddrPort(a.Host + ":1")
		}
		if (err != nil || strings.Contains(a.Host, "%")) && !hostName.MatchString(a.Host) {
			return Address{}, fmt.Errorf("%s is not a host name or an IP address", quoted(a.Host))
		}
	}
	if a.User == "" {
		return Address{}, errors.New("the address has no user or number")
	}
	return a, nil
}

// AddressOf is the SIP address that the local part of a JID stands for.
func AddressOf(localpart string) (Address, error) { return splitAddress(UnescapeLocalpart(localpart)) }

// JID is the bare JID under a domain that stands for the address. JIDs have no capitals, so those are lost. Scripts
// beyond Latin, Greek and Cyrillic are refused: servers disagree about them, and close the stream for one bad address.
func (a Address) JID(domain string) (string, error) {
	j, err := jid.New(escapeLocalpart(strings.ToLower(a.String())), domain, "")
	if err != nil || a.User == "" || strings.ContainsFunc(a.User, func(r rune) bool { return !safeInJID(r) }) {
		return "", fmt.Errorf("%s cannot be part of a JID", quoted(a.String()))
	}
	return j.String(), nil
}

func safeInJID(r rune) bool {
	return r < 0x180 && r != 'ß' || 'Α' <= r && r <= 'ω' && r != 'ς' || 'Ѐ' <= r && r <= 'џ'
}

// jidEscaped are the characters of XEP-0106.
const jidEscaped = ` "&'/:<>@\`

// escapedAt returns the character that an XEP-0106 sequence at the start of text stands for.
func escapedAt(text string) (byte, bool) {
	if len(text) < 3 || text[0] != '\\' {
		return 0, false
	}
	b, err := hex.DecodeString(text[1:3])
	if err != nil || strings.IndexByte(jidEscaped, b[0]) < 0 {
		return 0, false
	}
	return b[0], true
}

func escapeLocalpart(text string) string {
	var b strings.Builder
	for i := range len(text) {
		_, ambiguous := escapedAt(text[i:])
		if c := text[i]; ambiguous || c != '\\' && strings.IndexByte(jidEscaped, c) >= 0 {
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
	for i := 0; i < len(text); i++ {
		if c, ok := escapedAt(text[i:]); ok {
			b.WriteByte(c)
			i += 2
		} else {
			b.WriteByte(text[i])
		}
	}
	return b.String()
}

// EscapeUser writes any text as the user part of a SIP URI. It escapes more than RFC 3261 demands, since parsers
// disagree about ";", "?" and "/".
func EscapeUser(text string) string {
	var b strings.Builder
	for _, c := range []byte(text) {
		if 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9' || strings.IndexByte("-_.!~*'()+", c) >= 0 {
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
