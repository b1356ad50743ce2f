package negotiate

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// This file answers the client's offers, and takes the changes that need no answer.

// TakeClientOffer says why the client's first offer is of no use, or keeps it for AnswerClient.
func (m *Media) TakeClientOffer(client mapping.Abilities, offer mapping.Session) error {
	m.Client = client
	m.XMPP.Remote = offer
	return m.check(relay.XMPP, offer, netip.Addr{})
}

// AnswerClient accepts each medium in the client's order, with one codec. It accepts video that the SIP party cannot
// take too, since leaving it out would end the call.
func (m *Media) AnswerClient() (mapping.Session, error) {
	if err := m.chooseAll(relay.XMPP); err != nil {
		return mapping.Session{}, err
	}
	for i := range m.XMPP.Remote.Media {
		offer := &m.XMPP.Remote.Media[i]
		k := mediumOf(offer.Kind)
		if offer != m.remote(relay.XMPP, k) {
			continue
		}
		if err := m.answerContent(k, offer); err != nil {
			return mapping.Session{}, err
		}
	}
	m.XMPP.Live = true
	m.noteMismatch()
	return m.XMPP.Local, nil
}

// answerContent adds the answer to one content to the gateway's description, also if no port can be had for it.
func (m *Media) answerContent(k medium, offer *mapping.Media) error {
	group := m.XMPP.Remote.Bundle
	bundled := slices.Contains(group, offer.Name)
	other := m.XMPP.local(k.other())
	if bundled && other != nil && slices.Contains(group, other.Name) {
		m.XMPP.Ports[k] = m.XMPP.Ports[k.other()]
	}
	line, err := m.newClientLine(k, offer.Name, offer.Transport.ICE, offer.RTCPMux, offer.Transport.IP)
	line.Creator = offer.Creator
	line.Profile = offer.Profile
	line.Direction = offer.Direction.Reverse()
	line.Codecs = m.chosen(relay.XMPP, k, offer)
	if k == video {
		line.Codecs[0].Feedback = common(clientFeedback, offer)
		line.Extensions = answeredExtensions(offer)
	}
	if other != nil && m.sharesPort() {
		line.Transport = other.Transport
		line.Transport.Fingerprint.Setup = m.link(relay.XMPP, k.other()).Setup
		line.Crypto = other.Crypto
	} else {
		m.answerKeys(relay.XMPP, &line, offer, relay.Link{})
	}
	m.XMPP.Local = with(m.XMPP.Local, line, bundled)
	return err
}

// added finds a content of the client's that the gateway has not answered.
func (m *Media) added(name string) (medium, *mapping.Media) {
	for _, k := range bothMedia {
		if line := m.remote(relay.XMPP, k); line != nil && line.Name == name && m.XMPP.local(k) == nil {
			return k, line
		}
	}
	return audio, nil
}

// TakeAdded reports whether a content that the client adds can become part of the call.
func (m *Media) TakeAdded(name string) bool {
	k, line := m.added(name)
	if line == nil || m.checkAddress(relay.XMPP, line, netip.Addr{}) != nil {
		return false
	}
	m.Streams[k].Declined = false
	return true
}

// AskSIPAboutAdded makes an offer due with the medium of a content that the client adds, if SIP is to supply that.
func (m *Media) AskSIPAboutAdded(name string) {
	if k, line := m.added(name); line != nil && m.Streams[k].Source == OtherLeg {
		m.SIP.Exchange.Next.Ask[k] = allCodecs
	}
}

// AnswerAdded returns the gateway's description with the added content, or says why the call cannot have it.
func (m *Media) AnswerAdded(name string) (mapping.Session, error) {
	k, line := m.added(name)
	if line == nil {
		return mapping.Session{}, fmt.Errorf("the content %q is gone", name)
	}
	m.choose(k, m.partner(relay.XMPP, k))
	m.noteMismatch()
	if !m.Streams[k].Joined {
		m.XMPP.Codecs[k] = mapping.Codec{}
		return mapping.Session{}, errors.New(m.Streams[k].Why)
	}
	if err := m.answerContent(k, line); err != nil {
		m.XMPP.Remote = without(m.XMPP.Remote, name)
		m.ContentRefused(name)
		return mapping.Session{}, err
	}
	return m.XMPP.Local, nil
}

// TakeClientChange takes the client's description after any change, and reports whether it has restarted ICE. The
// gateway's own description then has new credentials.
func (m *Media) TakeClientChange(remote mapping.Session) (restarted bool) {
	before := m.XMPP.Remote
	directionsBefore := m.directionsToSIP()
	m.XMPP.Remote = remote
	for _, k := range bothMedia {
		local := m.XMPP.local(k)
		if local == nil {
			continue
		}
		was := before.Named(local.Name)
		now := remote.Named(local.Name)
		removed := was != nil && now == nil
		acceptsAdded := m.XMPP.Live && !m.XMPP.hasCodec(k) && m.remote(relay.XMPP, k) != nil
		switch {
		case removed:
			m.ContentRefused(local.Name)
		case acceptsAdded:
			m.choose(k, relay.XMPP)
			m.noteMismatch()
		case was != nil && was.Transport.Ufrag != "" && was.Transport.Ufrag != now.Transport.Ufrag:
			restarted = true
		}
	}
	if m.SIP.Live && m.directionsToSIP() != directionsBefore {
		m.SIP.Exchange.Next.Update = true
	}
	if restarted {
		m.restartICE()
	}
	return restarted
}

func (m *Media) directionsToSIP() [2]mapping.Direction {
	return [2]mapping.Direction{audio: m.directionToSIP(audio), video: m.directionToSIP(video)}
}

// restartICE gives the gateway's description new credentials, and the next generation of candidates. Those are listed
// anew, since a change of the gateway's public address may be why the client restarts.
func (m *Media) restartICE() {
	m.newCredentials()
	m.XMPP.Local.Media = slices.Clone(m.XMPP.Local.Media)
	for i := range m.XMPP.Local.Media {
		line := &m.XMPP.Local.Media[i]
		t := &line.Transport
		t.Ufrag = m.Ufrag
		t.Pwd = m.Pwd
		if len(t.Candidates) == 0 {
			continue
		}
		generation := t.Candidates[0].Generation + 1
		t.Candidates = m.Candidates(m.XMPP.Ports[mediumOf(line.Kind)], !line.RTCPMux)
		for j := range t.Candidates {
			t.Candidates[j].Generation = generation
		}
	}
}

// Hold takes the client's word that the call is, or is no longer, on hold.
func (m *Media) Hold(held bool) {
	if m.Held != held {
		m.Held = held
		m.SIP.Exchange.Next.Update = true
	}
}
