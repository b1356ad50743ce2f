package mapping

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
)

// These are the format parameters of H.264 that the gateway acts on (RFC 6184, section 8.1).
const (
	h264ModeParam      = "packetization-mode"
	h264ProfileParam   = "profile-level-id"
	h264AsymmetryParam = "level-asymmetry-allowed"
)

// These are the packetization modes.
const (
	h264SingleNAL      = 0
	h264NonInterleaved = 1
	h264Interleaved    = 2
)

// These are the values of profile_idc, the first byte of profile-level-id.
const (
	h264Baseline = 0x42
	h264Main     = 0x4d
	h264Extended = 0x58
	h264High     = 0x64
)

// These are values of the second byte, which holds the constraint flags.
const (
	h264ConformsToBaseline  = 0x80
	h264ConstrainedBaseline = 0xe0
	h264ConstrainedHigh     = 0x0c
)

// These are values of the third byte, which is ten times the level.
const (
	h264Level1  = 10
	h264Level31 = 31
)

// PacketizationMode is an H.264 codec's mode (RFC 6184, section 6): 0 for single NAL units, 1 for non-interleaved
// and 2 for interleaved.
func (c Codec) PacketizationMode() int {
	switch c.Param(h264ModeParam) {
	case "1":
		return h264NonInterleaved
	case "2":
		return h264Interleaved
	}
	return h264SingleNAL
}

func (c Codec) interleaved() bool { return c.PacketizationMode() == h264Interleaved }

// h264Profile is the three bytes of profile-level-id.
type h264Profile struct{ idc, constraints, level byte }

// h264Profile falls back on RFC 6184's default, Baseline at level 1, where the codec states no profile.
func (c Codec) h264Profile() (p h264Profile, stated bool) {
	b, err := hex.DecodeString(c.Param(h264ProfileParam))
	if err != nil || len(b) != 3 {
		return h264Profile{idc: h264Baseline, level: h264Level1}, false
	}
	return h264Profile{idc: b[0], constraints: b[1], level: b[2]}, true
}

// String is the value of profile-level-id.
func (p h264Profile) String() string {
	return hex.EncodeToString([]byte{p.idc, p.constraints, p.level})
}

// family folds the spellings of Baseline and Constrained Baseline into one. No real encoder uses the tools that set
// them apart.
func (p h264Profile) family() byte {
	maySpellBaseline := p.idc == h264Main || p.idc == h264Extended
	if maySpellBaseline && p.constraints&h264ConformsToBaseline != 0 {
		return h264Baseline
	}
	return p.idc
}

func h264Matches(a, b Codec) bool {
	profileA, _ := a.h264Profile()
	profileB, _ := b.h264Profile()
	return profileA.family() == profileB.family() && a.interleaved() == b.interleaved()
}

// h264Closeness ranks codecs that match. The same mode saves repacking, so it counts for more than the same spelling.
func h264Closeness(a, b Codec) (score int) {
	if !a.Is(H264) {
		return 0
	}
	if a.PacketizationMode() == b.PacketizationMode() {
		score += 2
	}
	profileA, _ := a.h264Profile()
	profileB, _ := b.h264Profile()
	if profileA.idc == profileB.idc && profileA.constraints == profileB.constraints {
		score++
	}
	return score
}

// Towards returns the codec c of one party as it is presented to another, who has named it as known. Parameters
// describe the party that sends and takes the packets, so they stay c's, except for those of H.264 that the other
// party must recognise as its own. The level is the lower of the two.
func (c Codec) Towards(known Codec) Codec {
	shown := known
	shown.Params = c.Params
	shown.Feedback = nil
	if !c.Is(H264) {
		return shown
	}

	// Of c's own parameters only its limits remain, such as max-br.
	shown.Params = slices.DeleteFunc(slices.Clone(c.Params), func(p Param) bool {
		return !strings.HasPrefix(strings.ToLower(p.Name), "max-")
	})
	if known.Param(h264AsymmetryParam) == "1" {
		shown = shown.withParam(h264AsymmetryParam, "1")
	}
	if mode := known.Param(h264ModeParam); mode != "" {
		shown = shown.withParam(h264ModeParam, mode)
	}
	profile, stated := known.h264Profile()
	if !stated {
		return shown
	}
	if own, stated := c.h264Profile(); stated {
		profile.level = min(profile.level, own.level)
	}
	return shown.withParam(h264ProfileParam, profile.String())
}

// ForClients returns a phone's codec as XMPP clients know it. That changes only H.264, which their engines take in
// mode 1, and as Constrained Baseline where a phone says Baseline.
func (c Codec) ForClients() Codec {
	if !c.Is(H264) || c.interleaved() {
		return c.Towards(c)
	}
	profile, stated := c.h264Profile()
	if profile.family() == h264Baseline {
		profile.idc = h264Baseline
		profile.constraints = h264ConstrainedBaseline
	}
	if !stated {
		profile.level = h264Level31
	}
	known := c
	known.Params = []Param{
		{Name: h264AsymmetryParam, Value: "1"},
		{Name: h264ModeParam, Value: strconv.Itoa(h264NonInterleaved)},
		{Name: h264ProfileParam, Value: profile.String()},
	}
	return c.Towards(known)
}

// ConstrainedHigh returns a High-profile H.264 codec spelled as Constrained High (640c), which is the only High profile
// that mobile clients know. It fails for any other codec, and for one that is spelled so already.
func (c Codec) ConstrainedHigh() (Codec, bool) {
	profile, _ := c.h264Profile()
	if !c.Is(H264) || profile.idc != h264High || profile.constraints == h264ConstrainedHigh {
		return Codec{}, false
	}
	profile.constraints = h264ConstrainedHigh
	return c.withParam(h264ProfileParam, profile.String()), true
}

// InModeOf returns an H.264 codec with the packetization mode of another.
func (c Codec) InModeOf(other Codec) Codec {
	return c.withParam(h264ModeParam, strconv.Itoa(other.PacketizationMode()))
}
