package component

import (
	"cmp"
	"crypto/sha256"
	"strings"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	maxRepeats   = 1 << 15
	repeatMemory = time.Hour
)

// repeatKey tells a stanza from all others. It is a hash, so that no text is kept. The zero value stands for a stanza
// without an id, which cannot be told from a new one with the same text.
type repeatKey [sha256.Size]byte

// repeatKeyOf leaves the sender's resource out, since a client that logs in again may get another.
func repeatKeyOf(s received, content string) repeatKey {
	var originID string
	if origin := s.Child("origin-id"); origin != nil && origin.Space == nsStanzaIDs {
		originID = origin.Attr("id")
	}
	id := cmp.Or(originID, s.Attr("id"))
	if id == "" {
		return repeatKey{}
	}
	parts := []string{s.Name, string(s.from.bare()), string(s.to.bare()), id, content}
	return sha256.Sum256([]byte(strings.Join(parts, "\x00")))
}

// seenStanza is what is remembered of a message or a command.
type seenStanza struct {
	at      time.Time
	settled bool // It has been delivered.
}

// repeats recognises a stanza that a client sends again because it lost its connection before the acknowledgement.
type repeats struct {
	recent *simplelru.LRU[repeatKey, seenStanza]
}

func newRepeats() repeats {
	recent, _ := simplelru.NewLRU[repeatKey, seenStanza](maxRepeats, nil) // Only a size below 1 fails.
	return repeats{recent: recent}
}

func (r repeats) find(key repeatKey) (seenStanza, bool) {
	seen, found := r.recent.Peek(key)
	return seen, found && time.Since(seen.at) < repeatMemory
}

func (r repeats) add(key repeatKey) { r.put(key, seenStanza{at: time.Now()}) }

func (r repeats) settle(key repeatKey) { r.put(key, seenStanza{at: time.Now(), settled: true}) }

func (r repeats) forget(key repeatKey) { r.recent.Remove(key) }

func (r repeats) put(key repeatKey, seen seenStanza) {
	if key != (repeatKey{}) {
		r.recent.Add(key, seen)
	}
}
