package transcode

import (
	"bytes"
	"context"
	"image/jpeg"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// cameraPictures encodes 30 pictures of the test card, and returns them in the order in which they are decoded.
func cameraPictures(t *testing.T, encoder string) (pictures [][]byte) {
	dir := t.TempDir()
	Run(t, "ffmpeg", strings.Fields("-v error -f lavfi -i testsrc2=s=640x480:r=30 -frames 30 -threads 1 -c:v "+encoder+" -f image2 "+dir+"/%03d")...)
	for _, file := range Must(filepath.Glob(dir + "/*"))(t) {
		pictures = append(pictures, Must(os.ReadFile(file))(t))
	}
	return pictures
}

func TestCamerasPicturesAreConverted(t *testing.T) {
	for name, c := range map[string]struct {
		encoder   string
		codec     mapping.Codec
		reordered bool
	}{
		"B-frames": {"libx264 -pix_fmt yuv420p -preset veryfast -bf 3 -x264-params b-adapt=0", H264, true},
		"H.265":    {"libx265 -pix_fmt yuv420p -preset ultrafast -x265-params log-level=none:bframes=0", H265, false},
		"JPEG":     {"mjpeg -pix_fmt yuvj422p -q:v 3", JPEG, false},
	} {
		t.Run(name, func(t *testing.T) {
			pictures := cameraPictures(t, c.encoder)
			v := &viewer{t: t, to: VP8, arrived: new(Inbox[Packet])}
			v.stream = run(t, Config{Program: Must(Find("ffmpeg"))(t), From: c.codec, To: VP8, Reordered: c.reordered, Failed: func(err error) { t.Error(err) }, Output: v.keep})
			for i, picture := range pictures {
				payloads := slices.Collect(slices.Chunk(picture, 1200))
				if c.codec.Is(mapping.H264) {
					payloads = payloadsOf(picture)
				}
				for j, payload := range payloads {
					key := j == 0 && (i == 0 || c.codec.Is(JPEG.Name))
					v.stream.Write(Packet{Payload: payload, Timestamp: uint32(i * FrameTicks), Marker: j == len(payloads)-1, Key: key, Past: i < 4})
				}
				if i < 4 {
					continue
				}
				if timestamp, size := v.picture(); timestamp != uint32(i*FrameTicks) || (i == 4 && size != "640,480") {
					t.Fatalf("picture %d comes out as %d, with the size %q", i, timestamp/FrameTicks, size)
				}
			}
			still := Must(Still(context.Background(), "ffmpeg", c.codec, pictures[0]))(t)
			if width := Must(jpeg.Decode(bytes.NewReader(still)))(t).Bounds().Dx(); width != 640 {
				t.Errorf("the still is %d wide", width)
			}
		})
	}
	if _, err := Still(context.Background(), "ffmpeg", H264, []byte("no picture")); err == nil || !strings.Contains(err.Error(), "made no picture") {
		t.Errorf("a still of junk gives %v", err)
	}
}
