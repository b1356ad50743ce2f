package negotiate

import (
	"fmt"
	"slices"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// protection is how a line's media is keyed, under its name in call records.
type protection string

const (
	inClear protection = "none"
	bySDES  protection = "sdes"
	byDTLS  protection = "dtls"
)

func (m *Media) mustEncrypt(side relay.Side) bool {
	return m.RequireEncryption || (side == relay.SIP && m.SIP.Policy.Encryption.Required())
}

// usableKey is the first of a line's keys that the relay can use, with GCM before the others.
func usableKey(line *mapping.Media) (key mapping.Crypto, found bool) {
	for _, c := range line.Crypto {
		if _, _, err := c.Key(); err != nil {
			continue
		}
		if c.Suite == mapping.SuiteGCM128 {
			return c, true
		}
		if !found {
			key = c
			found = true
		}
	}
	return key, found
}

// protection is how a party's line would be keyed, or why it cannot be used.
func (m *Media) protection(side relay.Side, line *mapping.Media) (protection, error) {
	_, hasKey := usableKey(line)
	hasFingerprint := line.Transport.Fingerprint.Value != ""
	mayBePlain := !line.Profile.Secure() && !m.mustEncrypt(side)
	// Dino offers a fingerprint and keys, of which only the fingerprint may be answered. A phone's fingerprint counts
	// where its profile says so, or where nothing else would do.
	prefersDTLS := side == relay.XMPP || line.Profile.DTLS() || (!hasKey && !mayBePlain)
	switch {
	case hasFingerprint && prefersDTLS:
		return byDTLS, nil
	case line.Profile.DTLS():
		return inClear, fmt.Errorf("%w: the profile %s comes without a fingerprint", ErrInsecure, line.Profile)
	case hasKey:
		return bySDES, nil
	case line.Profile.Secure():
		return inClear, fmt.Errorf("%w: the profile %s comes without a key of a supported suite", ErrInsecure, line.Profile)
	case m.mustEncrypt(side):
		return inClear, fmt.Errorf("%w: it is described in the clear", ErrInsecure)
	}
	return inClear, nil
}

// answerKeys keys the answer to a party's line. The gateway keeps its key and role while the party keeps its own, so
// that a re-INVITE does not disturb the stream.
func (m *Media) answerKeys(side relay.Side, answer, offer *mapping.Media, before relay.Link) {
	how, _ := m.protection(side, offer)
	switch how {
	case bySDES:
		theirs, _ := usableKey(offer)
		ours := before.SendKey
		if before.ReceiveKey.KeyParams != theirs.KeyParams || ours.Suite != theirs.Suite {
			ours = mapping.NewCrypto(0, theirs.Suite)
		}
		ours.Tag = theirs.Tag
		answer.Crypto = []mapping.Crypto{ours}
	case byDTLS:
		answer.Transport.Fingerprint = m.Fingerprint()
		answer.Transport.Fingerprint.Setup = m.answerRole(side, offer, before)
	}
}

// answerRole is the gateway's role in DTLS, for the answer to a party's line.
func (m *Media) answerRole(side relay.Side, offer *mapping.Media, before relay.Link) mapping.Setup {
	theirs := offer.Transport.Fingerprint
	switch {
	case theirs.Setup == mapping.Active:
		return mapping.Passive
	case theirs.Setup == mapping.Passive:
		return mapping.Active
	case hasRole(before) && before.Remote.Fingerprint.Value == theirs.Value:
		return before.Setup
	case side == relay.XMPP && theirs.Setup == "":
		// The browsers of 2013 expected that, and did not say so.
		return mapping.Active
	case side == relay.XMPP && !slices.Contains(m.XMPP.Remote.Bundle, offer.Name):
		// Dino, which does not bundle, can hang when it has to change from server to client.
		return mapping.Active
	}
	// The server chooses the cipher, and a phone behind NAT must send first.
	return mapping.Passive
}

// hasRole reports whether a link uses DTLS, and it is settled who starts the handshake.
func hasRole(link relay.Link) bool { return link.Setup != "" && link.Setup != mapping.ActPass }

// offerKeys keys a line that is offered for the first time.
func (m *Media) offerKeys(line *mapping.Media, how mapping.Encryption) {
	if m.RequireEncryption && !how.Required() {
		how = mapping.EncryptSDES
	}
	line.Profile = mapping.AVP
	switch how {
	case mapping.EncryptDTLS:
		line.Profile = mapping.DTLSSAVPF
		line.Transport.Fingerprint = m.Fingerprint()
		line.Transport.Fingerprint.Setup = mapping.ActPass
	case mapping.EncryptSDES:
		line.Profile = mapping.SAVP
		line.Crypto = newKeys()
	case mapping.EncryptSDESOptional:
		line.Crypto = newKeys()
	}
}

func newKeys() []mapping.Crypto {
	return []mapping.Crypto{mapping.NewCrypto(1, mapping.SuiteGCM128), mapping.NewCrypto(2, mapping.SuiteCM80)}
}

// keyLink sets a link's keys from the two lines, of which the party's may be nil. A line that the gateway has described
// as secure is never sent in the clear: without the party's part, the link waits.
func keyLink(link *relay.Link, local, remote *mapping.Media) {
	if local.Transport.Fingerprint.Value != "" {
		link.Setup = roleOf(link.Side, local, remote)
		return
	}
	if ours, theirs, found := agreedKeys(local, remote); found {
		link.SendKey = ours
		link.ReceiveKey = theirs
	} else if local.Profile.Secure() && len(local.Crypto) > 0 {
		link.SendKey = local.Crypto[0]
	}
}

// roleOf is the gateway's role in DTLS. It stays ActPass until the party has answered an offer of that.
func roleOf(side relay.Side, local, remote *mapping.Media) mapping.Setup {
	ours := local.Transport.Fingerprint.Setup
	if ours != mapping.ActPass || remote == nil || remote.Transport.Fingerprint.Value == "" {
		return ours
	}
	// A phone that names no role is passive (RFC 4145). The clients that name none were active.
	theirs := remote.Transport.Fingerprint.Setup
	if theirs == mapping.Passive || (theirs == "" && side == relay.SIP) {
		return mapping.Active
	}
	return mapping.Passive
}

// agreedKeys finds the SDES keys that belong together. The tag of a party's only key is not held against it.
func agreedKeys(local, remote *mapping.Media) (ours, theirs mapping.Crypto, found bool) {
	if remote == nil {
		return ours, theirs, false
	}
	for _, theirs := range remote.Crypto {
		if _, _, err := theirs.Key(); err != nil {
			continue
		}
		for _, ours := range local.Crypto {
			tagFits := ours.Tag == theirs.Tag || len(remote.Crypto) == 1
			if ours.Suite == theirs.Suite && tagFits {
				return ours, theirs, true
			}
		}
	}
	return ours, theirs, false
}

// checkAnswerKeys says why a party's answer does not take up the encryption that was offered.
func (m *Media) checkAnswerKeys(side relay.Side) error {
	for _, k := range bothMedia {
		local, remote, agreed := m.agreed(side, k)
		if !agreed {
			continue
		}
		link := relay.Link{Side: side}
		keyLink(&link, local, remote)
		keyed := link.ReceiveKey.Suite != "" || hasRole(link)
		needsKeys := local.Profile.Secure() || remote.Profile.Secure() || m.mustEncrypt(side)
		if needsKeys && !keyed {
			return fmt.Errorf("%w: the answer does not take up the offered keys", ErrInsecure)
		}
	}
	return nil
}

func protectionOf(link relay.Link) protection {
	switch {
	case link.Setup != "":
		return byDTLS
	case link.SendKey.Suite != "":
		return bySDES
	}
	return inClear
}
