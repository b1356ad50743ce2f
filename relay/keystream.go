package relay

import (
	"crypto/aes"
	stdcipher "crypto/cipher"
	"crypto/subtle"
	"encoding/binary"

	"github.com/pion/transport/v5/replaydetector"
)

// keystream is SRTP's counter mode (RFC 3711, section 4.1.1) for RTP payloads. pion's waits for each block before it
// starts the next, and the standard library's allocates for each packet. pion still authenticates, and keeps the indexes.
type keystream struct {
	block  stdcipher.Block
	salt   [aes.BlockSize]byte
	blocks [32 * aes.BlockSize]byte
	// checked is the index that pion has worked out for the last packet that it opened.
	checked uint64
}

// newKeystream derives the session key and salt (section 4.3).
func newKeystream(master masterKey) (*keystream, error) {
	const labelKey, labelSalt, saltLength = 0, 2, 14
	block, err := aes.NewCipher(master.Key)
	if err != nil {
		return nil, err
	}
	derivation, k, key := &keystream{block: block}, new(keystream), make([]byte, len(master.Key))
	copy(derivation.salt[:], master.Salt)
	derivation.apply(key, labelKey, 0) // the label stands where an SSRC's last byte would
	derivation.apply(k.salt[:saltLength], labelSalt, 0)
	k.block, err = aes.NewCipher(key)
	return k, err
}

// apply encrypts or decrypts in place.
func (k *keystream) apply(payload []byte, ssrc uint32, index uint64) {
	be := binary.BigEndian
	high, low := be.Uint64(k.salt[:])^uint64(ssrc), be.Uint64(k.salt[8:])^index<<16
	for len(payload) > 0 {
		n := min(len(payload), len(k.blocks))
		for i := 0; i < n; i, low = i+aes.BlockSize, low+1 {
			be.PutUint64(k.blocks[i:], high)
			be.PutUint64(k.blocks[i+8:], low)
		}
		for i := 0; i < n; i += aes.BlockSize {
			k.block.Encrypt(k.blocks[i:], k.blocks[i:])
		}
		payload = payload[subtle.XORBytes(payload, payload, k.blocks[:n]):]
	}
}

// indexWatcher is a replay detector that tells a keystream each packet's index.
type indexWatcher struct {
	replaydetector.ReplayDetector
	replaydetector.CheckAccepter
	keystream *keystream
}

func (k *keystream) newDetector() replaydetector.ReplayDetector {
	detector := replaydetector.New(replayWindow, 1<<48-1)
	return indexWatcher{detector, detector.(replaydetector.CheckAccepter), k}
}

func (w indexWatcher) CheckSeq(index uint64) replaydetector.Token {
	w.keystream.checked = index
	return w.CheckAccepter.CheckSeq(index)
}
