// Package transcode converts one RTP stream to another codec, with FFmpeg as a child process. Media reaches the child
// through a pipe and leaves through a socket pair, so that no other process can read or feed it.
package transcode

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"jinglesip/mapping"
)

// Find returns the path of a program, if that is an FFmpeg with all the encoders that conversion needs.
func Find(program string) (string, error) {
	if runtime.GOOS == "windows" {
		return "", errors.New("conversion needs a Unix system")
	}
	path, err := exec.LookPath(program)
	if err != nil {
		return "", fmt.Errorf("%s is not installed", program)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	listing, err := exec.CommandContext(ctx, path, "-hide_banner", "-encoders").Output()
	if err != nil {
		return "", fmt.Errorf("%s does not run: %w", path, err)
	}
	for _, encoder := range []string{"libx264", "libvpx", "libopus", "g722"} {
		if !slices.Contains(strings.Fields(string(listing)), encoder) {
			return "", fmt.Errorf("%s lacks the encoder %s", path, encoder)
		}
	}
	return path, nil
}

// Possible reports whether two codecs can be converted into each other.
func Possible(a, b mapping.Codec) bool {
	video := func(c mapping.Codec) bool { return c.Is(mapping.VP8, mapping.H264) && c.PacketizationMode() != 2 }
	audio := func(c mapping.Codec) bool {
		return c.Is(mapping.Opus) && c.ClockRate == 48000 || c.Is(mapping.G722, mapping.PCMU, mapping.PCMA) && c.ClockRate == 8000 && c.Channels <= 1
	}
	return video(a) && video(b) && a.ClockRate == 90000 && b.ClockRate == 90000 || audio(a) && audio(b)
}

// bitrates are the only rates that reach the command line, in kbit/s.
var bitrates = []int{64, 100, 150, 220, 320, 450, 650, 1000}

// rung is the highest of the bitrates that a limit in bit/s allows.
func rung(limit int) int {
	i, exact := slices.BinarySearch(bitrates, limit/1000)
	if !exact {
		i--
	}
	return bitrates[max(i, 0)]
}

// largestPicture is what the receiver can decode, from its H.264 level or its max-fs.
func largestPicture(to mapping.Codec) string {
	macroblocks, _ := strconv.Atoi(to.Param("max-fs"))
	if id := to.Param("profile-level-id"); len(id) == 6 {
		switch level, _ := strconv.ParseUint(id[4:], 16, 8); {
		case level >= 31:
			macroblocks = max(macroblocks, 3600)
		case level >= 22:
			macroblocks = max(macroblocks, 1620)
		default:
			macroblocks = max(macroblocks, 396)
		}
	}
	switch {
	case macroblocks == 0 || macroblocks >= 3600:
		return "w='min(1280,iw)':h='min(720,ih)'"
	case macroblocks >= 1200:
		return "w='min(640,iw)':h='min(480,ih)'"
	}
	return "w='min(352,iw)':h='min(288,ih)'"
}

// arguments is made of constants alone: the peers' descriptions only choose among them.
func arguments(to mapping.Codec, kbits int) []string {
	const input = "-hide_banner -loglevel error -nostdin -protocol_whitelist pipe -probesize 32 -analyzeduration 1 -fpsprobesize 0 " +
		"-threads 1 -filter_threads 1 -flags low_delay -max_pixels 8912896 -f matroska -i pipe:0 -threads 1 "
	const output = " -flush_packets 1 -payload_type 96 -packetsize 1200 -rtpflags skip_rtcp+h264_mode0 -f rtp pipe:3"
	// Lost packets become silence, so that the sound keeps its place beside the picture.
	sound := func(rate, encoder string) string {
		return "-af aresample=" + rate + ":async=1:min_hard_comp=0.01" + encoder + " -ac 1"
	}
	// A keyframe in makes a keyframe out, which is how a receiver's request gets through. The periodic ones serve
	// senders that ignore requests.
	picture := fmt.Sprintf("-vf scale=%s:force_original_aspect_ratio=decrease:force_divisible_by=2 -pix_fmt yuv420p -vsync passthrough "+
		"-enc_time_base 1/1000 -force_key_frames source -g 120 -b:v %[2]dk -maxrate %[2]dk -bufsize %dk ", largestPicture(to), kbits, kbits/2)
	var encode string
	switch {
	case to.Is(mapping.VP8):
		encode = picture + "-c:v libvpx -deadline realtime -cpu-used -6 -lag-in-frames 0 -error-resilient default -qmax 56"
	case to.Is(mapping.H264):
		encode = picture + "-c:v libx264 -preset superfast -tune zerolatency -profile:v baseline -forced-idr 1 -x264-params slice-max-size=1100:scenecut=0:fps=30"
	case to.Is(mapping.Opus):
		encode = sound("48000", " -c:a libopus -application voip -frame_duration 20 -b:a 32k -compression_level 5")
	case to.Is(mapping.G722):
		encode = sound("16000", " -c:a g722")
	case to.Is(mapping.PCMA):
		encode = sound("8000", ",asetnsamples=160 -c:a pcm_alaw")
	default:
		encode = sound("8000", ",asetnsamples=160 -c:a pcm_mulaw")
	}
	return strings.Fields(input + encode + output)
}
