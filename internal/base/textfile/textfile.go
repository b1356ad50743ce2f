// Package textfile reads text as editors and shells save it.
package textfile

import (
	"bytes"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns the text with LF line ends. It takes UTF-8 and UTF-16, each with or without a byte-order mark, and
// refuses a legacy code page, which it could only guess.
func Decode(data []byte) (string, error) {
	var unmarked transform.Transformer = transform.Nop
	switch zero := bytes.IndexByte(data, 0); {
	case len(data) < 2:
	case zero == 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case zero == 1:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	data, _, err := transform.Bytes(unicode.BOMOverride(unmarked), data)
	if err != nil {
		return "", fmt.Errorf("the text is not UTF-8 or UTF-16: %w", err)
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimRight(string(data), "\x00\x1a"))
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) {
			return "", fmt.Errorf("line %d is not UTF-8: save the file as UTF-8", i+1)
		}
	}
	return text, nil
}
