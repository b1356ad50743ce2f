package mapping

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"unicode"
)

// Limits on one description. Chromium offers about 40 payload types and a dozen candidates.
const (
	maxMedia      = 16
	maxCodecs     = 96
	maxCandidates = 64
	maxSDP        = 64 << 10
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

// word returns text as one field of an SDP line: without white space, or any of the given separators.
func word(text, separators string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || unicode.IsSpace(r) || strings.ContainsRune(separators, r) {
			return -1
		}
		return r
	}, text)
}

type unsigned interface {
	~uint8 | ~uint16 | ~uint32 | ~uint64
}

func parseNumber[T unsigned](text string) (T, bool) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 64)
	if err != nil || n > uint64(^T(0)) {
		return 0, false
	}
	return T(n), true
}

// number is zero for text that is no such number.
func number[T unsigned](text string) T {
	n, _ := parseNumber[T](text)
	return n
}

func decimal[T unsigned](n T) string { return strconv.FormatUint(uint64(n), 10) }

// parseIP is invalid for text that is no address. Zones mean nothing on another machine, and could hold any text.
func parseIP(text string) netip.Addr {
	ip, _ := netip.ParseAddr(strings.Trim(strings.TrimSpace(text), "[]"))
	return ip.WithZone("").Unmap()
}

// quoted shows a piece of bad input in an error.
func quoted(text string) string { return fmt.Sprintf("%.60q", text) }
