package config

import (
	"errors"
	"fmt"
	"slices"

	"jinglesip/sipside"
)

// Reloaded returns the running settings, with those of a fresh file that can change while calls are up. It refuses a
// fresh setting that depends on another which would change only at the next start.
func (c Config) Reloaded(fresh *Config) (*Config, error) {
	c.Calls = fresh.Calls
	c.Extensions = fresh.Extensions
	c.Media.Timeout = fresh.Media.Timeout
	c.Media.RequireEncryption = fresh.Media.RequireEncryption
	c.SIP.Phones = fresh.SIP.Phones
	c.SIP.Trunks = fresh.SIP.Trunks
	c.SIP.AllowedHosts = fresh.SIP.AllowedHosts
	c.SIP.TLSCertificate = fresh.SIP.TLSCertificate
	c.SIP.TLSKey = fresh.SIP.TLSKey
	c.SIP.TLSCA = fresh.SIP.TLSCA

	listensOnTLS := slices.ContainsFunc(c.SIP.Listen, func(l sipside.Listener) bool { return l.Transport == "tls" })
	if listensOnTLS && c.SIP.TLSCertificate == "" {
		return nil, errors.New("the TLS listener needs sip.tls_certificate until a restart has closed it")
	}
	for number, users := range c.Extensions {
		for _, user := range users {
			if !slices.Contains(c.XMPP.UserDomains, domainOf(user)) {
				return nil, fmt.Errorf("the extension %s rings %s, whose domain counts only after a restart", number, user)
			}
		}
	}
	return &c, nil
}
