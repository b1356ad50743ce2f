package negotiate

import (
	"errors"
	"net/netip"
	"slices"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// towardsSIP is the direction that the client's state calls for on the SIP leg.
func (m *Media) towardsSIP(k int) mapping.Direction {
	var client mapping.Direction
	if line := m.remote(relay.XMPP, k); line != nil {
		client = line.Direction
	}
	return mapping.Flow(client.Sends(), client.Receives() && !m.Held)
}

// markStale notes that the SIP end would send what the call cannot use: it sends the first codec of the answer.
func (m *Media) markStale() {
	for k := range kinds {
		answer, local := m.remote(relay.SIP, k), m.SIP.local(k)
		if local == nil || answer == nil || m.Echo {
			continue
		}
		if !m.SIP.Answered {
			answer = local
		}
		if sent := primary(answer.Codecs); !m.awaitsClient(k) && (!m.Streams[k].Joined || !same(sent[0], m.SIP.Codecs[k]) || local.Direction != m.towardsSIP(k) && m.SIP.Answered) {
			m.Stale = true
		}
	}
}

func (m *Media) sipLine(k int) (mapping.Media, error) {
	port, err := m.port(&m.SIP, k, true)
	return mapping.Media{Kind: kinds[k], Direction: m.towardsSIP(k), Transport: mapping.Transport{Port: port}}, err
}

func refusal(line mapping.Media) mapping.Media {
	refused := mapping.Media{Name: line.Name, Kind: line.Kind, Profile: line.Profile, Refused: true, Formats: line.Formats}
	if len(line.Codecs) > 0 {
		refused.Codecs = []mapping.Codec{{ID: line.Codecs[0].ID, Implied: true}}
	}
	return refused
}

// wideCodecs are the client's, in its order and with its numbers, or the usual ones while those are unknown.
func (m *Media) wideCodecs(k int) []mapping.Codec {
	client := m.remote(relay.XMPP, k)
	if client == nil {
		return withTones(k, usual[k], nil)
	}
	codecs := m.withConversions(k, m.candidates(relay.XMPP, k))
	if current := m.candidates(relay.SIP, k); len(current) > 0 && !matchesAny(current[0], codecs) { // so that the phone need not refuse
		codecs = append(slices.Clip(codecs), current[0].Towards(current[0]))
	}
	return withTones(k, codecs, client.Codecs)
}

func (m *Media) offerLineToSIP(k int, wide bool) (mapping.Media, error) {
	line, err := m.sipLine(k)
	before, theirs := m.SIP.local(k), m.remote(relay.SIP, k)
	if kinds[k] == mapping.Video {
		line.Feedback = sipFeedback
	}
	if before == nil || theirs == nil {
		line.RTCPMux = m.Policy.RTCPMux
		m.offerKeys(&line, m.Policy.Encryption)
	} else {
		line.Name, line.Profile, line.RTCPMux = before.Name, before.Profile, before.RTCPMux && theirs.RTCPMux
		if key := m.link(relay.SIP, k).SendKey; key.Suite != "" {
			if line.Crypto = []mapping.Crypto{key}; m.Rekey {
				line.Crypto[0] = mapping.NewCrypto(key.Tag, key.Suite)
			}
		}
		if line.Transport.Fingerprint = before.Transport.Fingerprint; line.Transport.Fingerprint.Value != "" {
			line.Transport.Fingerprint.Setup = mapping.ActPass
		}
	}
	switch {
	case wide:
		line.Codecs = numberingOf(theirs, before).number(m.wideCodecs(k))
	case m.SIP.Codecs[k].Name != "":
		line.Codecs = m.chosenForSIP(k, theirs)
	default:
		line.Codecs = before.Codecs
	}
	return line, err
}

func (m *Media) chosenForSIP(k int, theirs *mapping.Media) []mapping.Codec {
	codecs := []mapping.Codec{m.shown(relay.SIP, k)}
	if tones, found := tonesFor(codecs[0], theirs.Codecs); found {
		codecs = append(codecs, tones)
	}
	return codecs
}

// FirstOfferToSIP offers the given media to a peer of the present Policy.
func (m *Media) FirstOfferToSIP(offered []mapping.Kind) (offer mapping.Session, err error) {
	m.SIP.Local, m.SIP.Remote, m.SIP.Answered = mapping.Session{}, mapping.Session{}, false
	for k, kind := range kinds {
		if slices.Contains(offered, kind) {
			line, err := m.offerLineToSIP(k, true)
			if err != nil {
				return offer, err
			}
			offer.Media = append(offer.Media, line)
		}
	}
	m.SIP.Local = offer
	return offer, nil
}

// NextOfferToSIP offers the call as it should now be. Each line keeps its place (RFC 3264, section 8).
func (m *Media) NextOfferToSIP() mapping.Session {
	m.Stale = false
	offer := mapping.Session{IP: m.SIP.Local.IP}
	for _, line := range m.SIP.Local.Media {
		offer.Media = append(offer.Media, refusal(line))
	}
	for k, kind := range kinds {
		pending := m.awaitsClient(k) || !m.XMPP.Live && !m.Echo
		if !m.Wide[k] && (m.remote(relay.SIP, k) == nil || m.SIP.local(k) == nil || !m.Streams[k].Joined && !pending) {
			continue
		}
		line, err := m.offerLineToSIP(k, m.Wide[k])
		if err != nil { // there is no port for an added medium
			m.Wide[k] = false
			continue
		}
		at := slices.IndexFunc(m.SIP.Local.Media, func(l mapping.Media) bool { return l.Kind == kind && !l.Refused })
		if at < 0 {
			at = slices.IndexFunc(m.SIP.Local.Media, func(l mapping.Media) bool { return l.Kind == kind })
		}
		if at < 0 {
			offer.Media = append(offer.Media, line)
		} else {
			offer.Media[at] = line
		}
	}
	return offer
}

// RequestedOfferToSIP is for a re-INVITE without an offer. It has all that the client can still do (RFC 3261, section
// 14.2), since a PBX may be bringing video back, or handing the call to a phone with other codecs.
func (m *Media) RequestedOfferToSIP() mapping.Session {
	for k := range kinds {
		m.Wide[k] = m.Wide[k] || m.remote(relay.XMPP, k) != nil && m.XMPP.Codecs[k].Name != ""
	}
	return m.NextOfferToSIP()
}

// OfferRefused notes that the SIP end will not take the last offer. The call goes on as it was.
func (m *Media) OfferRefused() { m.Wide, m.Rekey = [2]bool{}, false }

// TakeEarlyFromSIP lets what the SIP end sends before it answers be read, since its only keyframe may be part of that.
func (m *Media) TakeEarlyFromSIP(offer, answer mapping.Session, source netip.Addr) {
	m.SIP.Local, m.SIP.Remote, m.SIP.Answered, m.SIP.Source = offer, answer, true, source
}

// TakeSIPAnswer chooses the codecs anew, once the client has its own description.
func (m *Media) TakeSIPAnswer(offer, answer mapping.Session, source netip.Addr) error {
	first := !m.SIP.Live
	m.HeldBefore = !first && m.HeldBySIP()
	before := [2]relay.Link{m.link(relay.SIP, 0), m.link(relay.SIP, 1)}
	m.TakeEarlyFromSIP(offer, answer, source)
	if err := errors.Join(m.check(relay.SIP, answer, source), m.checkAnswer(relay.SIP)); err != nil {
		return err
	}
	for k := range kinds {
		m.Wide[k] = m.Wide[k] && m.Stale // else this answers that offer
	}
	// A device to which a PBX has handed the call does not know how often the sequence has rolled over under our key.
	m.Rekey = !first && (m.handedOver(0, before[0]) || m.handedOver(1, before[1]))
	m.Stale = m.Stale || m.Rekey
	if m.SIP.Live = true; !m.XMPP.Live && !m.Echo {
		return nil
	}
	if first {
		err := m.chooseAll(relay.SIP)
		m.markStale()
		return err
	}
	for k := range kinds {
		if m.Echo || m.XMPP.Codecs[k].Name != "" {
			m.choose(k, relay.SIP)
		}
	}
	return nil
}

// handedOver reports whether an answer to an offer with the old key has come from another device.
func (m *Media) handedOver(k int, was relay.Link) bool {
	now := m.link(relay.SIP, k)
	return was.ReceiveKey.Suite != "" && now.SendKey == was.SendKey && now.ReceiveKey != was.ReceiveKey && now.Remote.RTP() != was.Remote.RTP()
}

// TakeSIPOffer says why a first offer is of no use, or keeps it for AnswerSIP.
func (m *Media) TakeSIPOffer(offer mapping.Session, source netip.Addr) error {
	m.SIP.Remote, m.SIP.Source = offer, source
	return m.check(relay.SIP, offer, source)
}

// AnswerSIP answers an offer with the same lines in the same order. After an error nothing has changed.
func (m *Media) AnswerSIP(offer mapping.Session, source netip.Addr) (answer mapping.Session, err error) {
	if err := m.check(relay.SIP, offer, source); err != nil {
		return answer, err
	}
	before, links := *m, [2]relay.Link{m.link(relay.SIP, 0), m.link(relay.SIP, 1)}
	m.SIP.Remote, m.SIP.Answered, m.SIP.Source = offer, false, source
	for k := range kinds {
		m.chooseForOffer(k)
	}
	if lost := before.Streams[0].Joined && !m.Streams[0].Joined && m.remote(relay.SIP, 0) != nil; lost || m.SIP.Codecs[0].Name == "" && m.SIP.Codecs[1].Name == "" {
		err = errors.Join(ErrNoCodec, errors.New(m.Streams[0].Why))
	}
	for i := 0; i < len(offer.Media) && err == nil; i++ {
		line := refusal(offer.Media[i])
		for k := range kinds {
			if theirs := m.remote(relay.SIP, k); theirs == &offer.Media[i] && m.SIP.Codecs[k].Name != "" {
				line, err = m.answerLineToSIP(k, theirs, links[k])
				if !theirs.Transport.IP.IsUnspecified() {
					answer.IP = m.AddressFor(theirs.Transport.IP)
				}
			}
		}
		answer.Media = append(answer.Media, line)
	}
	if err != nil {
		before.SIP.Ports = m.SIP.Ports
		*m = before
		return mapping.Session{}, err
	}
	if !answer.IP.IsValid() {
		answer.IP = m.SIP.Local.IP
	}
	m.SIP.Local = answer
	return answer, nil
}

// chooseForOffer also guesses a codec for a medium that the client has yet to be asked about.
func (m *Media) chooseForOffer(k int) {
	theirs := m.candidates(relay.SIP, k)
	if len(theirs) == 0 {
		m.Streams[k].Declined = false // it may ask again
	}
	if m.Echo {
		m.choose(k, relay.SIP)
		return
	}
	if m.XMPP.Live && (m.XMPP.Codecs[k].Name != "" || m.Streams[k].Declined || len(theirs) == 0) {
		m.choose(k, relay.XMPP)
		return
	}
	m.SIP.Codecs[k] = mapping.Codec{}
	if len(theirs) > 0 {
		m.SIP.Codecs[k] = theirs[max(slices.IndexFunc(theirs, func(c mapping.Codec) bool { return matchesAny(c, usual[k]) }), 0)]
	}
}

func (m *Media) answerLineToSIP(k int, offer *mapping.Media, before relay.Link) (mapping.Media, error) {
	line, err := m.sipLine(k)
	line.Name, line.Profile, line.RTCPMux = offer.Name, offer.Profile, offer.RTCPMux
	line.Direction = mapping.Flow(line.Direction.Sends() && offer.Direction.Receives(), line.Direction.Receives() && offer.Direction.Sends())
	if line.Codecs = m.chosenForSIP(k, offer); kinds[k] == mapping.Video {
		line.Codecs[0].Feedback = common(sipFeedback, offer)
	}
	m.answerKeys(relay.SIP, &line, offer, before)
	return line, err
}

// HeldBySIP reports whether the SIP end takes no sound, or in a call without sound no picture.
func (m *Media) HeldBySIP() bool {
	for k := range kinds {
		if local, line := m.SIP.local(k), m.remote(relay.SIP, k); local != nil && line != nil {
			return !line.Direction.Receives() && (!m.SIP.Answered || local.Direction.Sends() || m.HeldBefore) || line.Transport.IP.IsUnspecified()
		}
	}
	return false
}

// Unexpected handles a party that sends another of the codecs that it may. A phone is offered the chosen one alone. A
// client cannot be asked, so its packets are converted.
func (m *Media) Unexpected(side relay.Side, kind mapping.Kind) {
	k := slices.Index(kinds[:], kind)
	if local := m.SIP.local(k); side == relay.SIP && local != nil && len(primary(local.Codecs)) > 1 {
		m.Stale = true
	} else if m.Streams[k].Joined && !m.Streams[k].Convert && m.CanConvert(true) == nil {
		m.Streams[k].Convert = true
		m.Streams[k].Why += ", but one sends another codec, which the gateway converts"
	}
}
