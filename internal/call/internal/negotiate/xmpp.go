package negotiate

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"

	"jinglesip/mapping"
	"jinglesip/relay"
)

const transportCC = "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01"

// What the gateway does itself on each leg. Descriptions are built from these lists alone, never copied from a peer's.
var (
	clientFeedback = []string{"nack", "nack pli", "ccm fir", "goog-remb", "transport-cc"}
	sipFeedback    = []string{"nack", "nack pli", "ccm fir", "ccm tmmbr", "goog-remb"}
)

func common(ours []string, theirs *mapping.Media) []string {
	return slices.DeleteFunc(slices.Clone(ours), func(feedback string) bool { return !theirs.Supports(feedback) })
}

// clientLine is what every line to a client has: the gateway's transport, and its source.
func (m *Media) clientLine(k int, name string, ice, mux bool, peer netip.Addr) (mapping.Media, error) {
	port, err := m.port(&m.XMPP, k, !mux || m.Initiator)
	line := mapping.Media{Name: name, Kind: kinds[k], RTCPMux: mux, Sources: []mapping.Source{{SSRC: m.XMPP.SSRCs[k], Params: []mapping.Param{
		{Name: "cname", Value: relay.CNAME}, {Name: "msid", Value: relay.CNAME + " " + string(kinds[k])},
	}}}}
	if ice {
		line.Transport = mapping.Transport{ICE: true, Ufrag: m.Ufrag, Pwd: m.Pwd, Candidates: m.Candidates(port, !mux)}
	} else if line.Transport = (mapping.Transport{IP: m.AddressFor(peer), Port: port}); !mux {
		line.Transport.RTCPPort = port + 1
	}
	return line, err
}

// codecsForClient is what the SIP end has, as clients know it.
func (m *Media) codecsForClient(k int, client mapping.Abilities, alone bool) []mapping.Codec {
	theirs := m.candidates(relay.SIP, k)
	if len(theirs) == 0 {
		return usual[k]
	}
	var codecs []mapping.Codec
	for _, c := range theirs {
		forClients := c.ForClients()
		if !slices.ContainsFunc(theirs, func(other mapping.Codec) bool { return same(other, forClients) }) { // mode 0 alone
			codecs = append(codecs, forClients.InModeOf(c))
		}
		codecs = append(codecs, forClients)
	}
	codecs = m.withConversions(k, withoutRepeats(codecs))
	// Dino declines a whole call for video that it has no codec for.
	if vp8 := usual[1][0]; kinds[k] == mapping.Video && !alone && client.Dialect == mapping.Current && !matchesAny(vp8, codecs) {
		codecs = append(codecs, vp8)
	}
	return codecs
}

func (m *Media) offerLine(k int, name string, client mapping.Abilities, alone bool, n numbering) (mapping.Media, error) {
	modern := !client.Dialect.Legacy()
	line, err := m.clientLine(k, name, client.ICE, modern, netip.Addr{})
	line.Codecs = n.number(withTones(k, m.codecsForClient(k, client, alone), nil))
	if kinds[k] == mapping.Video && modern {
		for i := range line.Codecs {
			line.Codecs[i].Feedback = clientFeedback
		}
		line.Extensions = []mapping.Extension{{ID: 3, URI: transportCC}}
	}
	switch {
	case client.DTLS:
		if m.offerKeys(&line, mapping.EncryptDTLS); !modern {
			line.Profile = "UDP/TLS/RTP/SAVP"
		}
	case modern:
		m.offerKeys(&line, mapping.EncryptSDESOptional)
	default:
		line.Profile = mapping.AVP
	}
	return line, err
}

// OfferToClient makes an offer of the given media for one device. Every content has a transport of its own, for
// clients that do not bundle. The offer is empty for a device that cannot be called.
func (m *Media) OfferToClient(client mapping.Abilities, offered []mapping.Kind) (offer mapping.Session, err error) {
	if m.RequireEncryption && client.Dialect.Legacy() && !client.DTLS {
		return offer, nil
	}
	m.Initiator = true
	n := numbering{}
	for k, kind := range kinds {
		if !slices.Contains(offered, kind) {
			continue
		}
		line, err := m.offerLine(k, strconv.Itoa(k), client, len(offered) == 1, n)
		if err != nil {
			return offer, err
		}
		if offer.Media = append(offer.Media, line); client.ICE && !client.Dialect.Legacy() {
			offer.Bundle = append(offer.Bundle, line.Name)
		}
	}
	if len(m.XMPP.Remote.Media) == 0 {
		m.XMPP.Local = offer
	}
	return offer, nil
}

