package negotiate

import (
	"fmt"
	"slices"
	"strings"

	"jinglesip/internal/base/transcode"
	"jinglesip/mapping"
	"jinglesip/relay"
)

func h264(id uint8, mode string) mapping.Codec {
	return mapping.Codec{ID: id, Name: mapping.H264, ClockRate: 90000, Params: []mapping.Param{
		{Name: "level-asymmetry-allowed", Value: "1"}, {Name: "packetization-mode", Value: mode}, {Name: "profile-level-id", Value: "42e01f"},
	}}
}

// usual are the codecs that clients have, for offers that are made before the other end has spoken.
var usual = [2][]mapping.Codec{
	{
		{ID: 111, Name: mapping.Opus, ClockRate: 48000, Channels: 2, Params: []mapping.Param{{Name: "useinbandfec", Value: "1"}}},
		{ID: 9, Name: mapping.G722, ClockRate: 8000}, {ID: 0, Name: mapping.PCMU, ClockRate: 8000}, {ID: 8, Name: mapping.PCMA, ClockRate: 8000},
	},
	{{ID: 96, Name: mapping.VP8, ClockRate: 90000}, h264(97, "1"), h264(98, "0"), {ID: 99, Name: mapping.VP9, ClockRate: 90000}},
}

// primary returns the codecs that carry sound or picture, without the feedback of their leg.
func primary(codecs []mapping.Codec) (list []mapping.Codec) {
	for _, c := range codecs {
		if c.Feedback = nil; c.Primary() {
			list = append(list, c)
		}
	}
	return list
}

func matchesAny(c mapping.Codec, list []mapping.Codec) bool {
	return slices.ContainsFunc(list, c.Matches)
}

// same reports whether two codecs are one payload format, which H.264's modes are not.
func same(a, b mapping.Codec) bool {
	return a.Matches(b) && a.PacketizationMode() == b.PacketizationMode()
}

func withoutRepeats(codecs []mapping.Codec) (list []mapping.Codec) {
	for _, c := range codecs {
		if !slices.ContainsFunc(list, func(kept mapping.Codec) bool { return same(kept, c) }) {
			list = append(list, c)
		}
	}
	return list
}

// withConversions appends the codecs that those of the list could be converted to. They come last, so that a direct
// match always wins.
func (m *Media) withConversions(k int, codecs []mapping.Codec) []mapping.Codec {
	if m.CanConvert(false) != nil {
		return codecs
	}
	list := slices.Clone(codecs)
	for _, c := range usual[k] {
		if !matchesAny(c, codecs) && slices.ContainsFunc(codecs, func(have mapping.Codec) bool { return transcode.Possible(have, c) }) {
			list = append(list, c)
		}
	}
	return list
}

// withTones appends telephone-event at the clock rate of each codec, and at 8 kHz for the phones that know no other.
// The gateway can always take tones, whatever the other leg does with them.
func withTones(k int, codecs, known []mapping.Codec) []mapping.Codec {
	if kinds[k] != mapping.Audio {
		return codecs
	}
	for i, rate := range []uint32{8000, 48000} {
		tones := mapping.Codec{ID: 101 + uint8(i)*9, Name: mapping.TelephoneEvent, ClockRate: rate, Params: []mapping.Param{{Value: "0-15"}}}
		if theirs, found := tones.Match(known); found {
			tones.ID = theirs.ID
		}
		if i == 0 || slices.ContainsFunc(codecs, func(c mapping.Codec) bool { return c.ClockRate == rate }) {
			codecs = append(slices.Clip(codecs), tones)
		}
	}
	return codecs
}

// tonesFor is the party's telephone-event for a codec: the one of its clock rate, or else any.
func tonesFor(c mapping.Codec, list []mapping.Codec) (tones mapping.Codec, found bool) {
	for _, candidate := range list {
		if candidate.Is(mapping.TelephoneEvent) && (!found || candidate.ClockRate == c.ClockRate) {
			tones, found = candidate, true
		}
	}
	tones.Params, tones.Feedback = []mapping.Param{{Value: "0-15"}}, nil
	return tones, found
}

// numbering hands out payload types. A codec keeps its number unless that stands for another, as it may when two
// lines of a phone share one bundled transport.
type numbering map[uint8]mapping.Codec

func (n numbering) number(codecs []mapping.Codec) (list []mapping.Codec) {
	free := func(id uint8, c mapping.Codec) bool {
		taken, used := n[id]
		return (!used || same(taken, c)) && (id < 64 || id >= 96) && // 64 to 95 would look like RTCP
			!slices.ContainsFunc(list, func(kept mapping.Codec) bool { return kept.ID == id })
	}
	for _, c := range codecs {
		// The dynamic range comes first, and then the unassigned one from 35.
		for i := uint8(0); !free(c.ID, c) && i < 61; i++ {
			if c.ID, c.Implied = 96+i, false; i >= 32 {
				c.ID = 35 + i - 32
			}
		}
		if free(c.ID, c) {
			n[c.ID], list = c, append(list, c)
		}
	}
	return list
}

