package mapping

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// Codec is one RTP payload type.
type Codec struct {
	ID        uint8    `json:"id"`
	Name      string   `json:"name"` // readers give the registered spelling where they know it
	ClockRate uint32   `json:"clock_rate"`
	Channels  uint8    `json:"channels,omitempty"` // unset: 1
	Params    []Param  `json:"params,omitempty"`
	Feedback  []string `json:"feedback,omitempty"` // as in a=rtcp-fb, such as "nack" or "ccm fir"
	// Implied marks a static type that was given by its number, and so gets no rtpmap.
	Implied bool `json:"implied,omitempty"`
}

// Param is a named value. A bare fmtp such as "0-15" has no name.
type Param struct {
	Name  string `json:"name,omitempty"`
	Value string `json:"value,omitempty"`
}

// The codecs that the gateway treats specially, in their registered spelling.
const (
	Opus           = "opus"
	G722           = "G722"
	PCMU           = "PCMU"
	PCMA           = "PCMA"
	TelephoneEvent = "telephone-event"
	VP8            = "VP8"
	VP9            = "VP9"
	H264           = "H264"
	AV1            = "AV1"
)

// Is reports whether the codec has one of the names, in any case.
func (c Codec) Is(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(c.Name, name) })
}

// Param returns the value of a format parameter, or "".
func (c Codec) Param(name string) string {
	for _, p := range c.Params {
		if strings.EqualFold(p.Name, name) {
			return p.Value
		}
	}
	return ""
}

// Primary reports whether the codec carries sound or picture itself, unlike tones, comfort noise and repair packets.
func (c Codec) Primary() bool {
	return !c.Is(TelephoneEvent, "CN", "rtx", "red", "ulpfec", "flexfec", "flexfec-03", "x-ulpfecuc")
}

// String is the codec as an rtpmap gives it, such as "opus/48000/2".
func (c Codec) String() string {
	s := c.Name + "/" + strconv.FormatUint(uint64(c.ClockRate), 10)
	if c.Channels > 1 {
		s += "/" + strconv.Itoa(int(c.Channels))
	}
	return s
}

// Matches reports whether packets of one codec can be passed on as the other, whatever their numbers. Two H.264 types
// match across packetization modes 0 and 1, because the relay repacks.
func (c Codec) Matches(other Codec) bool {
	if !c.Is(other.Name) || c.ClockRate != other.ClockRate {
		return false
	}
	same := func(param, unset string) bool {
		return cmp.Or(c.Param(param), unset) == cmp.Or(other.Param(param), unset)
	}
	switch {
	case c.Is(Opus):
		return true // always signalled as two channels, and devices forget to
	case c.Is(H264):
		return h264Matches(c, other)
	case c.Is(VP9):
		return same("profile-id", "0")
	case c.Is(AV1):
		return same("profile", "0")
	case c.Is("AMR", "AMR-WB") && !same("octet-align", "0"), c.Is("iLBC") && !same("mode", "30"):
		return false
	}
	return max(c.Channels, 1) == max(other.Channels, 1)
}

// Match returns the codec of the list that suits c best: the first match, or for H.264 the closest.
func (c Codec) Match(list []Codec) (match Codec, found bool) {
	best := -1
	for _, candidate := range list {
		if !c.Matches(candidate) {
			continue
		}
		if score := h264Closeness(c, candidate); score > best {
			match, best = candidate, score
		}
	}
	return match, best >= 0
}

// staticTypes is tables 4 and 5 of RFC 3551.
var staticTypes = map[uint8]Codec{
	0: {Name: PCMU, ClockRate: 8000}, 3: {Name: "GSM", ClockRate: 8000}, 4: {Name: "G723", ClockRate: 8000},
	5: {Name: "DVI4", ClockRate: 8000}, 6: {Name: "DVI4", ClockRate: 16000}, 7: {Name: "LPC", ClockRate: 8000},
	8: {Name: PCMA, ClockRate: 8000}, 9: {Name: G722, ClockRate: 8000}, 10: {Name: "L16", ClockRate: 44100, Channels: 2},
	11: {Name: "L16", ClockRate: 44100}, 12: {Name: "QCELP", ClockRate: 8000}, 13: {Name: "CN", ClockRate: 8000},
	14: {Name: "MPA", ClockRate: 90000}, 15: {Name: "G728", ClockRate: 8000}, 16: {Name: "DVI4", ClockRate: 11025},
	17: {Name: "DVI4", ClockRate: 22050}, 18: {Name: "G729", ClockRate: 8000},
	25: {Name: "CelB", ClockRate: 90000}, 26: {Name: "JPEG", ClockRate: 90000}, 28: {Name: "nv", ClockRate: 90000},
	31: {Name: "H261", ClockRate: 90000}, 32: {Name: "MPV", ClockRate: 90000}, 33: {Name: "MP2T", ClockRate: 90000},
	34: {Name: "H263", ClockRate: 90000},
}

var registeredNames = []string{
	Opus, G722, PCMU, PCMA, TelephoneEvent, VP8, VP9, H264, AV1,
	"H265", "H263", "H263-1998", "H263-2000", "H261", "MP4V-ES", "theora", "speex", "GSM", "G729", "iLBC", "CN",
}

// completed fills in what a peer may leave out. It fails for a dynamic type without a name.
func (c Codec) completed(kind Kind) (Codec, bool) {
	if static, ok := staticTypes[c.ID]; ok && (c.Name == "" || c.Is(static.Name)) {
		c.Name = static.Name
		if c.ClockRate == 0 {
			c.ClockRate, c.Channels, c.Implied = static.ClockRate, max(c.Channels, static.Channels), true
		}
	}
	if i := slices.IndexFunc(registeredNames, func(name string) bool { return c.Is(name) }); i >= 0 {
		c.Name = registeredNames[i]
	}
	switch {
	case c.ClockRate != 0:
	case kind == Video:
		c.ClockRate = 90000
	case c.Is(Opus):
		c.ClockRate, c.Channels = 48000, 2
	default:
		c.ClockRate = 8000
	}
	if c.Channels == 1 {
		c.Channels = 0
	}
	return c, c.Name != ""
}
