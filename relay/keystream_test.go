package relay

import (
	"bytes"
	"crypto/aes"
	"encoding/hex"
	"testing"

	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"
	"pgregory.net/rapid"

	. "jinglesip/internal/testpeer"
)

func TestKeystreamHasTheValuesOfRFC3711(t *testing.T) {
	unhex := func(text string) []byte { return Must(hex.DecodeString(text))(t) }
	stream := func(k *keystream, blocks int) []byte {
		data := make([]byte, blocks*aes.BlockSize)
		k.apply(data, 0, 0)
		return data
	}
	// Appendix B.2.
	k := &keystream{block: Must(aes.NewCipher(unhex("2b7e151628aed2a6abf7158809cf4f3c")))(t)}
	copy(k.salt[:], unhex("f0f1f2f3f4f5f6f7f8f9fafbfcfd"))
	segment := stream(k, 65282)
	expect(t, "the first blocks", hex.EncodeToString(segment[:32]), "e03ead0935c95e80e166b16dd92b4eb4d23513162b02d0f72a43a2fe4a5f97ab")
	expect(t, "the last block", hex.EncodeToString(segment[len(segment)-16:]), "6a2cc3787889374fbeb4c81b17ba6c44")

	// Appendix B.3.
	derived := Must(newKeystream(masterKey{unhex("e1f97a0d3e018be0d64fa32c06de4139"), unhex("0ec675ad498afeebb6960b3aabe6")}))(t)
	expect(t, "the session salt", hex.EncodeToString(derived.salt[:14]), "30cbbc08863d8c85d49db34a9ae1")
	wanted := &keystream{block: Must(aes.NewCipher(unhex("c61e7a93744f39ee10734afe3ff7a087")))(t), salt: derived.salt}
	expect(t, "having the session key", bytes.Equal(stream(derived, 1), stream(wanted, 1)), true)
}

func TestCipherAgreesWithPion(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		data := func(least, most int) []byte { return rapid.SliceOfN(rapid.Byte(), least, most).Draw(r, "bytes") }
		profile := rapid.SampledFrom([]srtp.ProtectionProfile{srtp.ProtectionProfileAes128CmHmacSha1_80, srtp.ProtectionProfileAes128CmHmacSha1_32}).Draw(r, "profile")
		key, ssrc := masterKey{data(16, 16), data(14, 14)}, rapid.Uint32().Draw(r, "ssrc")
		sealer, opener := Must(newCipher(profile, key))(t), Must(newCipher(profile, key))(t)
		pion := Must(srtp.CreateContext(key.Key, key.Salt, profile))(t)
		// These cross a roll-over, with stragglers from before it.
		for _, index := range []uint64{0xfff0, 0xfffe, 0x10001, 0xffff, 0x10000, 0xfff1, 0x10002} {
			p := rtp.Packet{Header: rtp.Header{Version: 2, SSRC: ssrc, SequenceNumber: uint16(index)}}
			p.Payload = bytes.Repeat(data(1, 40), rapid.IntRange(0, 50).Draw(r, "repeats"))
			theirs := func() (plain, sealed []byte) {
				plain = Must(p.Marshal())(t)
				pion.SetROC(ssrc, uint32(index>>16))
				return plain, Must(pion.EncryptRTP(nil, plain, nil))(t)
			}
			if rapid.Bool().Draw(r, "padded") {
				p.Padding, p.Header.PaddingSize = true, 4
			}
			plain, wanted := theirs()
			if sealed, err := sealer.sealRTP(plain, new(rtp.Header), ssrc, index); !bytes.Equal(sealed, wanted) {
				r.Fatalf("index %x is sealed as %x (%v), not %x", index, sealed, err, wanted)
			}
			p.CSRC = []uint32{1}
			Check(t, p.SetExtension(3, data(1, 9)))
			plain, sealed := theirs()
			if opened, err := opener.openRTP(bytes.Clone(sealed), new(rtp.Header)); !bytes.Equal(opened, plain) {
				r.Fatalf("index %x is opened as %x (%v), not %x", index, opened, err, plain)
			} else if _, err := opener.openRTP(sealed, new(rtp.Header)); err == nil {
				r.Fatalf("index %x can be replayed", index)
			}
		}
	})
}
