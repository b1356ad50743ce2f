package config

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"os"

	"jinglesip/sipside"
	"jinglesip/store"
)

// StoreConfig is the store's part of the settings.
func (c *Config) StoreConfig(logger *slog.Logger) store.Config {
	return store.Config{URL: c.Store.URL, Dir: c.DataDir, Domain: c.XMPP.Domain, Key: c.Store.Key, Retention: c.Store.Retention, Logger: logger}
}

// SIPConfig is the SIP side's part of the settings, without its peers.
func (c *Config) SIPConfig(logger *slog.Logger) sipside.Config {
	return sipside.Config{
		Listen: c.SIP.Listen, Addresses: c.Media.Addresses(), Floating: c.Media.Floating, MediaPorts: c.Media.Ports,
		Realm: c.XMPP.Domain, SHA256: c.SIP.DigestSHA256, AllowSIPS: c.SIP.AllowSIPS, DNS: c.SIP.DNSServer, Logger: logger,
		Limits: sipside.Limits{RequestsPerSecond: c.SIP.RequestsPerSecond, FailedLogins: c.SIP.FailedLogins, Connections: c.SIP.Connections},
	}
}

// Peers is the SIP side's part of the settings that can be reloaded. It reads the TLS files.
func (c *Config) Peers() (peers sipside.Peers, err error) {
	for _, p := range c.SIP.Phones {
		peers.Phones = append(peers.Phones, sipside.Phone{User: p.User, Password: p.Password})
	}
	for _, t := range c.SIP.Trunks {
		trunk := sipside.Trunk{
			Name: t.Name, URI: t.URI, Trust: t.Trust, Username: t.Username, Password: t.Password,
			Register: t.Register, CallerID: t.CallerID, Probe: defaultProbe,
		}
		if t.Probe != nil {
			trunk.Probe = *t.Probe
		}
		peers.Trunks = append(peers.Trunks, trunk)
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
		if peers.Roots = x509.NewCertPool(); !peers.Roots.AppendCertsFromPEM(pem) {
			return peers, fmt.Errorf("tls_ca: %s holds no PEM certificate", c.SIP.TLSCA)
		}
	}
	return peers, nil
}
