package sipside

import (
	"testing"
	"time"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// handOverLegs leaves each incoming call to the test.
func handOverLegs(legs *peer.Inbox[*Leg]) func(*Config) {
	return func(config *Config) {
		config.Incoming = func(l *Leg, _ Invite) func(Event) {
			legs.Put(l)
			return func(Event) {}
		}
	}
}

func TestEarlyAnswerIsTheOneInThe200(t *testing.T) {
	var legs peer.Inbox[*Leg]
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, aliceURI)
		invite := d.Send("INVITE", s.sdp)
		l := legs.Take(t, "the call", nil)
		l.Ring()
		l.Progress(s.session)
		l.Answer(s.session)
		early := d.Expect("SIP/2.0 183")
		expectText(t, early.Body(), "m=audio")
		expectEqual(t, "the answer", d.Final(invite).Body(), early.Body())
		expectEqual(t, "the announced address", l.Announced(), gatewayAddress)
	}, handOverLegs(&legs))
}

func TestEachReliableResponseWaitsForThePrackOfTheLast(t *testing.T) {
	var legs peer.Inbox[*Leg]
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, aliceURI)
		invite := d.Send("INVITE", s.sdp, "Require: 100rel")
		l := legs.Take(t, "the call", nil)
		l.Ring()
		l.Progress(s.session)
		for _, step := range []struct{ comes, waits string }{{"SIP/2.0 180", "SIP/2.0 183"}, {"SIP/2.0 183", "SIP/2.0 200"}} {
			response := d.Expect(step.comes)
			if step.comes == "SIP/2.0 183" {
				l.Answer(s.session)
			}
			expectNone(t, d.Inbox, step.waits)
			d.Remote = response.Header("To")
			expectStatus(t, d.Ask("PRACK", "", "RAck: "+response.Header("RSeq")+" 1 INVITE"), 200)
		}
		expectStatus(t, d.Final(invite), 200)
	}, handOverLegs(&legs))
}

func TestKeyReachesTheForkThatPlaysAnAnnouncement(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		l, d := s.callTrunk("200")
		d.Reply(d.Invite, "183 Session Progress", s.sdp)
		d.Reply(d.Invite, "180 Ringing", "", "To: <sip:200@pbx.test>;tag=other")
		s.trunk.Sync()
		l.SendTone(mapping.Tone{Key: '5', Duration: 100 * time.Millisecond})
		info := d.Accept("INFO", "")
		expectEqual(t, "To", info.Header("To"), d.Local)
		expectText(t, info.Body(), "Signal=5")
	})
}
