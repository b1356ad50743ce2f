//go:build soak

package e2e

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// soaker places one call after another, as one user.
type soaker struct {
	*rig
	user *User
	name string
	// bell is the user's own door phone, which has a camera, a snapshot and a command word.
	bell   *Phone
	clips  soakClips
	random *rand.Rand
}

// fates are the ways in which a call can go. Each leaves one record.
var fates = append(plainFates, featureFates...)

var plainFates = []func(s *soaker, c *call){
	func(s *soaker, c *call) { s.connect(c); c.hangUp() },
	func(s *soaker, c *call) { s.connect(c); c.bye() },
	func(s *soaker, c *call) { // both hang up at once
		s.connect(c)
		c.jingle.Ask(mapping.Jingle{Action: mapping.SessionTerminate})
		c.dialog.Ask("BYE", "")
		if bye, sent := c.dialog.Inbox.Poll(0, Starts("BYE")); sent {
			c.dialog.Reply(bye, "200 OK", "")
		}
	},
	func(s *soaker, c *call) { // it is held and resumed
		s.connect(c)
		c.reoffer("INVITE", withDirection(c.phone.offer(), mapping.SendOnly))
		c.reoffer("INVITE", c.phone.offer())
		c.bye()
	},
	func(s *soaker, c *call) { // the phone refuses
		s.dial(c)
		c.dialog.Reply(c.dialog.Invite, []string{"486 Busy Here", "404 Not Found", "488 Not Acceptable Here", "500 Server Error", "603 Decline"}[s.random.IntN(5)], "")
		c.jingle.Expect(mapping.SessionTerminate)
	},
	func(s *soaker, c *call) { // the client gives up
		s.dial(c)
		c.dialog.Reply(c.dialog.Invite, "180 Ringing", "")
		c.jingle.Terminate(mapping.Cancel)
		c.dialog.Accept("CANCEL", "")
		c.dialog.Reply(c.dialog.Invite, "487 Request Terminated", "")
	},
	func(s *soaker, c *call) { // the answer is of no use
		s.dial(c)
		c.dialog.Reply(c.dialog.Invite, "200 OK", "v=0\r\nnothing else")
		c.dialog.Accept("BYE", "")
		c.jingle.Expect(mapping.SessionTerminate)
	},
	func(s *soaker, c *call) { // the client hangs up in the middle of ICE
		s.dial(c)
		c.pickUp()
		c.jingle.Expect(mapping.SessionAccept)
		c.hangUp()
	},
	func(s *soaker, c *call) { // the user declines
		invite := s.ringUser(c)
		proposal := s.user.Expect("message", "propose")
		s.user.Tell(proposal.Attr("from"), "reject", proposal.Child("propose").Attr("id"), "")
		c.dialog.Final(invite)
	},
	func(s *soaker, c *call) { // the phone gives up
		invite := s.ringUser(c)
		s.user.Expect("message", "propose")
		c.dialog.SendFor(invite, "CANCEL")
		expectStatus(s.t, c.dialog.Final(invite), 487)
		s.user.Expect("message", "retract")
	},
}

func (s *soaker) drawFate() func(s *soaker, c *call) {
	const callsForEachCostlyOne = 50
	if s.random.IntN(callsForEachCostlyOne) == 0 {
		return costlyFates[s.random.IntN(len(costlyFates))]
	}
	return fates[s.random.IntN(len(fates))]
}

func (s *soaker) dial(c *call) {
	*c = *dial(s.t, s.user, fmt.Sprint(s.name, "x", s.random.Uint32(), "@", Domain), s.trunk, c.client, c.phone)
}

func (s *soaker) ringUser(c *call) Message {
	c.dialog = s.trunk.Dial(s.t, "sip:"+s.name+"@"+gatewayIP)
	c.dialog.Local = fmt.Sprintf("<sip:%d@%s>;tag=1", s.random.Uint32(), trunkIP)
	return c.dialog.Send("INVITE", c.phone.offer().SDP())
}

