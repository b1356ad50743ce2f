package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"net/netip"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"mellium.im/xmpp/jid"
)

// Echo is the name of the contact that sends media back.
const Echo = "echo"

// checker checks the settings that a loader has read, and brings names into one spelling. It keeps the first fault.
type checker struct {
	*loader
	err error
}

// require records a fault of a key such as "sip.phones.0.user", unless ok is true.
func (c *checker) require(ok bool, key, format string, args ...any) {
	if ok || c.err != nil {
		return
	}
	path := strings.Split(key, ".")
	c.err = fmt.Errorf("%s: %s %s", c.placeOf(path), display(path), fmt.Sprintf(format, args...))
}

// placeOf names the line of a key, or of the nearest table above it that has one.
func (l *loader) placeOf(path []string) string {
	for length := len(path); length > 0; length-- {
		if place := l.places[strings.Join(path[:length], ".")]; place != "" {
			return place
		}
	}
	return l.file
}

// complete checks the settings against each other, and fills in the defaults that depend on others.
func (l *loader) complete() error {
	c := &checker{loader: l}
	config := &l.config

	c.xmpp(&config.XMPP)
	c.media(&config.Media)
	c.extensions()
	c.sip(&config.SIP)
	c.events(&config.Events)
	c.trace(&config.Trace)
	c.limits(config)
	c.require(isHostAndPort(config.HTTP.Listen), "http.listen", `must be an address and a port, such as "127.0.0.1:9471"`)
	c.require(config.Log.Format == "text" || config.Log.Format == "json", "log.format", `must be "text" or "json"`)
	if c.err != nil {
		return c.err
	}

	l.anchor("data_dir", &config.DataDir)
	l.anchor("sip.tls_certificate", &config.SIP.TLSCertificate)
	l.anchor("sip.tls_key", &config.SIP.TLSKey)
	l.anchor("sip.tls_ca", &config.SIP.TLSCA)
	config.DataDir = cmp.Or(config.DataDir, defaultDataDir())
	config.Store.Key = cmp.Or(config.Store.Key, config.XMPP.Secret)

	_, err := config.Peers()
	var file *fs.PathError
	if errors.As(err, &file) && errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%w: %s", err, permissionAdvice(file.Path))
	}
	c.require(err == nil, "sip", "has TLS files that cannot be used: %v", err)
	return c.err
}

// anchor lets a relative path from the file start at the file's folder.
func (l *loader) anchor(key string, path *string) {
	fromEnvironment := strings.HasPrefix(l.places[key], environmentPrefix)
	if *path != "" && !filepath.IsAbs(*path) && !fromEnvironment {
		*path = filepath.Join(filepath.Dir(l.file), *path)
	}
}

func (c *checker) limits(config *Config) {
	const positive = "must be more than 0"
	c.require(config.Calls.RingTimeout.Milliseconds() > 0, "calls.ring_timeout", positive)
	c.require(config.Media.Timeout.Milliseconds() > 0, "media.timeout", positive)
	c.require(config.Media.MaxBufferMB >= 16, "media.max_buffer_mb", "must be at least 16")
	c.require(config.Calls.Max > 0, "calls.max", positive)
	c.require(config.Calls.MaxPerUser > 0, "calls.max_per_user", positive)
	c.require(config.Calls.MaxPerSource > 0, "calls.max_per_source", positive)
	c.require(config.SIP.RequestsPerSecond > 0, "sip.max_requests_per_second", positive)
	c.require(config.SIP.FailedLogins > 0, "sip.max_failed_logins", positive)
	c.require(config.SIP.Connections > 0, "sip.max_connections_per_source", positive)
}

func isHostAndPort(text string) bool {
	_, _, err := net.SplitHostPort(text)
	return err == nil
}

