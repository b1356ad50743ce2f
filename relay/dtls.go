package relay

import (
	"context"
	"crypto"
	_ "crypto/sha1" // for the fingerprints of older phones
	_ "crypto/sha512"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/pion/srtp/v3"

	"jinglesip/internal/base/packetpipe"
	"jinglesip/mapping"
	"jinglesip/relay/internal/udpio"
)

var fingerprintHashes = map[string]crypto.Hash{
	"sha-1": crypto.SHA1, "sha-224": crypto.SHA224, "sha-256": crypto.SHA256, "sha-384": crypto.SHA384, "sha-512": crypto.SHA512,
}

// digest is a certificate's fingerprint, or "" for an unknown hash.
func digest(hash string, certificate []byte) string {
	function, known := fingerprintHashes[hash]
	if !known {
		return ""
	}
	h := function.New()
	h.Write(certificate)
	return strings.ReplaceAll(fmt.Sprintf("% X", h.Sum(nil)), " ", ":")
}

// handshake is a DTLS association, which is needed only for its keys.
type handshake struct {
	pipe   *packetpipe.Pipe
	peer   atomic.Pointer[netip.AddrPort]
	cancel context.CancelFunc

	// These are under the session's lock.
	startedAt     instant
	heard, failed bool
}

func (p *path) handleDTLS(d udpio.Datagram) {
	switch {
	case p.dtls == nil && p.decrypt == nil:
		p.keepEarly(d)
	case p.dtls == nil:
	case !p.expects(d):
		p.session.drop(dropStranger)
	default:
		if p.ice == nil && p.decrypt == nil && d.From != p.peer { // a phone behind NAT; its certificate is still to be checked
			p.peer = d.From
			p.dtls.peer.Store(&d.From)
		}
		p.dtls.heard = true
		p.dtls.pipe.Deliver(d.Data, d.From)
	}
}

func (p *path) startDTLS() {
	spec := p.link.spec
	if p.dtls != nil || p.decrypt != nil || !p.peer.IsValid() || spec.Setup == "" || spec.Setup == mapping.ActPass {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	h, peer := &handshake{cancel: cancel, startedAt: p.session.now}, p.peer
	h.peer.Store(&peer)
	h.pipe = packetpipe.New(netip.AddrPortFrom(p.session.relay.bind[0], p.port), func(data []byte, _ netip.AddrPort) {
		p.sendNow(data, *h.peer.Load())
	})
	p.dtls = h
	p.session.relay.running.Go(func() {
		defer cancel()
		defer h.pipe.Close()
		conn, k, err := p.shakeHands(ctx, h.pipe, spec, peer)
		p.session.do(func() {
			if p.dtls != h {
				return
			}
			if err == nil {
				err = p.setKeys(k)
			}
			if h.failed = err != nil; h.failed {
				p.fail("dtls", "the DTLS handshake failed: "+err.Error())
			}
			p.session.settle()
		})
		if conn != nil {
			// The last flight may need resending. After that the association only costs memory, and it goes without a
			// close_notify, which would end the party's media.
			select {
			case <-ctx.Done():
			case <-time.After(connectTimeout):
			}
			_, _ = h.pipe.Close(), conn.Close()
		}
		p.session.do(func() {
			if p.dtls == h && err == nil {
				p.dtls = nil
			}
		})
	})
}

func (p *path) shakeHands(ctx context.Context, pipe *packetpipe.Pipe, spec Link, peer netip.AddrPort) (conn *dtls.Conn, k keys, err error) {
	common := []dtls.Option{
		dtls.WithCertificates(p.session.certificate), dtls.WithLoggerFactory(quiet), dtls.WithFlightInterval(100 * time.Millisecond),
		dtls.WithSRTPProtectionProfiles(dtls.SRTP_AEAD_AES_128_GCM, dtls.SRTP_AEAD_AES_256_GCM,
			dtls.SRTP_AES128_CM_HMAC_SHA1_80, dtls.SRTP_AES128_CM_HMAC_SHA1_32),
		dtls.WithInsecureSkipVerify(true), // the signalled fingerprint stands in for a CA
		dtls.WithVerifyPeerCertificate(func(chain [][]byte, _ [][]*x509.Certificate) error {
			if want := spec.Remote.Fingerprint; len(chain) == 0 || want.Value == "" || digest(want.Hash, chain[0]) != want.Value {
				return errors.New("the certificate does not have the signalled fingerprint")
			}
			return nil
		}),
	}
	var client []dtls.ClientOption
	server := []dtls.ServerOption{dtls.WithClientAuth(dtls.RequireAnyClientCert), dtls.WithInsecureSkipVerifyHello(true)}
	for _, option := range common {
		client, server = append(client, option), append(server, option)
	}
	if spec.Setup == mapping.Active {
		conn, err = dtls.ClientWithOptions(pipe, net.UDPAddrFromAddrPort(peer), client...)
	} else {
		conn, err = dtls.ServerWithOptions(pipe, net.UDPAddrFromAddrPort(peer), server...)
	}
	if err != nil {
		return nil, k, err
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if err = conn.HandshakeContext(ctx); err != nil {
		return conn, k, err
	}
	profile, agreed := conn.SelectedSRTPProtectionProfile()
	state, ok := conn.ConnectionState()
	if !agreed || !ok {
		return conn, k, errors.New("there is no SRTP profile in common")
	}
	config := srtp.Config{Profile: srtp.ProtectionProfile(profile)}
	err = config.ExtractSessionKeysFromDTLS(&state, spec.Setup == mapping.Active)
	return conn, keys{
		Profile: config.Profile,
		Send:    masterKey{config.Keys.LocalMasterKey, config.Keys.LocalMasterSalt},
		Receive: masterKey{config.Keys.RemoteMasterKey, config.Keys.RemoteMasterSalt},
	}, err
}

func (p *path) stopDTLS() {
	if p.dtls != nil {
		p.dtls.cancel()
		p.dtls = nil
	}
}