func (s *soaker) connect(c *call) {
	if s.random.IntN(2) == 0 {
		s.dial(c)
		c.pickUp()
		c.accepted()
	} else {
		invite := s.ringUser(c)
		c.jingle = s.user.Proceed()
		c.accept()
		c.answered(invite)
	}
	c.expectMedia(audio, video)
}

// soak places calls, one at a time for each bell, and returns once the gateway is at rest.
func (r *rig) soak(calls int, seed uint64, bells []*Phone) {
	var left atomic.Int64
	var soaking sync.WaitGroup
	left.Store(int64(calls))
	clips := soakClips{h264: NewClip(r.t, H264, 30), vp8: NewClip(r.t, VP8, 30)}
	for i, bell := range bells {
		s := &soaker{rig: r, bell: bell, clips: clips, name: fmt.Sprint("user", seed, "x", i), random: rand.New(rand.NewPCG(seed, uint64(i)))}
		s.user = r.xmpp.User(r.t, s.name+"@"+UserDomain+"/one", todaysFeatures...)
		soaking.Go(func() {
			for left.Add(-1) >= 0 && !r.t.Failed() {
				c := &call{t: r.t, client: webClient(r.t), phone: plainPhone(r.t)}
				s.drawFate()(s, c)
				c.client.close()
				c.phone.close()
				s.user.Inbox.Drain()
			}
		})
	}
	if soaking.Wait(); r.t.Failed() {
		r.t.FailNow()
	}
	// SIP transactions linger for 32 s, and the heap shows what is live only after a collection. The scrapes
	// that wait for one also bring it about.
	time.Sleep(35 * time.Second)
	since := r.Metric("go_gc_duration_seconds_count")
	UntilWithin(r.t, 3*time.Minute, "a collection", func() bool { return r.Metric("go_gc_duration_seconds_count") > since+1 })
}

// fillEndedCalls has as many calls refused as the gateway remembers, so that this table is at its limit from the start.
func (r *rig) fillEndedCalls() {
	const remembered = 16384
	for range remembered {
		r.alice.Propose(`nobody\40elsewhere.test@`+Domain, "audio")
		r.alice.Expect("message", "reject")
		r.alice.Inbox.Drain()
	}
}

type levels struct{ goroutines, descriptors, ports, rows, heapMB, residentMB float64 }

func TestSoakOfCalls(t *testing.T) {
	// The warm-up fills the traces, which then stay at their limit.
	const warmUp, calls = 2500, 10_000
	alone(t, func(t *testing.T) {
		postgres := StartPostgres(t, "127.0.0.1")
		r, bells := newSoakRig(t, storeURL(postgres, "127.0.0.1"), `log.level = "warn"`)
		measure := func() levels {
			return levels{
				AtRest(15, r.Goroutines), AtRest(15, func() float64 { return r.Metric("process_open_fds") }),
				r.Metric("jinglesip_media_ports") - r.Metric("jinglesip_media_ports_free"),
				float64(postgres.Count(`SELECT count(*) FROM live_calls`)), r.Metric("go_memstats_next_gc_bytes") / 2e6, residentMB(t, r.Process.Process.Pid),
			}
		}
		r.fillEndedCalls()
		r.soak(warmUp, 1, bells)
		before := measure()
		r.soak(calls, 2, bells)
		peak := residentMB(t, r.Process.Process.Pid)
		UntilWithin(t, 5*time.Minute, "the runtime to give memory back", func() bool { return measure().residentMB < 1.5*before.residentMB })
		after := measure()
		t.Logf("after %d calls: %+.3v", warmUp, before)
		t.Logf("after %d more: %+.3v, down from %.0f MB", calls, after, peak)
		if after.goroutines > before.goroutines || after.descriptors > before.descriptors || after.ports+after.rows > 0 || after.heapMB > before.heapMB+2 {
			t.Error("the gateway is not back at its starting level")
		}
		expectFeaturesUsed(t, r.Gateway)
		expectEqual(t, "the number of records", postgres.Count(`SELECT count(*) FROM call_records WHERE callee NOT LIKE '%elsewhere%'`), warmUp+calls)
		expectClean(t, r.Gateway)
	})
}

