package negotiate

import (
	"errors"
	"net/netip"
	"slices"
	"strconv"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// This file makes the gateway's offers to the client, and takes their answers.

// newClientLine is what every line to a client has: the gateway's transport, and its source. The peer's address
// matters only without ICE, and may be unknown.
func (m *Media) newClientLine(k medium, name string, ice, mux bool, peer netip.Addr) (mapping.Media, error) {
	// A client may turn rtcp-mux down in its answer, so an offer has a port for RTCP too.
	port, err := m.port(&m.XMPP, k, !mux || m.Initiator)
	source := mapping.Source{SSRC: m.XMPP.SSRCs[k], Params: []mapping.Param{
		{Name: "cname", Value: relay.CNAME},
		{Name: "msid", Value: relay.CNAME + " " + string(k.kind())},
	}}
	line := mapping.Media{Name: name, Kind: k.kind(), RTCPMux: mux, Sources: []mapping.Source{source}}
	if ice {
		line.Transport = mapping.Transport{ICE: true, Ufrag: m.Ufrag, Pwd: m.Pwd, Candidates: m.Candidates(port, !mux)}
		return line, err
	}
	line.Transport = mapping.Transport{IP: m.AddressFor(peer), Port: port}
	if !mux {
		line.Transport.RTCPPort = port + 1
	}
	return line, err
}

// codecsForClient is what the SIP party has, as clients know it. alone says that the offer has no other medium.
func (m *Media) codecsForClient(k medium, client mapping.Abilities, alone bool) []mapping.Codec {
	phones := m.sipCandidates(k)
	if m.Streams[k].Source == FromCamera {
		phones = m.cameraCodecs()
	}
	if len(phones) == 0 {
		return usual[k]
	}
	var codecs []mapping.Codec
	for _, c := range phones {
		forClients := c.ForClients()
		// A phone that has H.264 only in mode 0 is shown in that mode too, which saves repacking.
		if !containsSame(phones, forClients) {
			codecs = append(codecs, forClients.InModeOf(c))
		}
		codecs = append(codecs, forClients)
	}
	codecs = withConstrainedHigh(withoutRepeats(codecs))
	codecs = m.withAlternatives(codecs, usual[k])
	// Dino declines a whole call for video that it has no codec for.
	if k == video && !alone && client.Dialect == mapping.Current && !matchesAny(vp8, codecs) {
		codecs = append(codecs, vp8)
	}
	return codecs
}

// withConstrainedHigh follows H.264 High with Constrained High, which is all that libwebrtc on mobiles knows of it.
func withConstrainedHigh(codecs []mapping.Codec) []mapping.Codec {
	var list []mapping.Codec
	for _, c := range codecs {
		list = append(list, c)
		constrained, isHigh := c.ConstrainedHigh()
		if isHigh && c.PacketizationMode() == 1 && !recognisable(constrained, codecs) {
			list = append(list, constrained)
		}
	}
	return list
}

func (m *Media) offerLineToClient(k medium, name string, client mapping.Abilities, alone bool, n numbering) (mapping.Media, error) {
	modern := !client.Dialect.Legacy()
	line, err := m.newClientLine(k, name, client.ICE, modern, netip.Addr{})
	if err != nil {
		return line, err
	}
	line.Codecs = n.number(withTones(k, m.codecsForClient(k, client, alone), nil))
	if k == video && modern {
		for i := range line.Codecs {
			line.Codecs[i].Feedback = clientFeedback
		}
		line.Extensions = offeredExtensions
	}
	switch {
	case client.DTLS:
		m.offerKeys(&line, mapping.EncryptDTLS)
		if !modern {
			line.Profile = "UDP/TLS/RTP/SAVP"
		}
	case modern:
		m.offerKeys(&line, mapping.EncryptSDESOptional)
	default:
		line.Profile = mapping.AVP
	}
	return line, nil
}

// OfferToClient makes an offer of the given media for one device. Every content has a transport of its own, for
// clients that do not bundle. The offer is empty for a device that cannot be called.
func (m *Media) OfferToClient(client mapping.Abilities, kinds []mapping.Kind) (mapping.Session, error) {
	var offer mapping.Session
	if m.RequireEncryption && client.Dialect.Legacy() && !client.DTLS {
		return offer, nil
	}
	m.Initiator = true
	bundled := client.ICE && !client.Dialect.Legacy()
	n := numbering{}
	for _, k := range bothMedia {
		if !slices.Contains(kinds, k.kind()) {
			continue
		}
		line, err := m.offerLineToClient(k, strconv.Itoa(int(k)), client, len(kinds) == 1, n)
		if err != nil {
			return offer, err
		}
		offer = with(offer, line, bundled)
	}
	// Several devices may have offers at once, and the relay follows the first that has said anything.
	if !m.XMPP.Described() {
		m.XMPP.Local = offer
	}
	return offer, nil
}

// TakeEarlyFromClient lets the transport be negotiated before the user has answered.
func (m *Media) TakeEarlyFromClient(client mapping.Abilities, offer, answer mapping.Session) {
	m.Client = client
	m.XMPP.Local = offer
	m.XMPP.Remote = answer
	m.XMPP.RemoteIsAnswer = true
}

// TakeClientAnswer chooses the codecs, unless the SIP party has not described itself yet.
func (m *Media) TakeClientAnswer(client mapping.Abilities, offer, answer mapping.Session) error {
	m.TakeEarlyFromClient(client, offer, answer)
	if err := errors.Join(m.check(relay.XMPP, answer, netip.Addr{}), m.checkAnswerKeys(relay.XMPP)); err != nil {
		return err
	}
	m.XMPP.Live = true
	for _, k := range bothMedia {
		if m.XMPP.local(k) != nil && m.remote(relay.XMPP, k) == nil {
			m.decline(k)
		}
	}
	m.followBundle()
	if !m.SIP.Described() {
		return nil
	}
	m.AskSIP()
	err := m.chooseAll(relay.SIP)
	m.noteMismatch()
	return err
}

// awaitsClient reports whether the client has been offered a medium, and has yet to answer.
func (m *Media) awaitsClient(k medium) bool {
	return m.XMPP.local(k) != nil && !m.XMPP.hasCodec(k)
}

// decline drops a content that the client will not have.
func (m *Media) decline(k medium) {
	m.XMPP.Local = without(m.XMPP.Local, m.XMPP.local(k).Name)
	m.XMPP.Ports[k] = 0
	m.XMPP.Codecs[k] = mapping.Codec{}
	m.Streams[k].Declined = true
}

// sharesPort reports whether the client's sound and picture use one transport.
func (m *Media) sharesPort() bool { return m.XMPP.Ports[audio] == m.XMPP.Ports[video] }

// bundleTag is the medium whose transport carries both, if they share one: the first in the client's group (RFC 8843).
func (m *Media) bundleTag() (tag medium, bundled bool) {
	var places [2]int
	for _, k := range bothMedia {
		line := m.XMPP.local(k)
		if line == nil || !slices.Contains(m.XMPP.Local.Bundle, line.Name) {
			return audio, false
		}
		places[k] = slices.Index(m.XMPP.Remote.Bundle, line.Name)
	}
	if places[video] < places[audio] {
		tag = video
	}
	return tag, places[audio] >= 0 && places[video] >= 0
}

// followBundle puts both media on one transport if the client's answer has kept the group.
func (m *Media) followBundle() {
	tag, bundled := m.bundleTag()
	if bundled {
		m.XMPP.Ports[tag.other()] = m.XMPP.Ports[tag]
		m.XMPP.Local.Media = slices.Clone(m.XMPP.Local.Media)
		m.XMPP.local(tag.other()).Transport = m.XMPP.local(tag).Transport
	} else if len(m.XMPP.Remote.Bundle) == 0 {
		m.XMPP.Local.Bundle = nil
	}
}

// ContentToAdd returns the gateway's description with a content for a medium that the client lacks, and its name.
// The name is empty if there is none. After an error the call goes on without that medium.
func (m *Media) ContentToAdd() (local mapping.Session, name string, err error) {
	for _, k := range bothMedia {
		_, _, partnerHasIt := m.agreed(m.partner(relay.XMPP, k), k)
		clientKnowsIt := m.XMPP.local(k) != nil || m.remote(relay.XMPP, k) != nil || m.Streams[k].Declined
		available := partnerHasIt || m.Streams[k].Source == FromCamera
		if available && !clientKnowsIt {
			name = m.unusedName(k)
			err = m.addContent(k, name)
			return m.XMPP.Local, name, err
		}
	}
	return mapping.Session{}, "", nil
}

func (m *Media) unusedName(k medium) string {
	for n := int(k); ; n++ {
		name := strconv.Itoa(n)
		if m.XMPP.Remote.Named(name) == nil && m.XMPP.Local.Named(name) == nil {
			return name
		}
	}
}

func (m *Media) addContent(k medium, name string) error {
	other := m.XMPP.local(k.other())
	bundled := other != nil && slices.Contains(m.XMPP.Local.Bundle, other.Name)
	if bundled {
		m.XMPP.Ports[k] = m.XMPP.Ports[k.other()]
	}
	line, err := m.offerLineToClient(k, name, m.Client, false, numberingOf(other, m.remote(relay.XMPP, k.other())))
	if bundled {
		line.Transport = other.Transport
		line.Crypto = other.Crypto
	}
	line.Creator = mapping.Responder
	if m.Initiator {
		line.Creator = mapping.Initiator
	}
	m.XMPP.Local = with(m.XMPP.Local, line, bundled)
	if err != nil {
		m.ContentRefused(name)
	}
	return err
}

// ContentRefused goes on without an added content, as when the client refuses one from ContentToAdd.
func (m *Media) ContentRefused(name string) {
	for _, k := range bothMedia {
		if local := m.XMPP.local(k); local != nil && local.Name == name {
			m.decline(k)
			m.choose(k, relay.XMPP)
			m.noteMismatch()
		}
	}
}
