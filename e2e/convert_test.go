package e2e

import (
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
)

const conversions = `media.max_conversions = 1`

var vp8AndOpusOnly = ClientOptions{Codecs: []string{"video/VP8", "audio/opus"}}

// converters lists the FFmpeg processes of the test's own namespace that still run.
func converters() (pids []int) {
	files, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, file := range files {
		if command, _ := os.ReadFile(file); strings.Contains(string(command), "\x00pipe:3") {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(file)))
			pids = append(pids, pid)
		}
	}
	return pids
}

func TestEndsThatShareNoCodecSeeAndHearEachOther(t *testing.T) {
	onStage(t, h264Only, vp8AndOpusOnly, func(t *testing.T, s *stage) {
		for _, start := range []func(){func() { s.browserCalls(door) }, func() { s.phoneCalls(aliceURI) }} {
			start()
			expectEqual(t, "the browser's sound", s.expectSeenAndHeard("VP8").AudioCodec, "audio/opus")
			s.AwaitEntry("the XMPP end has VP8 and the SIP end has H264, so the gateway converts")
			s.AwaitMetric(4, "jinglesip_conversions_active")
			for _, pid := range converters() {
				line := string(Must(os.ReadFile("/proc/" + strconv.Itoa(pid) + "/cmdline"))(t))
				expectNoText(t, line, "10.99.", "udp", "42e01f")
				expectEqual(t, "the converter's environment", len(Must(os.ReadFile("/proc/"+strconv.Itoa(pid)+"/environ"))(t)), 0)
			}
			s.browserHangsUp()
			Until(t, "the converters to end with the call", func() bool { return len(converters()) == 0 })
		}
		s.AwaitMetric(4, "jinglesip_streams_total", `path="converted"`)
	}, conversions)
}

func TestConversionSurvivesTrouble(t *testing.T) {
	onStage(t, ";video_codecs=H264", vp8AndOpusOnly, func(t *testing.T, s *stage) {
		picturesMove := func() {
			t.Helper()
			s.phone.AwaitFrames(20)
			s.browser.AwaitFrames(20)
		}
		s.phoneCalls(aliceURI)
		s.expectSeenAndHeard("VP8")

		for _, pid := range converters() {
			Check(t, syscall.Kill(pid, syscall.SIGKILL))
		}
		s.AwaitMetric(2, "jinglesip_conversion_failures_total")
		picturesMove()

		s.browser.Do("resize", 2)
		Until(t, "the smaller picture at the phone", func() bool { return s.phone.Snapshot(filepath.Join(t.TempDir(), "frame.png")).Bounds().Dx() == 160 })

		s.phone.Do("hold", "")
		s.AwaitEntry("on hold")
		s.phone.Do("resume", "")
		s.AwaitEntry("resumed the call")
		picturesMove()

		shell(t, `nft 'table inet loss { chain in { type filter hook input priority 0; udp dport 20000-29999 numgen random mod 100 < 5 drop; }; }'`)
		picturesMove()
		shell(t, `nft delete table inet loss`)

		s.Stop(syscall.SIGKILL)
		Until(t, "the converters to end with the gateway", func() bool { return len(converters()) == 0 })
		s.Start()
		picturesMove()
		s.browserHangsUp()
	}, conversions)
}

func h264Phone(t *testing.T) *party { return plainPhone(t).with(codecs{PCMU}, codecs{H264}) }

