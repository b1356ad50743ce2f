package testpeer

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/pion/dtls/v3"
	"github.com/pion/dtls/v3/pkg/crypto/selfsign"
	"github.com/pion/ice/v4"
	"github.com/pion/logging"
	"github.com/pion/srtp/v3"
	"github.com/pion/stun/v4"

	"jinglesip/mapping"
)

var certificate = sync.OnceValue(func() tls.Certificate {
	c, err := selfsign.GenerateSelfSigned()
	if err != nil {
		panic(err)
	}
	return c
})

func fingerprintOf(der []byte) string {
	return strings.ReplaceAll(fmt.Sprintf("% X", sha256.Sum256(der)), " ", ":")
}

// Fingerprint is that of every scripted end, as in an offer.
func Fingerprint() mapping.Fingerprint {
	return mapping.Fingerprint{Hash: "sha-256", Value: fingerprintOf(certificate().Certificate[0]), Setup: mapping.ActPass}
}

// check runs one connectivity check until it succeeds, with aggressive nomination if this end controls.
func (m *Media) check(p *port, component uint8, remote mapping.Transport, controlling bool) (peer netip.AddrPort) {
	m.t.Helper()
	for _, c := range remote.Candidates {
		if ip := netip.MustParseAddr(c.Address); c.Component == component && ip.Is4() == m.Address().Addr().Is4() {
			peer = netip.AddrPortFrom(ip, c.Port)
		}
	}
	setters := []stun.Setter{stun.BindingRequest, stun.TransactionID, stun.NewUsername(remote.Ufrag + ":" + m.ufrag), ice.PriorityAttr(1845501695), ice.AttrControlled(1)}
	if controlling {
		setters = append(setters[:4], ice.AttrControlling(1), ice.UseCandidate())
	}
	for deadline := time.Now().Add(Patience); time.Now().Before(deadline); {
		request := Must(stun.Build(append(setters, stun.NewShortTermIntegrity(remote.Pwd), stun.Fingerprint)...))(m.t)
		_, _ = p.conn.WriteToUDPAddrPort(request.Raw, peer)
		if _, answered := p.checked.Poll(200*time.Millisecond, nil); answered {
			return peer
		}
	}
	m.t.Fatalf("no answer to ICE checks from %s", peer)
	return peer
}

func (m *Media) handleSTUN(p *port, data []byte, from netip.AddrPort) {
	if reply := m.AnswerCheck(data, from); reply != nil {
		_, _ = p.conn.WriteToUDPAddrPort(reply, from)
		m.Checks.Put(struct{}{})
	} else if message := (&stun.Message{Raw: data}); message.Decode() == nil && message.Type == stun.BindingSuccess {
		p.checked.Put(struct{}{})
	}
}

// AnswerCheck returns the response to an authentic binding request, or nil.
func (m *Media) AnswerCheck(data []byte, from netip.AddrPort) []byte {
	request, integrity := &stun.Message{Raw: data}, stun.NewShortTermIntegrity(m.pwd)
	if request.Decode() != nil || request.Type != stun.BindingRequest || integrity.Check(request) != nil {
		return nil
	}
	return stun.MustBuild(request, stun.BindingSuccess, &stun.XORMappedAddress{IP: from.Addr().AsSlice(), Port: int(from.Port())}, integrity, stun.Fingerprint).Raw
}

func (m *Media) shakeHands(p *port, peer netip.AddrPort, remote mapping.Fingerprint) (encrypt, decrypt *srtp.Context) {
	m.t.Helper()
	offered := dtls.WithSRTPProtectionProfiles(dtls.SRTP_AEAD_AES_128_GCM, dtls.SRTP_AES128_CM_HMAC_SHA1_80)
	if m.options.Suite != "" {
		offered = dtls.WithSRTPProtectionProfiles(dtls.SRTPProtectionProfile(profiles[m.options.Suite]))
	}
	own, client := dtls.WithCertificates(certificate()), remote.Setup != mapping.Active
	quiet, retry := dtls.WithLoggerFactory(&logging.DefaultLoggerFactory{Writer: io.Discard}), dtls.WithFlightInterval(200*time.Millisecond)
	var conn *dtls.Conn
	if client {
		conn = Must(dtls.ClientWithOptions(p.handshake, net.UDPAddrFromAddrPort(peer), own, offered, quiet, retry, dtls.WithInsecureSkipVerify(true)))(m.t)
	} else {
		conn = Must(dtls.ServerWithOptions(p.handshake, net.UDPAddrFromAddrPort(peer), own, offered, quiet, retry, dtls.WithClientAuth(dtls.RequireAnyClientCert)))(m.t)
	}
	m.t.Cleanup(func() { _ = conn.Close() })
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	Check(m.t, conn.HandshakeContext(ctx))
	state, _ := conn.ConnectionState()
	if got := fingerprintOf(state.PeerCertificates[0]); got != remote.Value {
		m.t.Fatalf("the gateway's certificate has the fingerprint %s, and it signalled %s", got, remote.Value)
	}
	profile, _ := conn.SelectedSRTPProtectionProfile()
	config := srtp.Config{Profile: srtp.ProtectionProfile(profile)}
	Check(m.t, config.ExtractSessionKeysFromDTLS(&state, client))
	return Must(srtp.CreateContext(config.Keys.LocalMasterKey, config.Keys.LocalMasterSalt, config.Profile))(m.t),
		Must(srtp.CreateContext(config.Keys.RemoteMasterKey, config.Keys.RemoteMasterSalt, config.Profile))(m.t)
}
