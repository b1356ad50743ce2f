package transcode

import (
	"bytes"
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"

	"jinglesip/mapping"
)

// Still makes a JPEG of at most 1280x1280 from a keyframe of VP8, H.264, H.265 or JPEG. It blocks until FFmpeg has ended.
func Still(ctx context.Context, program string, codec mapping.Codec, keyframe []byte) ([]byte, error) {
	const encode = "-frames:v 1 -vf scale=w='min(1280,iw)':h='min(1280,ih)':force_original_aspect_ratio=decrease " +
		"-pix_fmt yuvj420p -c:v mjpeg -q:v 4 -f mjpeg pipe:1"
	switch {
	case codec.Is("H265"):
		codec = H265
	case codec.Is("JPEG"):
		codec = JPEG
	case !isVideo(codec):
		return nil, fmt.Errorf("no picture can be made from %s", codec)
	}
	// The kernel kills the child when the thread that started it ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var words lastWords
	command := newCommand(ctx, program, strings.Fields(strings.Join([]string{commonOptions, videoDecoder(codec), inputOptions, encode}, " ")))
	command.Stdin = bytes.NewReader(slices.Concat(videoHeader(codec), cluster(0, frame{data: keyframe, key: true})))
	command.Stderr = &words
	jpeg, err := command.Output()
	if err != nil || len(jpeg) == 0 {
		return nil, fmt.Errorf("FFmpeg made no picture of the keyframe (%s): %s", command.ProcessState, words)
	}
	return jpeg, nil
}
