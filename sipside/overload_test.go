package sipside

import (
	"testing"
	"testing/synctest"
	"time"

	"jinglesip/sipside/internal/transport"
)

func TestFullTransactionTableRefusesAllButAHangUp(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		call := s.trunk.Dial(t, aliceURI)
		expectStatus(t, call.Ask("INVITE", s.sdp), 200)
		s.loop.Wait(func() {
			for _, first := range s.servers {
				for len(s.servers) < maxTransactions {
					s.servers[serverKey{seq: uint32(len(s.servers))}] = first
				}
				break
			}
		})
		refusal := s.trunk.Dial(t, "sip:bob@gateway.test").Ask("INVITE", s.sdp)
		expectStatus(t, refusal, 503)
		expectHeader(t, refusal, "Retry-After", "5")
		s.expectRefusals(refusedOverload, 1)
		expectStatus(t, call.Ask("BYE", ""), 200)
	})
}

func TestFullQueueDropsMessagesAndRecovers(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		const stray = "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bKx\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
		s.trunk.Sync()
		s.loop.Wait(func() { // which keeps the loop from taking any
			for range maxWaiting + 3 {
				s.receive([]byte(stray), transport.Flow{Transport: transport.UDP, Remote: s.trunk.Address})
			}
		})
		s.expectRefusals(refusedOverload, 3)
		expectStatus(t, s.trunk.Dial(t, aliceURI).Ask("INVITE", s.sdp), 200)
	})
}

func TestOldestMemoryOfAnEndedCallMakesRoom(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		remembered := func() (calls int) {
			synctest.Wait()
			s.loop.Wait(func() { calls = len(s.endedDialogs) })
			return calls
		}
		for range 2 {
			_, d := s.upWithTrunk()
			expectStatus(t, d.Ask("BYE", ""), 200)
			time.Sleep(time.Second)
		}
		const stepsOfACall = 2
		s.loop.Wait(func() {
			for range maxCleanups - stepsOfACall {
				s.later(func() {})
			}
		})
		expectEqual(t, "the calls that a flood leaves", remembered(), 1)
		time.Sleep(transactionTimeout - 2*time.Second)
		expectEqual(t, "the calls just before their time", remembered(), 1)
		time.Sleep(time.Second)
		expectEqual(t, "the calls after their time", remembered(), 0)
	})
}
