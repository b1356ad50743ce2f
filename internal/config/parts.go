package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"os"
	"path"
	"slices"
	"strings"

	"jinglesip/internal/locate"
	"jinglesip/sipside"
	"jinglesip/store"
)

// StoreConfig is the store's part of the settings.
func (c *Config) StoreConfig(logger *slog.Logger) store.Config {
	return store.Config{
		URL:       c.Store.URL,
		Dir:       c.DataDir,
		Domain:    c.XMPP.Domain,
		Key:       c.Store.Key,
		Retention: c.Store.Retention,
		Logger:    logger,
	}
}

// LocatorConfig is the part of the settings that says where the gateway's addresses come from.
func (c *Config) LocatorConfig(logger *slog.Logger) locate.Config {
	return locate.Config{
		Address:       c.Media.Address.IP,
		Name:          c.Media.Address.Name,
		STUN:          c.Media.STUN,
		Address6:      c.Media.Address6,
		Floating:      c.Media.Floating,
		LocalNetworks: c.Media.LocalNetworks,
		DNS:           c.SIP.DNSServer,
		Logger:        logger,
	}
}

// SIPConfig is the SIP side's part of the settings, without its peers. The locator must know the public address.
func (c *Config) SIPConfig(locator *locate.Locator, logger *slog.Logger) sipside.Config {
	view := locator.View()
	config := sipside.Config{
		Listen:     c.SIP.Listen,
		Addresses:  view.Public(),
		Floating:   c.Media.Floating,
		MediaPorts: c.Media.Ports,
		Realm:      c.XMPP.Domain,
		SHA256:     c.SIP.DigestSHA256,
		AllowSIPS:  c.SIP.AllowSIPS,
		DNS:        c.SIP.DNSServer,
		Limits: sipside.Limits{
			RequestsPerSecond: c.SIP.RequestsPerSecond,
			FailedLogins:      c.SIP.FailedLogins,
			Connections:       c.SIP.Connections,
		},
		Logger: logger,
	}
	if !view.Single() {
		config.AddressFor = locator.AddressFor
	}
	return config
}

// Peers is the SIP side's part of the settings that can be reloaded. It reads the TLS files.
func (c *Config) Peers() (sipside.Peers, error) {
	var peers sipside.Peers
	for _, phone := range c.SIP.Phones {
		peers.Phones = append(peers.Phones, sipside.Phone{User: phone.User, Password: phone.Password, AuthUsername: phone.AuthUsername})
	}
	for _, trunk := range c.SIP.Trunks {
		peers.Trunks = append(peers.Trunks, trunk.forSIP())
	}
	if c.SIP.TLSCertificate != "" {
		certificate, err := tls.LoadX509KeyPair(c.SIP.TLSCertificate, c.SIP.TLSKey)
		if err != nil {
			return peers, fmt.Errorf("tls_certificate and tls_key: %w", err)
		}
		peers.Certificate = &certificate
	}
	if c.SIP.TLSCA != "" {
		pem, err := os.ReadFile(c.SIP.TLSCA)
		if err != nil {
			return peers, fmt.Errorf("tls_ca: %w", err)
		}
		peers.Roots = x509.NewCertPool()
		if !peers.Roots.AppendCertsFromPEM(pem) {
			return peers, fmt.Errorf("tls_ca: %s holds no PEM certificate", c.SIP.TLSCA)
		}
	}
	return peers, nil
}

func (t Trunk) forSIP() sipside.Trunk {
	probe := defaultProbe
	if t.Probe != nil {
		probe = *t.Probe
	}
	return sipside.Trunk{
		Name:         t.Name,
		URI:          t.URI,
		Proxy:        t.Proxy,
		Trust:        t.Trust,
		Username:     t.Username,
		AuthUsername: t.AuthUsername,
		Password:     t.Password,
		Register:     t.Register,
		CallerID:     t.CallerID,
		Probe:        probe,
	}
}

// TakesTelephoneNumbers reports whether some trunk takes numbers as a mobile's dialler writes them, with a plus sign.
func (c *Config) TakesTelephoneNumbers() bool {
	return slices.ContainsFunc(c.SIP.Trunks, func(t Trunk) bool {
		return len(t.Patterns) == 0 || slices.ContainsFunc(t.Patterns, takesPlusSign)
	})
}

// takesPlusSign reports whether a pattern starts with a plus sign, alone or in a class, or has wildcards that let a whole
// international number through.
func takesPlusSign(pattern string) bool {
	if class, _, closed := strings.Cut(pattern, "]"); closed && strings.HasPrefix(class, "[") {
		matched, _ := path.Match(class+"]", "+")
		return matched
	}
	matched, _ := path.Match(pattern, "+15555550100")
	return matched || strings.HasPrefix(pattern, "+") || strings.HasPrefix(pattern, `\+`)
}
