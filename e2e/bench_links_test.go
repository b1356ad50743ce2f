//go:build bench

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
)

// cpuWithConverters counts the gateway, the converters that run, and those that have ended.
func cpuWithConverters(t *testing.T, g *Gateway) time.Duration {
	const childrenUser, childrenSystem, tick = 13, 14, 10 * time.Millisecond // in /proc/PID/stat, after the name
	pid := g.Process.Process.Pid
	_, stat, _ := strings.Cut(string(Must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)))(t)), ") ")
	fields := strings.Fields(stat)
	sum := cpuTime(t, pid) + tick*time.Duration(Must(strconv.Atoi(fields[childrenUser]))(t)+Must(strconv.Atoi(fields[childrenSystem]))(t))
	for _, converter := range converters() {
		sum += cpuTime(t, converter)
	}
	return sum
}

// watch describes what a browser gets in the 20 s from now.
func watch(b *Browser) string {
	time.Sleep(20 * time.Second)
	s := b.Stats()
	return fmt.Sprintf("%d pictures, the last %d wide, the first after %.0f ms, %.1f%% of the sound concealed", s.Frames, s.Width, s.FirstFrameMS, 100*s.Concealed)
}

func TestBenchLinks(t *testing.T) {
	alone(t, func(t *testing.T) {
		clip, film := NewDoorClip(t, "1280x720", 2000, 60), filepath.Join(t.TempDir(), "camera.y4m")
		Run(t, "ffmpeg", "-v", "error", "-f", "lavfi", "-i", clip.Scene, "-frames:v", "60", "-pix_fmt", "yuv420p", film)
		m := newMobile(t, append(measuredSettings, conversions)...)
		rates := []int{1800, 1000, 500}
		for _, kbits := range rates {
			m.narrow(kbits)
			before, start := cpuWithConverters(t, m.Gateway), time.Now()
			hangUp := m.lookOut(clip)
			seen := watch(m.browser)
			share := (cpuWithConverters(t, m.Gateway) - before).Seconds() / time.Since(start).Seconds()
			t.Logf("%d kbit/s, through the gateway: %s; %.0f%% of a core", kbits, seen, 100*share)
			hangUp()
		}
		far := StartBrowser(t, "env", "CAMERA="+film)
		far.Login(m.server, bob+"/sip", ClientOptions{HD: true})
		for _, kbits := range rates {
			m.narrow(kbits)
			m.browser.Do("call", bob)
			t.Logf("%d kbit/s, two browsers: %s", kbits, watch(m.browser))
			m.browser.Do("hangUp")
			far.Await("the hang-up", func(s BrowserStats) bool { return s.Ended != "" })
		}
	})
}

func TestBenchFirstPicture(t *testing.T) {
	const calls = 11
	onStage(t, "", ClientOptions{}, func(t *testing.T, s *stage) {
		for name, start := range map[string]func(){"calls": func() { s.browserCalls(door) }, "is called": func() { s.phoneCalls(aliceURI) }} {
			var times []float64
			for range calls {
				start()
				times = append(times, s.browser.Await("a picture", func(b BrowserStats) bool { return b.Ended == "" && b.FirstFrameMS > 0 }).FirstFrameMS)
				s.browserHangsUp()
			}
			t.Logf("Chromium %s: the first picture after a median of %.0f ms, quartiles %.0f and %.0f", name, median(times), quantile(times, 0.25), quantile(times, 0.75))
		}
	}, `log.level = "info"`)
}

// doorCall is a scripted call in which only the door sends video.
func doorCall(t *testing.T, binary string, client *party) (*rig, *call) {
	r := newMeasuredRig(t, []string{binary}, conversions)
	r.alice, r.trunk.User = r.xmpp.User(t, alice+"/one", todaysFeatures...), "200"
	return r, r.fromXMPP(client, h264Phone(t))
}

