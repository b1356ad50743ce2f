package auth

import (
	"crypto/md5"
	"crypto/rand"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"hash"
	"io"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"
	"github.com/icholy/digest"

	"jinglesip/sipside/internal/syntax"
)

// maxRounds is how many responses with a challenge one request may get: a proxy's, a server's, and one for a stale nonce.
const maxRounds = 3

var hashes = map[string]func() hash.Hash{
	"":            md5.New,
	"MD5":         md5.New,
	"SHA-256":     sha256.New,
	"SHA-512":     sha512.New,
	"SHA-512-256": sha512.New512_256,
}

// answerHeaders gives the header that answers each header with a challenge.
var answerHeaders = []struct{ challenge, answer string }{
	{"Proxy-Authenticate", "Proxy-Authorization"},
	{"WWW-Authenticate", "Authorization"},
}

// Login answers the challenges to one request. Without a user name it answers none.
type Login struct {
	Username, Password string

	challenges []*challenge // one for each header and realm
	rounds     int
}

type challenge struct {
	digest.Challenge
	answerHeader string
	uses         int
	round        int // in which it came
}

// Restart returns a login of the same account for another request or server.
func (l Login) Restart() Login { return Login{Username: l.Username, Password: l.Password} }

// Accept takes the challenges in a response, and reports whether the request is worth sending again. It is not when
// the peer challenges what has been answered already, since the password is then wrong.
func (l *Login) Accept(response *syntax.Message) bool {
	challenged := response.Status == sip.StatusUnauthorized || response.Status == sip.StatusProxyAuthRequired
	if !challenged || l.Username == "" || l.rounds == maxRounds {
		return false
	}
	l.rounds++
	accepted := false
	for _, names := range answerHeaders {
		for _, header := range response.Values(names.challenge) {
			c, usable := parseChallenge(header)
			if usable && l.add(&challenge{Challenge: c, answerHeader: names.answer, round: l.rounds}) {
				accepted = true
			}
		}
	}
	return accepted
}

// add keeps the first challenge of each realm, which is the one that the server prefers, until it has become stale.
func (l *Login) add(c *challenge) bool {
	const mostRealms = 4
	i := slices.IndexFunc(l.challenges, func(old *challenge) bool {
		return old.answerHeader == c.answerHeader && old.Realm == c.Realm
	})
	switch {
	case i < 0 && len(l.challenges) < mostRealms:
		l.challenges = append(l.challenges, c)
	case i >= 0 && c.Stale && l.challenges[i].round < c.round:
		l.challenges[i] = c
	default:
		return false
	}
	return true
}

// parseChallenge stands in for the digest library's reader, which takes neither capitals in names nor spaces in qop.
func parseChallenge(header string) (c digest.Challenge, usable bool) {
	scheme, params := syntax.CutScheme(header)
	c = digest.Challenge{
		Realm:     params["realm"],
		Nonce:     params["nonce"],
		Opaque:    params["opaque"],
		Algorithm: params["algorithm"],
		Stale:     strings.EqualFold(params["stale"], "true"),
		Userhash:  strings.EqualFold(params["userhash"], "true"),
		QOP:       strings.Fields(strings.ToLower(strings.ReplaceAll(params["qop"], ",", " "))),
	}
	algorithm, isSession := cutSession(c.Algorithm)
	// A session algorithm needs a cnonce, which is sent only with a qop.
	knownQOP := c.SupportsQOP("auth") || c.SupportsQOP("auth-int") || (len(c.QOP) == 0 && !isSession)
	return c, scheme == "digest" && hashes[algorithm] != nil && knownQOP
}

// cutSession reads an algorithm such as MD5-sess, whose secret also covers the two nonces.
func cutSession(algorithm string) (hashName string, isSession bool) {
	return strings.CutSuffix(strings.ToUpper(algorithm), "-SESS")
}

// Sign returns the request with an answer to each accepted challenge. Its body must be final, since auth-int covers it.
func (l *Login) Sign(request syntax.Request) syntax.Request {
	for _, c := range l.challenges {
		c.uses++
		request = request.With(c.answerHeader + ": " + l.answer(c, request))
	}
	return request
}

func (l *Login) answer(c *challenge, request syntax.Request) string {
	const cnonceLength = 16
	options := digest.Options{
		Method:   string(request.Method),
		URI:      request.URI,
		Count:    c.uses,
		Username: l.Username,
		Password: l.Password,
		Cnonce:   strings.ToLower(rand.Text()[:cnonceLength]),
		GetBody:  func() (io.ReadCloser, error) { return io.NopCloser(strings.NewReader(request.Body.Text)), nil },
	}
	hashName, isSession := cutSession(c.Algorithm)
	if isSession {
		secret := hashOf(hashName, l.Username, c.Realm, l.Password)
		options.A1 = hashOf(hashName, secret, c.Nonce, options.Cnonce)
	}
	plain := c.Challenge
	plain.Algorithm = hashName
	credentials, _ := digest.Digest(&plain, options) // parseChallenge has checked the algorithm and the qop
	credentials.Algorithm = c.Algorithm
	return credentials.String()
}

func hashOf(hashName string, parts ...string) string {
	h := hashes[hashName]()
	h.Write([]byte(strings.Join(parts, ":")))
	return hex.EncodeToString(h.Sum(nil))
}

// AnswersIn lists the headers that Sign has added to a request. The ACK of a 2xx repeats those of its INVITE.
func AnswersIn(request syntax.Request) []string {
	var answers []string
	for _, line := range request.Headers {
		if name, _, _ := strings.Cut(line, ":"); strings.HasSuffix(name, "Authorization") {
			answers = append(answers, line)
		}
	}
	return answers
}