// TakeEarlyFromClient lets the transport be negotiated before the user has answered.
func (m *Media) TakeEarlyFromClient(client mapping.Abilities, offer, answer mapping.Session) {
	m.Client, m.XMPP.Local, m.XMPP.Remote, m.XMPP.Answered = client, offer, answer, true
}

// TakeClientAnswer chooses the codecs, unless the SIP end has not described itself yet.
func (m *Media) TakeClientAnswer(client mapping.Abilities, offer, answer mapping.Session) error {
	m.TakeEarlyFromClient(client, offer, answer)
	if err := errors.Join(m.check(relay.XMPP, answer, netip.Addr{}), m.checkAnswer(relay.XMPP)); err != nil {
		return err
	}
	m.XMPP.Live = true
	m.XMPP.Local.Media = slices.Clone(offer.Media)
	for k := range kinds {
		if local := m.XMPP.local(k); local != nil && m.remote(relay.XMPP, k) == nil {
			m.decline(k)
		}
	}
	m.followBundle()
	if len(m.SIP.Remote.Media) == 0 {
		return nil
	}
	err := m.chooseAll(relay.XMPP)
	m.markStale()
	return err
}

// decline drops a content that the client will not have.
func (m *Media) decline(k int) {
	name := m.XMPP.local(k).Name
	m.XMPP.Local.Media = slices.DeleteFunc(slices.Clone(m.XMPP.Local.Media), func(l mapping.Media) bool { return l.Name == name })
	m.XMPP.Local.Bundle = slices.DeleteFunc(slices.Clone(m.XMPP.Local.Bundle), func(n string) bool { return n == name })
	m.XMPP.Ports[k], m.XMPP.Codecs[k], m.Streams[k].Declined = 0, mapping.Codec{}, true
}

// bundleTag is the kind whose transport carries both media, if they share one.
func (m *Media) bundleTag() (k int, bundled bool) {
	audio, video := m.XMPP.local(0), m.XMPP.local(1)
	if audio == nil || video == nil || !slices.Contains(m.XMPP.Local.Bundle, audio.Name) || !slices.Contains(m.XMPP.Local.Bundle, video.Name) {
		return 0, false
	}
	a, v := slices.Index(m.XMPP.Remote.Bundle, audio.Name), slices.Index(m.XMPP.Remote.Bundle, video.Name)
	if v < a {
		k = 1
	}
	return k, a >= 0 && v >= 0
}

func (m *Media) followBundle() {
	if tag, bundled := m.bundleTag(); bundled {
		m.XMPP.Ports[1-tag] = m.XMPP.Ports[tag]
		m.XMPP.local(1 - tag).Transport = m.XMPP.local(tag).Transport
	} else if len(m.XMPP.Remote.Bundle) == 0 {
		m.XMPP.Local.Bundle = nil
	}
}

// TakeClientOffer says why the offer is of no use, or keeps it for AnswerClient.
func (m *Media) TakeClientOffer(client mapping.Abilities, offer mapping.Session) error {
	m.Client, m.XMPP.Remote = client, offer
	if err := m.check(relay.XMPP, offer, netip.Addr{}); err != nil {
		return err
	}
	// A phone that answered the usual codecs may have one of the client's others, which beats converting.
	for k := range kinds {
		if offered, theirs := m.SIP.local(k), m.candidates(relay.SIP, k); offered != nil && len(theirs) > 0 {
			ours := m.candidates(relay.XMPP, k)
			m.Wide[k] = !slices.ContainsFunc(ours, func(c mapping.Codec) bool { return matchesAny(c, theirs) }) &&
				slices.ContainsFunc(ours, func(c mapping.Codec) bool { return !matchesAny(c, offered.Codecs) })
			m.Stale = m.Stale || m.Wide[k]
		}
	}
	return nil
}

