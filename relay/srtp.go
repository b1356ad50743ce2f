package relay

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"

	"jinglesip/mapping"
)

type keys struct {
	Profile srtp.ProtectionProfile `json:"profile"`
	Send    masterKey              `json:"send"`
	Receive masterKey              `json:"receive"`
}

type masterKey struct {
	Key  []byte `json:"key"`
	Salt []byte `json:"salt"`
}

func (k masterKey) equal(other masterKey) bool {
	return bytes.Equal(k.Key, other.Key) && bytes.Equal(k.Salt, other.Salt)
}

var sdesProfiles = map[string]srtp.ProtectionProfile{
	mapping.SuiteGCM128: srtp.ProtectionProfileAeadAes128Gcm,
	mapping.SuiteGCM256: srtp.ProtectionProfileAeadAes256Gcm,
	mapping.SuiteCM80:   srtp.ProtectionProfileAes128CmHmacSha1_80,
	mapping.SuiteCM32:   srtp.ProtectionProfileAes128CmHmacSha1_32,
}

func (p *path) applySDES() (err error) {
	spec := &p.link.spec
	var k keys
	if spec.SendKey.Suite != "" && spec.ReceiveKey.Suite != "" {
		k.Profile = sdesProfiles[spec.SendKey.Suite]
		if k.Send.Key, k.Send.Salt, err = spec.SendKey.Key(); err != nil {
			return err
		}
		if k.Receive.Key, k.Receive.Salt, err = spec.ReceiveKey.Key(); err != nil {
			return err
		}
	}
	return p.setKeys(k)
}

// setKeys keeps the cipher of a key that has not changed, and with it the indexes that it has used.
func (p *path) setKeys(k keys) (err error) {
	if !k.Send.equal(p.keys.Send) {
		p.link.up = false
		if p.encrypt, err = newCipher(k.Profile, k.Send); err != nil {
			return err
		}
	}
	if !k.Receive.equal(p.keys.Receive) {
		p.link.up = false
		if p.decrypt, err = newCipher(k.Profile, k.Receive); err != nil {
			return err
		}
	}
	p.keys = k
	return nil
}

// cipher is SRTP and SRTCP in one direction.
type cipher struct {
	context *srtp.Context
	// keystream encrypts RTP payloads with AES-CM, for which the context only authenticates. With GCM it is nil.
	keystream *keystream
	header    rtcp.Header
	sources   []uint32
	// unsure lists the sources of a resumed call whose sequence may have rolled over while nobody listened.
	unsure []uint32
}

const (
	fixedHeader  = 12
	replayWindow = 1024
	// maxSources bounds pion's state, which it keeps for every SSRC that it has ever authenticated.
	maxSources = 64
)

var errTooManySources = errors.New("the party has used too many SSRCs")

func newCipher(profile srtp.ProtectionProfile, k masterKey) (*cipher, error) {
	if k.Key == nil {
		return nil, nil
	}
	c, options := new(cipher), []srtp.ContextOption{srtp.SRTPReplayProtection(replayWindow), srtp.SRTCPReplayProtection(64)}
	var err error
	if profile == srtp.ProtectionProfileAes128CmHmacSha1_80 || profile == srtp.ProtectionProfileAes128CmHmacSha1_32 {
		if c.keystream, err = newKeystream(k); err != nil {
			return nil, err
		}
		options = append(options, srtp.SRTPNoEncryption(), srtp.SRTPReplayDetectorFactory(c.keystream.newDetector))
	}
	if c.context, err = srtp.CreateContext(k.Key, k.Salt, profile, options...); err != nil {
		return nil, err
	}
	return c, nil
}

// admit reports whether a source is known, or may become so.
func (c *cipher) admit(ssrc uint32) (known bool, err error) {
	if known = slices.Contains(c.sources, ssrc); !known && len(c.sources) == maxSources {
		err = errTooManySources
	}
	return known, err
}

// openRTP decrypts in place.
func (c *cipher) openRTP(packet []byte, header *rtp.Header) ([]byte, error) {
	if len(packet) < fixedHeader {
		return nil, errors.New("the packet is shorter than an RTP header")
	}
	ssrc := binary.BigEndian.Uint32(packet[8:])
	known, err := c.admit(ssrc)
	if err != nil {
		return nil, err
	}
	if slices.Contains(c.unsure, ssrc) {
		return c.openAfterResume(packet, header, ssrc)
	}
	plain, err := c.decryptRTP(packet, packet, header)
	if err == nil && !known {
		c.sources = append(c.sources, ssrc)
	}
	return plain, err
}

func (c *cipher) decryptRTP(space, packet []byte, header *rtp.Header) ([]byte, error) {
	plain, err := c.context.DecryptRTP(space, packet, header)
	if err != nil || c.keystream == nil {
		return plain, err
	}
	n, err := header.Unmarshal(plain)
	if err == nil {
		c.keystream.apply(plain[n:], header.SSRC, c.keystream.checked)
	}
	return plain, err
}

func (c *cipher) openAfterResume(packet []byte, header *rtp.Header, ssrc uint32) (plain []byte, err error) {
	stored, _ := c.context.ROC(ssrc)
	for _, roc := range []uint32{stored, stored + 1} {
		c.context.SetROC(ssrc, roc)
		if plain, err = c.decryptRTP(nil, packet, header); err == nil {
			c.unsure = slices.DeleteFunc(c.unsure, func(s uint32) bool { return s == ssrc })
			return plain, nil
		}
	}
	c.context.SetROC(ssrc, stored)
	return nil, err
}

func (c *cipher) openRTCP(packet []byte) ([]byte, error) {
	ssrc := binary.BigEndian.Uint32(packet[4:])
	known, err := c.admit(ssrc)
	if err != nil {
		return nil, err
	}
	plain, err := c.context.DecryptRTCP(nil, packet, &c.header)
	if err == nil && !known {
		c.sources = append(c.sources, ssrc)
	}
	return plain, err
}

// sealRTP encrypts in place, under exactly the given index. The packet must have only the fixed header, and room for
// the tag.
func (c *cipher) sealRTP(packet []byte, header *rtp.Header, ssrc uint32, index uint64) ([]byte, error) {
	if c.keystream != nil {
		c.keystream.apply(packet[fixedHeader:], ssrc, index)
	}
	c.context.SetROC(ssrc, uint32(index>>16))
	return c.context.EncryptRTP(packet, packet, header)
}

// sealRTCP uses the index after the given one.
func (c *cipher) sealRTCP(space, packet []byte, ssrc, previous uint32) ([]byte, error) {
	c.context.SetIndex(ssrc, previous)
	return c.context.EncryptRTCP(space, packet, &c.header)
}
