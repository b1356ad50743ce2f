package relay

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"jinglesip/mapping"
)

const ms = time.Millisecond

// viewers are the kinds of receiver, by what they report.
var viewers = map[string]func(*viewer){
	"a browser":            func(*viewer) {},
	"Dino":                 func(v *viewer) { v.transportCC, v.nacks, v.reports, v.remb = false, false, true, dinoEstimate() },
	"a phone with reports": func(v *viewer) { v.transportCC, v.nacks, v.reports = false, false, true },
	"a phone with NACKs":   func(v *viewer) { v.transportCC = false },
}

func eachViewer(t *testing.T, test func(*testing.T, *simulation)) {
	for name, become := range viewers {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, s *simulation) {
				become(&s.viewer)
				test(t, s)
			})
		})
	}
}

func expectAtMost[V int | time.Duration](t *testing.T, what string, got, most V) {
	t.Helper()
	if got > most {
		t.Errorf("%s is %v, which is above %v", what, got, most)
	}
}

func (s *simulation) expectSteps(want int) {
	s.t.Helper()
	if len(s.steps) != want {
		s.t.Fatalf("the video has changed its form at %v, and not %d times", s.steps, want)
	}
}

func TestWideLinkIsNotTakenForANarrowOne(t *testing.T) {
	for name, link := range map[string]func(*simulation){
		"clean":            func(*simulation) {},
		"5% loss":          func(s *simulation) { s.link.loss = 0.05 },
		"60 ms of jitter":  func(s *simulation) { s.link.jitter = 60 * ms },
		"just wide enough": func(s *simulation) { s.link.kbits = 2800 },
	} {
		t.Run(name, func(t *testing.T) {
			eachViewer(t, func(t *testing.T, s *simulation) {
				link(s)
				got := s.run(12 * time.Second)
				s.expectSteps(0)
				if s.viewer.nacks {
					expectAtMost(t, "the pictures that are missing", 300-got.pictures, 15)
				}
			})
		})
	}
}

func TestLongerRouteIsNoCongestion(t *testing.T) {
	simulate(t, func(t *testing.T, s *simulation) {
		s.run(3 * time.Second)
		s.link.delay += 200 * ms
		s.run(8 * time.Second)
		expectAtMost(t, "the pictures that are missing", 100-s.run(4*time.Second).pictures, 2)
	})
}

func TestHeavyRandomLossIsLearned(t *testing.T) {
	simulate(t, func(t *testing.T, s *simulation) {
		s.link.loss = 0.2
		s.run(15 * time.Second)
		expectAtMost(t, "the pictures that are missing", 250-s.run(10*time.Second).pictures, 25)
	})
}

func TestLargeKeyframesCrossAShallowQueue(t *testing.T) {
	simulate(t, func(t *testing.T, s *simulation) {
		s.door = door{kbits: 4000, keyBytes: 300_000, group: 50}
		s.link.kbits, s.link.queue = 8000, 40*ms
		s.run(2 * time.Second)
		got := s.run(8 * time.Second)
		s.expectSteps(0)
		expectAtMost(t, "the pictures that are missing", 200-got.pictures, 3)
		expectAtMost(t, "the sound that is lost", got.soundLost, 2)
	})
}

// These sessions have no FFmpeg, so they step down to keyframes.
func TestNarrowLinkKeepsItsSoundAndGetsKeyframes(t *testing.T) {
	for _, link := range []weakLink{{kbits: 1000, queue: 300 * ms}, {kbits: 600, queue: 5 * time.Second}, {kbits: 1000, queue: 15 * ms}} {
		t.Run(fmt.Sprintf("%d kbit and %s", link.kbits, link.queue), func(t *testing.T) {
			eachViewer(t, func(t *testing.T, s *simulation) {
				deep := link.queue > time.Second
				s.run(3 * time.Second)
				s.link.kbits, s.link.queue = link.kbits, link.queue
				s.run(10 * time.Second)
				blind := deep && !s.viewer.transportCC && !s.viewer.reports // Only the loss tells, once the queue is full.
				if blind {
					s.run(10 * time.Second)
				}
				s.expectSteps(1)
				if !blind {
					expectAtMost(t, "the time to step down", s.steps[0]-3*time.Second, 2200*ms)
				}
				got := s.run(4 * time.Second)
				expectAtMost(t, "the longest stop", got.longestStop, 4*time.Second-ms)
				expectAtMost(t, "the sound that is lost", got.soundLost, 4)
				expectAtMost(t, "the kbit/s that are offered", got.offeredBytes*8/4000, link.kbits)
				expect(t, "the gauge", testutil.ToFloat64(s.session.relay.metrics.steppedDown.WithLabelValues("xmpp", "keyframes")), 1)
			})
		})
	}
}

