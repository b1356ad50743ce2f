package testpeer

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pion/rtp"
	"github.com/pion/rtp/codecs"

	"jinglesip/mapping"
)

// FrameTicks is the length of a frame of a Clip, which has 30 in a second, in units of the RTP clock.
const FrameTicks = 3000

// Clip is encoded video of FFmpeg's moving test card, at 640x480, in VP8 or H.264.
type Clip struct {
	Codec  mapping.Codec
	Frames [][]byte
}

const (
	testCard                  = "testsrc2=s=640x480:r=30"
	ivfHeader, ivfFrameHeader = 32, 12
)

// NewClip encodes frames at 1 Mbit/s, as a live sender would.
func NewClip(t T, codec mapping.Codec, frames int) Clip {
	path, encoder := filepath.Join(t.TempDir(), "clip"), "libvpx -deadline realtime -cpu-used -6 -lag-in-frames 0 -f ivf"
	if codec.Is(mapping.H264) {
		encoder = "libx264 -preset veryfast -tune zerolatency -profile:v baseline -x264-params aud=1 -f h264"
	}
	Run(t, "ffmpeg", strings.Fields(fmt.Sprintf(
		"-v error -f lavfi -i %s -frames %d -pix_fmt yuv420p -threads 1 -g 300 -b:v 1M -maxrate 1M -bufsize 500k -c:v %s %s", testCard, frames, encoder, path))...)
	clip, data := Clip{Codec: codec}, Must(os.ReadFile(path))(t)
	if codec.Is(mapping.H264) {
		delimiter := []byte{0, 0, 0, 1, 9}
		for _, frame := range bytes.Split(data, delimiter)[1:] {
			clip.Frames = append(clip.Frames, frame[1:])
		}
		return clip
	}
	for data = data[ivfHeader:]; len(data) > 0; {
		end := ivfFrameHeader + binary.LittleEndian.Uint32(data)
		clip.Frames, data = append(clip.Frames, data[ivfFrameHeader:end]), data[end:]
	}
	return clip
}

// Packets cuts a frame into the next packets of an end.
func (c Clip) Packets(m *Media, frame int) (packets []*rtp.Packet) {
	var payloader rtp.Payloader = new(codecs.VP8Payloader)
	if c.Codec.Is(mapping.H264) {
		payloader = new(codecs.H264Payloader)
	}
	payloads := payloader.Payload(1180, c.Frames[frame])
	for i, payload := range payloads {
		packets = append(packets, m.Packet(c.Codec.ID, uint32(frame*FrameTicks), i == len(payloads)-1, payload))
	}
	return packets
}

// Record adds the next frame that an end receives, and returns its last packet.
func (c *Clip) Record(m *Media) (last *rtp.Packet) {
	var depacketizer rtp.Depacketizer = new(codecs.VP8Packet)
	if c.Codec.Is(mapping.H264) {
		depacketizer = new(codecs.H264Packet)
	}
	var frame []byte
	for last == nil || !last.Marker {
		last = m.RTP.Take(m.t, "a packet of "+c.Codec.Name, func(p *rtp.Packet) bool { return p.PayloadType == c.Codec.ID })
		frame = append(frame, Must(depacketizer.Unmarshal(last.Payload))(m.t)...)
	}
	c.Frames = append(c.Frames, frame)
	return last
}

var averagePSNR = regexp.MustCompile(`PSNR .*average:([\d.]+)`)

// File writes the clip in a form that FFmpeg reads, and returns its path.
func (c Clip) File(t T) string {
	if c.Codec.Is(mapping.H264) {
		return WriteFile(t, t.TempDir(), "clip.h264", string(slices.Concat(c.Frames...)))
	}
	data := []byte("DKIF\x00\x00\x20\x00VP80\x80\x02\xe0\x01\x1e\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00")
	for i, frame := range c.Frames {
		data = binary.LittleEndian.AppendUint32(data, uint32(len(frame)))
		data = binary.LittleEndian.AppendUint64(data, uint64(i))
		data = append(data, frame...)
	}
	return WriteFile(t, t.TempDir(), "clip.ivf", string(data))
}

// PSNR decodes the clip and compares it, frame by frame, with the test card before any encoding. The unit is dB.
func (c Clip) PSNR(t T) float64 {
	t.Helper()
	output := Run(t, "ffmpeg", "-hide_banner", "-xerror", "-i", c.File(t), "-f", "lavfi", "-i", testCard,
		"-lavfi", "[0]settb=1/30,setpts=N[a];[1]settb=1/30,setpts=N[b];[a][b]psnr=shortest=1", "-f", "null", "-")
	return Must(strconv.ParseFloat(append(averagePSNR.FindStringSubmatch(output), "", "")[1], 64))(t)
}