// Asking reports whether the SIP end is being asked about the client's codecs, which the client's answer must await.
func (m *Media) Asking() bool { return m.Wide[0] || m.Wide[1] }

func (m *Media) answerLine(k int, offer *mapping.Media) error {
	if other := m.XMPP.local(1 - k); other != nil && slices.Contains(m.XMPP.Remote.Bundle, other.Name) && slices.Contains(m.XMPP.Remote.Bundle, offer.Name) {
		m.XMPP.Ports[k] = m.XMPP.Ports[1-k]
	}
	line, err := m.clientLine(k, offer.Name, offer.Transport.ICE, offer.RTCPMux, offer.Transport.IP)
	line.Creator, line.Profile, line.Direction = offer.Creator, offer.Profile, offer.Direction.Reverse()
	line.Codecs = []mapping.Codec{m.shown(relay.XMPP, k)}
	if tones, found := tonesFor(line.Codecs[0], offer.Codecs); found {
		line.Codecs = append(line.Codecs, tones)
	}
	if kinds[k] == mapping.Video {
		line.Codecs[0].Feedback = common(clientFeedback, offer)
		if i := slices.IndexFunc(offer.Extensions, func(e mapping.Extension) bool { return e.URI == transportCC }); i >= 0 && offer.Supports("transport-cc") {
			line.Extensions = []mapping.Extension{{ID: offer.Extensions[i].ID, URI: transportCC}}
		}
	}
	if shared := m.XMPP.local(1 - k); shared != nil && m.XMPP.Ports[0] == m.XMPP.Ports[1] {
		line.Transport, line.Crypto = shared.Transport, shared.Crypto
		line.Transport.Fingerprint.Setup = m.link(relay.XMPP, 1-k).Setup
	} else {
		m.answerKeys(relay.XMPP, &line, offer, relay.Link{})
	}
	if m.XMPP.Local.Media = append(slices.Clip(m.XMPP.Local.Media), line); slices.Contains(m.XMPP.Remote.Bundle, line.Name) {
		m.XMPP.Local.Bundle = append(slices.Clip(m.XMPP.Local.Bundle), line.Name)
	}
	return err
}

// AnswerClient accepts each medium in the client's order, with one codec. It accepts video that the SIP end cannot
// take too, since leaving it out would end the call.
func (m *Media) AnswerClient() (mapping.Session, error) {
	if err := m.chooseAll(m.leader()); err != nil {
		return mapping.Session{}, err
	}
	for i := range m.XMPP.Remote.Media {
		for k := range kinds {
			if offer := &m.XMPP.Remote.Media[i]; offer == m.remote(relay.XMPP, k) {
				if err := m.answerLine(k, offer); err != nil {
					return mapping.Session{}, err
				}
			}
		}
	}
	m.XMPP.Live, m.Wide = true, [2]bool{}
	m.markStale()
	return m.XMPP.Local, nil
}

// TakeClientChange takes the client's description after any change, and reports whether it has restarted ICE. The
// gateway's own description then has new credentials.
func (m *Media) TakeClientChange(remote mapping.Session) (restarted bool) {
	before, wanted := m.XMPP.Remote, [2]mapping.Direction{m.towardsSIP(0), m.towardsSIP(1)}
	m.XMPP.Remote = remote
	for k := range kinds {
		local := m.XMPP.local(k)
		if local == nil {
			continue
		}
		was, now := before.Named(local.Name), remote.Named(local.Name)
		switch {
		case was != nil && now == nil:
			m.decline(k)
			m.choose(k, relay.XMPP)
		case m.XMPP.Live && m.XMPP.Codecs[k].Name == "" && m.remote(relay.XMPP, k) != nil: // it accepts an added content
			m.choose(k, relay.XMPP)
		case was != nil && was.Transport.Ufrag != "" && was.Transport.Ufrag != now.Transport.Ufrag:
			restarted = true
			continue
		default:
			continue
		}
		m.markStale()
	}
	m.Stale = m.Stale || !m.Echo && m.SIP.Live && wanted != [2]mapping.Direction{m.towardsSIP(0), m.towardsSIP(1)}
	if restarted {
		m.newCredentials()
		m.XMPP.Local.Media = slices.Clone(m.XMPP.Local.Media)
		for i := range m.XMPP.Local.Media {
			t := &m.XMPP.Local.Media[i].Transport
			t.Ufrag, t.Pwd, t.Candidates = m.Ufrag, m.Pwd, slices.Clone(t.Candidates)
			for j := range t.Candidates {
				t.Candidates[j].Generation++
			}
		}
	}
	return restarted
}

