// Package auth does SIP's digest authentication (RFC 3261, section 22, and RFC 8760), as a server and as a client.
// Nothing in it is safe for concurrent use.
package auth

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"maps"
	"net/netip"
	"slices"
	"time"
)

const (
	nonceLifetime = 5 * time.Minute
	maxUsedNonces = 1 << 16
)

// A nonce is the time, random bytes, and a signature of these and of the address that it was given to.
const (
	timeSize      = 4
	randomSize    = 8
	signedSize    = timeSize + randomSize
	signatureSize = 12
)

// Nonces makes nonces that prove their own age and source, so that a challenge costs no memory. Only a nonce that has
// let someone in is remembered, against replay.
type Nonces struct {
	key  []byte
	used map[string]use
}

type use struct {
	count int
	at    time.Time
}

// NewNonces starts with a key of its own, so the nonces of an earlier run are stale.
func NewNonces() *Nonces {
	return &Nonces{key: []byte(rand.Text()), used: map[string]use{}}
}

// New makes a nonce for a challenge to source.
func (n *Nonces) New(source netip.Addr) string {
	signed := make([]byte, signedSize)
	binary.BigEndian.PutUint32(signed, uint32(time.Now().Unix()))
	_, _ = rand.Read(signed[timeSize:]) // it never fails
	return n.sign(signed, source)
}

func (n *Nonces) sign(signed []byte, source netip.Addr) string {
	mac := hmac.New(sha256.New, n.key)
	mac.Write(signed)
	mac.Write(source.AsSlice())
	return hex.EncodeToString(slices.Concat(signed, mac.Sum(nil)[:signatureSize]))
}

// Fresh reports whether a nonce was made for source, and not long ago.
func (n *Nonces) Fresh(nonce string, source netip.Addr) bool {
	raw, err := hex.DecodeString(nonce)
	if err != nil || len(raw) != signedSize+signatureSize {
		return false
	}
	genuine := hmac.Equal([]byte(nonce), []byte(n.sign(raw[:signedSize], source)))
	made := time.Unix(int64(binary.BigEndian.Uint32(raw)), 0)
	return genuine && time.Since(made) < nonceLifetime
}

// Spend uses up a nonce with a count, and reports whether the two were new.
func (n *Nonces) Spend(nonce string, count int) bool {
	if before, seen := n.used[nonce]; seen && count <= before.count {
		return false
	}
	n.used[nonce] = use{count, time.Now()}
	if len(n.used) > maxUsedNonces {
		*n = *NewNonces() // with a new key, every forgotten nonce is stale
	}
	return true
}

// Spoil is Spend for credentials that were not checked. It remembers no nonce that has not let someone in before.
func (n *Nonces) Spoil(nonce string, count int) {
	if _, seen := n.used[nonce]; seen {
		n.Spend(nonce, count)
	}
}

// Expire forgets the nonces that are no longer fresh.
func (n *Nonces) Expire() {
	maps.DeleteFunc(n.used, func(_ string, u use) bool { return time.Since(u.at) > nonceLifetime })
}
