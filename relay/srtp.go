package relay

import (
	"bytes"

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
	if !k.Receive.equal(p.keys.Receive) || k.Profile != p.keys.Profile {
		p.link.up = false
		if p.decrypt, err = newCipher(k.Profile, k.Receive); err != nil {
			return err
		}
	}
	if p.decrypt != nil {
		p.decrypt.mkiLength = len(p.link.spec.ReceiveKey.MKI())
	}
	p.keys = k
	return nil
}
