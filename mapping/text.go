package mapping

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
)

// These are the limits on one description. Chromium offers about 40 payload types and a dozen candidates.
const (
	maxMedia      = 16
	maxCodecs     = 96
	maxCandidates = 64
	maxSDP        = 64 << 10
	maxIdentifier = 256
)

func tooMany(what string, limit int) error {
	return fmt.Errorf("there are more than %d %s", limit, what)
}

// Printable returns text without control characters or line separators, so that it stays on one line of any format.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.In(r, unicode.Zl, unicode.Zp) {
			return ' '
		}
		return r
	}, text)
}

// word returns text without white space or control characters, so that it is one field of an SDP line.
func word(text string) string { return wordWithout(text, "") }

// wordWithout is word for a field that must also lack the given separators.
func wordWithout(text, separators string) string {
	const drop = -1
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.IsSpace(r) || strings.ContainsRune(separators, r) {
			return drop
		}
		return r
	}, text)
}

type unsigned interface {
	~uint8 | ~uint16 | ~uint32 | ~uint64
}

// parseNumber fails for text that is not a decimal number, or one too large for T.
func parseNumber[T unsigned](text string) (T, bool) {
	largest := uint64(^T(0))
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 64)
	if err != nil || n > largest {
		return 0, false
	}
	return T(n), true
}

// number is parseNumber with zero in place of a failure.
func number[T unsigned](text string) T {
	n, _ := parseNumber[T](text)
	return n
}

// wholePart cuts the fraction off a number.
func wholePart(text string) string {
	whole, _, _ := strings.Cut(text, ".")
	return whole
}

func decimal[T unsigned](n T) string { return strconv.FormatUint(uint64(n), 10) }

// parseIP returns the invalid address for text that is none. It drops a zone, which means nothing on another machine
// and could hold any text.
func parseIP(text string) netip.Addr {
	ip, _ := netip.ParseAddr(strings.Trim(strings.TrimSpace(text), "[]"))
	return ip.WithZone("").Unmap()
}

// quoted shows a piece of bad input in an error.
func quoted(text string) string { return fmt.Sprintf("%.60q", text) }
