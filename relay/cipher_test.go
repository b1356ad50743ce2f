package relay

import (
	"bytes"
	"crypto/aes"
	stdcipher "crypto/cipher"
	"encoding/hex"
	"maps"
	"slices"
	"testing"

	"github.com/pion/rtp"
	"github.com/pion/srtp/v3"
	"pgregory.net/rapid"

	. "jinglesip/internal/testpeer"
)

func TestTransformHasTheValuesOfTheRFCs(t *testing.T) {
	unhex := func(text string) []byte { return Must(hex.DecodeString(text))(t) }
	keyed := func(key, salt string) *transform {
		k := &transform{block: Must(aes.NewCipher(unhex(key)))(t)}
		copy(k.salt[:], unhex(salt))
		return k
	}
	stream := func(k *transform, blocks int) string {
		data := make([]byte, blocks*aes.BlockSize)
		k.count(data, 0, 0)
		return hex.EncodeToString(data)
	}
	// RFC 3711, appendices B.2 and B.3.
	segment := stream(keyed("2b7e151628aed2a6abf7158809cf4f3c", "f0f1f2f3f4f5f6f7f8f9fafbfcfd"), 65282)
	expect(t, "the first blocks", segment[:64], "e03ead0935c95e80e166b16dd92b4eb4d23513162b02d0f72a43a2fe4a5f97ab")
	expect(t, "the last block", segment[len(segment)-32:], "6a2cc3787889374fbeb4c81b17ba6c44")
	derived := new(transform)
	Check(t, derived.init(srtp.ProtectionProfileAes128CmHmacSha1_80, masterKey{unhex("e1f97a0d3e018be0d64fa32c06de4139"), unhex("0ec675ad498afeebb6960b3aabe6")}))
	expect(t, "the derived stream", stream(derived, 2), stream(keyed("c61e7a93744f39ee10734afe3ff7a087", "30cbbc08863d8c85d49db34a9ae1"), 2))

	// RFC 7714, section 16.1.1.
	k := keyed("000102030405060708090a0b0c0d0e0f", "517569642070726f2071756f")
	k.gcm = Must(stdcipher.NewGCM(k.block))(t)
	expect(t, "the packet", hex.EncodeToString(k.seal(append(unhex("8040f17b8041f8d35501a0b2"), "Gallia est omnis divisa in partes tres"...), fixedHeader, 0xf17b)),
		"8040f17b8041f8d35501a0b2f24de3a3fb34de6cacba861c9d7e4bcabe633bd50d294e6f42a5f47a51c7d19b36de3adf8833899d7f27beb16a9152cf765ee4390cce")
}

func TestCipherAgreesWithPion(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		data := func(least, most int) []byte { return rapid.SliceOfN(rapid.Byte(), least, most).Draw(r, "bytes") }
		profile := rapid.SampledFrom(slices.Sorted(maps.Values(sdesProfiles))).Draw(r, "profile")
		keyLength, saltLength := Must(profile.KeyLen())(t), Must(profile.SaltLen())(t)
		key, ssrc := masterKey{data(keyLength, keyLength), data(saltLength, saltLength)}, rapid.Uint32().Draw(r, "ssrc")
		ours, sender := Must(newCipher(profile, key))(t), Must(srtp.CreateContext(key.Key, key.Salt, profile))(t)
		opened, newest := map[int]bool{}, rapid.IntRange(0xf000, 0xffff).Draw(r, "first index")
		// The steps cross roll-overs, and bring stragglers and replays from inside and outside the window.
		for i, step := range rapid.SliceOfN(rapid.OneOf(rapid.IntRange(-4, 4), rapid.IntRange(-1100, 1100), rapid.IntRange(0, 30000)), 1, 40).Draw(r, "steps") {
			index := newest + step*min(i, 1)
			p := rtp.Packet{Header: rtp.Header{Version: 2, SSRC: ssrc, SequenceNumber: uint16(index)}}
			if p.Payload = bytes.Repeat(data(1, 40), rapid.IntRange(0, 50).Draw(r, "repeats")); rapid.Bool().Draw(r, "a long header") {
				p.CSRC, p.Padding, p.Header.PaddingSize = []uint32{1}, true, 4
				Check(t, p.SetExtension(3, data(1, 9)))
			}
			sender.SetROC(ssrc, uint32(index>>16))
			plain, length := Must(p.Marshal())(t), p.Header.MarshalSize()
			sealed := Must(sender.EncryptRTP(nil, plain, nil))(t)
			if got := ours.seal(bytes.Clone(plain), length, uint64(index)); !bytes.Equal(got, sealed) {
				r.Fatalf("index %x is sealed as %x, not %x", index, got, sealed)
			}
			forged := bytes.Clone(sealed)
			forged[rapid.IntRange(0, len(forged)-1).Draw(r, "byte")] ^= 1
			if ours.openRTP(forged, length) != nil || ours.openRTP(bytes.Clone(sealed[:length+3]), length) != nil {
				r.Fatalf("index %x can be forged", index)
			}
			if opened[index] || index <= newest-replayWindow {
				plain = nil
			}
			if got := ours.openRTP(sealed, length); !bytes.Equal(got, plain) {
				r.Fatalf("index %x after %x is opened as %x, not %x", index, newest, got, plain)
			}
			opened[index], newest = true, max(newest, index)
		}
	})
}
