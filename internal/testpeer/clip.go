package testpeer

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pion/rtp"
	"github.com/pion/rtp/codecs"

	"jinglesip/mapping"
)

// FrameTicks is the length of a frame of a Clip, which has 30 in a second, in units of the RTP clock.
const FrameTicks = 3000

// Clip is encoded video of FFmpeg's moving test card, in VP8 or H.264.
type Clip struct {
	Codec  mapping.Codec
	Frames [][]byte
	// Scene is the FFmpeg source that it shows. Empty means the test card at 640x480.
	Scene string
}

const (
	testCard                  = "testsrc2=s=640x480:r=30"
	ivfHeader, ivfFrameHeader = 32, 12
)

// NewClip encodes frames at 1 Mbit/s, as a live sender would.
func NewClip(t T, codec mapping.Codec, frames int) Clip {
	return encodeClip(t, codec, testCard, 1000, frames)
}

// DoorScene is the test card with the noise of a camera, at a size such as "1280x720".
func DoorScene(size string) string { return "testsrc2=s=" + size + ":r=30,noise=c0s=14" }

// NewDoorClip encodes one group of pictures of a DoorScene in H.264, at a fixed rate.
func NewDoorClip(t T, size string, kbits, frames int) Clip {
	return encodeClip(t, H264, DoorScene(size), kbits, frames)
}

func encodeClip(t T, codec mapping.Codec, scene string, kbits, frames int) Clip {
	path, encoder := filepath.Join(t.TempDir(), "clip"), "libvpx -deadline realtime -cpu-used -6 -lag-in-frames 0 -f ivf"
	if codec.Is(mapping.H264) {
		encoder = "libx264 -preset veryfast -tune zerolatency -profile:v baseline -x264-params aud=1:scenecut=0 -f h264"
	}
	Run(t, "ffmpeg", strings.Fields(fmt.Sprintf(
		"-v error -f lavfi -i %s -frames %d -pix_fmt yuv420p -threads 1 -g 300 -b:v %[3]dk -maxrate %[3]dk -bufsize %dk -c:v %s %s",
		scene, frames, kbits, kbits/2, encoder, path))...)
	clip, data := Clip{Codec: codec, Scene: scene}, Must(os.ReadFile(path))(t)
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

// Packets cuts a frame into the next packets of an end. Past its last frame, the clip starts again.
func (c Clip) Packets(m *Media, frame int) (packets []*rtp.Packet) {
	var payloader rtp.Payloader = new(codecs.VP8Payloader)
	if c.Codec.Is(mapping.H264) {
		payloader = new(codecs.H264Payloader)
	}
	payloads := payloader.Payload(1180, c.Frames[frame%len(c.Frames)])
	for i, payload := range payloads {
		packets = append(packets, m.Packet(c.Codec.ID, uint32(frame*FrameTicks), i == len(payloads)-1, payload))
	}
	return packets
}

// Play sends the clip again and again in real time, until the test ends or stop is called. It heeds no RTCP.
func (c Clip) Play(m *Media) (stop func()) {
	return m.every(time.Second/30, func(frame int) { m.Send(c.Packets(m, frame)...) })
}

// PlayTone is Play for 400 Hz in PCMU.
func (m *Media) PlayTone() (stop func()) {
	const samples, high, low = 160, 0xa0, 0x20
	period := append(bytes.Repeat([]byte{high}, 10), bytes.Repeat([]byte{low}, 10)...)
	payload := bytes.Repeat(period, samples/len(period))
	return m.every(20*time.Millisecond, func(i int) { m.Send(m.Packet(PCMU.ID, uint32(samples*i), false, payload)) })
}

func (m *Media) every(interval time.Duration, send func(int)) (stop func()) {
	const longest = 5 * time.Minute
	ctx, cancel := context.WithTimeout(context.Background(), longest)
	var playing sync.WaitGroup
	playing.Go(func() {
		for i, start := 0, time.Now(); ctx.Err() == nil; i++ {
			time.Sleep(time.Until(start.Add(time.Duration(i) * interval)))
			send(i)
		}
	})
	stop = func() {
		cancel()
		playing.Wait()
	}
	m.t.Cleanup(stop)
	return stop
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

// PSNR decodes the clip and compares it, frame by frame, with its scene before any encoding. The unit is dB.
func (c Clip) PSNR(t T) float64 {
	t.Helper()
	output := Run(t, "ffmpeg", "-hide_banner", "-xerror", "-i", c.File(t), "-f", "lavfi", "-i", cmp.Or(c.Scene, testCard),
		"-lavfi", "[0]settb=1/30,setpts=N[a];[1]settb=1/30,setpts=N[b];[a][b]psnr=shortest=1", "-f", "null", "-")
	return Must(strconv.ParseFloat(append(averagePSNR.FindStringSubmatch(output), "", "")[1], 64))(t)
}