// Hold takes the client's word that the call is, or is no longer, on hold.
func (m *Media) Hold(held bool) {
	m.Stale, m.Held = m.Stale || m.Held != held && !m.Echo, held
}

// TakeAdded reports whether a content that the client adds can become part of the call. The SIP end is then asked.
func (m *Media) TakeAdded(name string) bool {
	for k := range kinds {
		if line := m.remote(relay.XMPP, k); line != nil && line.Name == name && m.XMPP.local(k) == nil && m.check(relay.XMPP, mapping.Session{Media: []mapping.Media{*line}}, netip.Addr{}) == nil {
			m.Streams[k].Declined, m.Wide[k], m.Stale = false, !m.Echo, !m.Echo
			return true
		}
	}
	return false
}

// AnswerAdded returns the gateway's description with the added content, or says why the SIP end cannot have it.
func (m *Media) AnswerAdded(name string) (mapping.Session, error) {
	for k := range kinds {
		if line := m.remote(relay.XMPP, k); line != nil && line.Name == name && m.XMPP.local(k) == nil {
			m.choose(k, m.leader())
			if m.markStale(); !m.Streams[k].Joined {
				m.XMPP.Codecs[k] = mapping.Codec{}
				return mapping.Session{}, errors.New(m.Streams[k].Why)
			}
			err := m.answerLine(k, line)
			if err != nil {
				m.XMPP.Remote.Media = slices.DeleteFunc(slices.Clone(m.XMPP.Remote.Media), func(l mapping.Media) bool { return l.Name == name })
				m.ContentRefused(name)
			}
			return m.XMPP.Local, err
		}
	}
	return mapping.Session{}, fmt.Errorf("the content %q is gone", name)
}

// ContentToAdd returns the gateway's description with a content for a medium that the SIP end has added, and its name.
// The name is empty if there is none. After an error the call goes on without that medium.
func (m *Media) ContentToAdd() (s mapping.Session, name string, err error) {
	for k := range kinds {
		if m.Echo || m.SIP.local(k) == nil || m.remote(relay.SIP, k) == nil || m.XMPP.local(k) != nil || m.remote(relay.XMPP, k) != nil || m.Streams[k].Declined {
			continue
		}
		for n := k; name == "" || m.XMPP.Remote.Named(name) != nil || m.XMPP.Local.Named(name) != nil; n++ {
			name = strconv.Itoa(n)
		}
		other := m.XMPP.local(1 - k)
		bundled := other != nil && slices.Contains(m.XMPP.Local.Bundle, other.Name)
		if bundled {
			m.XMPP.Ports[k], m.XMPP.Local.Bundle = m.XMPP.Ports[1-k], append(slices.Clip(m.XMPP.Local.Bundle), name)
		}
		line, err := m.offerLine(k, name, m.Client, false, numberingOf(other, m.remote(relay.XMPP, 1-k)))
		if bundled {
			line.Transport, line.Crypto = other.Transport, other.Crypto
		}
		if line.Creator = mapping.Responder; m.Initiator {
			line.Creator = mapping.Initiator
		}
		m.XMPP.Local.Media = append(slices.Clip(m.XMPP.Local.Media), line)
		if err != nil {
			m.ContentRefused(name)
		}
		return m.XMPP.Local, name, err
	}
	return s, "", nil
}

// ContentRefused goes on without an added content, as when the client refuses one from ContentToAdd.
func (m *Media) ContentRefused(name string) {
	for k := range kinds {
		if local := m.XMPP.local(k); local != nil && local.Name == name {
			m.decline(k)
			m.choose(k, relay.XMPP)
			m.markStale()
		}
	}
}
