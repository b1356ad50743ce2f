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
	return m.RequireEncryption || side == relay.SIP && m.Policy.Encryption.Required()
}

// usableKey is the first of a line's keys that the relay can use, with GCM before the others.
func usableKey(line *mapping.Media) (key mapping.Crypto, ok bool) {
	for _, c := range line.Crypto {
		if _, _, err := c.Key(); err == nil && (!ok || c.Suite == mapping.SuiteGCM128 && key.Suite != c.Suite) {
			key, ok = c, true
		}
	}
	return key, ok
}

// protection is how a party's line would be keyed, or why it cannot be used. Dino offers a fingerprint and keys, of
// which only the fingerprint may be answered.
func (m *Media) protection(side relay.Side, line *mapping.Media) (protection, error) {
	_, hasKey := usableKey(line)
	hasFingerprint := line.Transport.Fingerprint.Value != ""
	switch {
	case hasFingerprint && (side == relay.XMPP || line.Profile.DTLS() || !hasKey && (line.Profile.Secure() || m.mustEncrypt(side))):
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
	switch how, _ := m.protection(side, offer); how {
	case bySDES:
		theirs, _ := usableKey(offer)
		ours := before.SendKey
		if before.ReceiveKey.KeyParams != theirs.KeyParams || ours.Suite != theirs.Suite {
			ours = mapping.NewCrypto(0, theirs.Suite)
		}
		ours.Tag = theirs.Tag
		answer.Crypto = []mapping.Crypto{ours}
	case byDTLS:
		theirs, ours := offer.Transport.Fingerprint, m.Fingerprint()
		switch {
		case theirs.Setup == mapping.Active:
			ours.Setup = mapping.Passive
		case theirs.Setup == mapping.Passive:
			ours.Setup = mapping.Active
		case before.Setup != "" && before.Setup != mapping.ActPass && before.Remote.Fingerprint.Value == theirs.Value:
			ours.Setup = before.Setup
		case theirs.Setup == "" && side == relay.XMPP: // the browsers of 2013 expected that, and did not say so
			ours.Setup = mapping.Active
		case side == relay.XMPP && !slices.Contains(m.XMPP.Remote.Bundle, offer.Name):
			ours.Setup = mapping.Active // Dino, which does not bundle, can hang when it has to change from server to client
		default: // the server chooses the cipher, and a phone behind NAT must send first
			ours.Setup = mapping.Passive
		}
		answer.Transport.Fingerprint = ours
	}
}

// offerKeys keys a line that is offered for the first time.
func (m *Media) offerKeys(line *mapping.Media, how mapping.Encryption) {
	if line.Profile = mapping.AVP; m.RequireEncryption && !how.Required() {
		how = mapping.EncryptSDES
	}
	switch how {
	case mapping.EncryptDTLS:
		line.Profile, line.Transport.Fingerprint = mapping.DTLSSAVPF, m.Fingerprint()
		line.Transport.Fingerprint.Setup = mapping.ActPass
	case mapping.EncryptSDES:
		line.Profile = mapping.SAVP
		fallthrough
	case mapping.EncryptSDESOptional:
		line.Crypto = []mapping.Crypto{mapping.NewCrypto(1, mapping.SuiteGCM128), mapping.NewCrypto(2, mapping.SuiteCM80)}
	}
}

// keyLink sets a link's keys from the two lines. A line that the gateway has described as secure is never sent in the
// clear: without the party's part, the link waits.
func keyLink(link *relay.Link, local, remote *mapping.Media) {
	if ours := local.Transport.Fingerprint; ours.Value != "" {
		if link.Setup = ours.Setup; ours.Setup != mapping.ActPass || remote == nil || remote.Transport.Fingerprint.Value == "" {
			return
		}
		// Without a word, a phone is passive (RFC 4145). The clients that give none were active.
		theirs := remote.Transport.Fingerprint.Setup
		if link.Setup = mapping.Passive; theirs == mapping.Passive || theirs == "" && link.Side == relay.SIP {
			link.Setup = mapping.Active
		}
		return
	}
	if remote != nil {
		for _, theirs := range remote.Crypto {
			i := slices.IndexFunc(local.Crypto, func(c mapping.Crypto) bool {
				return c.Suite == theirs.Suite && (c.Tag == theirs.Tag || len(remote.Crypto) == 1)
			})
			if _, _, err := theirs.Key(); i >= 0 && err == nil {
				link.SendKey, link.ReceiveKey = local.Crypto[i], theirs
				return
			}
		}
	}
	if local.Profile.Secure() && len(local.Crypto) > 0 {
		link.SendKey = local.Crypto[0]
	}
}

// checkAnswer says why an answer does not take up the encryption that was offered.
func (m *Media) checkAnswer(side relay.Side) error {
	for k := range kinds {
		if local, remote := m.party(side).local(k), m.remote(side, k); local != nil && remote != nil {
			link := relay.Link{Side: side}
			keyLink(&link, local, remote)
			keyed := link.ReceiveKey.Suite != "" || link.Setup != "" && link.Setup != mapping.ActPass
			if !keyed && (local.Profile.Secure() || remote.Profile.Secure() || m.mustEncrypt(side)) {
				return fmt.Errorf("%w: the answer does not take up the offered keys", ErrInsecure)
			}
		}
	}
	return nil
}
