// Package transcode converts one RTP stream to another codec or a lower rate, with FFmpeg as a child process. Media
// reaches the child through a pipe and leaves through a socket pair, so that no other process can read or feed it.
package transcode

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"jinglesip/mapping"
)

// encoders are those of the FFmpeg that Find has found. A process has one FFmpeg, and builds differ in the rarer codecs.
var encoders atomic.Pointer[[]string]

// Find returns the path of a program, if that is an FFmpeg with the encoders for the usual codecs.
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
	words := strings.Fields(string(listing))
	for _, encoder := range []string{"libx264", "libvpx", "libopus", "g722"} {
		if !slices.Contains(words, encoder) {
			return "", fmt.Errorf("%s lacks the encoder %s", path, encoder)
		}
	}
	encoders.Store(&words)
	return path, nil
}

func hasEncoder(name string) bool {
	found := encoders.Load()
	return found == nil || slices.Contains(*found, name)
}

// Possible reports whether one codec can be converted into another. For all but a camera's codecs, the way back is too.
func Possible(a, b mapping.Codec) bool {
	if isVideo(a) {
		return isVideo(b) && !onlyDecoded(b)
	}
	_, knowsA := soundCodecOf(a)
	_, knowsB := soundCodecOf(b)
	return knowsA && knowsB
}

// The command lines are made of constants and numbers alone: the peers' descriptions only choose among them.
const (
	commonOptions = "-hide_banner -loglevel error -nostdin -protocol_whitelist pipe -probesize 32 -analyzeduration 1 -fpsprobesize 0 " +
		"-threads 1 -filter_threads 1 -max_pixels 8912896"
	inputOptions = "-f matroska -i pipe:0 -threads 1 -flush_packets 1"
	rtpOutput    = "-payload_type 96 -packetsize 1200 -rtpflags skip_rtcp+h264_mode0 -f rtp"
)

func arguments(decode, encode string) []string {
	return strings.Fields(strings.Join([]string{commonOptions, decode, inputOptions, encode, "pipe:3"}, " "))
}
