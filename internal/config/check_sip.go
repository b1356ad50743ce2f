package config

import (
	"fmt"
	"path"
	"regexp"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
	"mellium.im/xmpp/jid"

	"jinglesip/mapping"
	"jinglesip/sipside"
)

var (
	trunkName = regexp.MustCompile(`^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$`)
	// notAHost matches what is empty, or a URI rather than its host.
	notAHost = regexp.MustCompile(`^$|^sips?:\D|[@/;\s]`)
)

func (c *checker) sip(s *SIP) {
	hasCertificate := s.TLSCertificate != "" && s.TLSKey != ""
	for _, listener := range s.Listen {
		if listener.Transport == "tls" {
			c.require(hasCertificate, "sip.listen", "has a TLS listener, which needs sip.tls_certificate and sip.tls_key")
		}
		c.require(!c.config.Media.Ports.contains(listener.Address.Port()), "sip.listen", "has a port within media.ports")
	}
	for i, text := range s.AllowedHosts {
		host := folded(text)
		c.require(isPattern(host) && !notAHost.MatchString(host),
			"sip.allowed_hosts", `has %q, which is not a host such as "pbx.example.net" or "*.example.net"`, host)
		s.AllowedHosts[i] = host
	}
	c.phones(s.Phones)
	c.logins(s.Phones)
	c.trunks(s.Trunks)
}

func isPattern(text string) bool {
	_, err := path.Match(text, "")
	return err == nil
}

func (c *checker) phones(phones []Phone) {
	taken := map[string]bool{Echo: c.config.Calls.Echo}
	for i := range phones {
		phone := &phones[i]
		key := fmt.Sprint("sip.phones.", i)

		phone.User = norm.NFC.String(strings.TrimSpace(phone.User))
		_, err := mapping.Address{User: phone.User}.JID("example.org")
		c.require(err == nil && !strings.ContainsAny(phone.User, `@"\;`), key+".user", `must be a name or a number, such as "door"`)
		c.require(phone.Password != "", key+".password", "is missing for the phone %q", phone.User)

		name := strings.ToLower(phone.User)
		c.require(!taken[name], key+".user", "%q is taken", phone.User)
		taken[name] = true

		phone.Name = norm.NFC.String(strings.TrimSpace(phone.Name))
		c.require(mapping.Printable(phone.Name) == phone.Name, key+".name", "must be one line of text")

		c.peer(key, &phone.Peer)
	}
}

func (c *checker) trunks(trunks []Trunk) {
	taken := map[string]bool{}
	for i := range trunks {
		trunk := &trunks[i]
		key := fmt.Sprint("sip.trunks.", i)

		trunk.Name = folded(trunk.Name)
		c.require(trunkName.MatchString(trunk.Name) && !taken[trunk.Name],
			key+".name", `must be a name of its own, of letters, digits and hyphens, such as "pbx"`)
		taken[trunk.Name] = true

		trunk.URI = strings.TrimSpace(trunk.URI)
		_, err := sipside.TrunkHost(trunk.URI)
		c.require(err == nil, key+".uri", "is wrong: %v", err)
		c.proxy(key+".proxy", &trunk.Proxy)

		hasLogin := trunk.Username != "" && trunk.Password != ""
		needsLogin := trunk.Username != "" || trunk.Password != "" || trunk.Register
		c.require(hasLogin || !needsLogin, key+".username", "and password must be set together, and are needed to register")
		c.require(hasLogin || trunk.AuthUsername == "", key+".auth_username", "needs username and password")

		c.require(!isEmptyList(trunk.Patterns), key+".patterns", "is empty: list some, or leave it out for all numbers")
		for _, pattern := range trunk.Patterns {
			c.require(isPattern(pattern), key+".patterns", `has %q, which is not a pattern such as "0*" or "1[0-9][0-9]"`, pattern)
		}

		c.peer(key, &trunk.Peer)
	}
}

// isEmptyList tells a list that was written as [] from one that was left out.
func isEmptyList(list []string) bool { return list != nil && len(list) == 0 }

func (c *checker) peer(key string, p *Peer) {
	p.Encryption = mapping.Encryption(strings.ToLower(string(p.Encryption)))
	if p.Encryption == "none" {
		p.Encryption = mapping.EncryptNone
	}
	isKnown := p.Encryption.Required() || p.Encryption == mapping.EncryptNone || p.Encryption == mapping.EncryptSDESOptional
	c.require(isKnown, key+".encryption", `must be "none", "sdes-optional", "sdes" or "dtls"`)

	p.DTMF = strings.ToLower(p.DTMF)
	c.require(p.DTMF == "" || p.DTMF == "auto" || p.DTMF == DTMFByInfo, key+".dtmf", `must be "auto" or "info"`)

	c.require(!isEmptyList(p.Users), key+".users", "is empty: list some, or leave it out for all users")
	for i, user := range p.Users {
		p.Users[i] = c.user(key+".users", user)
	}

	p.AuthUsername = strings.TrimSpace(p.AuthUsername)
	c.require(fitsInQuotes(p.AuthUsername), key+".auth_username", "must have no quotes, backslashes or line breaks")

	c.defaultCallee(key+".default_callee", &p.DefaultCallee)
	c.codecs(key+".codecs", p.Codecs)
	c.door(key, p)
}

// fitsInQuotes reports whether text can stand in a quoted string of a SIP header without escapes.
func fitsInQuotes(text string) bool {
	return !strings.ContainsAny(text, `"\`) && !strings.ContainsFunc(text, unicode.IsControl)
}

// logins checks that no phone logs in under the name of another.
func (c *checker) logins(phones []Phone) {
	owners := map[string]string{}
	for _, p := range phones {
		owners[strings.ToLower(p.User)] = p.User
	}
	for i, p := range phones {
		if p.AuthUsername == "" {
			continue
		}
		login := strings.ToLower(p.AuthUsername)
		owner, taken := owners[login]
		c.require(!taken || owner == p.User, fmt.Sprint("sip.phones.", i, ".auth_username"), "is taken by the phone %q", owner)
		owners[login] = p.User
	}
}

// proxy also takes a bare host, which is how providers name their outbound proxies.
func (c *checker) proxy(key string, uri *string) {
	*uri = strings.TrimSpace(*uri)
	if *uri == "" {
		return
	}
	if !hasScheme.MatchString(*uri) {
		*uri = "sip:" + *uri
	}
	_, err := sipside.TrunkHost(*uri)
	c.require(err == nil, key, "is wrong: %v", err)
}

var hasScheme = regexp.MustCompile(`(?i)^(sips?:|\w+://)`)

func (c *checker) defaultCallee(key string, callee *string) {
	*callee = norm.NFC.String(folded(*callee))
	switch {
	case *callee == "" || c.config.Extensions[*callee] != nil:
	case strings.Contains(*callee, "@"):
		*callee = c.user(key, *callee)
	default:
		_, err := jid.New(*callee, "example.org", "")
		c.require(err == nil, key, `must be an extension or a user, such as "100" or "alice", not %q`, *callee)
	}
}
