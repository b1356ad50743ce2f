package config

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
	"mellium.im/xmpp/jid"

	"jinglesip/internal/base/netguard"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// Echo is the name of the contact that sends media back.
const Echo = "echo"

// checker keeps the first fault.
type checker struct {
	*loader
	err error
}

// require names the line of the key, or of the nearest table above it that has one.
func (c *checker) require(ok bool, key, format string, args ...any) {
	if ok || c.err != nil {
		return
	}
	place := c.file
	for at := key + "."; strings.Contains(at, "."); {
		if at = at[:strings.LastIndex(at, ".")]; c.places[at] != "" {
			place = c.places[at]
			break
		}
	}
	c.err = fmt.Errorf("%s: %s %s", place, display(strings.Split(key, ".")), fmt.Sprintf(format, args...))
}

// complete checks the settings against each other, brings names into one spelling, and fills in what the machine decides.
func (l *loader) complete() error {
	c, config := &checker{loader: l}, &l.config
	c.xmpp(&config.XMPP)
	c.media(&config.Media)
	c.extensions()
	c.sip(&config.SIP)
	_, _, err := net.SplitHostPort(config.HTTP.Listen)
	c.require(err == nil, "http.listen", `must be an address and a port, such as "127.0.0.1:9471"`)
	c.require(config.Log.Format == "text" || config.Log.Format == "json", "log.format", `must be "text" or "json"`)
	for key, value := range map[string]int{
		"calls.ring_timeout": int(config.Calls.RingTimeout.Milliseconds()), "media.timeout": int(config.Media.Timeout.Milliseconds()),
		"calls.max": config.Calls.Max, "calls.max_per_user": config.Calls.MaxPerUser, "calls.max_per_source": config.Calls.MaxPerSource,
		"sip.max_requests_per_second": config.SIP.RequestsPerSecond, "sip.max_failed_logins": config.SIP.FailedLogins,
		"sip.max_connections_per_source": config.SIP.Connections,
	} {
		c.require(value > 0, key, "must be more than 0")
	}
	for key, file := range map[string]*string{
		"data_dir": &config.DataDir, "sip.tls_certificate": &config.SIP.TLSCertificate, "sip.tls_key": &config.SIP.TLSKey, "sip.tls_ca": &config.SIP.TLSCA,
	} {
		if *file != "" && !filepath.IsAbs(*file) && !strings.HasPrefix(c.places[key], environmentPrefix) {
			*file = filepath.Join(filepath.Dir(l.file), *file)
		}
	}
	config.DataDir, config.Store.Key = cmp.Or(config.DataDir, defaultDataDir()), cmp.Or(config.Store.Key, config.XMPP.Secret)
	if c.err == nil {
		_, err = config.Peers()
		c.require(err == nil, "sip", "has TLS files that cannot be used: %v", err)
	}
	return c.err
}

// normalise returns a bare JID or a domain as XMPP servers spell it, or "".
func normalise(text string) string {
	j, err := jid.Parse(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "xmpp:"))
	if err != nil || j.Resourcepart() != "" || strings.ContainsAny(j.Domainpart(), " ,@") {
		return ""
	}
	return j.String()
}

func (c *checker) domain(key string, text *string) {
	normal := normalise(*text)
	c.require(normal != "" && !strings.Contains(normal, "@"), key, `must be a domain such as "example.org", not %q`, *text)
	*text = normal
}

func (c *checker) xmpp(x *XMPP) {
	const missing = "is missing: set it under [xmpp], or write a new config with jinglesip init"
	c.require(x.Server != "", "xmpp.server", missing)
	c.require(x.Domain != "", "xmpp.domain", missing)
	c.require(x.Secret != "", "xmpp.secret", missing)
	c.require(len(x.UserDomains) > 0, "xmpp.user_domains", missing)
	x.Server = strings.TrimSpace(x.Server)
	_, _, err := net.SplitHostPort(x.Server)
	c.require(err == nil, "xmpp.server", `must be a host and its component port, such as "127.0.0.1:5347"`)
	c.domain("xmpp.domain", &x.Domain)
	for i := range x.UserDomains {
		c.domain("xmpp.user_domains", &x.UserDomains[i])
	}
	c.require(!slices.Contains(x.UserDomains, x.Domain), "xmpp.domain", "must be a domain of its own, such as sip.%s, and not one of user_domains", x.Domain)
}

func (c *checker) media(m *Media) {
	c.require(m.Address.IsValid() || !m.Floating, "media.floating", "needs media.address")
	if !m.Address.IsValid() {
		// These addresses are reserved for documents. They only select the default route.
		for _, far := range []string{"198.51.100.1", "2001:db8::1"} {
			if source, err := netguard.SourceFor(netip.MustParseAddr(far)); err == nil && !m.Address.IsValid() {
				m.Address = source
			}
		}
	}
	c.require(m.Address.IsValid(), "media.address", "must be set, since this machine has no default route")
	m.Address = m.Address.Unmap()
	c.require(m.Address.IsGlobalUnicast() || m.Address.IsLoopback(), "media.address", "must be an address at which phones and clients reach this machine, not %s", m.Address)
	if m.Address6.IsValid() {
		c.require(m.Address.Is4() && m.Address6.Is6() && (m.Address6.IsGlobalUnicast() || m.Address6.IsLoopback()),
			"media.address6", "must be an IPv6 address beside an IPv4 media.address")
	}
}

var trunkName = regexp.MustCompile(`^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$`)

var notAHost = regexp.MustCompile(`^$|^sips?:\D|[@/;\s]`)