func numberingOf(lines ...*mapping.Media) numbering {
	n := numbering{}
	for _, line := range lines {
		if line != nil {
			for _, c := range line.Codecs {
				n[c.ID] = c
			}
		}
	}
	return n
}

func names(codecs []mapping.Codec) string {
	var list []string
	for _, c := range codecs {
		if !slices.Contains(list, c.Name) {
			list = append(list, c.Name)
		}
	}
	return strings.Join(list, ", ")
}

// candidates are the codecs that a party could use for a kind: what it has named, and in an answer only what was
// offered too. A client's codec stays once it is chosen.
func (m *Media) candidates(side relay.Side, k int) []mapping.Codec {
	p, line := m.party(side), m.remote(side, k)
	switch {
	case line == nil:
		return nil
	case side == relay.XMPP && p.Codecs[k].Name != "":
		return p.Codecs[k : k+1]
	}
	codecs := primary(line.Codecs)
	if local := p.local(k); local != nil && (p.Answered || side == relay.XMPP) {
		codecs = slices.DeleteFunc(codecs, func(c mapping.Codec) bool { return !matchesAny(c, local.Codecs) })
		if side == relay.XMPP { // Monal shuffles its answer, and still sends the first codec of the offer
			slices.SortStableFunc(codecs, func(a, b mapping.Codec) int {
				return slices.IndexFunc(local.Codecs, a.Matches) - slices.IndexFunc(local.Codecs, b.Matches)
			})
		}
	}
	return codecs
}

// choose picks the codecs of one medium. It follows the order of the leader, who will send the first that it has named.
func (m *Media) choose(k int, leader relay.Side) {
	stream := &m.Streams[k]
	lists := [2][]mapping.Codec{m.candidates(relay.XMPP, k), m.candidates(relay.SIP, k)}
	if m.Echo {
		lists[leader.Other()] = lists[leader]
	}
	join := func(first, second mapping.Codec, why string) {
		if m.party(leader).Codecs[k] = first; !m.Echo {
			m.party(leader.Other()).Codecs[k] = second
		}
		stream.Joined, stream.Convert, stream.Why = true, !first.Matches(second), why
	}
	for _, c := range lists[leader] {
		if match, found := c.Match(lists[leader.Other()]); found {
			join(c, match, "both ends have "+c.Name)
			return
		}
	}
	why := fmt.Sprintf("the XMPP end has %s and the SIP end has %s", names(lists[relay.XMPP]), names(lists[relay.SIP]))
	obstacle := "these cannot be converted"
search:
	for _, c := range lists[leader] {
		for _, other := range lists[leader.Other()] {
			if !transcode.Possible(c, other) {
				continue
			}
			if err := m.CanConvert(true); err != nil {
				obstacle = err.Error()
				break search
			}
			join(c, other, why+", so the gateway converts")
			return
		}
	}
	switch {
	case len(lists[relay.XMPP]) == 0 && len(lists[relay.SIP]) == 0:
		why = ""
	case len(lists[relay.SIP]) == 0:
		why = fmt.Sprintf("the SIP end takes no %s, or none of the offered codecs", kinds[k])
	case len(lists[relay.XMPP]) == 0:
		why = fmt.Sprintf("the XMPP end takes no %s, or none of the offered codecs", kinds[k])
	default:
		why += ", and " + obstacle
	}
	stream.Joined, stream.Convert, stream.Why, m.SIP.Codecs[k] = false, false, why, mapping.Codec{}
	if len(lists[relay.XMPP]) > 0 { // the content stays, and what the client sends is thrown away
		m.XMPP.Codecs[k] = lists[relay.XMPP][0]
	}
}

// chooseAll fails if no medium can be joined.
func (m *Media) chooseAll(leader relay.Side) error {
	var whys []string
	for k := range kinds {
		if m.choose(k, leader); m.Streams[k].Why != "" {
			whys = append(whys, m.Streams[k].Why)
		}
	}
	if m.Streams[0].Joined || m.Streams[1].Joined {
		return nil
	}
	return fmt.Errorf("%w: %s", ErrNoCodec, strings.Join(whys, "; "))
}

// shown is a party's chosen codec as the gateway describes it back: with the parameters of the other party, whose
// packets it will get.
func (m *Media) shown(side relay.Side, k int) mapping.Codec {
	own, other := m.party(side).Codecs[k], m.party(side.Other()).Codecs[k]
	if !other.Matches(own) {
		other = own
		if own.Is(mapping.Opus, mapping.VP8) {
			other.Params = nil
		}
	}
	return other.Towards(own)
}