func TestConversionKeepsOrderAndTime(t *testing.T) {
	const frames, soundStart, ntp = 30, 5000, 7000 << 32
	withRig(t, func(t *testing.T, r *rig) {
		phone := h264Phone(t)
		phone.codecs[video][0].Feedback = []string{"nack"} // or the gateway waits only 30 ms for a packet that was overtaken
		clip, c := NewClip(t, H264, 2*frames), r.fromXMPP(webClient(t).with(codecs{Opus}, codecs{VP8}), phone)
		sound, picture, client := c.phone.media[audio], c.phone.media[video], c.client.media[video]
		clip.Codec = c.phone.codec(video)
		arrived, last := Clip{Codec: VP8}, [2]*rtp.Packet{}
		for frame := range frames {
			packets := clip.Packets(picture, frame)
			if frame > 0 && len(packets) > 2 {
				packets[0], packets[2] = packets[2], packets[0]
			}
			picture.Send(packets...)
			if frame > 0 { // a decoder may keep a frame until it sees the next
				before := last[video]
				if last[video] = arrived.Record(client); before != nil && (last[video].Timestamp-before.Timestamp+90)/180 != (FrameTicks+90)/180 {
					t.Errorf("frame %d comes %d ticks after the last", frame, last[video].Timestamp-before.Timestamp)
				}
			}
		}
		if psnr := arrived.PSNR(t); psnr < 32 {
			t.Errorf("the picture has a PSNR of %.1f dB", psnr)
		}

		// The phone says that its sound begins half a second before its picture.
		for i := range uint32(25) {
			sound.Send(sound.Packet(PCMU.ID, soundStart+160*i, false, make([]byte, 160)))
		}
		last[audio] = client.RTP.Take(t, "sound", func(p *rtp.Packet) bool { return p.PayloadType == Opus.ID })
		sound.SendRTCP(&rtcp.SenderReport{SSRC: sound.SSRC, NTPTime: ntp, RTPTime: soundStart + 4000})
		picture.SendRTCP(&rtcp.SenderReport{SSRC: picture.SSRC, NTPTime: ntp})
		more := 0
		Until(t, "the reports to put the first sound half a second before the first picture", func() bool {
			for i := range 2 { // only a stream that flows has reports
				picture.Send(clip.Packets(picture, frames+more)...)
				sound.Send(sound.Packet(PCMU.ID, soundStart+160*uint32(25+more), i == 0, make([]byte, 160)))
				more = min(more+1, frames-1)
			}
			var sampled [2]float64
			for k, p := range last {
				report := client.RTCP.Take(t, "a sender report", func(m rtcp.Packet) bool {
					report, ok := m.(*rtcp.SenderReport)
					return ok && report.SSRC == p.SSRC
				}).(*rtcp.SenderReport)
				sampled[k] = float64(report.NTPTime)/(1<<32) + float64(int32(p.Timestamp-report.RTPTime))/[]float64{48000, 90000}[k]
			}
			return math.Abs(sampled[video]-(frames-2)/30.0-sampled[audio]-0.5) < 0.03
		})
		c.hangUp()
	}, conversions)
}

func TestCodecsThatNeedConversionComeLast(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t).with(codecs{Opus}, codecs{VP8}), plainPhone(t).with(codecs{PCMU, Opus}, codecs{H264, VP8}))
		offer := c.dialog.Invite.SDP(t)
		expectEqual(t, "the sound offered to SIP", codecNames(offer.Media[audio]), "opus G722 PCMU PCMA speex telephone-event")
		expectEqual(t, "the video offered to SIP", codecNames(offer.Media[video]), "VP8 H264")
		c.expectMedia(audio, video)
		expectEqual(t, "the converters of a direct match", len(converters()), 0)
		c.hangUp()

		c = r.fromSIP(webClient(t).with(codecs{PCMU}, codecs{VP8, H264}), h264Phone(t))
		expectEqual(t, "the video offered to XMPP", codecNames(*c.client.line(video)), "H264 VP8")
		c.expectMedia(audio, video)
		c.hangUp()
	}, conversions)
}

func TestWithoutConversionSoundGoesOn(t *testing.T) {
	for name, c := range map[string]struct{ setting, why string }{
		"FFmpeg is missing":    {`media.ffmpeg = "no-such-ffmpeg"`, "no-such-ffmpeg is not installed"},
		"the limit is reached": {conversions, "media.max_conversions"},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				first := receive(t, r.xmpp.User(t, bob+"/one"), "sip:bob@"+gatewayIP, r.trunk, webClient(t), h264Phone(t))
				second := r.fromSIP(webClient(t), h264Phone(t))
				second.expectMedia(audio)
				if second.phone.line(video) != nil {
					t.Error("the phone's video was accepted")
				}
				stream := r.Call().Streams[video]
				expectEqual(t, "the video's path", stream.Path, "none")
				expectText(t, stream.Why, "the XMPP end has VP8 and the SIP end has H264", c.why)
				output, _ := r.Run("doctor")
				if !regexp.MustCompile(`conversion +(on, with|off, since no-such-ffmpeg)`).MatchString(output) {
					t.Errorf("doctor does not say whether conversion is on:\n%s", output)
				}
				first.hangUp()
				second.hangUp()
			}, conversions, c.setting)
		})
	}
}
