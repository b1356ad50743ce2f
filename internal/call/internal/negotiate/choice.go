package negotiate

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"jinglesip/internal/base/transcode"
	"jinglesip/mapping"
	"jinglesip/relay"
)

// candidates are the codecs that a party could use for a medium, the most preferred first.
func (m *Media) candidates(side relay.Side, k medium) []mapping.Codec {
	if side == relay.XMPP {
		return m.clientCandidates(k)
	}
	return m.sipCandidates(k)
}

// clientCandidates is the chosen codec alone once there is one, since a client's codec never changes.
func (m *Media) clientCandidates(k medium) []mapping.Codec {
	line := m.remote(relay.XMPP, k)
	if line == nil {
		return nil
	}
	if m.XMPP.hasCodec(k) {
		return []mapping.Codec{m.XMPP.Codecs[k]}
	}
	codecs := primary(line.Codecs)
	offer := m.XMPP.local(k)
	if offer == nil {
		return codecs
	}
	codecs = slices.DeleteFunc(codecs, func(c mapping.Codec) bool { return !matchesAny(c, offer.Codecs) })
	// Monal shuffles its answer, and still sends the first codec of the offer.
	place := func(c mapping.Codec) int { return slices.IndexFunc(offer.Codecs, c.Matches) }
	slices.SortStableFunc(codecs, func(a, b mapping.Codec) int { return place(a) - place(b) })
	return codecs
}

// sipCandidates leaves out of an answer what was not offered.
func (m *Media) sipCandidates(k medium) []mapping.Codec {
	line := m.remote(relay.SIP, k)
	if line == nil {
		return nil
	}
	codecs := primary(line.Codecs)
	if !m.SIP.RemoteIsAnswer {
		return codecs
	}
	offered := m.SIP.local(k).Codecs
	offeredH264 := slices.Contains(names(offered), mapping.H264)
	return slices.DeleteFunc(codecs, func(c mapping.Codec) bool {
		// A door that has only Main or High answers any H.264 with that profile.
		ownProfile := offeredH264 && c.Is(mapping.H264)
		return !matchesAny(c, offered) && !ownProfile
	})
}

// chooseAll picks the codecs of each medium, in the order of the partner of the side that follows. It fails if no
// medium can be joined.
func (m *Media) chooseAll(follower relay.Side) error {
	var reasons []string
	for _, k := range bothMedia {
		m.choose(k, m.partner(follower, k))
		if why := m.Streams[k].Why; why != "" {
			reasons = append(reasons, why)
		}
	}
	if m.Streams[audio].Joined || m.Streams[video].Joined {
		return nil
	}
	return fmt.Errorf("%w: %s", ErrNoCodec, strings.Join(reasons, "; "))
}

// choose picks the codecs of one medium. It follows the order of the leader, who will send the first that it has named.
// A codec that both have is better than a conversion.
func (m *Media) choose(k medium, leader relay.Side) {
	if m.Streams[k].Source == FromCamera {
		m.chooseForCamera()
		return
	}
	follower := m.partner(leader, k)
	leading := m.candidates(leader, k)
	following := m.candidates(follower, k)
	join := func(leaders, followers mapping.Codec, why string) {
		m.party(follower).Codecs[k] = followers
		m.party(leader).Codecs[k] = leaders
		stream := &m.Streams[k]
		stream.Joined = true
		stream.Obstructed = false
		stream.Convert = !leaders.Matches(followers)
		stream.Why = why
	}
	for _, c := range leading {
		if match, found := c.Match(following); found {
			join(c, match, "both ends have "+c.Name)
			return
		}
	}
	from, to, found := conversionBetween(leading, following)
	if !found {
		m.leaveUnjoined(k, errors.New("these cannot be converted"))
		return
	}
	if err := m.ReserveConversion(); err != nil {
		m.leaveUnjoined(k, err)
		return
	}
	join(from, to, m.mismatch(k)+", so the gateway converts")
}

// conversionBetween returns the first pair of codecs that can be converted into each other.
func conversionBetween(these, those []mapping.Codec) (this, that mapping.Codec, found bool) {
	for _, a := range these {
		for _, b := range those {
			if transcode.Possible(a, b) {
				return a, b, true
			}
		}
	}
	return mapping.Codec{}, mapping.Codec{}, false
}

func (m *Media) mismatch(k medium) string {
	return fmt.Sprintf("the XMPP end has %s and the SIP end has %s", describe(m.clientCandidates(k)), describe(m.sipCandidates(k)))
}

