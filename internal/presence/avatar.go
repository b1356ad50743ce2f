package presence

import (
	"hash/crc32"
	"image"
	"image/color"
	"image/png"
	"math"
	"strings"
	"sync"
)

// backgrounds are dark enough for a white keypad.
var backgrounds = []color.RGBA{
	{R: 0x1d, G: 0x5f, B: 0xa8, A: 0xff},
	{R: 0x1b, G: 0x7a, B: 0x5a, A: 0xff},
	{R: 0xa8, G: 0x4b, B: 0x1d, A: 0xff},
	{R: 0x6b, G: 0x42, B: 0xa8, A: 0xff},
	{R: 0xa8, G: 0x2d, B: 0x5c, A: 0xff},
	{R: 0x45, G: 0x55, B: 0x66, A: 0xff},
}

var avatars = sync.OnceValue(func() (all []string) {
	for _, background := range backgrounds {
		all = append(all, drawKeypad(background))
	}
	return all
})

// avatarOf is a PNG of a keypad. Its colour follows from the phone's name, so that a few phones can be told apart.
func avatarOf(phone string) string {
	return avatars()[crc32.ChecksumIEEE([]byte(phone))%uint32(len(backgrounds))]
}

// These lay the keypad out, in pixels. It fits the circle to which clients crop an avatar.
const (
	avatarSize = 96
	keyPitch   = 16.0
	keyRadius  = 5.5
	keyColumns = 3
	keyRows    = 4
	// shades is how many steps smooth the edge of a key.
	shades = 8
)

func drawKeypad(background color.RGBA) string {
	var palette color.Palette
	for shade := range shades {
		lighten := func(c uint8) uint8 { return c + uint8(int(math.MaxUint8-c)*shade/(shades-1)) }
		palette = append(palette, color.RGBA{R: lighten(background.R), G: lighten(background.G), B: lighten(background.B), A: background.A})
	}
	picture := image.NewPaletted(image.Rect(0, 0, avatarSize, avatarSize), palette)
	for y := range avatarSize {
		for x := range avatarSize {
			distance := math.Hypot(toNearestKey(x, keyColumns), toNearestKey(y, keyRows))
			covered := min(max(keyRadius+0.5-distance, 0), 1)
			picture.SetColorIndex(x, y, uint8(math.Round(covered*(shades-1))))
		}
	}
	var encoded strings.Builder
	_ = png.Encode(&encoded, picture) // A Builder never fails.
	return encoded.String()
}

// toNearestKey is the distance along one axis from a pixel's centre to the nearest of that many centred keys.
func toNearestKey(pixel, keys int) float64 {
	last := float64(keys - 1)
	fromFirst := float64(pixel) + 0.5 - (avatarSize-last*keyPitch)/2
	nearest := min(max(math.Round(fromFirst/keyPitch), 0), last)
	return fromFirst - nearest*keyPitch
}
