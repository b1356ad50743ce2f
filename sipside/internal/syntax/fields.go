package syntax

import (
	"math"
	"strconv"
	"strings"

	"jinglesip/mapping"
)

// whitespace is what the grammar allows around separators, once folded lines are joined.
const whitespace = " \t"

func trim(text string) string { return strings.Trim(text, whitespace) }

func withoutWhitespace(text string) string { return strings.Join(strings.Fields(text), "") }

// endOfQuotes returns the index of the quote that closes the one at start. A quote that is never closed is an ordinary
// character, and its own end.
func endOfQuotes(text string, start int) int {
	for i := start + 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return i
		}
	}
	return start
}

// split cuts text at each separator that is outside quotes and angle brackets. The parts keep their whitespace.
func split(text string, separator byte) []string {
	var parts []string
	start := 0
	inBrackets := false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case inBrackets:
			inBrackets = c != '>'
		case c == separator:
			parts = append(parts, text[start:i])
			start = i + 1
		case c == '<':
			inBrackets = true
		case c == '"':
			i = endOfQuotes(text, i)
		case c == '\\':
			i++
		}
	}
	return append(parts, text[start:])
}

// Quote writes any text as a quoted string.
func Quote(text string) string {
	return `"` + quoteEscaper.Replace(mapping.Printable(text)) + `"`
}

var quoteEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// unquote reads a quoted string. It returns any other text as it is.
func unquote(text string) string {
	inner, quoted := strings.CutPrefix(text, `"`)
	if !quoted {
		return text
	}
	inner = strings.TrimSuffix(inner, `"`)
	var plain strings.Builder
	for i := 0; i < len(inner); i++ {
		if inner[i] == '\\' && i+1 < len(inner) {
			i++
		}
		plain.WriteByte(inner[i])
	}
	return plain.String()
}

// Params are a header's parameters, by their names in lower case. The values have lost their quotes.
type Params map[string]string

// Has reports whether a parameter is there, with or without a value.
func (p Params) Has(name string) bool {
	_, found := p[name]
	return found
}

// cutParam reads "name = value".
func cutParam(text string) (name, value string) {
	name, value, _ = strings.Cut(text, "=")
	return strings.ToLower(trim(name)), unquote(trim(value))
}

// parseParams lets the first of two parameters with one name count.
func parseParams(parts []string) Params {
	params := Params{}
	for _, part := range parts {
		name, value := cutParam(part)
		if name != "" && !params.Has(name) {
			params[name] = value
		}
	}
	return params
}

// CutParams reads a value that may have parameters, such as "1800;refresher=uac".
func CutParams(text string) (value string, params Params) {
	parts := split(text, ';')
	return trim(parts[0]), parseParams(parts[1:])
}

// CutScheme reads a challenge or credentials, such as `Digest realm="a", nonce="b"`. The scheme is in lower case.
func CutScheme(text string) (scheme string, params Params) {
	text = trim(text)
	end := strings.IndexAny(text, whitespace)
	if end < 0 {
		return strings.ToLower(text), Params{}
	}
	return strings.ToLower(text[:end]), parseParams(split(text[end:], ','))
}

// MediaType reads a Content-Type. The type is in lower case.
func MediaType(text string) (mediaType string, params Params) {
	mediaType, params = CutParams(text)
	return strings.ToLower(withoutWhitespace(mediaType)), params
}

// Number reads a whole number, which parameters or a comment may follow. One that is too large becomes the largest.
func Number(text string) (n int, ok bool) {
	if end := strings.IndexAny(text, ";("); end >= 0 {
		text = text[:end]
	}
	digits := strings.TrimSpace(text)
	if digits == "" || strings.Trim(digits, "0123456789") != "" {
		return 0, false
	}
	parsed, _ := strconv.ParseUint(digits, 10, 64) // out of range, it gives the largest
	return int(min(parsed, math.MaxInt32)), true
}

// isToken reports whether text is a token of RFC 3261, as the names of methods and headers are.
func isToken(text string) bool {
	const characters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-.!%*_+`'~"
	return text != "" && strings.Trim(text, characters) == ""
}
