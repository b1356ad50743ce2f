package transcode

import (
	"fmt"
	"math"
	"strconv"
	"time"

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

func videoDecoder(c mapping.Codec) string {
	switch {
	case c.Is(mapping.VP8):
		return "-c:v vp8"
	case c.Is(H265.Name):
		return "-c:v hevc"
	case c.Is(JPEG.Name):
		return "-c:v mjpeg"
	}
	return "-c:v h264"
}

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

// FFmpeg takes no orders while it runs, so they travel in the pictures' timestamps. Each picture that is to be encoded
// starts a new second, and one that is to be a keyframe comes a millisecond into it. Any later one is only decoded.
const (
	orderKeyframe = 1 * time.Millisecond
	orderSkip     = 2 * time.Millisecond
)

// videoArguments has the encoder see the chosen pictures at an even step, of an even number of milliseconds. So each gets
// the same number of bits, and leaving pictures out lowers the rate.
func videoArguments(config Config, q Quality, step time.Duration) []string {
	width, height := largestPicture(config.To)
	factor := fmt.Sprintf("min(min(1,sqrt(%d/(iw*ih))),min(%d/iw,%d/ih))", q.Width*q.Height, width, height)
	filters := fmt.Sprintf("select='lt(mod(pts,1000),2)',setpts='floor(PTS/1000)*%d+mod(PTS,1000)',"+
		"scale=w='2*round(iw*%[2]s/2)':h='2*round(ih*%[2]s/2)':flags=bilinear", step.Milliseconds(), factor)
	keyframeInterval := time.Minute
	if config.PeriodicKeyframes {
		keyframeInterval = 4 * time.Second
	}
	encode := fmt.Sprintf("-vf %s -pix_fmt yuv420p -vsync passthrough -enc_time_base 1/1000 -force_key_frames expr:mod(round(t*1000),2) "+
		"-g %d -b:v %[3]dk -maxrate %[3]dk -bufsize %dk ", filters, keyframeInterval/step, q.Kbits, q.Kbits/2)
	if config.To.Is(mapping.VP8) {
		encode += "-c:v libvpx -deadline realtime -cpu-used -10 -lag-in-frames 0 -error-resilient default -qmax 63 -max-intra-rate 900 "
	} else {
		encode += fmt.Sprintf("-c:v libx264 -preset superfast -tune zerolatency -profile:v baseline -forced-idr 1 "+
			"-x264-params slice-max-size=1100:scenecut=0:fps=1000/%d ", step.Milliseconds())
	}
	decode := "-copyts " + videoDecoder(config.From)
	if !config.Reordered {
		decode += " -flags low_delay"
	}
	if q.Relief >= 3 { // The blocks that this leaves in the picture hardly show at that size.
		decode += " -skip_loop_filter all"
	}
	return arguments(decode, encode+rtpOutput)
}
