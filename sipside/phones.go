package sipside

import (
	"cmp"
	"crypto/rand"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/sipside/internal/auth"
)

// phoneBook finds the configured phones, whatever the letter case of a name.
type phoneBook struct {
	byUser, byDigestUser map[string]Phone
	// nobody stands in for an unknown user, who must cost the same work as a known one.
	nobody Phone
}

func newPhoneBook(phones []Phone) phoneBook {
	book := phoneBook{byUser: map[string]Phone{}, byDigestUser: map[string]Phone{}, nobody: Phone{Password: rand.Text()}}
	for _, phone := range phones {
		book.byUser[foldCase(phone.User)] = phone
		book.byDigestUser[foldCase(phone.digestUser())] = phone
	}
	return book
}

// foldCase gives one spelling to the names that strings.EqualFold takes for the same.
func foldCase(name string) string { return strings.ToLower(strings.ToUpper(name)) }

func (p Phone) digestUser() string { return cmp.Or(p.AuthUsername, p.User) }

// named returns the zero Phone for an unknown user.
func (b phoneBook) named(user string) Phone { return b.byUser[foldCase(user)] }

// loggingInAs finds the phone of a digest's user, to which some phones add their domain. It also returns that user
// without the domain, whether or not a phone has it.
func (b phoneBook) loggingInAs(username string) (phone Phone, digestUser string) {
	digestUser = foldCase(username)
	if _, known := b.byDigestUser[digestUser]; !known {
		digestUser, _, _ = strings.Cut(digestUser, "@")
	}
	return cmp.Or(b.byDigestUser[digestUser], b.nobody), digestUser
}

// loginFor answers a peer's challenges: a trunk's with its account, and a phone's with the phone's own.
func (s *Server) loginFor(peer Peer) auth.Login {
	if t := s.trunkNamed(peer.Trunk); t != nil {
		return t.login()
	}
	phone := s.phones.named(peer.Phone)
	return auth.Login{Username: phone.digestUser(), Password: phone.Password}
}

func (s *Server) credentials(r *incoming) *auth.Credentials {
	return auth.CredentialsIn(r.Message, s.config.Realm)
}

func (s *Server) challenge(r *incoming, stale bool) {
	nonce := s.nonces.New(r.from.Remote.Addr())
	var headers []string
	if s.config.SHA256 {
		headers = append(headers, auth.Challenge(s.config.Realm, nonce, "SHA-256", stale))
	}
	headers = append(headers, auth.Challenge(s.config.Realm, nonce, "MD5", stale))
	r.reply(sip.StatusUnauthorized, headers...)
}

// spoilCredentials uses up those of a request that needed none, so that they cannot be copied into one that does.
func (s *Server) spoilCredentials(r *incoming) {
	if given := s.credentials(r); given != nil {
		s.nonces.Spoil(given.Nonce, given.Count)
	}
}

// authenticate returns the phone that sent a request, or else answers the request. No answer tells an unknown user
// from a wrong password.
func (s *Server) authenticate(r *incoming) (user string, ok bool) {
	source := r.from.Remote.Addr()
	given := s.credentials(r)
	if given == nil || !s.nonces.Fresh(given.Nonce, source) {
		s.challenge(r, given != nil)
		s.noteStranger(r, given != nil)
		return "", false
	}
	phone, digestUser := s.phones.loggingInAs(given.Username)
	guesser := s.guesserAt(source, digestUser)
	if s.sources.blocked(guesser) {
		s.metrics.refuse(refusedBlocked)
		s.turnAway(r, phone.User, sip.StatusForbidden, "too many failed logins from this address")
		return "", false
	}
	if !given.Prove(phone.Password) || phone.User == "" {
		s.sources.loginFailed(guesser)
		s.metrics.failedLogins.Inc()
		// fail2ban matches this line. The name is left out unless it is a phone's, since people type passwords there.
		s.log.Warn("SIP login failed", "source", source, "phone", phone.User)
		s.noteFailedLogin(r, phone)
		r.reply(sip.StatusForbidden)
		return "", false
	}
	if !s.nonces.Spend(given.Nonce, given.Count) { // Dahua's phones repeat their nonce and count, and mean no harm
		s.challenge(r, true)
		return "", false
	}
	return phone.User, true
}

// sender is the trunk or the phone that has sent a request outside a dialog. Where there is none, the request has been
// answered. A phone may call from a trunk's address, through a proxy, and then shows by its credentials.
func (s *Server) sender(r *incoming) (peer Peer, ok bool) {
	if t := s.callingTrunk(r); t != nil && s.credentials(r) == nil {
		return Peer{Trunk: t.Name}, true
	}
	user, ok := s.authenticate(r)
	return Peer{Phone: user}, ok
}
