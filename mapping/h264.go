package mapping

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
)

const (
	h264ModeParam    = "packetization-mode"
	h264ProfileParam = "profile-level-id"
	h264Baseline     = 0x42
)

// PacketizationMode is an H.264 codec's mode (RFC 6184, section 6): 0 for single NAL units, 1 for non-interleaved
// and 2 for interleaved.
func (c Codec) PacketizationMode() int {
	return max(slices.Index([]string{"0", "1", "2"}, c.Param(h264ModeParam)), 0)
}

type h264Profile struct{ idc, constraints, level byte }

// h264Profile falls back on RFC 6184's default, Baseline at level 1.
func (c Codec) h264Profile() (p h264Profile, stated bool) {
	b, err := hex.DecodeString(c.Param(h264ProfileParam))
	if err != nil || len(b) != 3 {
		return h264Profile{idc: h264Baseline, level: 10}, false
	}
	return h264Profile{b[0], b[1], b[2]}, true
}

// family folds the spellings of Baseline and Constrained Baseline into one: no real encoder uses the tools that set
// them apart.
func (p h264Profile) family() byte {
	const main, extended, conformsToBaseline = 0x4d, 0x58, 0x80
	if (p.idc == main || p.idc == extended) && p.constraints&conformsToBaseline != 0 {
		return h264Baseline
	}
	return p.idc
}

func h264Matches(a, b Codec) bool {
	pa, _ := a.h264Profile()
	pb, _ := b.h264Profile()
	return pa.family() == pb.family() && (a.PacketizationMode() == 2) == (b.PacketizationMode() == 2)
}

// h264Closeness ranks matching codecs: the same mode saves repacking, and counts for more than the same spelling.
func h264Closeness(a, b Codec) (score int) {
	if !a.Is(H264) {
		return 0
	}
	if a.PacketizationMode() == b.PacketizationMode() {
		score += 2
	}
	pa, _ := a.h264Profile()
	if pb, _ := b.h264Profile(); pa.idc == pb.idc && pa.constraints == pb.constraints {
		score++
	}
	return score
}

// withParam returns the codec with a parameter replaced or added.
func (c Codec) withParam(name, value string) Codec {
	c.Params = slices.Clone(c.Params)
	if i := slices.IndexFunc(c.Params, func(p Param) bool { return strings.EqualFold(p.Name, name) }); i >= 0 {
		c.Params[i].Value = value
	} else {
		c.Params = append(c.Params, Param{name, value})
	}
	return c
}

// Towards returns the codec c of one party as it is presented to another, who has named it as known. Parameters
// describe the party that sends and takes the packets, so they stay c's, except for those of H.264 that the other
// party must recognise as its own. The level is the lower of the two.
func (c Codec) Towards(known Codec) Codec {
	shown := known
	shown.Params, shown.Feedback = c.Params, nil
	if !c.Is(H264) {
		return shown
	}
	shown.Params = slices.DeleteFunc(slices.Clone(c.Params), func(p Param) bool {
		return !strings.HasPrefix(strings.ToLower(p.Name), "max-")
	})
	if known.Param("level-asymmetry-allowed") == "1" {
		shown = shown.withParam("level-asymmetry-allowed", "1")
	}
	if mode := known.Param(h264ModeParam); mode != "" {
		shown = shown.withParam(h264ModeParam, mode)
	}
	if profile, stated := known.h264Profile(); stated {
		if other, stated := c.h264Profile(); stated {
			profile.level = min(profile.level, other.level)
		}
		shown = shown.withParam(h264ProfileParam, profile.String())
	}
	return shown
}

// ForClients returns a phone's codec as XMPP clients know it. That changes only H.264, which their engines take in
// mode 1, and as Constrained Baseline where a phone says Baseline.
func (c Codec) ForClients() Codec {
	if !c.Is(H264) || c.PacketizationMode() == 2 {
		return c.Towards(c)
	}
	const level31 = 31
	profile, stated := c.h264Profile()
	if profile.family() == h264Baseline {
		profile.idc, profile.constraints = h264Baseline, 0xe0
	}
	if !stated {
		profile.level = level31
	}
	known := c
	known.Params = []Param{{"level-asymmetry-allowed", "1"}, {h264ModeParam, "1"}, {h264ProfileParam, profile.String()}}
	return c.Towards(known)
}

// ConstrainedHigh returns a High-profile H.264 codec spelled as Constrained High (640c), which is the only High profile
// that mobile clients know. It fails for any other codec, and for one that is spelled so already.
func (c Codec) ConstrainedHigh() (Codec, bool) {
	const high, constrained = 0x64, 0x0c
	profile, _ := c.h264Profile()
	if !c.Is(H264) || profile.idc != high || profile.constraints == constrained {
		return Codec{}, false
	}
	profile.constraints = constrained
	return c.withParam(h264ProfileParam, profile.String()), true
}

// InModeOf returns an H.264 codec with the packetization mode of another.
func (c Codec) InModeOf(other Codec) Codec {
	return c.withParam(h264ModeParam, strconv.Itoa(other.PacketizationMode()))
}

// String is the value of profile-level-id.
func (p h264Profile) String() string {
	return hex.EncodeToString([]byte{p.idc, p.constraints, p.level})
}
