package snapshot

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"image"
	"image/jpeg"
	"image/png"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"jinglesip/component"
	"jinglesip/internal/config"
	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay"
)

const pictureURL = "https://upload.example.test/1/door.jpg"

// scene is a Taker, and stands in for both the XMPP side and the call.
type scene struct {
	*Taker
	t        *testing.T
	uploads  *Site
	messages Inbox[component.Message]
	notes    Inbox[string]
	keyframe atomic.Pointer[relay.Picture]
}

func newScene(t *testing.T, uploads *Site) *scene {
	s := &scene{t: t, uploads: uploads}
	s.Taker = New(Config{XMPP: s, Uploaded: func(Ring, string) {}, Logger: slog.New(slog.DiscardHandler)})
	t.Cleanup(s.Close)
	return s
}

func (s *scene) RequestSlot(_ context.Context, upload component.Upload) (component.Slot, error) {
	if strings.HasSuffix(upload.User, "@bare.test") {
		return component.Slot{}, errors.New("bare.test has no upload service")
	}
	header := map[string]string{"Authorization": fmt.Sprint("Bearer ", upload.Size)}
	return component.Slot{PutURL: s.uploads.URL + "/slot", GetURL: pictureURL, Header: header}, nil
}

func (s *scene) Send(m component.Message, done func(error)) {
	s.messages.Put(m)
	done(nil)
}

func (s *scene) Note(text string) { s.notes.Put(text) }

func (s *scene) Keyframe() (relay.Picture, bool) {
	if picture := s.keyframe.Load(); picture != nil {
		return *picture, true
	}
	return relay.Picture{}, false
}

func (s *scene) ring(id, source string, users ...string) {
	s.Take(Ring{ID: id, Call: s, Source: source, Contact: "door@" + Domain, Users: users})
}

func (s *scene) expectNote(text string) {
	s.t.Helper()
	s.notes.Take(s.t, text, func(note string) bool { return strings.Contains(note, text) })
}

func (s *scene) count(result string) int {
	return int(testutil.ToFloat64(s.results.WithLabelValues(result)))
}

func TestEveryoneWhoIsRungGetsOneUpload(t *testing.T) {
	red := RedJPEG(t)
	s, device := newScene(t, StartSite(t, NoLogin, nil)), StartSite(t, DigestLogin, Serve(red))
	s.ring("1", device.URL, "carol@bare.test", "alice@a.test")
	if url := s.URL(t.Context(), "1"); url != pictureURL {
		t.Fatalf("the picture is at %q, after %q", url, s.notes.Drain())
	}
	s.ring("1", device.URL, "alice@a.test", "bob@a.test")

	var got []string
	for _, m := range s.messages.Drain() {
		got = append(got, m.User+" "+m.PictureURL)
	}
	if want := fmt.Sprintf("[carol@bare.test %[1]s alice@a.test %[1]s bob@a.test %[1]s]", pictureURL); fmt.Sprint(got) != want {
		t.Errorf("the messages are %v", got)
	}
	puts := s.uploads.Requests.Drain()
	if len(puts) != 1 || puts[0].Body != string(red) || puts[0].Header.Get("Authorization") != fmt.Sprint("Bearer ", len(red)) {
		t.Errorf("the upload service got %.300v", puts)
	}
	if notes := fmt.Sprint(s.notes.Drain()); strings.Contains(notes, pictureURL) || s.count(resultSent) != 3 {
		t.Errorf("%d are counted, and the timeline has %s", s.count(resultSent), notes)
	}
}

func noise(width, height int) image.Image {
	picture := image.NewGray(image.Rect(0, 0, width, height))
	_, _ = rand.NewChaCha8([32]byte{}).Read(picture.Pix)
	return picture
}

