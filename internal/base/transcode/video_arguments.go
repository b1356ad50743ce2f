package transcode

import (
	"fmt"
	"time"

	"jinglesip/mapping"
)

// FFmpeg takes no orders while it runs, so they travel in the pictures' timestamps. Each picture that is to be encoded
// starts a new second, and one that is to be a keyframe comes a millisecond into it. Any later one is only decoded.
const (
	orderKeyframe = 1 * time.Millisecond
	orderSkip     = 2 * time.Millisecond
)

// videoArguments has the encoder see the chosen pictures at an even step, of an even number of milliseconds. So each gets
// the same number of bits, and leaving pictures out lowers the rate.
func videoArguments(config Config, q Quality, step time.Duration, sourcePixels int) []string {
	width, height := largestPicture(config.To)
	factor := fmt.Sprintf("min(min(1,sqrt(%d/(iw*ih))),min(%d/iw,%d/ih))", q.Width*q.Height, width, height)
	filters := fmt.Sprintf("select='lt(mod(pts,1000),2)',setpts='floor(PTS/1000)*%d+mod(PTS,1000)',"+
		"scale=w='2*round(iw*%[2]s/2)':h='2*round(ih*%[2]s/2)':flags=area", step.Milliseconds(), factor)
	keyframeInterval := time.Minute
	if config.PeriodicKeyframes {
		keyframeInterval = 4 * time.Second
	}
	encode := fmt.Sprintf("-vf %s -pix_fmt yuv420p -vsync passthrough -enc_time_base 1/1000 -force_key_frames expr:mod(round(t*1000),2) "+
		"-g %d -b:v %[3]dk -maxrate %[3]dk -bufsize %dk ", filters, keyframeInterval/step, q.Kbits, q.Kbits/2)
	if config.To.Is(mapping.VP8) {
		encode += "-c:v libvpx -deadline realtime -lag-in-frames 0 -error-resilient default -qmax 63 -max-intra-rate 900 "
		encode += vp8Effort(q, sourcePixels)
	} else {
		encode += fmt.Sprintf("-c:v libx264 -preset superfast -tune zerolatency -profile:v baseline -forced-idr 1 "+
			"-x264-params slice-max-size=1100:scenecut=0:aq-mode=0:fps=1000/%d ", step.Milliseconds())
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

// These are how hard libvpx works on a picture. It leaves a block as it was when the squared error of that stays under
// the static threshold, which spares it a camera's noise. From speed 14 on, it also smooths the blocks' edges less well.
const (
	carefulVP8 = "-cpu-used -10 -static-thresh 1000 "
	hastyVP8   = "-cpu-used -14 -static-thresh 4000 "
)

// vp8Effort is hasty with a large picture, which costs the most and has blocks too small to show on a phone. It is hasty
// too when the machine cannot keep up. A source of unknown size has zero pixels, and counts as large.
func vp8Effort(q Quality, sourcePixels int) string {
	const mostCarefulPixels = 854 * 480
	smallSource := sourcePixels > 0 && sourcePixels <= mostCarefulPixels
	small := smallSource || q.Width*q.Height <= mostCarefulPixels
	if small && q.Relief == 0 {
		return carefulVP8
	}
	return hastyVP8
}
