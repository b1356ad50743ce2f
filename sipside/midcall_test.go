package sipside

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

// FuzzRequestInCall sends a request twice within a call that is up, and has a transfer under way in each direction.
// Whatever it holds, nothing may panic, and nothing may be left once the call has ended.
func FuzzRequestInCall(f *testing.F) {
	const multipartSDP = "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--b--\r\n"
	f.Add("INVITE", "Session-Expires: 90;refresher=uas\nMin-SE: 90\nSupported: timer\nAllow: UPDATE", sdpAt(trunkIP))
	f.Add("INVITE", "Contact: <sip:200@far.test;transport=tcp>\nRequire: 100rel", "")
	f.Add("UPDATE", "Content-Type: multipart/mixed;boundary=b", multipartSDP)
	f.Add("REFER", "Refer-To: <sip:201@pbx.test?Replaces=c%3Bto-tag%3D1%3Bfrom-tag%3D2>\nReferred-By: <sip:200@pbx.test>\nRefer-Sub: false", "")
	f.Add("NOTIFY", "Event: refer;id=2000000000\nSubscription-State: terminated\nContent-Type: message/sipfrag", "SIP/2.0 200 OK\r\n")
	f.Add("SUBSCRIBE", "Event: refer\nExpires: 0", "")
	f.Add("INFO", "Content-Type: application/dtmf-relay", "Signal=5\r\nDuration=100\r\n")
	f.Add("MESSAGE", "Content-Type: text/plain\nContent-Language: de", "hello")
	f.Add("PRACK", "RAck: 1 1 INVITE", "")
	f.Add("BYE", "Reason: Q.850;cause=26", "")
	takeText := func(c *Config) {
		c.Message = func(_ Message, respond func(int, string)) { respond(sip.StatusOK, "") }
	}
	f.Fuzz(func(t *testing.T, method, headers, body string) {
		simulate(t, func(t *testing.T, s *rig) {
			l, d := s.acceptedRefer()
			l.Refer(mapping.Address{User: "202"})
			d.Accept("REFER", "")
			for range 2 {
				d.Send(method, body, strings.Split(headers, "\n")...)
				synctest.Wait()
				l.Answer(s.session)
				l.ReportRefer(sip.StatusBusyHere)
				l.AcceptRefer()
			}
			time.Sleep(transactionTimeout)
			l.End(sip.StatusOK, "")
			s.expectNothingLeft()
			if line, found := s.logged.Poll(0, func(line string) bool { return strings.Contains(line, "a fault in the SIP side") }); found {
				t.Error(line)
			}
		}, takeText)
	})
}
