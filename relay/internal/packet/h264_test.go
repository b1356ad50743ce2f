package packet

import (
	"testing"

	"jinglesip/mapping"
)

func TestOnlyTheFirstSliceOfAnIDRStartsAKeyframe(t *testing.T) {
	for want, start := range map[bool]byte{true: 0x88, false: 0x20} {
		for _, payload := range [][]byte{{0x65, start}, {0x78, 0, 2, 0x67, 1, 0, 2, 0x65, start}, {0x7c, 0x85, start}} {
			if H264.StartsKeyframe(payload) != want {
				t.Errorf("%x starting a keyframe is not %v", payload, want)
			}
		}
	}
}

func TestLaterDescriptionReplacesTheParameterSets(t *testing.T) {
	var s ParameterSets
	s.LearnFrom(mapping.Codec{})
	s.Learn([]byte("\x67own"))
	for _, c := range []struct{ signalled, want string }{{"Z29sZA==", "\x67own"}, {"Z25ldw==", "\x67new"}} {
		s.LearnFrom(mapping.Codec{Name: mapping.H264, Params: []mapping.Param{{Name: "sprop-parameter-sets", Value: c.signalled}}})
		if string(s.SPS) != c.want {
			t.Errorf("after %s the SPS is %q, not %q", c.signalled, s.SPS, c.want)
		}
	}
}
