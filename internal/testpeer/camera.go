package testpeer

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/bluenviron/gortsplib/v5"
	"github.com/bluenviron/gortsplib/v5/pkg/auth"
	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/description"
	"github.com/bluenviron/gortsplib/v5/pkg/format"
	"github.com/bluenviron/gortsplib/v5/pkg/liberrors"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/h264"
	"github.com/pion/rtp"
)

// FilmRate is the pictures a second of a Film.
const FilmRate = 15

// Film is what a Camera plays, again and again. Its first picture is a keyframe.
type Film struct {
	Codec    string // "H264", "H265" or "JPEG"
	Pictures []FilmPicture
}

// FilmPicture is a JPEG, or NAL units with start codes. Shown is its place in the order of showing.
type FilmPicture struct {
	Data  []byte
	Shown int
}

// Encoding is a codec, and the options with which FFmpeg encodes a Film in it.
type Encoding struct{ codec, options string }

// These are the encodings that cameras use.
var (
	BaselineH264 = Encoding{"H264", "libx264 -preset ultrafast -tune zerolatency -profile:v baseline -pix_fmt yuv420p"}
	BFramesH264  = Encoding{"H264", "libx264 -preset superfast -profile:v high -bf 2 -b_strategy 0 -pix_fmt yuv420p"}
	MainH265     = Encoding{"H265", "libx265 -preset ultrafast -tune zerolatency -x265-params log-level=error:repeat-headers=1 -pix_fmt yuv420p"}
	MotionJPEG   = Encoding{"JPEG", "mjpeg -huffman default -force_duplicated_matrix 1 -q:v 8 -pix_fmt yuvj420p"}
)

// NewFilm encodes FFmpeg's moving test card at 640x480. Only the first picture is a keyframe, unless all are.
func NewFilm(t T, encoding Encoding, seconds int) Film {
	t.Helper()
	dir := t.TempDir()
	stream, index := filepath.Join(dir, "stream"), filepath.Join(dir, "index")
	options := fmt.Sprintf("-v error -f lavfi -i testsrc2=s=640x480:r=%d -t %d -map 0 -threads 1 -g 999 -sc_threshold 0 -c:v %s -f tee",
		FilmRate, seconds, encoding.options)
	Run(t, "ffmpeg", append(strings.Fields(options), "[f=rawvideo]"+stream+"|[f=framecrc]"+index)...)

	film, data := Film{Codec: encoding.codec}, Must(os.ReadFile(stream))(t)
	for line := range strings.Lines(string(Must(os.ReadFile(index))(t))) {
		var track, decoded, shown, duration, size int
		if _, err := fmt.Sscanf(line, "%d, %d, %d, %d, %d,", &track, &decoded, &shown, &duration, &size); err == nil {
			film.Pictures = append(film.Pictures, FilmPicture{Data: data[:size], Shown: shown})
			data = data[size:]
		}
	}
	return film
}

// packetizer returns the film's format, and a function that cuts its pictures into packets.
func (f Film) packetizer(t T) (format.Format, func([]byte) []*rtp.Packet) {
	units := func(data []byte) (list h264.AnnexB) {
		Check(t, list.Unmarshal(data))
		return list
	}
	switch f.Codec {
	case "H264":
		avc := &format.H264{PayloadTyp: 96, PacketizationMode: 1}
		encoder := Must(avc.CreateEncoder())(t)
		return avc, func(data []byte) []*rtp.Packet { return Must(encoder.Encode(units(data)))(t) }
	case "H265":
		hevc := &format.H265{PayloadTyp: 96}
		encoder := Must(hevc.CreateEncoder())(t)
		return hevc, func(data []byte) []*rtp.Packet { return Must(encoder.Encode(units(data)))(t) }
	}
	jpeg := new(format.MJPEG)
	encoder := Must(jpeg.CreateEncoder())(t)
	return jpeg, func(data []byte) []*rtp.Packet { return Must(encoder.Encode(data))(t) }
}

// Camera is an RTSP server on loopback that wants a digest login. Each viewer sees the film from its start.
type Camera struct {
	// URL has the login.
	URL string

	t       T
	udpOnly bool
	server  *gortsplib.Server
	address string
	playing sync.WaitGroup

	mu      sync.Mutex
	film    Film
	viewers map[*gortsplib.ServerConn]*viewer
}

type viewer struct {
	stream  *gortsplib.ServerStream
	film    Film
	packets func([]byte) []*rtp.Packet
	gone    chan struct{}
}

