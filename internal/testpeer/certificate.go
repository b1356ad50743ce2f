package testpeer

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"time"
)

// WriteCertificate writes name.crt and name.key, self-signed for a host name or an IP address, and returns their paths.
func WriteCertificate(t T, dir, name string) (certificate, key string) {
	private := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))(t)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(30 * 24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
	}
	if ip := net.ParseIP(name); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{name}
	}
	write := func(suffix, kind string, der []byte) string {
		return WriteFile(t, dir, name+suffix, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return write(".crt", "CERTIFICATE", Must(x509.CreateCertificate(rand.Reader, template, template, &private.PublicKey, private))(t)),
		write(".key", "PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(private))(t))
}
