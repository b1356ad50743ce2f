package sipside

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/icholy/digest"
)

const (
	nonceLifetime = 5 * time.Minute
	maxUsedNonces = 1 << 16
)

// authenticator makes nonces that prove their own age and source, so that a challenge costs no memory. Only a nonce
// that has let someone in is remembered, against replay.
type authenticator struct {
	key  []byte
	used map[string]usedNonce
}

type usedNonce struct {
	count int
	at    time.Time
}

func newAuthenticator() authenticator {
	return authenticator{key: []byte(rand.Text()), used: map[string]usedNonce{}}
}

const nonceHead = 12 // the time, and eight random bytes

func (a *authenticator) sign(head []byte, source netip.Addr) string {
	mac := hmac.New(sha256.New, a.key)
	mac.Write(head)
	mac.Write(source.AsSlice())
	return hex.EncodeToString(slices.Concat(head, mac.Sum(nil)[:12]))
}

func (a *authenticator) nonce(source netip.Addr) string {
	head := make([]byte, nonceHead)
	_, _ = rand.Read(head) // it never fails
	binary.BigEndian.PutUint32(head, uint32(time.Now().Unix()))
	return a.sign(head, source)
}

func (a *authenticator) fresh(nonce string, source netip.Addr) bool {
	raw, err := hex.DecodeString(nonce)
	return err == nil && len(raw) > nonceHead && hmac.Equal([]byte(nonce), []byte(a.sign(raw[:nonceHead], source))) &&
		time.Since(time.Unix(int64(binary.BigEndian.Uint32(raw)), 0)) < nonceLifetime
}

// spend reports whether a nonce and its count are new.
func (a *authenticator) spend(nonce string, count int) bool {
	if before, seen := a.used[nonce]; seen && count <= before.count {
		return false
	}
	a.used[nonce] = usedNonce{count, time.Now()}
	if len(a.used) > maxUsedNonces {
		*a = newAuthenticator() // with a new key, every old nonce is stale
	}
	return true
}

func (a *authenticator) expire() {
	maps.DeleteFunc(a.used, func(_ string, u usedNonce) bool { return time.Since(u.at) > nonceLifetime })
}

func (s *Server) challenge(r *incoming, stale bool) {
	c := digest.Challenge{Realm: s.config.Realm, Nonce: s.auth.nonce(r.from.Remote.Addr()), QOP: []string{"auth"}, Stale: stale}
	algorithms := []string{"MD5"}
	if s.config.SHA256 {
		algorithms = []string{"SHA-256", "MD5"}
	}
	var headers []string
	for _, c.Algorithm = range algorithms {
		headers = append(headers, "WWW-Authenticate: "+c.String())
	}
	r.reply(sip.StatusUnauthorized, headers...)
}

func (s *Server) credentials(r *incoming) *digest.Credentials {
	for _, text := range values(r, "Authorization") {
		if c, err := digest.ParseCredentials(text); err == nil && c.Realm == s.config.Realm {
			return c
		}
	}
	return nil
}

// spoil uses up the credentials of a request that needed none, so that they cannot be copied into one that does.
func (s *Server) spoil(r *incoming) {
	if given := s.credentials(r); given != nil && s.auth.used[given.Nonce].count > 0 {
		s.auth.spend(given.Nonce, given.Nc)
	}
}

func (s *Server) phone(user string) (Phone, bool) {
	i := slices.IndexFunc(s.peers.Phones, func(p Phone) bool { return strings.EqualFold(p.User, user) })
	if i < 0 {
		return Phone{Password: string(s.auth.key)}, false // an unknown user costs the same work
	}
	return s.peers.Phones[i], true
}

// authenticate returns the phone that sent a request, or else answers the request. No answer tells an unknown user
// from a wrong password.
func (s *Server) authenticate(r *incoming) (user string, ok bool) {
	source, given := r.from.Remote.Addr(), s.credentials(r)
	if given == nil || !s.auth.fresh(given.Nonce, source) {
		s.challenge(r, given != nil)
		return "", false
	}
	name, _, _ := strings.Cut(given.Username, "@") // some phones add their domain
	guesser := s.guesserAt(source, name)
	if s.sources.blocked(guesser) {
		s.metrics.refuse(refusedBlocked)
		r.refuse(sip.StatusForbidden, "too many failed logins from this address")
		return "", false
	}
	phone, known := s.phone(name)
	challenge := digest.Challenge{Realm: given.Realm, Nonce: given.Nonce, Algorithm: given.Algorithm}
	if given.QOP != "" {
		challenge.QOP = []string{"auth"}
	} else {
		given.Nc = 1<<31 - 1 // the count is not signed, so the nonce is good for one use
	}
	want, err := digest.Digest(&challenge, digest.Options{
		Method: string(r.Method), URI: given.URI, Count: given.Nc, Cnonce: given.Cnonce, Username: given.Username, Password: phone.Password,
	})
	if err != nil || subtle.ConstantTimeCompare([]byte(want.Response), []byte(strings.ToLower(given.Response))) != 1 || !known {
		s.sources.loginFailed(guesser)
		s.metrics.failedLogins.Inc()
		// fail2ban matches this line. The name is left out unless it is a phone's, since people type passwords there.
		s.log.Warn("SIP login failed", "source", source, "phone", phone.User)
		r.reply(sip.StatusForbidden)
		return "", false
	}
	if !s.auth.spend(given.Nonce, max(given.Nc, 1)) { // Dahua repeats its nonce and count
		s.challenge(r, true)
		return "", false
	}
	return phone.User, true
}
