package negotiate

import (
	"slices"
	"strings"

	"jinglesip/mapping"
)

// Policy is the operator's settings for the media of one SIP peer.
type Policy struct {
	Encryption mapping.Encryption `json:"encryption,omitempty"`
	RTCPMux    bool               `json:"rtcp_mux,omitempty"`
	// TonesByInfo says that the peer takes keys only by INFO.
	TonesByInfo bool `json:"tones_by_info,omitempty"`
	// Camera says that a camera supplies the picture.
	Camera bool `json:"camera,omitempty"`
	// NoScreen says that the peer shows no video, whatever its SDP claims.
	NoScreen bool `json:"no_screen,omitempty"`
	// Codecs names what the peer is offered, in that order. Without names it is offered everything.
	Codecs []string `json:"codecs,omitempty"`
}

var videoNames = []string{
	mapping.VP8, mapping.VP9, mapping.H264, mapping.AV1, "H265", "H263", "H263-1998", "H263-2000", "H261", "MP4V-ES", "theora",
}

// restricts reports whether the names apply to a medium. Those that are all of video leave the sound alone, since
// nobody wants a call without it.
func (p Policy) restricts(k medium) bool {
	if k == video {
		return len(p.Codecs) > 0
	}
	return slices.ContainsFunc(p.Codecs, func(name string) bool {
		encoding, _, _ := strings.Cut(name, "/")
		c := mapping.Codec{Name: encoding}
		return c.Primary() && !c.Is(videoNames...)
	})
}

// arrange returns the codecs that the policy names, in its order.
func (p Policy) arrange(k medium, codecs []mapping.Codec) []mapping.Codec {
	if !p.restricts(k) {
		return codecs
	}
	place := func(c mapping.Codec) int {
		return slices.IndexFunc(p.Codecs, func(name string) bool { return c.Is(name) || strings.EqualFold(c.String(), name) })
	}
	named := slices.DeleteFunc(slices.Clone(codecs), func(c mapping.Codec) bool { return place(c) < 0 })
	slices.SortStableFunc(named, func(a, b mapping.Codec) int { return place(a) - place(b) })
	return named
}