// leaveUnjoined goes on without a medium. The obstacle is why codecs that differ are not converted.
func (m *Media) leaveUnjoined(k medium, obstacle error) {
	clients := m.clientCandidates(k)
	phones := m.sipCandidates(k)
	stream := &m.Streams[k]
	stream.Joined = false
	stream.Convert = false
	closedByGateway := m.SIP.RemoteIsAnswer && m.SIP.local(k) == nil
	stillObstructed := stream.Obstructed && closedByGateway && len(clients) > 0
	stream.Obstructed = stillObstructed || (len(clients) > 0 && len(phones) > 0)
	switch {
	case stillObstructed:
		// The gateway has closed the line for the cause that Why has.
	case k == video && len(phones) == 0 && m.SIP.videoFault != nil:
		stream.Why = fmt.Sprintf("the SIP end's video is left out: %v", m.SIP.videoFault)
	case len(clients) == 0 && len(phones) == 0:
		stream.Why = ""
	case len(phones) == 0:
		stream.Why = m.whyRefused(relay.SIP, k)
	case len(clients) == 0:
		stream.Why = m.whyRefused(relay.XMPP, k)
	default:
		stream.Why = fmt.Sprintf("%s, and %v", m.mismatch(k), obstacle)
	}
	m.SIP.Codecs[k] = mapping.Codec{}
	// The client keeps its content, and what it sends is thrown away.
	if len(clients) > 0 {
		m.XMPP.Codecs[k] = clients[0]
	}
}

// whyRefused explains a medium that a party does not have. It names the lack of conversion where that has kept a usual
// codec out of the party's offer.
func (m *Media) whyRefused(side relay.Side, k medium) string {
	name := strings.ToUpper(side.String())
	offer := m.party(side).local(k)
	obstacle := m.CheckConversion()
	if k == video && offer != nil && obstacle != nil {
		offeredBoth := matchesAny(vp8, offer.Codecs) && matchesAny(baseline, offer.Codecs)
		if !offeredBoth && !m.SIP.Policy.restricts(k) {
			return fmt.Sprintf("the %s end has refused %s, and was offered nothing else because %v", name, describe(offer.Codecs), obstacle)
		}
	}
	return fmt.Sprintf("the %s end takes no %s, or none of the offered codecs", name, k.kind())
}

// shown is a party's chosen codec as the gateway describes it back: with the parameters of its partner, whose packets
// it will get.
func (m *Media) shown(side relay.Side, k medium) mapping.Codec {
	own := m.party(side).Codecs[k]
	sent := m.party(m.partner(side, k)).Codecs[k]
	if !sent.Matches(own) {
		// The packets will come from a converter, for which the party's own wishes do not hold.
		sent = own
		if own.Is(mapping.Opus, mapping.VP8) {
			sent.Params = nil
		}
	}
	return sent.Towards(own)
}

// chosen is the codec list of a line that settles a medium: the chosen codec, and tones if the party's line has them.
func (m *Media) chosen(side relay.Side, k medium, theirs *mapping.Media) []mapping.Codec {
	codec := m.shown(side, k)
	if tones, found := tonesFor(codec, theirs.Codecs); found {
		return []mapping.Codec{codec, tones}
	}
	return []mapping.Codec{codec}
}

// Unexpected handles a party that sends another codec than the chosen one, named as an rtpmap would. A phone that was
// offered several is offered the chosen one alone. Otherwise the packets are converted, if they can be.
func (m *Media) Unexpected(side relay.Side, kind mapping.Kind, codec string) {
	k := mediumOf(kind)
	local, remote, ok := m.agreed(side, k)
	if !ok {
		return
	}
	if side == relay.SIP && len(primary(local.Codecs)) > 1 {
		m.SIP.Exchange.Next.Update = true
		return
	}
	stream := &m.Streams[k]
	if !stream.Joined || stream.Convert {
		return
	}
	wanted := m.party(m.partner(side, k)).Codecs[k]
	possible := slices.ContainsFunc(slices.Concat(remote.Codecs, local.Codecs), func(c mapping.Codec) bool {
		return c.String() == codec && transcode.Possible(c, wanted)
	})
	if possible && m.ReserveConversion() == nil {
		stream.Convert = true
		stream.Why += ", but one sends another codec, which the gateway converts"
	}
}
