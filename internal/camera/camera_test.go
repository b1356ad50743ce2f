package camera

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/textproto"
	"strings"
	"sync"
	"testing"

	"github.com/icholy/digest"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"jinglesip/internal/testpeer"
	"jinglesip/relay"
)

var film = testpeer.Film{Codec: "H264", Pictures: []testpeer.FilmPicture{
	{Data: withStartCodes([][]byte{sps, pps, idr}), Shown: 0},
	{Data: withStartCodes([][]byte{pSlice}), Shown: 1},
}}

type viewing struct {
	pictures testpeer.Inbox[relay.Picture]
	notes    testpeer.Inbox[string]
	stop     func()
}

func view(t *testing.T, cameras *Cameras, url string) *viewing {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	v := &viewing{stop: func() {
		cancel()
		running.Wait()
	}}
	running.Go(func() { cameras.Watch(ctx, url, v.pictures.Put, v.notes.Put) })
	t.Cleanup(v.stop)
	return v
}

func (v *viewing) expectNote(t *testing.T, text string) {
	t.Helper()
	v.notes.Take(t, text, func(note string) bool { return strings.Contains(note, text) })
}

func newCameras() *Cameras { return New(slog.New(slog.DiscardHandler), nil) }

func TestWatchOutlastsALossAndEndsWithItsContext(t *testing.T) {
	for _, over := range []transport{overTCP, overUDP} {
		t.Run(over.String(), func(t *testing.T) {
			t.Parallel()
			camera, cameras := testpeer.StartCamera(t, film, over == overUDP), newCameras()
			v := view(t, cameras, camera.URL)
			v.expectNote(t, "the camera sends H264 over "+over.String())

			camera.Stop()
			v.expectNote(t, "the camera's picture is lost")
			v.expectNote(t, "the camera gives no picture: it cannot be reached")
			before := v.pictures.Drain()
			camera.Start()
			v.expectNote(t, "the camera sends H264")
			if first := v.pictures.Take(t, "a picture", nil); !first.Key || first.Timestamp <= before[len(before)-1].Timestamp {
				t.Errorf("after the gap comes %+v", first)
			}

			v.stop()
			testpeer.Until(t, "the camera to have no viewer", func() bool { return camera.Viewers() == 0 })
			if lost, open := testutil.ToFloat64(cameras.events.WithLabelValues(eventLost)), testutil.ToFloat64(cameras.streams); lost != 1 || open != 0 {
				t.Errorf("the metrics have %v lost and %v open", lost, open)
			}
		})
	}
}

func TestCameraServesOnlyAFewCalls(t *testing.T) {
	camera, cameras := testpeer.StartCamera(t, film, false), newCameras()
	var last *viewing
	for range maxViewers {
		last = view(t, cameras, camera.URL)
		last.expectNote(t, "the camera sends")
	}
	extra := view(t, cameras, camera.URL)
	extra.expectNote(t, "other calls are watching it")
	last.stop()
	extra.expectNote(t, "the camera sends")
}

// scripted is an RTSP server whose answer is a status line and headers.
func scripted(t *testing.T, answer func(request string, header textproto.MIMEHeader) string) (url string) {
	listener := testpeer.Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		reader := textproto.NewReader(bufio.NewReader(conn))
		for {
			request, _ := reader.ReadLine()
			header, err := reader.ReadMIMEHeader()
			if err != nil {
				return
			}
			_, _ = fmt.Fprintf(conn, "%s\r\nCSeq: %s\r\n\r\n", answer(request, header), header.Get("CSeq"))
		}
	}()
	return "rtsp://viewer:" + testpeer.Password + "@" + listener.Addr().String() + "/main?password=" + testpeer.Password
}

func TestFaultsAreNamedWithoutThePassword(t *testing.T) {
	camera := testpeer.StartCamera(t, film, false)
	redirect := func(request string, _ textproto.MIMEHeader) string {
		if strings.HasPrefix(request, "OPTIONS") {
			return "RTSP/1.0 200 OK"
		}
		return "RTSP/1.0 302 Found\r\nLocation: " + camera.URL
	}
	for want, url := range map[string]string{
		"refuses the login":    strings.Replace(camera.URL, "viewer", "guest", 1),
		"no such stream":       camera.URL + "2",
		"redirects":            scripted(t, redirect),
		"503 Service":          scripted(t, func(request string, _ textproto.MIMEHeader) string { return "RTSP/1.0 503 " + request }),
		"cannot be understood": scripted(t, func(request string, _ textproto.MIMEHeader) string { return request }),
	} {
		_, err := Probe(t.Context(), url)
		if text := fmt.Sprint(err); !strings.Contains(text, want) || strings.Contains(text, testpeer.Password) {
			t.Errorf("wanted %q and no password, and got: %v", want, err)
		}
	}
}

func TestDigestWithQOP(t *testing.T) {
	challenge := &digest.Challenge{Realm: "camera", Nonce: "abc", QOP: []string{"auth"}}
	url := scripted(t, func(request string, header textproto.MIMEHeader) string {
		if given, err := digest.ParseCredentials(header.Get("Authorization")); err == nil && given.QOP == "auth" {
			words := strings.Fields(request)
			right, _ := digest.Digest(challenge, digest.Options{
				Method: words[0], URI: words[1], Count: given.Nc, Cnonce: given.Cnonce, Username: "viewer", Password: testpeer.Password,
			})
			if given.Response == right.Response {
				return "RTSP/1.0 404 Not Found"
			}
		}
		return "RTSP/1.0 401 Unauthorized\r\nWWW-Authenticate: " + challenge.String()
	})
	if _, err := Probe(t.Context(), url); errors.Is(err, errLogin) || !strings.Contains(fmt.Sprint(err), "no such stream") {
		t.Errorf("the login has not passed: %v", err)
	}
}
