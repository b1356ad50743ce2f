package transcode

import (
	"fmt"
	"math"
	"strconv"

	"jinglesip/mapping"
)

func isVideo(c mapping.Codec) bool {
	const interleaved = 2
	known := c.Is(mapping.VP8, mapping.H264) || onlyDecoded(c)
	return known && c.PacketizationMode() != interleaved && c.ClockRate == 90000
}

// H265 and JPEG are a camera's codecs as a conversion takes them: in whole pictures, and not in their RTP formats.
var (
	H265 = mapping.Codec{Name: "H265 pictures", ClockRate: 90000}
	JPEG = mapping.Codec{Name: "JPEG pictures", ClockRate: 90000}
)

func onlyDecoded(c mapping.Codec) bool { return c.Is(H265.Name, JPEG.Name) }

// Quality is the most that a converted picture has. A smaller source is not enlarged.
type Quality struct {
	Kbits         int
	Width, Height int // A picture of another shape gets the same area.
	FPS           int
	// Relief is how many times the area was halved, because the machine could not keep up.
	Relief int
}

// String describes it to an operator.
func (q Quality) String() string {
	text := fmt.Sprintf("at most %dx%d, %d pictures a second and %d kbit/s", q.Width, q.Height, q.FPS, q.Kbits)
	if q.Relief > 0 {
		text += ", made smaller because the machine could not keep up"
	}
	return text
}

// ladder has the qualities from the lowest up. Below a certain size an encoder cannot keep to its rate, however coarse
// it makes the picture, so size and frame rate fall with the rate.
var ladder = []Quality{
	{Kbits: 30, Width: 192, Height: 108, FPS: 6},
	{Kbits: 55, Width: 256, Height: 144, FPS: 10},
	{Kbits: 90, Width: 320, Height: 180, FPS: 15},
	{Kbits: 140, Width: 426, Height: 240, FPS: 15},
	{Kbits: 210, Width: 480, Height: 270, FPS: 30},
	{Kbits: 290, Width: 640, Height: 360, FPS: 30},
	{Kbits: 450, Width: 640, Height: 360, FPS: 30},
	{Kbits: 650, Width: 854, Height: 480, FPS: 30},
	{Kbits: 1000, Width: 1280, Height: 720, FPS: 30},
}

// mostRelief leaves a thirty-second of the area.
const mostRelief = 5

// qualityFor returns the best that a limit in bit/s allows.
func qualityFor(limit int, relief int) Quality {
	q := ladder[0]
	for _, rung := range ladder {
		if rung.Kbits*1000 <= limit {
			q = rung
		}
	}
	top := ladder[len(ladder)-1]
	shrink := math.Pow(2, -float64(relief)/2)
	if width := even(shrink * float64(top.Width)); width < q.Width {
		q.Width, q.Height, q.Relief = width, even(shrink*float64(top.Height)), relief
	}
	return q
}

func even(n float64) int { return 2 * int(math.Round(n/2)) }

// largestPicture is what the receiver can decode, from its H.264 level or its max-fs.
func largestPicture(to mapping.Codec) (width, height int) {
	const hd, vga, cif = 3600, 1200, 396 // in macroblocks
	macroblocks, _ := strconv.Atoi(to.Param("max-fs"))
	if id := to.Param("profile-level-id"); len(id) == 6 {
		level, _ := strconv.ParseUint(id[4:], 16, 8)
		switch {
		case level >= 31:
			macroblocks = max(macroblocks, hd)
		case level >= 22:
			macroblocks = max(macroblocks, vga)
		default:
			macroblocks = max(macroblocks, cif)
		}
	}
	switch {
	case macroblocks == 0 || macroblocks >= hd:
		return 1280, 720
	case macroblocks >= vga:
		return 640, 480
	}
	return 352, 288
}
