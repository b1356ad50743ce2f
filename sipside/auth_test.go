package sipside

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	peer "jinglesip/internal/testpeer"
)

func TestForgettingNoncesLetsNoneBeUsedAgain(t *testing.T) {
	a, source := newAuthenticator(), netip.MustParseAddr("192.0.2.1")
	nonce := a.nonce(source)
	if !a.fresh(nonce, source) || a.fresh(nonce, source.Next()) || !a.spend(nonce, 1) {
		t.Fatal("a new nonce must be good, and at its source alone")
	}
	for i := range maxUsedNonces {
		a.spend(fmt.Sprint(i), 1)
	}
	if len(a.used) > maxUsedNonces || a.fresh(nonce, source) {
		t.Errorf("%d nonces are remembered, and the first is fresh: %t", len(a.used), a.fresh(nonce, source))
	}
}

// Without qop, as in RFC 2069, nothing signs the count.
func TestDigestWithoutQOPIsGoodOnce(t *testing.T) {
	s := newRig(t)
	s.SetPeers(Peers{Phones: []Phone{{User: "door", Password: peer.Password}}})
	s.trunk.Password = peer.Password
	d := s.trunk.Dial(t, "sip:alice@gateway.test")
	challenge := d.Ask("INVITE", s.session.SDP())
	login := d.Login("INVITE", peer.Message(strings.Replace(string(challenge), `, qop="auth"`, "", 1)), 1)
	if strings.Contains(login, "qop") {
		t.Fatalf("the login is %s", login)
	}
	expectStatus(t, d.Ask("INVITE", s.session.SDP(), login), 200)
	for _, again := range []string{login, login + ", nc=7fffffff", login + ", nc=ffffffff"} {
		expectStatus(t, s.trunk.Dial(t, "sip:alice@gateway.test").Ask("INVITE", s.session.SDP(), again), 401)
	}
}
