package sipside

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/icholy/digest"

	"jinglesip/internal/mailbox"
	"jinglesip/mapping"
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
	if s.sources.blocked(source) {
		s.metrics.refuse(refusedBlocked)
		r.refuse(sip.StatusForbidden, "too many failed logins from this address")
		return "", false
	}
	name, _, _ := strings.Cut(given.Username, "@") // some phones add their domain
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
		s.sources.loginFailed(source)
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

// login answers the challenges to one request of a trunk.
type login struct {
	username, password string
	headers            map[string]string // by the name of the challenge's header
	tries              int
}

func (t Trunk) login() login { return login{username: t.Username, password: t.Password} }

// answer reports whether the outcome is a challenge worth trying again for, with the headers that lines now gives.
func (l *login) answer(o outcome, d draft) bool {
	const mostTries = 3
	name, reply := "WWW-Authenticate", "Authorization"
	if o.status == sip.StatusProxyAuthRequired {
		name, reply = "Proxy-Authenticate", "Proxy-Authorization"
	} else if o.status != sip.StatusUnauthorized {
		return false
	}
	for _, text := range values(o.response, name) {
		c, err := digest.ParseChallenge(text)
		if err != nil || l.username == "" || l.tries == mostTries || l.headers[name] != "" && !c.Stale {
			continue
		}
		credentials, err := digest.Digest(c, digest.Options{Method: string(d.method), URI: d.uri, Count: 1, Username: l.username, Password: l.password})
		if err != nil {
			continue
		}
		if l.tries++; l.headers == nil {
			l.headers = map[string]string{}
		}
		l.headers[name] = fmt.Sprintf("%s: %s", reply, mapping.Printable(credentials.String()))
		return true
	}
	return false
}

func (l *login) lines() []string { return slices.Sorted(maps.Values(l.headers)) }

// ask sends a request and answers challenges to it. next numbers each try, and handle gets only the outcome of the last.
func (s *Server) ask(d draft, f flow, l login, next func() uint32, handle func(draft, outcome)) {
	try := d
	try.cseq, try.headers = next(), slices.Concat(d.headers, l.lines())
	var deadline mailbox.Timer // after a provisional response, an INVITE would wait for ever
	t := s.send(try, f, func(o outcome) {
		if o.status >= 200 {
			deadline.Stop()
		}
		if l.answer(o, d) {
			s.ask(d, f, l, next, handle)
		} else if o.status >= 200 {
			handle(try, o)
		}
	})
	deadline.Set(s.loop, 64*sip.T1, t.abandon)
}