// flood sends that many packets a second to each of some ports of the gateway, from a stranger's address.
func flood(t *testing.T, rate int, length time.Duration, ports []uint16, packet func(n int) []byte) {
	conn := Must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(strangerIP+":0"))))(t)
	defer conn.Close()
	for n, start := 0, time.Now(); n < rate*int(length.Seconds()); n++ {
		time.Sleep(time.Until(start.Add(time.Duration(n) * time.Second / time.Duration(rate))))
		_, _ = conn.WriteToUDPAddrPort(packet(n), netip.AddrPortFrom(netip.MustParseAddr(gatewayIP), ports[n%len(ports)]))
	}
}

func TestSoakUnderFlood(t *testing.T) {
	const rate, length, packets = 5000, 20 * time.Second, 4000
	alone(t, func(t *testing.T) {
		r := newRig(t, measuredSettings...)
		c := r.fromXMPP(webClient(t), plainPhone(t))
		c.expectMedia(audio, video)
		ports := []uint16{5060, c.phone.line(video).Transport.Port, c.client.line(audio).Transport.Candidates[0].Port}
		start, before := time.Now(), cpuTime(t, r.Process.Process.Pid)
		var sending sync.WaitGroup
		sending.Go(func() {
			flood(t, rate, length, ports[:1], func(n int) []byte {
				return fmt.Appendf(nil, "%s sip:%d@%s SIP/2.0\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bK%[2]d;rport\r\nFrom: <sip:%[2]d@x>;tag=1\r\nTo: <sip:%[2]d@x>\r\n"+
					"Call-ID: %[2]d\r\nCSeq: 1 %[1]s\r\nContact: <sip:%[4]s>\r\nContent-Length: 0\r\n\r\n", []string{"INVITE", "REGISTER", "OPTIONS"}[n%3], n, gatewayIP, strangerIP)
			})
		})
		sending.Go(func() {
			random := rand.NewChaCha8([32]byte{})
			flood(t, rate, length, ports, func(n int) []byte {
				junk := make([]byte, 1+n%1200)
				_, _ = random.Read(junk)
				return junk
			})
		})
		for _, ends := range [][2]*Media{{c.client.media[video], c.phone.media[video]}, {c.phone.media[video], c.client.media[video]}} {
			ends[1].RTP.Drain()
			sending.Go(func() {
				for n := range packets {
					time.Sleep(time.Until(start.Add(length * time.Duration(n) / packets)))
					payload := fmt.Append(Keyframe(), n)
					ends[0].Send(ends[0].Packet(VP8.ID, uint32(time.Now().UnixMilli()*90), true, payload))
					ends[1].RTP.Take(t, fmt.Sprint("packet ", n), HasPayload(payload))
				}
			})
		}
		var setUps []time.Duration
		for i := 0; time.Since(start) < length-time.Second; i++ {
			time.Sleep(time.Until(start.Add(time.Duration(i) * time.Second)))
			began := time.Now()
			fresh := receive(t, r.xmpp.User(t, fmt.Sprintf("u%d@%s/one", i, UserDomain)), fmt.Sprintf("sip:u%d@%s", i, gatewayIP), r.trunk, webClient(t), plainPhone(t))
			fresh.expectMedia(audio)
			setUps = append(setUps, time.Since(began))
			fresh.bye()
		}
		sending.Wait()
		t.Logf("under %d SIP requests and %[1]d junk packets a second, all %d packets of a call crossed, and %d new calls connected (median %s); the gateway used %.0f%% of a core and %.0f MB",
			rate, 2*packets, len(setUps), median(setUps).Round(time.Millisecond),
			100*(cpuTime(t, r.Process.Process.Pid)-before).Seconds()/time.Since(start).Seconds(), residentMB(t, r.Process.Process.Pid))
		c.hangUp()
		expectClean(t, r.Gateway)
	})
}