// StartCamera starts one that sends over TCP alone, or over UDP alone.
func StartCamera(t T, film Film, udpOnly bool) *Camera {
	t.Helper()
	c := &Camera{t: t, film: film, udpOnly: udpOnly, address: loopback(FreePort(t)), viewers: map[*gortsplib.ServerConn]*viewer{}}
	c.URL = "rtsp://viewer:" + Password + "@" + c.address + "/main"
	c.Start()
	t.Cleanup(c.Stop)
	return c
}

// Start switches the camera on again after Stop.
func (c *Camera) Start() {
	c.t.Helper()
	Until(c.t, "free ports for the camera", func() bool {
		c.server = &gortsplib.Server{
			Handler:        cameraHandler{c},
			RTSPAddress:    c.address,
			AuthMethods:    []auth.VerifyMethod{auth.VerifyMethodDigestMD5},
			WriteQueueSize: 4096,
		}
		if c.udpOnly {
			even := FreePort(c.t) &^ 1
			c.server.UDPRTPAddress, c.server.UDPRTCPAddress = loopback(even), loopback(even+1)
		}
		return c.server.Start() == nil
	})
}

// Stop switches the camera off.
func (c *Camera) Stop() {
	c.server.Close()
	c.playing.Wait()
}

// Load changes the film for the viewers to come.
func (c *Camera) Load(film Film) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.film = film
}

// Viewers counts the connections that have logged in and are still open.
func (c *Camera) Viewers() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.viewers)
}

func (c *Camera) viewer(conn *gortsplib.ServerConn) *viewer {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.viewers[conn] == nil {
		video, packets := c.film.packetizer(c.t)
		media := &description.Media{Type: description.MediaTypeVideo, Formats: []format.Format{video}}
		stream := &gortsplib.ServerStream{Server: c.server, Desc: &description.Session{Medias: []*description.Media{media}}}
		Check(c.t, stream.Initialize())
		c.viewers[conn] = &viewer{stream: stream, film: c.film, packets: packets, gone: make(chan struct{})}
	}
	return c.viewers[conn]
}

func (v *viewer) play() {
	const ticks = 90000 / FilmRate
	ticker := time.NewTicker(time.Second / FilmRate)
	defer ticker.Stop()
	for i := 0; ; i++ {
		select {
		case <-v.gone:
			return
		case <-ticker.C:
		}
		place := i % len(v.film.Pictures)
		picture := v.film.Pictures[place]
		for _, packet := range v.packets(picture.Data) {
			packet.Timestamp = uint32((i - place + picture.Shown) * ticks)
			_ = v.stream.WritePacketRTP(v.stream.Desc.Medias[0], packet) // The viewer may just have left.
		}
	}
}

// cameraHandler has the methods that gortsplib's server looks for.
type cameraHandler struct{ *Camera }

func (h cameraHandler) OnDescribe(ctx *gortsplib.ServerHandlerOnDescribeCtx) (*base.Response, *gortsplib.ServerStream, error) {
	if !ctx.Conn.VerifyCredentials(ctx.Request, "viewer", Password) {
		return &base.Response{StatusCode: base.StatusUnauthorized}, nil, liberrors.ErrServerAuth{}
	}
	if ctx.Path != "/main" {
		return &base.Response{StatusCode: base.StatusNotFound}, nil, nil
	}
	return &base.Response{StatusCode: base.StatusOK}, h.viewer(ctx.Conn).stream, nil
}

func (h cameraHandler) OnSetup(ctx *gortsplib.ServerHandlerOnSetupCtx) (*base.Response, *gortsplib.ServerStream, error) {
	if h.udpOnly && ctx.Transport.Protocol != gortsplib.ProtocolUDP {
		return &base.Response{StatusCode: base.StatusUnsupportedTransport}, nil, nil
	}
	return &base.Response{StatusCode: base.StatusOK}, h.viewer(ctx.Conn).stream, nil
}

func (h cameraHandler) OnPlay(ctx *gortsplib.ServerHandlerOnPlayCtx) (*base.Response, error) {
	h.playing.Go(h.viewer(ctx.Conn).play)
	return &base.Response{StatusCode: base.StatusOK}, nil
}

func (h cameraHandler) OnConnClose(ctx *gortsplib.ServerHandlerOnConnCloseCtx) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if v := h.viewers[ctx.Conn]; v != nil {
		close(v.gone)
		delete(h.viewers, ctx.Conn)
	}
}

func (cameraHandler) OnStreamWriteError(*gortsplib.ServerHandlerOnStreamWriteErrorCtx) {}