func TestBenchDoorConversion(t *testing.T) {
	const rounds, frames = 3, 300
	alone(t, func(t *testing.T) {
		clip := NewDoorClip(t, "1280x720", 2000, frames)
		var released, converted, stepped []float64
		convert := func(name, binary string, shares *[]float64) {
			inTurn(t, func(t *testing.T) {
				r, c := doorCall(t, binary, webClient(t))
				clip.Codec = c.phone.codec(video)
				before, start := cpuWithConverters(t, r.Gateway), time.Now()
				arrived, _ := play(clip, c.phone.media[video], c.client.media[video], c.client.codec(video))
				*shares = append(*shares, (cpuWithConverters(t, r.Gateway)-before).Seconds()/time.Since(start).Seconds())
				if arrived.Scene = clip.Scene; len(*shares) == rounds {
					t.Logf("%s, 720p H.264 to VP8: %.0f%% of a core, PSNR %.1f dB", name, 100*median(*shares), arrived.PSNR(t))
				}
			})
		}
		for range rounds {
			convert("the first release", release(t), &released)
			convert("jinglesip", program(), &converted)
			inTurn(t, func(t *testing.T) {
				r, c := doorCall(t, program(), webClient(t).with(codecs{PCMU}, codecs{H264}))
				clip.Codec = c.phone.codec(video)
				c.client.media[video].SendTMMBR(420_000) // what 500 kbit/s leave beside the sound
				defer clip.Play(c.phone.media[video])()
				r.AwaitEntry("so it is converted")
				before, start := cpuWithConverters(t, r.Gateway), time.Now()
				arrived := Clip{Codec: c.client.codec(video)}
				for time.Since(start) < frames*time.Second/30 {
					arrived.Record(c.client.media[video])
				}
				if len(arrived.Frames) < frames*3/4 {
					t.Fatalf("only %d of %d pictures have arrived", len(arrived.Frames), frames)
				}
				stepped = append(stepped, (cpuWithConverters(t, r.Gateway)-before).Seconds()/time.Since(start).Seconds())
			})
		}
		t.Logf("converted, against the first release: %s", ratio(converted, released))
		t.Logf("stepped down to 500 kbit/s: %.0f%% of a core; against the first release's conversion: %s", 100*median(stepped), ratio(stepped, released))
	})
}

// ration lets the converters run for only a share of each 100 ms, as a limit on their CPU would.
func ration(share float64, length time.Duration) {
	const period = 100 * time.Millisecond
	running := time.Duration(share * float64(period))
	for range length / period {
		time.Sleep(running)
		pids := converters()
		for _, pid := range pids {
			_ = syscall.Kill(pid, syscall.SIGSTOP)
		}
		time.Sleep(period - running)
		for _, pid := range pids {
			_ = syscall.Kill(pid, syscall.SIGCONT)
		}
	}
}

func TestBenchSlowMachine(t *testing.T) {
	const length, settled = 20 * time.Second, 10 * time.Second
	alone(t, func(t *testing.T) {
		clip := NewDoorClip(t, "1920x1080", 4000, 60)
		for _, share := range []float64{0.5, 0.25} {
			inTurn(t, func(t *testing.T) {
				_, c := doorCall(t, program(), webClient(t))
				clip.Codec = c.phone.codec(video)
				start, done := time.Now(), make(chan struct{})
				defer clip.Play(c.phone.media[video])()
				go func() {
					ration(share, length)
					close(done)
				}()
				var delays []time.Duration
				arrived := Clip{Codec: c.client.codec(video)}
				for time.Since(start) < length {
					last := arrived.Record(c.client.media[video])
					if time.Since(start) > settled {
						delays = append(delays, time.Since(start)-time.Duration(last.Timestamp)*time.Second/90000)
					}
				}
				<-done
				sizes := strings.Fields(Run(t, "ffprobe", "-v", "error", "-show_entries", "frame=width,height", "-of", "csv=p=0", arrived.File(t)))
				t.Logf("1080p on %.2f of a core: %s at %.0f pictures a second, median delay %s, longest %s", share, sizes[len(sizes)-1],
					float64(len(delays))/(length-settled).Seconds(), median(delays).Round(time.Millisecond), quantile(delays, 0.999).Round(time.Millisecond))
			})
		}
	})
}
