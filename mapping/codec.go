package mapping

import (
	"cmp"
	"slices"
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
func (c Codec) Param(name string) string { return paramValue(c.Params, name) }

func paramIndex(params []Param, name string) int {
	return slices.IndexFunc(params, func(p Param) bool { return strings.EqualFold(p.Name, name) })
}

func paramValue(params []Param, name string) string {
	if i := paramIndex(params, name); i >= 0 {
		return params[i].Value
	}
	return ""
}

// withParam returns the codec with a parameter replaced or added.
func (c Codec) withParam(name, value string) Codec {
	c.Params = slices.Clone(c.Params)
	if i := paramIndex(c.Params, name); i >= 0 {
		c.Params[i].Value = value
	} else {
		c.Params = append(c.Params, Param{Name: name, Value: value})
	}
	return c
}

// Primary reports whether the codec carries sound or picture itself, unlike tones, comfort noise and repair packets.
func (c Codec) Primary() bool {
	return !c.Is(TelephoneEvent, "CN", "rtx", "red", "ulpfec", "flexfec", "flexfec-03", "x-ulpfecuc")
}

// String is the codec as an rtpmap gives it, such as "opus/48000/2".
func (c Codec) String() string {
	text := c.Name + "/" + decimal(c.ClockRate)
	if c.Channels > 1 {
		text += "/" + decimal(c.Channels)
	}
	return text
}

// Matches reports whether packets of one codec can be passed on as the other, whatever their numbers. Two H.264 types
// match across packetization modes 0 and 1, because the relay repacks.
func (c Codec) Matches(other Codec) bool {
	if !c.Is(other.Name) || c.ClockRate != other.ClockRate {
		return false
	}
	sameParam := func(name, unset string) bool {
		return cmp.Or(c.Param(name), unset) == cmp.Or(other.Param(name), unset)
	}
	sameChannels := max(c.Channels, 1) == max(other.Channels, 1)
	switch {
	case c.Is(Opus):
		return true // It is always to be signalled with two channels, and devices forget that.
	case c.Is(H264):
		return h264Matches(c, other)
	case c.Is(VP9):
		return sameParam("profile-id", "0")
	case c.Is(AV1):
		return sameParam("profile", "0")
	case c.Is("AMR", "AMR-WB"):
		return sameChannels && sameParam("octet-align", "0")
	case c.Is("iLBC"):
		return sameChannels && sameParam("mode", "30")
	}
	return sameChannels
}

// Match returns the codec of the list that suits c best: the first match, or for H.264 the closest.
func (c Codec) Match(list []Codec) (match Codec, found bool) {
	var bestScore int
	for _, candidate := range list {
		if !c.Matches(candidate) {
			continue
		}
		if score := h264Closeness(c, candidate); !found || score > bestScore {
			match = candidate
			bestScore = score
			found = true
		}
	}
	return match, found
}
