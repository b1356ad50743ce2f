package auth

import (
	"crypto/subtle"
	"math"
	"strconv"
	"strings"

	"github.com/icholy/digest"

	"jinglesip/sipside/internal/syntax"
)

// Challenge writes a WWW-Authenticate header.
func Challenge(realm, nonce, algorithm string, stale bool) string {
	challenge := digest.Challenge{Realm: realm, Nonce: nonce, Algorithm: algorithm, QOP: []string{"auth"}, Stale: stale}
	return "WWW-Authenticate: " + challenge.String()
}

// Credentials are a client's answer to a Challenge.
type Credentials struct {
	Username, Nonce string
	// Count says how often the client has used the nonce. Without a qop nothing signs a count, and it is the largest,
	// so that the nonce is good for one use.
	Count int

	method string
	params syntax.Params
}

// CredentialsIn returns a request's credentials for a realm, or nil.
func CredentialsIn(request *syntax.Message, realm string) *Credentials {
	for _, header := range request.Values("Authorization") {
		scheme, params := syntax.CutScheme(header)
		if scheme != "digest" || params["realm"] != realm {
			continue
		}
		count := int64(math.MaxInt32)
		if params["qop"] != "" {
			count, _ = strconv.ParseInt(params["nc"], 16, 32) // a count that is misread fails the proof
		}
		return &Credentials{
			Username: params["username"],
			Nonce:    params["nonce"],
			Count:    max(int(count), 1),
			method:   string(request.Method),
			params:   params,
		}
	}
	return nil
}

// Prove reports whether the credentials were made with the password.
func (c *Credentials) Prove(password string) bool {
	challenge := digest.Challenge{Realm: c.params["realm"], Nonce: c.Nonce, Algorithm: c.params["algorithm"]}
	if c.params["qop"] != "" {
		challenge.QOP = []string{"auth"}
	}
	want, err := digest.Digest(&challenge, digest.Options{
		Method:   c.method,
		URI:      c.params["uri"],
		Count:    c.Count,
		Cnonce:   c.params["cnonce"],
		Username: c.Username,
		Password: password,
	})
	given := strings.ToLower(c.params["response"])
	return err == nil && subtle.ConstantTimeCompare([]byte(want.Response), []byte(given)) == 1
}
