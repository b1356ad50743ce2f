//go:build bench

package e2e

import (
	"fmt"
	"sync"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// The benchmarks print figures. They fail only when a call or a payload does.

const runLength = 3 * time.Second

type startRelay = func(t *testing.T, calls int, options MediaOptions, kind int) *measured

// inTurn gives a relay the ports and the core for the length of a function.
func inTurn(t *testing.T, f func(t *testing.T)) {
	if !t.Run("turn", f) {
		t.FailNow()
	}
}

// contender is one relay with one kind of call, and its results.
type contender struct {
	start       startRelay
	options     MediaOptions
	cpu, delays []float64 // in µs, by round
	loss        float64
}

// compete runs the contenders in turn, round after round, each time as a new process. The machine's speed drifts, so
// the turns are short and many.
func compete(t *testing.T, calls int, s shape, contenders ...*contender) {
	const rounds = 11
	pinGenerator(t)
	for range rounds {
		for _, c := range contenders {
			inTurn(t, func(t *testing.T) {
				r := c.start(t, calls, c.options, s.kind).carry(t, calls, s, time.Second)
				c.cpu, c.delays, c.loss = append(c.cpu, r.microseconds), append(c.delays, r.delay.Seconds()*1e6), max(c.loss, r.loss)
			})
		}
	}
}

func (c *contender) String() string {
	return fmt.Sprintf("%.1f µs a packet, median delay %.0f µs, worst loss %.3f%%", median(c.cpu), median(c.delays), 100*c.loss)
}

func (c *contender) beside(other *contender) string {
	return fmt.Sprintf("%s; CPU %s; delay %s", c, ratio(c.cpu, other.cpu), ratio(c.delays, other.delays))
}

// ratio compares two contenders within each round.
func ratio(these, those []float64) string {
	var ratios []float64
	for round := range these {
		ratios = append(ratios, these[round]/those[round])
	}
	return fmt.Sprintf("%.2fx, quartiles %.2f and %.2f", median(ratios), quantile(ratios, 0.25), quantile(ratios, 0.75))
}

func compareVideo(t *testing.T, suite string) {
	alone(t, func(t *testing.T) {
		theirs := &contender{start: measuredRtpengine, options: MediaOptions{Suite: suite}}
		ours := &contender{start: measuredGateway, options: theirs.options}
		overICE := &contender{start: measuredGateway, options: MediaOptions{Suite: suite, ICE: true, DTLS: true, Mux: true}}
		released := &contender{start: measuredRelease, options: theirs.options}
		compete(t, 50, videoLoad, theirs, ours, overICE, released)
		t.Log("rtpengine:", theirs)
		t.Log("the first release:", released.beside(theirs))
		t.Log("jinglesip:", ours.beside(theirs))
		t.Log("jinglesip over ICE and DTLS, against itself:", overICE.beside(ours))
	})
}

func TestBenchGCM(t *testing.T) { compareVideo(t, mapping.SuiteGCM128) }

func TestBenchAESCM(t *testing.T) { compareVideo(t, mapping.SuiteCM80) }

var gcm = MediaOptions{Suite: mapping.SuiteGCM128}

func TestBenchSound(t *testing.T) {
	alone(t, func(t *testing.T) {
		theirs, ours := &contender{start: measuredRtpengine, options: gcm}, &contender{start: measuredGateway, options: gcm}
		compete(t, 200, soundLoad, theirs, ours)
		t.Log("rtpengine:", theirs)
		t.Log("jinglesip:", ours.beside(theirs))
	})
}

// obstacle says why a relay cannot carry a number of calls, or nothing if it can in one of two tries. Each try has a new
// process, since rtpengine does not recover from an overload.
func obstacle(t *testing.T, start startRelay, calls int) (why string) {
	const tries, mostLoss = 2, 0.001
	for range tries {
		var r result
		inTurn(t, func(t *testing.T) { r = start(t, calls, gcm, video).drive(t, calls, megabitLoad, runLength) })
		switch {
		case r.loss >= mostLoss:
			why = fmt.Sprintf("%d lose %.2f%%", calls, 100*r.loss)
		case r.behind:
			why = fmt.Sprintf("the generator cannot send %d", calls)
		default:
			return ""
		}
	}
	return why
}

// capacity halves the number of calls until a relay carries them, and then raises it in steps until it does not.
func capacity(t *testing.T, start startRelay) (carried int, limit string) {
	const first, most = 300, 1500
	for carried = first; carried > 0; carried /= 2 {
		if limit = obstacle(t, start, carried); limit == "" {
			break
		}
	}
	if carried == 0 {
		return 0, limit
	}
	step := max(carried/3, 1)
	for ; carried+step <= most; carried += step {
		if limit = obstacle(t, start, carried+step); limit != "" {
			return carried, limit
		}
	}
	return carried, "no more were tried"
}

func TestBenchCapacity(t *testing.T) {
	alone(t, func(t *testing.T) {
		pinGenerator(t)
		theirs, theirLimit := capacity(t, measuredRtpengine)
		ours, ourLimit := capacity(t, measuredGateway)
		t.Logf("rtpengine: %d calls of 1 Mbit/s each way on one core (%s)", theirs, theirLimit)
		if theirs == 0 {
			t.Fatalf("rtpengine carries no call at all, and jinglesip %d (%s)", ours, ourLimit)
		}
		t.Logf("jinglesip: %d calls (%s), %.2fx", ours, ourLimit, float64(ours)/float64(theirs))
	})
}

// TestBenchScale spreads the same packets over 100 calls and over 1,000. The lower rate is that of 100 calls at
// 1 Mbit/s. At the higher, each end of 1,000 calls sends 50 packets a second, as a call with only sound does.
func TestBenchScale(t *testing.T) {
	const rounds, length = 3, 10 * time.Second // in which every call is saved once
	rates := []int{25_000, 100_000}
	alone(t, func(t *testing.T) {
		pinGenerator(t)
		type load struct{ calls, rate int }
		cpu := map[load][]float64{}
		for range rounds {
			for _, calls := range []int{100, 1000} {
				inTurn(t, func(t *testing.T) {
					m, s := measuredGateway(t, calls, WebRTC, video), megabitLoad
					m.drive(t, calls, s, runLength) // this fills the retransmission buffers
					for _, rate := range rates {
						s.period = time.Duration(2*calls*s.burst) * time.Second / time.Duration(rate)
						cpu[load{calls, rate}] = append(cpu[load{calls, rate}], m.carry(t, calls, s, length).microseconds)
					}
					t.Logf("%d calls over ICE and DTLS: %.2f MB a call; %.0f MB idle", calls, m.mbPerCall(t), m.idleMB)
				})
			}
		}
		for _, rate := range rates {
			few, many := cpu[load{100, rate}], cpu[load{1000, rate}]
			t.Logf("%d packets/s in all: %.1f µs a packet with 100 calls, %.1f µs with 1,000 (%s)", rate, median(few), median(many), ratio(many, few))
		}
	})
}

func TestBenchMemory(t *testing.T) {
	const calls, twoGroupsOfPictures = 50, 5 * time.Second
	alone(t, func(t *testing.T) {
		m := measuredGateway(t, calls, gcm, video)
		m.carry(t, calls, videoLoad, twoGroupsOfPictures)
		t.Logf("%d video calls: %.2f MB a call; %.0f MB idle", calls, m.mbPerCall(t), m.idleMB)
	})
}

func TestBenchSetUp(t *testing.T) {
	const rate, calls = 100, 1000
	alone(t, func(t *testing.T) {
		r := newRig(t, append(measuredSettings, storeURL(StartPostgres(t, "127.0.0.1"), "127.0.0.1"))...)
		shares, wholes := make([]time.Duration, calls), make([]time.Duration, calls)
		var placing sync.WaitGroup
		start, before := time.Now(), cpuTime(t, r.Process.Process.Pid)
		for i := range calls {
			time.Sleep(time.Until(start.Add(time.Duration(i) * time.Second / rate)))
			placing.Go(func() {
				user := r.xmpp.User(t, fmt.Sprintf("u%d@%s/one", i, UserDomain))
				c := &call{t: t, jingle: user.NewJingle(fmt.Sprintf("%d@%s/sip", i, Domain)), client: webClient(t), phone: plainPhone(t)}
				offer, began := c.client.offer(), time.Now()
				c.jingle.Ask(mapping.Jingle{Action: mapping.SessionInitiate, Session: offer})
				c.dialog = r.trunk.Called(t, fmt.Sprintf("INVITE sip:%d@", i))
				c.pickUp()
				c.client.gateway = c.jingle.Expect(mapping.SessionAccept).Session
				shares[i] = time.Since(began)
				c.client.connect(true)
				c.phone.connect(false)
				c.expectMedia(audio)
				wholes[i] = time.Since(began)
			})
		}
		placing.Wait()
		t.Logf("%d calls on Postgres with DTLS at %.1f calls/s, %s of the gateway's CPU each", calls, calls/time.Since(start).Seconds(),
			((cpuTime(t, r.Process.Process.Pid) - before) / calls).Round(100*time.Microsecond))
		for name, times := range map[string][]time.Duration{"session-accept": shares, "sound both ways": wholes} {
			t.Logf("from session-initiate to %s: median %s, 99th percentile %s", name, median(times).Round(100*time.Microsecond), quantile(times, 0.99).Round(time.Millisecond))
		}
	})
}

// play sends a clip in real time, and returns what arrives and how long each frame took.
func play(clip Clip, from, to *Media, as mapping.Codec) (arrived Clip, delays []time.Duration) {
	arrived.Codec = as
	start := time.Now()
	due := func(frame int) time.Time { return start.Add(time.Duration(frame) * time.Second / 30) }
	go func() {
		for frame := range clip.Frames {
			time.Sleep(time.Until(due(frame)))
			from.Send(clip.Packets(from, frame)...)
		}
	}()
	for frame := range len(clip.Frames) - 3 { // a codec may keep the last
		arrived.Record(to)
		delays = append(delays, time.Since(due(frame)))
	}
	return arrived, delays
}

func TestBenchConversion(t *testing.T) {
	const frames = 300
	alone(t, func(t *testing.T) {
		r := newRig(t, append(measuredSettings, conversions)...)
		clips := []Clip{NewClip(t, VP8, frames), NewClip(t, H264, frames)}
		c := r.fromXMPP(webClient(t), h264Phone(t))
		c.expectMedia(audio)
		ends, arrived, delays := []*party{c.client, c.phone}, make([]Clip, 2), make([][]time.Duration, 2)
		var playing sync.WaitGroup
		start, before := time.Now(), cpuTime(t, r.Process.Process.Pid)
		for i, clip := range clips {
			clip.Codec = ends[i].codec(video)
			playing.Go(func() {
				arrived[i], delays[i] = play(clip, ends[i].media[video], ends[1-i].media[video], ends[1-i].codec(video))
			})
		}
		playing.Wait()
		spent, length, memory := cpuTime(t, r.Process.Process.Pid)-before, time.Since(start), 0.0
		for _, pid := range converters() {
			spent, memory = spent+cpuTime(t, pid), memory+residentMB(t, pid)
		}
		for i, clip := range clips {
			t.Logf("%s to %s: first picture after %s, median delay %s, PSNR %.1f dB (%.1f dB as it was sent)", clip.Codec.Name, arrived[i].Codec.Name,
				delays[i][0].Round(time.Millisecond), median(delays[i]).Round(time.Millisecond), arrived[i].PSNR(t), clip.PSNR(t))
		}
		t.Logf("one call with video converted both ways: %.0f%% of a core, %.0f MB", 100*spent.Seconds()/length.Seconds(), memory)
	})
}
