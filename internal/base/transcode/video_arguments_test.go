package transcode

import (
	"testing"

	. "jinglesip/internal/testpeer"
)

func TestVP8IsHastyOnlyForALargePictureOrUnderOverload(t *testing.T) {
	const vga, hd, unknown = 640 * 480, 1280 * 720, 0
	large := Quality{Width: 1280, Height: 720}
	for _, c := range []struct {
		name    string
		quality Quality
		source  int
		want    string
	}{
		{"a large source, kept", large, hd, hastyVP8},
		{"a large source, scaled down", Quality{Width: 854, Height: 480}, hd, carefulVP8},
		{"a small source", large, vga, carefulVP8},
		{"a source of unknown size", large, unknown, hastyVP8},
		{"a small picture under overload", Quality{Width: 640, Height: 360, Relief: 1}, vga, hastyVP8},
	} {
		if got := vp8Effort(c.quality, c.source); got != c.want {
			t.Errorf("%s gets %q, not %q", c.name, got, c.want)
		}
	}
}

func TestKeyframeTellsItsSize(t *testing.T) {
	const testCardPixels = 640 * 480
	vp8 := frame{data: NewClip(t, VP8, 1).Frames[0]}
	vp8.readVP8()
	h264 := frame{data: NewClip(t, H264, 1).Frames[0]}
	h264.readH264()
	if vp8.pixels != testCardPixels || h264.pixels != testCardPixels {
		t.Errorf("the test card has %d pixels in VP8, and %d in H.264", vp8.pixels, h264.pixels)
	}
	if got := pixelsOf([]byte{0x67, 1, 2}); got != 0 {
		t.Errorf("a damaged parameter set has %d pixels", got)
	}
}