// folded is a name in lower case, without spaces at its ends.
func folded(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

// normalise returns a bare JID or a domain as XMPP servers spell it, or "".
func normalise(text string) string {
	j, err := jid.Parse(strings.TrimPrefix(folded(text), "xmpp:"))
	if err != nil || j.Resourcepart() != "" || strings.ContainsAny(j.Domainpart(), " ,@") {
		return ""
	}
	return j.String()
}

// domainOf takes a bare JID or a domain.
func domainOf(address string) string {
	if _, domain, isUser := strings.Cut(address, "@"); isUser {
		return domain
	}
	return address
}

func (c *checker) domain(key string, text *string) {
	normal := normalise(*text)
	c.require(normal != "" && !strings.Contains(normal, "@"), key, `must be a domain such as "example.org", not %q`, *text)
	*text = normal
}

// user checks that a JID or a domain is within the user domains, and returns its normal spelling.
func (c *checker) user(key, text string) string {
	normal := normalise(text)
	isOurs := slices.Contains(c.config.XMPP.UserDomains, domainOf(normal))
	c.require(isOurs, key, "has %q, which is not a bare JID in xmpp.user_domains", text)
	return normal
}

func (c *checker) xmpp(x *XMPP) {
	const missing = "is missing: set it under [xmpp], or write a new config with jinglesip init"
	c.require(x.Server != "", "xmpp.server", missing)
	c.require(x.Domain != "", "xmpp.domain", missing)
	c.require(x.Secret != "", "xmpp.secret", missing)
	c.require(len(x.UserDomains) > 0, "xmpp.user_domains", missing)

	x.Server = strings.TrimSpace(x.Server)
	c.require(isHostAndPort(x.Server), "xmpp.server", `must be a host and its component port, such as "127.0.0.1:5347"`)

	c.domain("xmpp.domain", &x.Domain)
	if x.Upload != "" {
		c.domain("xmpp.upload", &x.Upload)
	}
	for i := range x.UserDomains {
		c.domain("xmpp.user_domains", &x.UserDomains[i])
	}
	c.require(!slices.Contains(x.UserDomains, x.Domain),
		"xmpp.domain", "must be a domain of its own, such as sip.%s, and not one of user_domains", x.Domain)
}

func (c *checker) media(m *Media) {
	fixed := m.Address.IP
	if fixed.IsValid() {
		c.require(isReachable(fixed), "media.address", "must be an address at which phones and clients reach this machine, not %s", fixed)
	}
	if m.Address6.IsValid() {
		c.require(!fixed.Is6() && m.Address6.Is6() && isReachable(m.Address6),
			"media.address6", "must be an IPv6 address beside an IPv4 media.address")
	}
	if m.STUN != "" {
		server, err := parseServer(m.STUN, "stun", "3478")
		c.require(err == nil, "media.stun", `must be a host and a port, such as "stun.example.org:3478", not %.80q`, m.STUN)
		m.STUN = server
	}
	if m.Floating {
		c.require(fixed.IsValid(), "media.floating", "needs an IP address in media.address")
		c.require(m.STUN == "" && len(m.LocalNetworks) == 0,
			"media.floating", "cannot go with media.stun or media.local_networks, since every peer must be told the floating address")
	}
}

func (c *checker) trace(t *Trace) {
	if t.HEP == "" {
		return
	}
	collector, err := parseServer(t.HEP, "udp", "9060")
	c.require(err == nil, "trace.hep", `must be a host and a port, such as "127.0.0.1:9060", not %.80q`, t.HEP)
	t.HEP = collector
}

func isReachable(ip netip.Addr) bool { return ip.IsGlobalUnicast() || ip.IsLoopback() }

func (c *checker) extensions() {
	normal := map[string][]string{}
	for _, written := range slices.Sorted(maps.Keys(c.config.Extensions)) {
		key := "extensions." + written
		number := folded(written)
		users := c.config.Extensions[written]
		c.require(!isStrayPeerKey(number, users), key, strayPeerKey)
		c.require(number != "" && normal[number] == nil && len(users) > 0, key, "needs a number of its own, and at least one JID")
		for _, text := range users {
			user := c.user(key, text)
			c.require(strings.Contains(user, "@"), key, "has %q, which is a domain and not a user", text)
			if !slices.Contains(normal[number], user) {
				normal[number] = append(normal[number], user)
			}
		}
	}
	c.config.Extensions = normal
}

const strayPeerKey = "is a setting of a phone or a trunk, and has landed in [extensions]: " +
	"move the line up, below its [[sip.phones]] or [[sip.trunks]] line"

// keysThatTakeJIDs are the keys of phones and trunks whose values can look like those of an extension.
var keysThatTakeJIDs = []string{"users", "user", "username", "auth_username", "default_callee"}

// isStrayPeerKey reports whether an extension is really a line of a phone or a trunk that was added at the end of the
// file. A word such as "camera" can still name an extension that rings users.
func isStrayPeerKey(name string, values []string) bool {
	hasName := func(f field) bool { return f.key == name }
	isPeerKey := slices.ContainsFunc(fields(reflect.TypeFor[Phone]()), hasName) || slices.ContainsFunc(fields(reflect.TypeFor[Trunk]()), hasName)
	if !isPeerKey {
		return false
	}
	isNoUser := func(value string) bool {
		return !strings.Contains(normalise(value), "@") || strings.Contains(value, "//")
	}
	return name == "password" || slices.Contains(keysThatTakeJIDs, name) || slices.ContainsFunc(values, isNoUser)
}
