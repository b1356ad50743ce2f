package sipside

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/emiago/sipgo/sip"
	"github.com/icholy/digest"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
)

// login answers the challenges to one request of a trunk.
type login struct {
	username, password string
	headers            map[string]string // by the name of the challenge's header
	tries              int
}

func (t Trunk) login() login {
	return login{username: cmp.Or(t.AuthUsername, t.Username), password: t.Password}
}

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
