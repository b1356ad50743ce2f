package negotiate

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// This file makes the gateway's offers to the SIP party, and takes their answers.

// directionToSIP is the direction that the client's state calls for on the SIP leg.
func (m *Media) directionToSIP(k medium) mapping.Direction {
	client := mapping.SendRecv
	if line := m.remote(relay.XMPP, k); line != nil {
		client = line.Direction
	}
	unseen := k == video && m.SIP.Policy.NoScreen
	return mapping.Flow(client.Sends() && !unseen, client.Receives() && !m.Held)
}

// newSIPLine is what every line to the SIP party has. sipside adds the address.
func (m *Media) newSIPLine(k medium) (mapping.Media, error) {
	port, err := m.port(&m.SIP.Party, k, true)
	return mapping.Media{Kind: k.kind(), Direction: m.directionToSIP(k), Transport: mapping.Transport{Port: port}}, err
}

// offerLineToSIP keeps the name, the profile and the keys of a line that the party has already agreed to.
func (m *Media) offerLineToSIP(k medium, codecs []mapping.Codec, newKeys bool) (mapping.Media, error) {
	line, err := m.newSIPLine(k)
	if err != nil {
		return line, err
	}
	line.Codecs = codecs
	if k == video {
		line.Feedback = sipFeedback
	}
	before, theirs, agreed := m.agreed(relay.SIP, k)
	if !agreed {
		line.RTCPMux = m.SIP.Policy.RTCPMux
		m.offerKeys(&line, m.SIP.Policy.Encryption)
		return line, nil
	}
	line.Name = before.Name
	line.Profile = before.Profile
	line.RTCPMux = before.RTCPMux && theirs.RTCPMux
	if key := m.link(relay.SIP, k).SendKey; key.Suite != "" {
		if newKeys {
			key = mapping.NewCrypto(key.Tag, key.Suite)
		}
		line.Crypto = []mapping.Crypto{key}
	}
	if fingerprint := before.Transport.Fingerprint; fingerprint.Value != "" {
		fingerprint.Setup = mapping.ActPass
		line.Transport.Fingerprint = fingerprint
	}
	return line, nil
}

// firstOfferToSIP offers the given media to a party that has not described itself.
func (m *Media) firstOfferToSIP(kinds []mapping.Kind) (mapping.Session, error) {
	var offer mapping.Session
	for _, k := range bothMedia {
		if !slices.Contains(kinds, k.kind()) || m.Streams[k].Source == FromCamera {
			continue
		}
		codecs := m.codecsToAsk(k, allCodecs)
		if len(codecs) == 0 && k == audio {
			allowed := strings.Join(m.SIP.Policy.Codecs, ", ")
			return offer, fmt.Errorf("%w: the SIP end's setting codecs allows only %s, which gives the XMPP end no sound", ErrNoCodec, allowed)
		}
		if len(codecs) == 0 {
			continue
		}
		line, err := m.offerLineToSIP(k, codecs, false)
		if err != nil {
			return offer, err
		}
		offer.Media = append(offer.Media, line)
	}
	if len(offer.Media) == 0 {
		return offer, fmt.Errorf("%w: the SIP end's setting codecs allows none of the call's media", ErrNoCodec)
	}
	m.SIP.Local = offer
	m.SIP.offeredBlind = !m.XMPP.Described()
	// This offer shows the call as it is now, whatever had changed before.
	m.SIP.Exchange = Exchange{State: Offered}
	return offer, nil
}

// NextOfferToSIP offers the call as it should now be. Each line keeps its place (RFC 3264, section 8).
func (m *Media) NextOfferToSIP() mapping.Session {
	exchange := &m.SIP.Exchange
	purpose := exchange.begin()
	m.SIP.offeredBlind = false
	offer := mapping.Session{IP: m.SIP.Local.IP}
	for _, line := range m.SIP.Local.Media {
		offer.Media = append(offer.Media, refusal(line))
	}
	for _, k := range bothMedia {
		var codecs []mapping.Codec
		// The client may have dropped the medium since the question was raised.
		if m.remote(relay.XMPP, k) != nil {
			codecs = m.codecsToAsk(k, purpose.Ask[k])
		}
		if len(codecs) == 0 {
			exchange.Sent.Ask[k] = noQuestion
			codecs = m.codecsToKeep(k)
		}
		if len(codecs) == 0 {
			continue
		}
		line, err := m.offerLineToSIP(k, codecs, purpose.NewKeys)
		if err != nil {
			// There is no port for an added medium, and the call goes on without it.
			exchange.Sent.Ask[k] = noQuestion
			continue
		}
		if place := m.placeOfSIPLine(k); place >= 0 {
			offer.Media[place] = line
		} else {
			offer.Media = append(offer.Media, line)
		}
	}
	return offer
}

// placeOfSIPLine is the index of the line that carries a medium, or else of a refused one that could, or -1.
func (m *Media) placeOfSIPLine(k medium) int {
	lines := m.SIP.Local.Media
	if i := slices.IndexFunc(lines, func(l mapping.Media) bool { return l.Kind == k.kind() && !l.Refused }); i >= 0 {
		return i
	}
	return slices.IndexFunc(lines, func(l mapping.Media) bool { return l.Kind == k.kind() })
}

// codecsToKeep is the codec list of a line that asks nothing. It is empty for a medium that the call cannot use.
func (m *Media) codecsToKeep(k medium) []mapping.Codec {
	before, theirs, agreed := m.agreed(relay.SIP, k)
	undecided := m.awaitsClient(k) || !m.party(m.partner(relay.SIP, k)).Live
	wanted := m.Streams[k].Joined || undecided
	switch {
	case !agreed || !wanted:
		return nil
	case m.SIP.hasCodec(k):
		return m.chosen(relay.SIP, k, theirs)
	}
	return before.Codecs
}

