package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"jinglesip/sipside"
)

// Reloaded returns the running settings with those of a fresh file that can change while calls are up. It refuses
// such as need another of the file's settings, which would only change at the next start.
func (c Config) Reloaded(fresh *Config) (*Config, error) {
	c.Calls, c.Extensions = fresh.Calls, fresh.Extensions
	c.SIP.Phones, c.SIP.Trunks, c.SIP.AllowedHosts = fresh.SIP.Phones, fresh.SIP.Trunks, fresh.SIP.AllowedHosts
	c.SIP.TLSCertificate, c.SIP.TLSKey, c.SIP.TLSCA = fresh.SIP.TLSCertificate, fresh.SIP.TLSKey, fresh.SIP.TLSCA
	c.Media.Timeout, c.Media.RequireEncryption = fresh.Media.Timeout, fresh.Media.RequireEncryption
	if c.SIP.TLSCertificate == "" && slices.ContainsFunc(c.SIP.Listen, func(l sipside.Listener) bool { return l.Transport == "tls" }) {
		return nil, errors.New("the TLS listener needs sip.tls_certificate until a restart has closed it")
	}
	for number, users := range c.Extensions {
		for _, user := range users {
			if _, domain, _ := strings.Cut(user, "@"); !slices.Contains(c.XMPP.UserDomains, domain) {
				return nil, fmt.Errorf("the extension %s rings %s, whose domain counts only after a restart", number, user)
			}
		}
	}
	return &c, nil
}
