package auth

import (
	"crypto/md5"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"jinglesip/sipside/internal/syntax"
)

func TestForgettingNoncesLetsNoneBeUsedAgain(t *testing.T) {
	nonces := NewNonces()
	source := netip.MustParseAddr("192.0.2.1")
	nonce := nonces.New(source)
	if !nonces.Fresh(nonce, source) || nonces.Fresh(nonce, source.Next()) || !nonces.Spend(nonce, 1) {
		t.Fatal("a new nonce must be good, and at its source alone")
	}
	for i := range maxUsedNonces {
		nonces.Spend(fmt.Sprint(i), 1)
	}
	if len(nonces.used) > maxUsedNonces || nonces.Fresh(nonce, source) {
		t.Errorf("%d nonces are remembered, and the first is fresh: %t", len(nonces.used), nonces.Fresh(nonce, source))
	}
}

func challenged(t *testing.T, headers ...string) *syntax.Message {
	t.Helper()
	response, err := syntax.Parse([]byte("SIP/2.0 401 No\r\nVia: SIP/2.0/UDP a\r\nCSeq: 1 INVITE\r\n" + strings.Join(headers, "\r\n")))
	if err != nil {
		t.Fatal(err)
	}
	return response
}

var invite = syntax.Request{Method: "INVITE", URI: "sip:200@pbx.test", Body: syntax.Body{Type: "application/sdp", Text: "v=0\r\n"}}

// responseByRFC is the formula of RFC 7616, section 3.4.1, for the user "u" with the password "p".
func responseByRFC(answer syntax.Params) string {
	algorithm := strings.ToUpper(answer["algorithm"])
	h := func(parts ...string) string {
		text := []byte(strings.Join(parts, ":"))
		switch strings.TrimSuffix(algorithm, "-SESS") {
		case "SHA-256":
			return fmt.Sprintf("%x", sha256.Sum256(text))
		case "SHA-512-256":
			return fmt.Sprintf("%x", sha512.Sum512_256(text))
		}
		return fmt.Sprintf("%x", md5.Sum(text))
	}
	secret := h("u", answer["realm"], "p")
	if strings.HasSuffix(algorithm, "-SESS") {
		secret = h(secret, answer["nonce"], answer["cnonce"])
	}
	switch qop := answer["qop"]; qop {
	case "auth":
		return h(secret, answer["nonce"], answer["nc"], answer["cnonce"], qop, h("INVITE", invite.URI))
	case "auth-int":
		return h(secret, answer["nonce"], answer["nc"], answer["cnonce"], qop, h("INVITE", invite.URI, h(invite.Body.Text)))
	}
	return h(secret, answer["nonce"], h("INVITE", invite.URI))
}

func TestEveryDigestFormIsComputedRightly(t *testing.T) {
	for challenge, want := range map[string]string{ // the algorithm, qop, realm and nonce of the answer
		`realm="r", nonce="n"`:                                         "  r n",
		`realm="r", nonce="n", qop="auth-int, auth"`:                   " auth r n",
		`realm="r", nonce="n", qop="auth-int"`:                         " auth-int r n",
		`realm="r", nonce="n", qop=auth, algorithm=md5`:                "md5 auth r n",
		`realm="r", nonce="n", qop="auth", algorithm=MD5-sess`:         "MD5-sess auth r n",
		`realm="r",nonce="n",qop="auth-int",algorithm=SHA-256`:         "SHA-256 auth-int r n",
		`realm="r", nonce="n", qop="auth", algorithm=SHA-256-sess`:     "SHA-256-sess auth r n",
		`realm="r", nonce="n", qop="auth", algorithm=SHA-512-256`:      "SHA-512-256 auth r n",
		"REALM = \"a, \\\"b\\\"\" ,\r\n\tNonce=x.y/z+=, QOP=\"Auth\",": ` auth a, "b" x.y/z+=`,
	} {
		login := Login{Username: "u", Password: "p"}
		if !login.Accept(challenged(t, "WWW-Authenticate: digest "+challenge)) {
			t.Errorf("%s is not answered", challenge)
			continue
		}
		header := login.Sign(invite).Headers[0]
		_, answer := syntax.CutScheme(strings.TrimPrefix(header, "Authorization:"))
		form := strings.Join([]string{answer["algorithm"], answer["qop"], answer["realm"], answer["nonce"]}, " ")
		if form != want || answer["response"] != responseByRFC(answer) {
			t.Errorf("%s is answered by %s", challenge, header)
		}
	}
}

func TestWhichChallengesAreAnswered(t *testing.T) {
	const (
		proxy  = `Proxy-Authenticate: Digest realm="edge", nonce="p", qop="auth"`
		server = `WWW-Authenticate: Digest realm="core", nonce="s", qop="auth"`
	)
	login := Login{Username: "u", Password: "p"}
	if !login.Accept(challenged(t, `Proxy-Authenticate: Digest realm="edge", nonce="p", algorithm=AKAv1-MD5`, proxy, proxy+", algorithm=SHA-256")) {
		t.Fatal("the proxy is not answered")
	}
	if headers := login.Sign(invite).Headers; len(headers) != 1 || strings.Contains(headers[0], "algorithm") {
		t.Errorf("the first challenge that can be answered is not the one in %q", headers)
	}
	if !login.Accept(challenged(t, server)) {
		t.Fatal("the server behind the proxy is not answered")
	}
	if headers := login.Sign(invite).Headers; len(headers) != 2 || !strings.Contains(headers[0], "nc=00000002") {
		t.Errorf("the proxy's nonce is not counted on in %q", headers)
	}
	if wrong := login; wrong.Accept(challenged(t, server)) {
		t.Error("a password that was refused is tried again")
	}
	if !login.Accept(challenged(t, server+", stale=TRUE")) {
		t.Error("a stale nonce is not replaced")
	}
	if login.Accept(challenged(t, server+", stale=true")) {
		t.Error("stale nonces are replaced without end")
	}
}
