package relay

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/pion/rtcp"
	"github.com/pion/srtp/v3"
)

// cipher is SRTP and SRTCP in one direction.
type cipher struct {
	sources   []indexes  // that have been authenticated
	room      [2]indexes // for the first sources, which saves each packet a visit to another page
	mkiLength int        // of the master key identifier in each packet that arrives
	transform
	control *srtp.Context
	header  rtcp.Header
}

const (
	replayWindow = 1024
	// maxSources also bounds pion's state, which it keeps for every SSRC that it has ever authenticated.
	maxSources = 64
)

// indexes follows the SRTP indexes of one SSRC.
type indexes struct {
	ssrc uint32
	// started is set by the first packet. Until then newest holds only a roll-over count.
	started bool
	newest  uint64
	seen    [replayWindow / 64]uint64
}

// guess is the index nearest to the newest (RFC 3711, section 3.3.1).
func (s *indexes) guess(sequence uint16) uint64 {
	if index := int64(s.newest) + int64(int16(sequence-uint16(s.newest))); index >= 0 {
		return uint64(index)
	}
	return uint64(sequence)
}

func (s *indexes) replayed(index uint64) bool {
	return index <= s.newest && (s.newest-index >= replayWindow || s.seen[index%replayWindow/64]&(1<<(index%64)) != 0)
}

func (s *indexes) accept(index uint64) {
	for skipped := s.newest + 1; skipped < index && skipped <= s.newest+replayWindow; skipped++ {
		s.seen[skipped%replayWindow/64] &^= 1 << (skipped % 64)
	}
	s.seen[index%replayWindow/64] |= 1 << (index % 64)
	s.started = true
	s.newest = max(s.newest, index)
}

func newCipher(profile srtp.ProtectionProfile, k masterKey) (c *cipher, err error) {
	if k.Key == nil {
		return nil, nil
	}
	c = new(cipher)
	c.sources = c.room[:0]
	c.control, err = srtp.CreateContext(k.Key, k.Salt, profile, srtp.SRTCPReplayProtection(64)) // which checks the lengths
	if err == nil {
		err = c.init(profile, k)
	}
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (c *cipher) source(ssrc uint32) *indexes {
	for i := range c.sources {
		if c.sources[i].ssrc == ssrc {
			return &c.sources[i]
		}
	}
	return nil
}

// withoutMKI cuts the master key identifier out, in place. It stands before the tag of RFC 3711, which does not cover
// it, and at the very end with GCM. A party has only one key, so the identifier says nothing.
func (c *cipher) withoutMKI(packet []byte, tagLength int) []byte {
	if c.mkiLength == 0 {
		return packet
	}
	tag := len(packet) - tagLength
	if tag < c.mkiLength {
		return nil
	}
	return append(packet[:tag-c.mkiLength], packet[tag:]...)
}

// openRTP decrypts in place. It returns nil for a packet that is forged or replayed, or that has one SSRC too many.
func (c *cipher) openRTP(packet []byte, headerLength int) (plain []byte) {
	packet = c.withoutMKI(packet, c.tagLength)
	if len(packet) < headerLength {
		return nil
	}
	s, sequence := c.source(ssrcOf(packet)), binary.BigEndian.Uint16(packet[2:])
	if s != nil && s.started {
		index := s.guess(sequence)
		if s.replayed(index) {
			return nil
		}
		plain = c.open(packet, headerLength, index)
		if plain != nil {
			s.accept(index)
		}
		return plain
	}
	first := indexes{ssrc: ssrcOf(packet)}
	if s != nil {
		first = *s
	} else if len(c.sources) == maxSources {
		return nil
	}
	index := first.newest + uint64(sequence)
	plain = c.open(bytes.Clone(packet), headerLength, index)
	if plain == nil { // The sequence of a resumed call may have rolled over while nobody listened.
		index += 1 << 16
		plain = c.open(packet, headerLength, index)
	}
	if plain == nil {
		return nil
	}
	first.accept(index)
	if s == nil {
		c.sources = append(c.sources, first)
	} else {
		*s = first
	}
	return plain
}

func (c *cipher) openRTCP(packet []byte) ([]byte, error) {
	const hmacTag = 10 // SRTCP has the long tag also where SRTP has the short one.
	ssrc := senderOf(packet)
	if c.gcm == nil {
		packet = c.withoutMKI(packet, hmacTag)
	} else {
		packet = c.withoutMKI(packet, 0)
	}
	known := c.source(ssrc) != nil
	if !known && len(c.sources) == maxSources {
		return nil, errors.New("the party has used too many SSRCs")
	}
	plain, err := c.control.DecryptRTCP(nil, packet, &c.header)
	if err == nil && !known {
		c.sources = append(c.sources, indexes{ssrc: ssrc})
	}
	return plain, err
}

// sealRTCP uses the index after the given one.
func (c *cipher) sealRTCP(space, packet []byte, ssrc, previous uint32) ([]byte, error) {
	c.control.SetIndex(ssrc, previous)
	return c.control.EncryptRTCP(space, packet, &c.header)
}
