package relay

import (
	"math"
	"testing"

	"github.com/pion/rtcp"
	"github.com/prometheus/client_golang/prometheus"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// rest waits until the session has nothing due at the next tick, and then puts off all ticks that nobody asks for.
func (r *rig) rest() {
	Until(r.t, "the session to rest", func() (resting bool) {
		r.session.do(func() {
			if resting = instant(r.session.due.Load()) > r.session.now; resting {
				r.session.due.Store(math.MaxInt64)
			}
		})
		return resting
	})
}

func TestRestingSessionWakesForItsWork(t *testing.T) {
	flowing := func(t *testing.T, s setup) *rig {
		r := newRig(t, newRelay(t, false), s)
		r.client.Send(frames(r.client, 1)...)
		r.phone.Next()
		Feedback[*rtcp.SenderReport](r.phone)
		r.rest()
		r.client.RTCP.Drain()
		return r
	}
	t.Run("a first sender report", func(t *testing.T) {
		r := newRig(t, newRelay(t, false), setup{clientCodec: PCMU})
		r.rest()
		r.client.Reaches(r.phone, PCMU)
		Feedback[*rtcp.SenderReport](r.phone)
	})
	t.Run("a tone without an end", func(t *testing.T) {
		r := newRig(t, newRelay(t, false), setup{clientCodec: PCMU})
		r.rest()
		r.phone.Send(r.phone.Packet(Tones.ID, 8000, true, []byte{7, 10, 0, 160}))
		expect(t, "the key", r.event(ToneReceived).Tone.Key, '7')
	})
	t.Run("a new stream without a keyframe", func(t *testing.T) {
		r := flowing(t, setup{clientCodec: VP8})
		r.client.SSRC++
		r.client.Send(r.client.Packet(VP8.ID, 0, true, delta(1)))
		expect(t, "the stream that is asked", Feedback[*rtcp.PictureLossIndication](r.client).MediaSSRC, r.client.SSRC)
	})
	t.Run("a picture that a claim has held back", func(t *testing.T) {
		r := flowing(t, setup{clientCodec: VP8, phone: MediaOptions{Suite: mapping.SuiteGCM128}})
		r.session.Snapshot()
		r.session.do(func() { r.video(SIP).out.next += claimedIndexes })
		r.client.Send(r.client.Packet(VP8.ID, 3000, true, delta(1)))
		r.awaitDrops(dropLate, 1)
		Feedback[*rtcp.PictureLossIndication](r.client)
	})
}

func TestReportsCalmDownUnlessTheySteer(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: VP8})
	r.stream.Ends[XMPP].Feedback = []string{"goog-remb"}
	r.apply()
	r.session.do(func() {
		for side, want := range [2]instant{XMPP: frequentReportInterval, SIP: calmReportInterval} {
			e := r.video(Side(side))
			for range firstReports + 1 {
				e.reports.dueAt = 0
				e.reports.sendIfDue()
			}
			expect(t, "the time to the next report", e.reports.dueAt-r.session.now, want-tickInterval/2)
		}
	})
}

func TestScrapeSeesEveryPacket(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: VP8})
	r.rest()
	r.client.Send(frames(r.client, 3)...)
	take(r.phone, 3)
	packets := 0.0
	for _, family := range Must(r.relay.config.Metrics.(*prometheus.Registry).Gather())(t) {
		for _, series := range family.GetMetric() {
			if family.GetName() == "jinglesip_rtp_packets_total" {
				packets += series.GetCounter().GetValue()
			}
		}
	}
	expect(t, "the packets received and sent", packets, 6)
}
