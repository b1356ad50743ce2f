package negotiate

import (
	"errors"
	"fmt"
	"slices"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// This file answers the SIP party's INVITEs and UPDATEs.

// TakeInvite says why a caller's first INVITE is of no use, or keeps it for AnswerInvite. The offer may be nil.
func (m *Media) TakeInvite(policy Policy, offer *mapping.Session, from Sender) error {
	m.SIP.Policy = policy
	m.SIP.Exchange.State = Invited
	m.followPolicy()
	if offer == nil {
		return nil
	}
	m.takeSIPDescription(*offer, from)
	if err := m.check(relay.SIP, m.SIP.Remote, from.Signalling); err != nil {
		return err
	}
	return m.checkSoundForClients()
}

// checkSoundForClients says why no client could hear the caller, so that nobody is rung in vain.
func (m *Media) checkSoundForClients() error {
	phones := m.sipCandidates(audio)
	if len(phones) == 0 || m.Streams[audio].Source != OtherLeg {
		return nil
	}
	// Dino and Pidgin have Speex themselves.
	if anyMatch(phones, usual[audio]) || slices.Contains(names(phones), "speex") {
		return nil
	}
	if _, _, found := conversionBetween(phones, usual[audio]); !found {
		return fmt.Errorf("%w: the SIP end has only %s, which clients lack and the gateway cannot convert", ErrNoCodec, describe(phones))
	}
	if err := m.CheckConversion(); err != nil {
		return fmt.Errorf("%w: the SIP end has only %s, which clients lack, and %w", ErrNoCodec, describe(phones), err)
	}
	return nil
}

// AnswerInvite returns the body of the 200 to the first INVITE: the answer, or the offer if the INVITE had none.
func (m *Media) AnswerInvite() (mapping.Session, error) {
	if m.SIP.Described() {
		m.SIP.Exchange.State = Unconfirmed
		return m.AnswerEarly()
	}
	if m.XMPP.Live {
		return m.firstOfferToSIP(m.Kinds(relay.XMPP))
	}
	return m.firstOfferToSIP([]mapping.Kind{mapping.Audio, mapping.Video})
}

// AnswerEarly answers the first INVITE's offer, with a guess for what the client is yet to choose. The answer is made
// once, since the 200 must repeat that of a 183. If the guess was wrong, a re-INVITE follows.
func (m *Media) AnswerEarly() (mapping.Session, error) {
	if len(m.SIP.Local.Media) > 0 {
		return m.SIP.Local, nil
	}
	return m.answerSIP(m.SIP.Party)
}

// SendsVideo reports whether the SIP party's offer has a picture that the call takes.
func (m *Media) SendsVideo() bool {
	line := m.remote(relay.SIP, video)
	return line != nil && line.Direction.Sends() && m.Streams[video].Source == OtherLeg
}

// Confirm takes the ACK of the 200 to the first INVITE.
func (m *Media) Confirm() {
	if m.SIP.Exchange.State == Unconfirmed {
		m.SIP.Exchange.State = Stable
		m.SIP.Live = true
	}
}

// AnswerSIP answers an offer that follows the first. After an error the call is as it was.
func (m *Media) AnswerSIP(offer mapping.Session, from Sender) (mapping.Session, error) {
	trial := *m
	trial.SIP.RemoteIsAnswer = false
	trial.takeSIPDescription(offer, from)
	if err := trial.check(relay.SIP, trial.SIP.Remote, from.Signalling); err != nil {
		return mapping.Session{}, err
	}
	answer, err := trial.answerSIP(m.SIP.Party)
	if err != nil {
		m.SIP.Ports = trial.SIP.Ports // they are open by now
		return mapping.Session{}, err
	}
	*m = trial
	return answer, nil
}

// answerSIP answers the party's offer with the same lines in the same order. before is the party without that offer.
func (m *Media) answerSIP(before Party) (mapping.Session, error) {
	earlier := *m
	earlier.SIP.Party = before
	linksBefore := earlier.sipLinks()

	for _, k := range bothMedia {
		m.chooseForOffer(k)
	}
	losesSound := earlier.Streams[audio].Joined && !m.Streams[audio].Joined && m.remote(relay.SIP, audio) != nil
	hasNothing := !m.SIP.hasCodec(audio) && !m.SIP.hasCodec(video)
	if losesSound || hasNothing {
		return mapping.Session{}, errors.Join(ErrNoCodec, errors.New(m.Streams[audio].Why))
	}

	answer := mapping.Session{IP: m.SIP.Local.IP}
	for i := range m.SIP.Remote.Media {
		offered := &m.SIP.Remote.Media[i]
		k := mediumOf(offered.Kind)
		if offered != m.remote(relay.SIP, k) || !m.SIP.hasCodec(k) {
			answer.Media = append(answer.Media, refusal(*offered))
			continue
		}
		line, err := m.answerLineToSIP(k, offered, linksBefore[k])
		if err != nil {
			return mapping.Session{}, err
		}
		answer.Media = append(answer.Media, line)
		if !holdsByAddress(offered) {
			answer.IP = m.AddressFor(offered.Transport.IP)
		}
	}
	m.SIP.Local = answer
	m.SIP.Exchange.Finished++
	return answer, nil
}

// chooseForOffer picks the codec of one medium of the SIP party's offer.
func (m *Media) chooseForOffer(k medium) {
	offered := m.sipCandidates(k)
	stream := &m.Streams[k]
	if len(offered) == 0 {
		// If the party brings the medium back, the client is asked anew.
		stream.Declined = false
	}
	clientHasSpoken := m.XMPP.Live && (m.XMPP.hasCodec(k) || stream.Declined || len(offered) == 0)
	if stream.Source != OtherLeg || clientHasSpoken {
		m.choose(k, m.partner(relay.SIP, k))
		return
	}
	// The client is yet to be asked about this medium, so the answer has a guess.
	m.SIP.Codecs[k] = mapping.Codec{}
	if i := slices.IndexFunc(offered, func(c mapping.Codec) bool { return matchesAny(c, usual[k]) }); i >= 0 {
		m.SIP.Codecs[k] = offered[i]
	} else if len(offered) > 0 {
		m.SIP.Codecs[k] = offered[0]
	}
}

func (m *Media) answerLineToSIP(k medium, offer *mapping.Media, before relay.Link) (mapping.Media, error) {
	line, err := m.newSIPLine(k)
	if err != nil {
		return line, err
	}
	line.Name = offer.Name
	line.Profile = offer.Profile
	line.RTCPMux = offer.RTCPMux
	sends := line.Direction.Sends() && offer.Direction.Receives()
	receives := line.Direction.Receives() && offer.Direction.Sends()
	line.Direction = mapping.Flow(sends, receives)
	line.Codecs = m.chosen(relay.SIP, k, offer)
	if k == video {
		line.Codecs[0].Feedback = common(sipFeedback, offer)
	}
	m.answerKeys(relay.SIP, &line, offer, before)
	return line, nil
}

// HeldBySIP reports whether the SIP party takes no sound, or in a call without sound no picture.
func (m *Media) HeldBySIP() bool {
	for _, k := range bothMedia {
		local, remote, agreed := m.agreed(relay.SIP, k)
		if !agreed {
			continue
		}
		// An answer cannot take media that its offer does not send, so there the party's earlier word counts.
		hadNoChoice := m.SIP.RemoteIsAnswer && !local.Direction.Sends()
		holdsByDirection := !remote.Direction.Receives() && (!hadNoChoice || m.SIP.HeldBefore)
		return holdsByDirection || holdsByAddress(remote)
	}
	return false
}

// Resume goes on from a stored state. An ACK that was awaited is taken to have come meanwhile.
func (m *Media) Resume() {
	m.Confirm()
	m.SIP.Exchange.resume()
}
