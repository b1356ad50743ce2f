package sipside

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/emiago/sipgo/sip"

	peer "jinglesip/internal/testpeer"
)

// expectNothingLeft lets every timer run out, and checks that the server has forgotten all calls and transactions.
func (s *rig) expectNothingLeft() {
	s.t.Helper()
	time.Sleep(3 * transactionTimeout)
	var left [4]int
	s.loop.Wait(func() { left = [4]int{len(s.legs), len(s.Server.invites), len(s.clients), len(s.servers)} })
	expectEqual(s.t, "the number of legs, INVITEs, client and server transactions", left, [4]int{})
}

func TestAnswerThatIsNeverAcknowledgedIsHungUp(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, aliceURI)
		expectStatus(t, d.Final(d.Send("INVITE", s.sdp)), 200)
		time.Sleep(transactionTimeout - time.Second)
		expectNone(t, d.Inbox, "BYE")
		expectHeader(t, d.Accept("BYE", ""), "Reason", "never acknowledged the answer")
		expectText(t, s.expectEvent(Ended).Text, gatewayAddress.String())
		s.expectNothingLeft()
	})
}

func TestRingingThatGetsNoPrackIsRefused(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, "sip:"+absent+"@gateway.test")
		invite := d.Send("INVITE", s.sdp, "Require: 100rel")
		expectHeader(t, d.Expect("SIP/2.0 180"), "Require", "100rel")
		time.Sleep(transactionTimeout)
		expectHeader(t, d.Final(invite), "Warning", "no PRACK")
		s.expectNothingLeft()
	})
}

func TestCancelledInviteThatIsNeverRefusedIsForgotten(t *testing.T) {
	simulate(t, func(_ *testing.T, s *rig) {
		l, d := s.callTrunk("200")
		d.Reply(d.Invite, "180 Ringing", "")
		l.End(sip.StatusRequestTerminated, "")
		d.Accept("CANCEL", "")
		s.expectNothingLeft()
	})
}

func TestReinviteThatIsNeverAnsweredEndsTheCall(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		l, d := s.callTrunk("200")
		d.Reply(d.Invite, "200 OK", s.sdp)
		d.Expect("ACK")
		l.Offer(s.session)
		d.Reply(d.Expect("INVITE"), "100 Trying", "")
		time.Sleep(transactionTimeout)
		d.Expect("CANCEL")
		time.Sleep(transactionTimeout)
		expectHeader(t, d.Accept("BYE", ""), "Reason", "the SIP peer has gone")
		s.expectNothingLeft()
	})
}

func TestRepeatedRefusalIsAcknowledgedAtOnce(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		_, d := s.callTrunk("200")
		began := time.Now()
		for range 4 {
			d.Reply(d.Invite, "486 Busy Here", "")
			ack := d.Expect("ACK sip:200@")
			expectEqual(t, "the ACK's Via", ack.Header("Via"), d.Invite.Header("Via"))
			expectEqual(t, "the ACK's To", ack.Header("To"), d.Local)
			s.trunk.Sync()
		}
		expectEqual(t, "the time taken", time.Since(began), 0)
		expectEqual(t, "the status", s.expectEvent(Ended).Status, 486)
		s.expectNothingLeft()
	})
}

func TestRefusalIsRepeatedUntilAcknowledged(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, "mailto:alice@gateway.test")
		invite := d.Send("INVITE", s.sdp)
		d.Expect("SIP/2.0 416")
		d.Final(invite)
		s.expectNothingLeft()
		expectNone(t, d.Inbox, "SIP/2.0 416")
	})
}

func TestPeerThatDoesNotReadHoldsNobodyUp(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		deaf, far := s.network.pipe(s.trunk.Address.Addr(), gatewayAddress)
		defer deaf.Close()
		s.network.streams <- far
		began := time.Now()
		for range 3 {
			peer.Must(deaf.Write([]byte(rawRequest("OPTIONS", "Content-Length: 0"))))(t)
		}
		synctest.Wait()
		s.trunk.Sync()
		expectEqual(t, "the time taken", time.Since(began), 0)
	})
}