func TestVideoReturnsWhenTheLinkRecovers(t *testing.T) {
	eachViewer(t, func(t *testing.T, s *simulation) {
		s.link.kbits = 1000
		s.run(6 * time.Second)
		s.link.kbits = 0
		if s.run(8 * time.Second); !s.viewer.transportCC {
			s.run(20 * time.Second)
		}
		s.expectSteps(2)
		expectAtMost(t, "the pictures that are missing", 100-s.run(4*time.Second).pictures, 1)
	})
}

func TestLinkThatIsNearlyWideEnoughDoesNotFlap(t *testing.T) {
	for _, kbits := range []int{1800, 2200, 2400} {
		t.Run(fmt.Sprint(kbits), func(t *testing.T) {
			simulate(t, func(t *testing.T, s *simulation) {
				s.link.kbits = kbits
				expectAtMost(t, "the sound that is lost", s.run(60*time.Second).soundLost, 10)
				expectAtMost(t, "the changes", len(s.steps), 2)
			})
		})
	}
}

func TestSenderThatObeysIsOnlyAskedToSlowDown(t *testing.T) {
	eachViewer(t, func(t *testing.T, s *simulation) {
		s.door.obeys, s.door.kbits, s.plan.Video.Ends[SIP].Feedback = true, 1000, []string{feedbackREMB, feedbackPLI}
		s.run(5 * time.Second)
		s.link.kbits = 600
		s.run(13 * time.Second)
		got := s.run(4 * time.Second)
		s.expectSteps(0)
		expectAtMost(t, "the sender's rate", s.door.kbits, 540)
		expectAtMost(t, "the pictures that are missing", 100-got.pictures, 25)
	})
}

func TestStatedLimitHoldsForASenderThatIgnoresIt(t *testing.T) {
	for name, state := range map[string]func(*simulation){
		"b=":   func(s *simulation) { s.plan.Video.Ends[XMPP].MaxBitrate = 400_000 },
		"REMB": func(s *simulation) { s.viewer.remb = func(_, _, _ float64) float64 { return 400_000 } },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, s *simulation) {
				s.viewer.transportCC, s.viewer.reports = false, true
				state(s)
				s.run(4 * time.Second)
				expectAtMost(t, "the kbit/s that are offered, with 80 of sound", s.run(8*time.Second).offeredBytes/1000, 490)
			})
		})
	}
}

func TestPictureNeverWaitsForTheSendersKeyframe(t *testing.T) {
	outage := func(length time.Duration) func(*simulation) {
		return func(s *simulation) {
			s.link.down = true
			s.run(length)
			s.link.down = false
		}
	}
	for name, trouble := range map[string]func(*simulation){
		"a short outage":  outage(time.Second),
		"a long outage":   outage(3 * time.Second),
		"a decoder fault": func(s *simulation) { s.viewer.loseThePicture() },
		"a hold": func(s *simulation) {
			s.plan.Video.Ends[XMPP].Send = false
			s.run(2 * time.Second)
			s.plan.Video.Ends[XMPP].Send = true
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, s *simulation) {
				s.door.group, s.link.kbits = 250, 20_000
				s.run(2 * time.Second)
				trouble(s)
				got := s.run(3 * time.Second)
				expectAtMost(t, "the longest stop", got.longestStop, 1100*ms)
				expectAtMost(t, "how late the last picture is", got.lateness, 100*ms)
				s.expectSteps(0)
			})
		})
	}
}

func TestLostStartIsResentUnasked(t *testing.T) {
	simulate(t, func(t *testing.T, s *simulation) {
		s.door.group, s.link.down = 250, true
		s.run(60 * ms)
		s.link.down = false
		expectAtMost(t, "the time to the first picture", s.run(time.Second).longestStop, 250*ms)
		expect(t, "the replays", testutil.ToFloat64(s.session.relay.metrics.recoveries.WithLabelValues("xmpp", "replay")), 0)
	})
}

func TestAnotherDeviceDoesNotInheritANarrowLink(t *testing.T) {
	simulate(t, func(t *testing.T, s *simulation) {
		viewers["a phone with reports"](&s.viewer)
		s.link.kbits = 600
		s.run(5 * time.Second)
		s.expectSteps(1)
		s.link.kbits, s.viewerAddress = 0, netip.AddrPortFrom(viewerAddress.Addr(), 5002)
		s.plan.Links[XMPP].Remote.Port = s.viewerAddress.Port()
		expectAtMost(t, "the longest stop", s.run(3*time.Second).longestStop, time.Second)
		s.expectSteps(2)
	})
}

func TestPanicCostsOneCall(t *testing.T) {
	simulate(t, func(t *testing.T, s *simulation) {
		relay := s.session.relay
		s.run(time.Second)
		s.session.do(func() { s.session.end(mapping.Audio, SIP).peer = nil })
		s.door.play(s)
		expect(t, "the call being told", s.broken, true)
		expect(t, "the faults", testutil.ToFloat64(relay.metrics.faults), 1)
		s.session.Close()
		expect(t, "the free pairs of ports", relay.ports.available(), 50)
	})
}
