package config

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"jinglesip/sipside"
)

// Reloaded returns the running settings, with those of a fresh file that can change while calls are up. It refuses a
// fresh setting that depends on another which would change only at the next start.
func (c Config) Reloaded(fresh *Config) (*Config, error) {
	c.File = fresh.File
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

// Differences lists the keys whose values differ between two sets of settings. A list of tables counts as one key.
func Differences(a, b *Config) []string {
	return differences(reflect.ValueOf(*a), reflect.ValueOf(*b), "")
}

func differences(a, b reflect.Value, prefix string) (keys []string) {
	for _, f := range fields(a.Type()) {
		valueA, valueB := a.FieldByIndex(f.Index), b.FieldByIndex(f.Index)
		if len(fields(f.Type)) > 0 {
			keys = append(keys, differences(valueA, valueB, prefix+f.key+".")...)
		} else if !reflect.DeepEqual(valueA.Interface(), valueB.Interface()) {
			keys = append(keys, prefix+f.key)
		}
	}
	return keys
}