func TestWhateverADeviceGivesIsShownUnasked(t *testing.T) {
	var large, other bytes.Buffer
	Check(t, jpeg.Encode(&large, noise(1600, 900), &jpeg.Options{Quality: 95}))
	Check(t, png.Encode(&other, noise(64, 48)))
	stream := func(boundary, delimiter string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "multipart/x-mixed-replace; boundary="+boundary)
			for range 3 {
				_, _ = fmt.Fprintf(w, "\r\n%s\r\nContent-Type: image/jpeg\r\n\r\n%s", delimiter, RedJPEG(t))
			}
			Hang(w, r)
		}
	}
	for name, c := range map[string]struct {
		answer http.HandlerFunc
		shape  float64
	}{
		"a JPEG of 1 MB":           {Serve(large.Bytes()), 16.0 / 9},
		"a PNG":                    {Serve(other.Bytes()), 4.0 / 3},
		"MJPEG":                    {stream("next", "--next"), 4.0 / 3},
		"MJPEG, dashes stated":     {stream("--next", "--next"), 4.0 / 3},
		"MJPEG, dashes of its own": {stream("--next", "----next"), 4.0 / 3},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, StartSite(t, NoLogin, nil))
			s.ring("1", StartSite(t, BasicLogin, c.answer).URL, "alice@a.test")
			s.expectNote("the snapshot is sent")
			body := s.uploads.Requests.Take(t, "the upload", nil).Body
			size := Must(jpeg.Decode(strings.NewReader(body)))(t).Bounds().Size()
			if len(body) > 512<<10 || float64(size.X)/float64(size.Y) != c.shape {
				t.Errorf("the upload has %d bytes and %v pixels", len(body), size)
			}
		})
	}
}

func TestFailureIsNamedAndCounted(t *testing.T) {
	status := func(code int) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
	}
	// This is the start of a JPEG that claims 30000x30000 pixels.
	giant := append([]byte("\xff\xd8\xff\xc0\x00\x0b\x08\x75\x30\x75\x30\x01\x01\x11\x00\xff\xda\x00\x08"), make([]byte, inlineBytes)...)
	for want, c := range map[string]struct {
		device, uploads http.HandlerFunc
		user, result    string
	}{
		"it answers 500":                  {status(500), nil, "alice@a.test", resultNoPicture},
		"neither a JPEG nor a PNG":        {Serve([]byte("<html>Log in</html>")), nil, "alice@a.test", resultNoPicture},
		"more than 8 MB":                  {Serve(make([]byte, 9<<20)), nil, "alice@a.test", resultNoPicture},
		"30000x30000 is too large":        {Serve(giant), nil, "alice@a.test", resultNoPicture},
		"has no upload service":           {Serve(RedJPEG(t)), nil, "carol@bare.test", resultNoUpload},
		"gave a slot, but it answers 413": {Serve(RedJPEG(t)), status(413), "alice@a.test", resultNoUpload},
	} {
		t.Run(want, func(t *testing.T) {
			s := newScene(t, StartSite(t, NoLogin, c.uploads))
			s.ring("1", StartSite(t, NoLogin, c.device).URL, c.user)
			s.expectNote(want)
			if s.URL(t.Context(), "1") != "" || s.messages.Has(nil) || s.count(c.result) != 1 {
				t.Errorf("there is a picture, or no count of %s", c.result)
			}
		})
	}
}

func TestKeyframeIsAwaited(t *testing.T) {
	s := newScene(t, StartSite(t, NoLogin, nil))
	s.ring("1", config.SnapshotFromCamera, "alice@a.test")
	s.keyframe.Store(&relay.Picture{Codec: mapping.Codec{Name: "JPEG"}, Data: RedJPEG(t)})
	s.expectNote("the snapshot is sent to alice@a.test")

	s.keyframe.Store(&relay.Picture{Codec: mapping.Codec{Name: mapping.H264}})
	s.ring("2", config.SnapshotFromEarlyVideo, "alice@a.test")
	s.expectNote("needs FFmpeg")
}

func TestStuckBellIsLimitedAndRecovers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newScene(t, nil)
		for i := range 100 {
			s.ring(fmt.Sprint(i), config.SnapshotFromEarlyVideo, "alice@a.test")
		}
		s.expectNote("the phone has sent no keyframe")
		s.ring("later", config.SnapshotFromEarlyVideo, "alice@a.test")
		if limited := s.count(resultLimited); limited != 100-peerBurst {
			t.Errorf("%d rings got no try", limited)
		}
	})
}
