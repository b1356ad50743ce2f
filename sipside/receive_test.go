package sipside

import (
	"strings"
	"testing"
	"time"

	peer "jinglesip/internal/testpeer"
)

// rawRequest is the trunk's request with the headers that every one needs.
func rawRequest(method string, headers ...string) string {
	lines := []string{
		method + " " + aliceURI + " SIP/2.0", "Via: SIP/2.0/UDP " + trunkHost + ";branch=z9hG4bK" + newToken(),
		"From: <sip:200@pbx.test>;tag=1", "To: <" + aliceURI + ">", "Call-ID: " + newToken(), "CSeq: 1 " + method,
	}
	return strings.Join(append(lines, headers...), "\r\n") + "\r\n\r\n"
}

func TestFaultInOneHeaderCostsNoCall(t *testing.T) {
	for _, header := range []string{
		"Contact: Door, Front <sip:door@" + trunkHost + ">",
		"Contact: <sip:door@" + trunkIP + ":port>",
		`From: "Front "door <sip:door@pbx.test>;tag=1`,
		"From: <door>;tag=1",
		"Max-Forwards: many",
		"Expires: never",
		"Record-Route: <>",
		"Route: nonsense",
		"P-Asserted-Identity: <",
		"Session-Expires: soon",
		"Content-Type: Application / SDP ; charset",
		"a line without a colon",
	} {
		t.Run(header, func(t *testing.T) {
			simulate(t, func(t *testing.T, s *rig) {
				d := s.trunk.Dial(t, aliceURI)
				answer := d.Final(d.Send("INVITE", s.sdp, header))
				expectStatus(t, answer, 200)
				time.Sleep(transactionTimeout) // without its ACK, the gateway hangs up
				d.Accept("BYE sip:", "")
			})
		})
	}
}

func TestRequestThatCannotWorkIsRefusedAndLogged(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		const cause = "the body is shorter than Content-Length"
		s.trunk.Write(rawRequest("INVITE", "Content-Length: 100"))
		expectHeader(t, s.trunk.Inbox.Take(t, "the refusal", peer.Starts("SIP/2.0 400")), "Warning", cause)
		s.expectLogged(`source=udp://` + trunkHost + ` cause="` + cause)
		s.expectRefusals(refusedMalformed, 1)
	})
}

func TestResponseThatCannotBeReadIsNotSilence(t *testing.T) {
	for name, c := range map[string]struct{ status, header, cause string }{
		"a short body":  {"200 OK", "Content-Length: 9999", "shorter than Content-Length"},
		"no CSeq":       {"486 Busy Here", "CSeq:", "CSeq header is missing"},
		"a wrong start": {"OK", "Subject: none", "the status is not a number"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, s *rig) {
				_, d := s.callTrunk("200")
				d.Reply(d.Invite, c.status, "", c.header)
				ended := s.expectEvent(Ended)
				expectEqual(t, "the status", ended.Status, 502)
				expectText(t, ended.Text, c.cause)
				s.expectLogged(c.cause)
			})
		})
	}
}

func TestResponseMayHaveAnyLayout(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		_, d := s.callTrunk("200")
		via := strings.NewReplacer("/", " / ", ";rport", "\r\n ;received=10.0.0.1", ";branch=", "\r\n\t; BRANCH = ").Replace(d.Invite.Header("Via"))
		d.Reply(d.Invite, "200 OK", s.sdp, "Via: "+via, "To: \"a <b>;tag=c\" <sip:200@pbx.test>\r\n ; tag = far")
		expectHeader(t, d.Expect("ACK"), "To", ">;tag=far")
	})
}

func TestRequestsThatShareABranchAreToldApart(t *testing.T) {
	for _, via := range []string{"Via: SIP/2.0/UDP " + trunkHost, "Via: SIP/2.0/UDP " + trunkHost + ";branch=z9hG4bKsame"} {
		simulate(t, func(t *testing.T, s *rig) {
			for range 2 {
				expectStatus(t, s.trunk.Dial(t, aliceURI).Ask("INVITE", s.sdp, via), 200)
			}
		})
	}
}