func (c *checker) sip(s *SIP) {
	for _, l := range s.Listen {
		c.require(l.Transport != "tls" || s.TLSCertificate != "" && s.TLSKey != "", "sip.listen", "has a TLS listener, which needs sip.tls_certificate and sip.tls_key")
		ports := c.config.Media.Ports
		c.require(l.Address.Port() < ports[0] || l.Address.Port() > ports[1], "sip.listen", "has a port within media.ports")
	}
	for i := range s.AllowedHosts {
		s.AllowedHosts[i] = strings.ToLower(strings.TrimSpace(s.AllowedHosts[i]))
		_, err := path.Match(s.AllowedHosts[i], "")
		c.require(err == nil && !notAHost.MatchString(s.AllowedHosts[i]), "sip.allowed_hosts", `has %q, which is not a host such as "pbx.example.net" or "*.example.net"`, s.AllowedHosts[i])
	}
	taken := map[string]bool{}
	for i := range s.Phones {
		p, key := &s.Phones[i], fmt.Sprint("sip.phones.", i)
		p.User = norm.NFC.String(strings.TrimSpace(p.User))
		_, err := mapping.Address{User: p.User}.JID("example.org")
		c.require(err == nil && !strings.ContainsAny(p.User, `@"\;`), key+".user", `must be a name or a number, such as "door"`)
		c.require(p.Password != "", key+".password", "is missing for the phone %q", p.User)
		lower := strings.ToLower(p.User)
		c.require(!taken[lower] && (lower != Echo || !c.config.Calls.Echo), key+".user", "%q is taken", p.User)
		taken[lower] = true
		c.peer(key, &p.Peer)
	}
	c.logins(s.Phones)
	clear(taken)
	for i := range s.Trunks {
		t, key := &s.Trunks[i], fmt.Sprint("sip.trunks.", i)
		t.Name, t.URI = strings.ToLower(strings.TrimSpace(t.Name)), strings.TrimSpace(t.URI)
		c.require(trunkName.MatchString(t.Name) && !taken[t.Name], key+".name", `must be a name of its own, of letters, digits and hyphens, such as "pbx"`)
		taken[t.Name] = true
		_, err := sipside.TrunkHost(t.URI)
		c.require(err == nil, key+".uri", "is wrong: %v", err)
		c.require((t.Username == "") == (t.Password == "") && (t.Username != "" || !t.Register), key+".username", "and password must be set together, and are needed to register")
		c.require(t.Patterns == nil || len(t.Patterns) > 0, key+".patterns", "is empty: list some, or leave it out for all numbers")
		for _, pattern := range t.Patterns {
			_, err := path.Match(pattern, "")
			c.require(err == nil, key+".patterns", `has %q, which is not a pattern such as "0*" or "1[0-9][0-9]"`, pattern)
		}
		c.peer(key, &t.Peer)
		c.proxy(key+".proxy", &t.Proxy)
		c.require(t.AuthUsername == "" || t.Username != "", key+".auth_username", "needs username and password")
	}
}

func (c *checker) peer(key string, p *Peer) {
	if p.Encryption = mapping.Encryption(strings.ToLower(string(p.Encryption))); p.Encryption == "none" {
		p.Encryption = mapping.EncryptNone
	}
	c.require(p.Encryption.Required() || p.Encryption == mapping.EncryptNone || p.Encryption == mapping.EncryptSDESOptional,
		key+".encryption", `must be "none", "sdes-optional", "sdes" or "dtls"`)
	p.DTMF = strings.ToLower(p.DTMF)
	c.require(slices.Contains([]string{"", "auto", DTMFByInfo}, p.DTMF), key+".dtmf", `must be "auto" or "info"`)
	c.require(p.Users == nil || len(p.Users) > 0, key+".users", "is empty: list some, or leave it out for all users")
	for i, user := range p.Users {
		p.Users[i] = c.user(key+".users", user)
	}
	p.AuthUsername = strings.TrimSpace(p.AuthUsername)
	c.require(fitsInQuotes(p.AuthUsername), key+".auth_username", "must have no quotes, backslashes or line breaks")
	c.defaultCallee(key+".default_callee", &p.DefaultCallee)
	c.codecs(key+".codecs", p.Codecs)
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
	*callee = norm.NFC.String(strings.ToLower(strings.TrimSpace(*callee)))
	switch {
	case *callee == "" || c.config.Extensions[*callee] != nil:
	case strings.Contains(*callee, "@"):
		*callee = c.user(key, *callee)
	default:
		_, err := jid.New(*callee, "example.org", "")
		c.require(err == nil, key, `must be an extension or a user, such as "100" or "alice", not %q`, *callee)
	}
}

// user checks that a JID or a domain is within the user domains.
func (c *checker) user(key, text string) string {
	normal := normalise(text)
	c.require(slices.Contains(c.config.XMPP.UserDomains, normal[strings.Index(normal, "@")+1:]), key, "has %q, which is not a bare JID in xmpp.user_domains", text)
	return normal
}

func (c *checker) extensions() {
	normal := map[string][]string{}
	for _, number := range slices.Sorted(maps.Keys(c.config.Extensions)) {
		key, lower := "extensions."+number, strings.ToLower(strings.TrimSpace(number))
		c.require(len(c.config.Extensions[number]) > 0 && lower != "" && normal[lower] == nil, key, "needs a number of its own, and at least one JID")
		for _, text := range c.config.Extensions[number] {
			user := c.user(key, text)
			c.require(strings.Contains(user, "@"), key, "has %q, which is a domain and not a user", text)
			if !slices.Contains(normal[lower], user) {
				normal[lower] = append(normal[lower], user)
			}
		}
	}
	c.config.Extensions = normal
}
