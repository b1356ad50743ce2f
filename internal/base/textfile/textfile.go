// Package textfile reads text as editors and shells save it.
package textfile

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns the text with LF line ends. It takes UTF-8 and UTF-16, each with or without a byte-order mark, and
// refuses a legacy code page, which it could only guess.
func Decode(data []byte) (string, error) {
	data, _, err := transform.Bytes(unicode.BOMOverride(decoderWithoutMark(data)), data)
	if err != nil {
		return "", fmt.Errorf("the text is not UTF-8 or UTF-16: %w", err)
	}
	text := strings.TrimRight(string(data), endMarks)
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) {
			return "", fmt.Errorf("line %d is not UTF-8: save the file as UTF-8", i+1)
		}
	}
	return text, nil
}

// endMarks are NUL and Ctrl-Z, which some programs leave at the end of a file.
const endMarks = "\x00\x1a"

// decoderWithoutMark tells UTF-16 by its first character. That is taken to be ASCII, so one of its two bytes is zero.
func decoderWithoutMark(data []byte) transform.Transformer {
	switch {
	case len(data) < 2:
		return transform.Nop
	case data[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	default:
		return transform.Nop
	}
}
