package negotiate

import (
	"slices"
	"strings"

	"jinglesip/internal/base/transcode"
	"jinglesip/mapping"
)

const videoClock = 90000

var (
	vp8      = mapping.Codec{ID: 96, Name: mapping.VP8, ClockRate: videoClock}
	baseline = h264(97, "42e01f", "1")
)

func h264(id uint8, profile, mode string) mapping.Codec {
	return mapping.Codec{ID: id, Name: mapping.H264, ClockRate: videoClock, Params: []mapping.Param{
		{Name: "level-asymmetry-allowed", Value: "1"},
		{Name: "packetization-mode", Value: mode},
		{Name: "profile-level-id", Value: profile},
	}}
}

// usual are the codecs that clients have, for offers that are made before the other end has spoken.
var usual = [2][]mapping.Codec{
	audio: {
		{ID: 111, Name: mapping.Opus, ClockRate: 48000, Channels: 2, Params: []mapping.Param{{Name: "useinbandfec", Value: "1"}}},
		{ID: 9, Name: mapping.G722, ClockRate: 8000},
		{ID: 0, Name: mapping.PCMU, ClockRate: 8000},
		{ID: 8, Name: mapping.PCMA, ClockRate: 8000},
	},
	video: {vp8, baseline, h264(98, "42e01f", "0"), {ID: 99, Name: mapping.VP9, ClockRate: videoClock}},
}

// speex is the only sound of some doors. Such a door would refuse the whole INVITE without it, so it is in the first
// offer already, if it can be converted.
var speex = []mapping.Codec{{ID: 112, Name: "speex", ClockRate: 8000}, {ID: 113, Name: "speex", ClockRate: 16000}}

// rareSound is the rest of what can be converted. It is offered only to a peer that has refused all others, or whose
// policy names it, since a first offer with all of it would not fit a datagram.
var rareSound = []mapping.Codec{
	{ID: 114, Name: "speex", ClockRate: 32000},
	{ID: 3, Name: "GSM", ClockRate: 8000},
	{ID: 4, Name: "G723", ClockRate: 8000},
	{ID: 119, Name: "L16", ClockRate: 8000},
	{ID: 120, Name: "L16", ClockRate: 16000},
}

// higherProfiles are H.264 Main and High, as the doors that have nothing else know them.
var higherProfiles = []mapping.Codec{h264(102, "4d001f", "1"), h264(103, "64001f", "1")}

// primary returns the codecs that carry sound or picture, without the feedback of their leg.
func primary(codecs []mapping.Codec) []mapping.Codec {
	var list []mapping.Codec
	for _, c := range codecs {
		if c.Primary() {
			c.Feedback = nil
			list = append(list, c)
		}
	}
	return list
}

func matchesAny(c mapping.Codec, list []mapping.Codec) bool {
	return slices.ContainsFunc(list, c.Matches)
}

func anyMatch(a, b []mapping.Codec) bool {
	return slices.ContainsFunc(a, func(c mapping.Codec) bool { return matchesAny(c, b) })
}

func convertible(c mapping.Codec, list []mapping.Codec) bool {
	return slices.ContainsFunc(list, func(other mapping.Codec) bool { return transcode.Possible(other, c) })
}

// same reports whether two codecs are one payload format, which H.264's modes are not.
func same(a, b mapping.Codec) bool {
	return a.Matches(b) && a.PacketizationMode() == b.PacketizationMode()
}

func containsSame(list []mapping.Codec, c mapping.Codec) bool {
	return slices.ContainsFunc(list, func(other mapping.Codec) bool { return same(other, c) })
}

// recognisable reports whether a peer that has the codec would find it in the list. High and Constrained High match,
// but a device may know only one of the two.
func recognisable(c mapping.Codec, list []mapping.Codec) bool {
	constrained := func(c mapping.Codec) bool {
		return strings.HasPrefix(strings.ToLower(c.Param("profile-level-id")), "640c")
	}
	return slices.ContainsFunc(list, func(other mapping.Codec) bool {
		return other.Matches(c) && constrained(other) == constrained(c)
	})
}

func withoutRepeats(codecs []mapping.Codec) []mapping.Codec {
	var list []mapping.Codec
	for _, c := range codecs {
		if !containsSame(list, c) {
			list = append(list, c)
		}
	}
	return list
}

// withAlternatives appends those of the pool that a party with the given codecs can be served by: under another
// spelling, or by conversion. They come last, so that a direct match always wins.
func (m *Media) withAlternatives(codecs, pool []mapping.Codec) []mapping.Codec {
	mayConvert := m.CheckConversion() == nil
	list := slices.Clone(codecs)
	for _, c := range pool {
		servable := matchesAny(c, codecs) || (mayConvert && convertible(c, codecs))
		if servable && !recognisable(c, codecs) {
			list = append(list, c)
		}
	}
	return list
}

// allKeys is the parameter of a telephone-event that has the sixteen keys.
var allKeys = []mapping.Param{{Value: "0-15"}}

// withTones appends telephone-event at 8 kHz, which is all that many phones know, and at 48 kHz for Opus. It takes the
// numbers from known where it can. The gateway can always take tones, whatever the other leg does with them.
func withTones(k medium, codecs, known []mapping.Codec) []mapping.Codec {
	if k != audio || len(codecs) == 0 {
		return codecs
	}
	tones := func(id uint8, rate uint32) mapping.Codec {
		c := mapping.Codec{ID: id, Name: mapping.TelephoneEvent, ClockRate: rate, Params: allKeys}
		if theirs, found := c.Match(known); found {
			c.ID = theirs.ID
		}
		return c
	}
	list := append(slices.Clip(codecs), tones(101, 8000))
	if slices.ContainsFunc(codecs, func(c mapping.Codec) bool { return c.ClockRate == 48000 }) {
		list = append(list, tones(110, 48000))
	}
	return list
}

// tonesFor is the party's telephone-event for a codec: the one of its clock rate, or else any.
func tonesFor(c mapping.Codec, list []mapping.Codec) (tones mapping.Codec, found bool) {
	for _, candidate := range list {
		better := !found || candidate.ClockRate == c.ClockRate
		if candidate.Is(mapping.TelephoneEvent) && better {
			tones = candidate
			found = true
		}
	}
	tones.Params = allKeys
	tones.Feedback = nil
	return tones, found
}

// names lists each name among the codecs once.
func names(codecs []mapping.Codec) []string {
	var list []string
	for _, c := range codecs {
		if !slices.Contains(list, c.Name) {
			list = append(list, c.Name)
		}
	}
	return list
}

func describe(codecs []mapping.Codec) string { return strings.Join(names(codecs), ", ") }
