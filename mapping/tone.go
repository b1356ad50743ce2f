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

// These lengths of a tone are ones that door phones recognise, and that keep no one waiting.
const (
	usualTone    = 160 * time.Millisecond
	shortestTone = 60 * time.Millisecond
	longestTone  = 2 * time.Second
)

// NewTone reads a key or its event code. It brings the duration within what door phones recognise, and takes zero to
// mean the usual one.
func NewTone(key string, duration time.Duration) (Tone, bool) {
	key = strings.ToUpper(strings.TrimSpace(key))
	if code, ok := parseNumber[uint8](key); ok && int(code) < len(Keys) {
		key = string(Keys[code])
	}
	if len(key) != 1 || !strings.Contains(Keys, key) {
		return Tone{}, false
	}
	duration = cmp.Or(duration, usualTone)
	return Tone{Key: key[0], Duration: min(max(duration, shortestTone), longestTone)}, true
}
