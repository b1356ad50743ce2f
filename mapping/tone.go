package mapping

import (
	"cmp"
	"strings"
	"time"
)

// Keys are the sixteen keys of a telephone, in the order of their RFC 4733 event codes.
const Keys = "0123456789*#ABCD"

// Tone is one press of a key.
type Tone struct {
	Key      byte // one of Keys
	Duration time.Duration
}

// NewTone reads a key or its event code. It gives the tone a length that door phones recognise and that keeps no one waiting.
func NewTone(key string, duration time.Duration) (Tone, bool) {
	const usual, shortest, longest = 160 * time.Millisecond, 60 * time.Millisecond, 2 * time.Second
	key = strings.ToUpper(strings.TrimSpace(key))
	if code, ok := parseNumber[uint8](key); ok && int(code) < len(Keys) {
		key = Keys[code : code+1]
	}
	if len(key) != 1 || !strings.Contains(Keys, key) {
		return Tone{}, false
	}
	return Tone{Key: key[0], Duration: min(max(cmp.Or(duration, usual), shortest), longest)}, true
}
