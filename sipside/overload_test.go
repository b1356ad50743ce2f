package sipside

import (
	"fmt"
	"testing"
)

func TestFullTransactionTableRefusesAllButAHangUp(t *testing.T) {
	s := newRig(t)
	call := s.trunk.Dial(t, "sip:alice@gateway.test")
	expectStatus(t, call.Ask("INVITE", s.session.SDP()), 200)
	s.loop.Wait(func() {
		for _, first := range s.servers {
			for len(s.servers) < maxTransactions {
				s.servers[fmt.Sprint(len(s.servers))] = first
			}
			break
		}
	})
	refusal := s.trunk.Dial(t, "sip:bob@gateway.test").Ask("INVITE", s.session.SDP())
	expectStatus(t, refusal, 503)
	expectHeader(t, refusal, "Retry-After", "5")
	s.expectRefusals(t, refusedOverload, 1)
	expectStatus(t, call.Ask("BYE", ""), 200)
}

func TestFullQueueDropsMessagesAndRecovers(t *testing.T) {
	s := newRig(t)
	const stray = "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP 127.0.0.1;branch=z9hG4bKx\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
	s.loop.Wait(func() { // which keeps the loop from taking any
		for range maxWaiting + 3 {
			s.transport.deliver([]byte(stray), flow{Transport: udp, Remote: s.trunk.Address})
		}
	})
	s.loop.Wait(func() {})
	s.expectRefusals(t, refusedOverload, 3)
	expectStatus(t, s.trunk.Dial(t, "sip:alice@gateway.test").Ask("INVITE", s.session.SDP()), 200)
}
