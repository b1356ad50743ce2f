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

// stalled reports whether the handshake has failed, or has waited so long that it repeats itself too rarely.
func (h *handshake) stalled(now instant) bool {
	const stale = 3 * time.Second
	return h.failed || (!h.heard && now-h.startedAt > stale)
}

// renewal follows a party that shakes hands again in mid-call, as Asterisk does after each re-INVITE. The old keys stay
// in use until there are new ones.
type renewal struct {
	helloRandom [32]byte // of the party's last ClientHello
	startedAt   instant
	// exchangedAt is when the last offer and answer were complete, while the gateway watches whether the media stops.
	exchangedAt instant
}

// helloRandom returns the random number of a ClientHello, which tells a new one from a repeat (RFC 6347, section 4.2.2).
func helloRandom(record []byte) (random [32]byte, isHello bool) {
	const handshakeRecord, clientHello = 22, 1
	const epochAt, typeAt, fragmentOffsetAt, randomAt = 3, 13, 19, 27
	if len(record) < randomAt+len(random) || record[0] != handshakeRecord {
		return random, false
	}
	inClear := [2]byte(record[epochAt:]) == [2]byte{}
	firstFragment := [3]byte(record[fragmentOffsetAt:]) == [3]byte{}
	return [32]byte(record[randomAt:]), inClear && firstFragment && record[typeAt] == clientHello
}

func (p *path) applyDTLS(before *Link) {
	spec := &p.link.spec
	newRole := before.Setup == "" || (before.Setup != mapping.ActPass && before.Setup != spec.Setup)
	if newRole || before.Remote.Fingerprint.Value != spec.Remote.Fingerprint.Value {
		p.stopDTLS()
		_ = p.setKeys(keys{}) // Having none cannot fail.
	}
	mayAwaitUs := p.decrypt != nil && p.ice == nil && spec.Setup == mapping.Active
	if mayAwaitUs && spec.Exchanges != before.Exchanges {
		p.renewal.exchangedAt = p.session.now
	}
	p.startDTLS()
}

// renewIfSilent starts a new handshake with a party whose media has stopped at a re-INVITE.
func (p *path) renewIfSilent() {
	const silence, watchFor = 300 * time.Millisecond, 3 * time.Second
	r, s := &p.renewal, p.session
	switch {
	case r.exchangedAt == 0:
	case s.now-r.exchangedAt > watchFor || p.link.spec.Setup != mapping.Active:
		r.exchangedAt = 0
	case s.reached(max(r.exchangedAt, p.mediaAt) + silence):
		r.exchangedAt = 0
		p.restartDTLS()
	}
}

func (p *path) handleDTLS(d udpio.Datagram) {
	if p.dtls == nil && p.decrypt == nil {
		p.keepEarly(d)
		return
	}
	if !p.expects(d) {
		p.session.drop(dropStranger)
		return
	}
	if random, isHello := helloRandom(d.Data); isHello && random != p.renewal.helloRandom {
		p.takeNewHello(random)
	}
	if p.dtls == nil {
		return
	}
	if p.ice == nil && p.decrypt == nil && d.From != p.peer { // It is a phone behind NAT, whose certificate is still to be checked.
		p.peer = d.From
		p.dtls.peer.Store(&d.From)
	}
	p.dtls.heard = true
	p.dtls.pipe.Deliver(d.Data, d.From)
}

func (p *path) takeNewHello(random [32]byte) {
	const shortestInterval = 200 * time.Millisecond
	switch {
	case p.decrypt == nil:
		p.renewal.helloRandom = random
	case p.link.spec.Setup == mapping.Passive && p.session.now-p.renewal.startedAt > shortestInterval:
		p.renewal.helloRandom = random
		p.restartDTLS()
	}
}

func (p *path) startDTLS() {
	hasRole := p.link.spec.Setup == mapping.Active || p.link.spec.Setup == mapping.Passive
	if hasRole && p.dtls == nil && p.decrypt == nil && p.peer.IsValid() {
		p.runHandshake()
	}
}

func (p *path) restartDTLS() {
	p.renewal.startedAt = p.session.now
	p.stopDTLS()
	p.runHandshake()
}

func (p *path) runHandshake() {
	s, spec, peer := p.session, p.link.spec, p.peer
	ctx, cancel := context.WithCancel(context.Background())
	h := &handshake{cancel: cancel, startedAt: s.now}
	h.peer.Store(&peer)
	h.pipe = packetpipe.New(netip.AddrPortFrom(s.relay.bind[0], p.port), func(data []byte, _ netip.AddrPort) {
		p.sendNow(data, *h.peer.Load())
	})
	p.dtls = h
	s.spawn(func() {
		defer cancel()
		defer h.pipe.Close()
		conn, k, err := p.shakeHands(ctx, h.pipe, spec, peer)
		s.do(func() { p.handshakeEnded(h, k, err) })
		if conn != nil {
			h.linger(ctx, conn)
		}
		s.do(func() {
			if p.dtls == h && p.decrypt != nil {
				p.dtls = nil
			}
		})
	})
}

func (p *path) handshakeEnded(h *handshake, k keys, err error) {
	if p.dtls != h {
		return
	}
	if err == nil {
		err = p.setKeys(k)
	}
	h.failed = err != nil
	if h.failed && p.decrypt == nil { // A party that wanted no new handshake goes on with the old keys.
		p.fail("dtls", "the DTLS handshake failed: "+err.Error())
	}
	p.session.settle()
}

// linger keeps the association while its last flight may need resending. After that it only costs memory. It goes
// without a close_notify, which would end the party's media.
func (h *handshake) linger(ctx context.Context, conn *dtls.Conn) {
	select {
	case <-ctx.Done():
	case <-time.After(connectTimeout):
	}
	_ = h.pipe.Close()
	_ = conn.Close()
}

func (p *path) shakeHands(ctx context.Context, pipe *packetpipe.Pipe, spec Link, peer netip.AddrPort) (conn *dtls.Conn, k keys, err error) {
	common := []dtls.Option{
		dtls.WithCertificates(p.session.certificate), dtls.WithLoggerFactory(quiet), dtls.WithFlightInterval(100 * time.Millisecond),
		dtls.WithSRTPProtectionProfiles(dtls.SRTP_AEAD_AES_128_GCM, dtls.SRTP_AEAD_AES_256_GCM,
			dtls.SRTP_AES128_CM_HMAC_SHA1_80, dtls.SRTP_AES128_CM_HMAC_SHA1_32),
		dtls.WithInsecureSkipVerify(true), // the signalled fingerprint stands in for a CA
		dtls.WithVerifyPeerCertificate(func(chain [][]byte, _ [][]*x509.Certificate) error {
			want := spec.Remote.Fingerprint
			if len(chain) == 0 || want.Value == "" || digest(want.Hash, chain[0]) != want.Value {
				return errors.New("the certificate does not have the signalled fingerprint")
			}
			return nil
		}),
	}
	var client []dtls.ClientOption
	server := []dtls.ServerOption{dtls.WithClientAuth(dtls.RequireAnyClientCert), dtls.WithInsecureSkipVerifyHello(true)}
	for _, option := range common {
		client = append(client, option)
		server = append(server, option)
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
