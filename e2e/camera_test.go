package e2e

import (
	"fmt"
	"syscall"
	"testing"

	. "jinglesip/internal/testpeer"
)

// doorWith is the phone door, with more settings.
func doorWith(format string, args ...any) string {
	return fmt.Sprintf(`sip.phones = [{user = "door", password = %q, %s}]`, Password, fmt.Sprintf(format, args...))
}

// soundOnly leaves baresip without a codec for video.
const soundOnly = ";video_codecs=none;audio_codecs=PCMU"

// expectCamera asserts that the browser shows the camera's test card, which is wider than baresip's, and hears the phone.
func (s *stage) expectCamera(path string) BrowserStats {
	s.t.Helper()
	stats := s.browser.Await("20 frames of the camera, and the phone's tone", func(b BrowserStats) bool {
		return b.Frames >= 20 && b.Width == 640 && b.Red && b.Energy > 0.02
	})
	expectEqual(s.t, "the picture's path", s.Call().Streams[video].Path, path)
	s.t.Logf("%s, %s: the first frame came %.0f ms after the accept", path, stats.VideoCodec, stats.FirstFrameMS)
	return stats
}

func awaitNoViewer(t *testing.T, camera *Camera) {
	t.Helper()
	Until(t, "the gateway to leave the camera", func() bool { return camera.Viewers() == 0 })
}

func TestCameraGivesABellAPicture(t *testing.T) {
	alone(t, func(t *testing.T) {
		camera := StartCamera(t, NewFilm(t, BaselineH264, 10), false)
		s := newStage(t, StartProsody(t, ProsodyOptions{}), ClientOptions{Proposals: true}, conversions, doorWith("camera = %q", camera.URL))
		s.phone = startPhone(t, BaresipOptions{Listen: phoneIP + ":5070", Account: registeredDoor + soundOnly})

		s.browserCalls(door)
		expectEqual(t, "the codec", s.expectCamera("direct").VideoCodec, "video/H264")
		s.phoneHangsUp()
		awaitNoViewer(t, camera)

		s.phoneCalls(aliceURI)
		expectEqual(t, "the codec", s.expectCamera("direct").VideoCodec, "video/H264")

		camera.Stop()
		s.AwaitEntry("the camera's picture is lost")
		s.AwaitEntry("the camera gives no picture")
		camera.Start()
		s.AwaitMetric(1, "jinglesip_camera_streams")
		s.browser.AwaitFrames(15)

		awaitSaved(t, s.Gateway, 1)
		restart(t, s.Gateway, syscall.SIGKILL)
		s.AwaitMetric(1, "jinglesip_camera_streams")
		s.browser.AwaitFrames(15)
		s.browserHangsUp()
		awaitNoViewer(t, camera)
		expectNoText(t, fmt.Sprint(s.Call()), Password)
		expectClean(t, s.Gateway)
	})
}

func TestCameraIsConvertedWhereItMustBe(t *testing.T) {
	alone(t, func(t *testing.T) {
		const overUDP = true
		camera := StartCamera(t, Film{}, overUDP)
		s := newStage(t, StartProsody(t, ProsodyOptions{}), ClientOptions{Proposals: true}, conversions, doorWith("camera = %q", camera.URL))
		s.phone = startPhone(t, BaresipOptions{Listen: phoneIP + ":5070", Account: registeredDoor + soundOnly})
		for stream, encoding := range map[string]Encoding{"H264 with B-frames": BFramesH264, "H265": MainH265, "JPEG": MotionJPEG} {
			camera.Load(NewFilm(t, encoding, 3))
			s.phoneCalls(aliceURI)
			s.AwaitEntry("the camera sends " + stream + " over UDP")
			s.expectCamera("converted")
			s.browserHangsUp()
			awaitNoViewer(t, camera)
		}
		expectClean(t, s.Gateway)
	})
}

func TestCameraIsSeenOnANarrowLink(t *testing.T) {
	alone(t, func(t *testing.T) {
		camera := StartCamera(t, NewFilm(t, BaselineH264, 2), false)
		m := newMobile(t, conversions, oneTrunk(fmt.Sprintf(", camera = %q", camera.URL)))
		m.narrow(500)
		m.browser.Do("call", number)
		bell := &call{t: t, dialog: m.trunk.Called(t, "INVITE"), phone: plainPhone(t).with(codecs{PCMU}, nil)}
		bell.pickUp()
		defer bell.phone.media[audio].PlayTone()()
		m.AwaitEntry("do not fit the link")
		m.AwaitMetric(1, "jinglesip_video_stepped_down", `to="converted"`)
		m.awaitMoving("the converted picture", func(width int) bool { return width > 0 })
		m.browser.Do("hangUp")
		bell.dialog.Accept("BYE", "")
		expectClean(t, m.Gateway)
	})
}
