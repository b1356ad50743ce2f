package relay

import (
	"crypto/aes"
	stdcipher "crypto/cipher"
	"crypto/hmac"
	"crypto/sha1"
	"crypto/subtle"
	"encoding/binary"
	"hash"

	"github.com/pion/srtp/v3"
)

// transform protects RTP packets under one master key: with AES-GCM (RFC 7714), or with AES in counter mode and
// HMAC-SHA1 (RFC 3711). The ciphers are the standard library's. pion does the same at a tenth more of a packet's cost.
type transform struct {
	gcm       stdcipher.AEAD // nil in counter mode
	salt      [aes.BlockSize]byte
	scratch   [sha1.Size]byte // a nonce, a roll-over count or a digest, which would else be allocated
	tagLength int
	block     stdcipher.Block
	mac       hash.Hash
	keystream [16 * aes.BlockSize]byte
}

const fixedHeader = 12

func ssrcOf(packet []byte) uint32 { return binary.BigEndian.Uint32(packet[8:]) }

// senderOf is ssrcOf for RTCP.
func senderOf(packet []byte) uint32 { return binary.BigEndian.Uint32(packet[4:]) }

// init derives the session keys (RFC 3711, section 4.3).
func (t *transform) init(profile srtp.ProtectionProfile, master masterKey) (err error) {
	const labelKey, labelAuthentication, labelSalt = 0, 1, 2
	derivation := new(transform)
	if derivation.block, err = aes.NewCipher(master.Key); err != nil {
		return err
	}
	copy(derivation.salt[:], master.Salt)
	derive := func(label uint32, length int) []byte {
		key := make([]byte, length)
		derivation.count(key, label, 0) // the label stands where an SSRC's last byte would
		return key
	}
	copy(t.salt[:], derive(labelSalt, len(master.Salt)))
	if t.block, err = aes.NewCipher(derive(labelKey, len(master.Key))); err != nil {
		return err
	}
	if t.tagLength, err = profile.AuthTagRTPLen(); err != nil {
		return err
	}
	if t.tagLength > 0 {
		t.mac = hmac.New(sha1.New, derive(labelAuthentication, sha1.Size))
		return nil
	}
	t.gcm, err = stdcipher.NewGCM(t.block)
	return err
}

// seal encrypts in place, and appends the tag.
func (t *transform) seal(packet []byte, headerLength int, index uint64) []byte {
	header, payload := packet[:headerLength], packet[headerLength:]
	if t.gcm != nil {
		return t.gcm.Seal(header, t.nonce(ssrcOf(packet), index), payload, header)
	}
	t.count(payload, ssrcOf(packet), index)
	return append(packet, t.tag(packet, index)...)
}

// open decrypts in place. It returns nil for a packet that is not authentic, and may then have wiped it.
func (t *transform) open(packet []byte, headerLength int, index uint64) []byte {
	if t.gcm != nil {
		header := packet[:headerLength]
		plain, _ := t.gcm.Open(header, t.nonce(ssrcOf(packet), index), packet[headerLength:], header) // nil on failure
		return plain
	}
	end := len(packet) - t.tagLength
	if end < headerLength || subtle.ConstantTimeCompare(t.tag(packet[:end], index), packet[end:]) != 1 {
		return nil
	}
	t.count(packet[headerLength:end], ssrcOf(packet), index)
	return packet[:end]
}

// nonce is that of RFC 7714, section 8.1.
func (t *transform) nonce(ssrc uint32, index uint64) []byte {
	be := binary.BigEndian
	be.PutUint32(t.scratch[:], be.Uint32(t.salt[:])^ssrc>>16)
	be.PutUint64(t.scratch[4:], be.Uint64(t.salt[4:])^uint64(ssrc)<<48^index)
	return t.scratch[:12]
}

// count applies the keystream of RFC 3711, section 4.1.1. The standard library's counter mode allocates for each packet.
func (t *transform) count(payload []byte, ssrc uint32, index uint64) {
	be := binary.BigEndian
	high, low := be.Uint64(t.salt[:])^uint64(ssrc), be.Uint64(t.salt[8:])^index<<16
	for len(payload) > 0 {
		n := min(len(payload), len(t.keystream))
		for i := 0; i < n; i, low = i+aes.BlockSize, low+1 { // all first, so that the processor can overlap the blocks
			be.PutUint64(t.keystream[i:], high)
			be.PutUint64(t.keystream[i+8:], low)
		}
		for i := 0; i < n; i += aes.BlockSize {
			t.block.Encrypt(t.keystream[i:], t.keystream[i:])
		}
		payload = payload[subtle.XORBytes(payload, payload, t.keystream[:n]):]
	}
}

// tag is that of RFC 3711, section 4.2.
func (t *transform) tag(packet []byte, index uint64) []byte {
	t.mac.Reset()
	t.mac.Write(packet)
	t.mac.Write(binary.BigEndian.AppendUint32(t.scratch[:0], uint32(index>>16)))
	return t.mac.Sum(t.scratch[:0])[:t.tagLength]
}