// RequestedOfferToSIP is for a re-INVITE without an offer. It has all that the client can still do (RFC 3261, section
// 14.2), since a PBX may be bringing video back, or handing the call to a phone with other codecs.
func (m *Media) RequestedOfferToSIP() mapping.Session {
	for _, k := range bothMedia {
		if m.XMPP.hasCodec(k) && m.Streams[k].Source == OtherLeg {
			m.SIP.Exchange.Next.Ask[k] = allCodecs
		}
	}
	return m.NextOfferToSIP()
}

// OfferRefused notes that the SIP party will not take the last offer. The call goes on as it was.
func (m *Media) OfferRefused() {
	exchange := &m.SIP.Exchange
	sent := exchange.settle()
	// The sound alone may have been the cause, which must not cost the video its chance.
	if sent.Ask[audio] == clientsCodecs {
		exchange.Next.Ask[video] = max(exchange.Next.Ask[video], sent.Ask[video])
	}
}

func (m *Media) keepSIPAnswer(offer, answer mapping.Session, from Sender) {
	m.SIP.Local = offer
	m.SIP.RemoteIsAnswer = true
	m.takeSIPDescription(answer, from)
}

// TakeEarlyFromSIP lets what the SIP party sends before it answers be read. Its only keyframe may be part of that, or
// an announcement for a client that is listening already.
func (m *Media) TakeEarlyFromSIP(offer, answer mapping.Session, from Sender) {
	m.keepSIPAnswer(offer, answer, from)
	m.chooseAnew()
}

// HasEarlySound reports whether what the SIP party has described before its answer may be played to the client.
func (m *Media) HasEarlySound() bool {
	usable := m.check(relay.SIP, m.SIP.Remote, m.SIP.Signalling) == nil && m.checkAnswerKeys(relay.SIP) == nil
	return usable && len(m.sipCandidates(audio)) > 0
}

// chooseAnew follows a new answer of the SIP party's, for the media whose other end is settled.
func (m *Media) chooseAnew() {
	for _, k := range bothMedia {
		if partner := m.party(m.partner(relay.SIP, k)); partner.Live && partner.hasCodec(k) {
			m.choose(k, relay.SIP)
		}
	}
}

// TakeSIPAnswer takes the answer to any offer of the gateway's, and chooses the codecs anew where it can.
func (m *Media) TakeSIPAnswer(offer, answer mapping.Session, from Sender) error {
	first := !m.SIP.Live
	linksBefore := m.sipLinks()
	m.SIP.HeldBefore = !first && m.HeldBySIP()
	m.keepSIPAnswer(offer, answer, from)
	exchange := &m.SIP.Exchange
	sent := exchange.settle()
	exchange.Finished++

	err := m.check(relay.SIP, m.SIP.Remote, from.Signalling)
	if sent.Ask[audio] == clientsCodecs && len(m.sipCandidates(audio)) == 0 {
		// A phone that lacks the client's sound has closed the line, where most refuse the offer. It gets its own back.
		exchange.Next.Ask[audio] = allCodecs
		if errors.Is(err, ErrNoMedia) {
			err = nil
		}
	}
	if err := errors.Join(err, m.checkAnswerKeys(relay.SIP)); err != nil {
		return err
	}
	m.SIP.Live = true
	if first {
		return m.chooseAfterFirstAnswer()
	}
	for _, k := range bothMedia {
		// A device to which a PBX has handed the call does not know how often the sequence has rolled over under our key.
		if m.handedOver(k, linksBefore[k]) {
			exchange.Next.NewKeys = true
		}
	}
	m.chooseAnew()
	return nil
}

// chooseAfterFirstAnswer leaves the choice to a later step if the client is yet to agree.
func (m *Media) chooseAfterFirstAnswer() error {
	listener := m.Listener(relay.SIP)
	if !m.party(listener).Live {
		return nil
	}
	// What did not fit an early answer may fit this one.
	m.SIP.Exchange.Next.Update = false
	m.AskSIP()
	err := m.chooseAll(listener)
	m.noteMismatch()
	return err
}

// handedOver reports whether an answer to an offer with the old key has come from another device.
func (m *Media) handedOver(k medium, was relay.Link) bool {
	now := m.link(relay.SIP, k)
	keptOurKey := was.ReceiveKey.Suite != "" && now.SendKey == was.SendKey
	anotherDevice := now.ReceiveKey != was.ReceiveKey && now.Remote.RTP() != was.Remote.RTP()
	return keptOurKey && anotherDevice
}

// noteMismatch makes an offer due if the SIP party would send what the call cannot use. A party sends the first codec
// of the answer, whoever wrote that.
func (m *Media) noteMismatch() {
	for _, k := range bothMedia {
		local, remote, agreed := m.agreed(relay.SIP, k)
		if !agreed || m.awaitsClient(k) {
			continue
		}
		answer := local
		if m.SIP.RemoteIsAnswer {
			answer = remote
		}
		wrongCodec := !same(primary(answer.Codecs)[0], m.SIP.Codecs[k])
		wrongDirection := m.SIP.RemoteIsAnswer && local.Direction != m.directionToSIP(k)
		if !m.Streams[k].Joined || wrongCodec || wrongDirection {
			m.SIP.Exchange.Next.Update = true
		}
	}
}
