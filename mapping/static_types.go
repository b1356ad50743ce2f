package mapping

import (
	"slices"
	"strings"
)

// These bound the payload types that an rtpmap may give any meaning (RFC 3551, section 3).
const (
	firstDynamicType = 96
	lastPayloadType  = 127
)

const videoClockRate = 90000

func parsePayloadType(text string) (uint8, bool) {
	id, ok := parseNumber[uint8](text)
	return id, ok && id <= lastPayloadType
}

// staticTypes is tables 4 and 5 of RFC 3551.
var staticTypes = map[uint8]Codec{
	0:  {Name: PCMU, ClockRate: 8000},
	3:  {Name: "GSM", ClockRate: 8000},
	4:  {Name: "G723", ClockRate: 8000},
	5:  {Name: "DVI4", ClockRate: 8000},
	6:  {Name: "DVI4", ClockRate: 16000},
	7:  {Name: "LPC", ClockRate: 8000},
	8:  {Name: PCMA, ClockRate: 8000},
	9:  {Name: G722, ClockRate: g722ClockRate},
	10: {Name: "L16", ClockRate: 44100, Channels: 2},
	11: {Name: "L16", ClockRate: 44100},
	12: {Name: "QCELP", ClockRate: 8000},
	13: {Name: "CN", ClockRate: 8000},
	14: {Name: "MPA", ClockRate: 90000},
	15: {Name: "G728", ClockRate: 8000},
	16: {Name: "DVI4", ClockRate: 11025},
	17: {Name: "DVI4", ClockRate: 22050},
	18: {Name: "G729", ClockRate: 8000},
	25: {Name: "CelB", ClockRate: videoClockRate},
	26: {Name: "JPEG", ClockRate: videoClockRate},
	28: {Name: "nv", ClockRate: videoClockRate},
	31: {Name: "H261", ClockRate: videoClockRate},
	32: {Name: "MPV", ClockRate: videoClockRate},
	33: {Name: "MP2T", ClockRate: videoClockRate},
	34: {Name: "H263", ClockRate: videoClockRate},
}

// g722ClockRate holds under any payload type, although G.722 has 16,000 samples a second (RFC 3551, section 4.5.2).
const g722ClockRate = 8000

// staticAliases are other names that devices give to static types.
var staticAliases = map[string][]string{
	PCMU:   {"G711", "G711U"},
	PCMA:   {"G711", "G711A"},
	"G729": {"G729A", "G729B", "G729AB"},
}

// registeredNames are the spellings that readers give to the codecs that they know.
var registeredNames = []string{
	Opus, G722, PCMU, PCMA, TelephoneEvent, VP8, VP9, H264, AV1,
	"H265", "H263", "H263-1998", "H263-2000", "H261", "MP4V-ES", "theora", "speex", "GSM", "G729", "iLBC", "CN",
}

// staticType returns the table's entry for the codec's number. It fails for a dynamic number, and for a static one
// that the peer has given to a different codec, as RFC 3551 allows.
func (c Codec) staticType() (Codec, bool) {
	static, found := staticTypes[c.ID]
	c.Name = strings.ReplaceAll(c.Name, ".", "")
	sameCodec := c.Name == "" || c.Is(static.Name) || c.Is(staticAliases[static.Name]...)
	return static, found && sameCodec
}

// completed fills in what a peer may leave out, and corrects what the RFCs do not leave to the peer. It fails for a
// dynamic type without a name.
func (c Codec) completed(kind Kind) (Codec, bool) {
	if static, ok := c.staticType(); ok {
		c.Implied = c.ClockRate == 0
		c.Name = static.Name
		c.ClockRate = static.ClockRate
		c.Channels = static.Channels
	}
	if i := slices.IndexFunc(registeredNames, func(name string) bool { return c.Is(name) }); i >= 0 {
		c.Name = registeredNames[i]
	}
	if c.Is(G722) {
		c.ClockRate = g722ClockRate
	}
	if c.ClockRate == 0 {
		c = c.withUsualClockRate(kind)
	}
	if c.Channels == 1 {
		c.Channels = 0
	}
	return c, c.Name != ""
}

func (c Codec) withUsualClockRate(kind Kind) Codec {
	switch {
	case kind == Video:
		c.ClockRate = videoClockRate
	case c.Is(Opus):
		c.ClockRate = 48000
		c.Channels = 2
	default:
		c.ClockRate = 8000
	}
	return c
}
