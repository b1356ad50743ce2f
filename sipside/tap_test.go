package sipside

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	peer "jinglesip/internal/testpeer"
)

// story lists the packets that have come, with ">" before those that the gateway has sent.
func story(packets []Packet) string {
	var summaries []string
	for _, p := range packets {
		if p.Outgoing {
			p.Summary = ">" + p.Summary
		}
		summaries = append(summaries, p.Summary)
	}
	return strings.Join(summaries, ", ")
}

func TestTapHearsACallFromItsChallengeToItsLastResponse(t *testing.T) {
	var legs peer.Inbox[*Leg]
	simulate(t, func(t *testing.T, s *rig) {
		phone := s.phoneAt(phoneHost)
		d := phone.Dial(t, aliceURI)
		invite := d.SendLoggedIn("INVITE", s.sdp)
		l := legs.Take(t, "the call", nil)
		l.Answer(s.session)
		d.Final(invite)
		var packets peer.Inbox[Packet]
		l.Tap(packets.Put)
		d.Send("ACK", "")
		d.Ask("INFO", "", "Content-Length: 50")
		phone.Sync()
		l.End(200, "")
		d.Accept("BYE", "")
		synctest.Wait()

		all := packets.Drain()
		const want = "INVITE, >401 Unauthorized, ACK, INVITE, >100 Trying, >200 OK, ACK, INFO, >400 Bad Request, >BYE, 200 OK"
		expectEqual(t, "the call", story(all), want)
		for _, p := range all {
			expectEqual(t, "the addresses", p.Local.String()+" "+p.Remote.String(), gatewayAddress.String()+" "+phoneHost)
			if strings.Contains(p.Text, "Authorization") {
				expectText(t, p.Text, `response="`+strings.Repeat("X", 32)+`"`)
			}
		}
		time.Sleep(2 * transactionTimeout)
		s.loop.Wait(func() { expectEqual(t, "the taps that are left", len(s.tracer.taps)+len(s.endedDialogs), 0) })
	}, handOverLegs(&legs))
}

func TestTapHearsRepeatsAndNoOtherCall(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		var packets peer.Inbox[Packet]
		l, d := s.callTrunk("200")
		l.Tap(packets.Put)
		s.upWithTrunk()
		time.Sleep(time.Second)
		d.Reply(d.Invite, "486 Busy Here", "")
		synctest.Wait()
		expectEqual(t, "the call", story(packets.Drain()), ">INVITE, >INVITE, 486 Busy Here, >ACK")
	})
}
