package e2e

import (
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// refuseAt has a phone refuse the next INVITE whose start matches.
func refuseAt(t *testing.T, p *Phone, pattern, status string, headers ...string) *Dialog {
	t.Helper()
	d := p.Called(t, pattern)
	d.Reply(d.Invite, status, "", headers...)
	d.Expect("ACK")
	return d
}

func TestPatternsAndPermissionsChooseATrunk(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		carrier, elsewhere, colleague := NewPhone(t, trunkIP+":5072", gatewaySIP), NewPhone(t, phoneIP+":5060", gatewaySIP), r.xmpp.User(t, bob+"/one")
		reaches := func(user *User, contact string, p *Phone, uri string) *Dialog {
			t.Helper()
			user.Propose(contact+"@"+Domain, "audio")
			defer user.Expect("message", "reject")
			return refuseAt(t, p, "INVITE "+uri, "486 Busy Here")
		}
		reaches(colleague, "201", r.trunk, "sip:201@"+trunkIP+":5070")
		expectText(t, reaches(r.alice, "0301", carrier, "sip:0301@").Invite.Header("From"), "<sip:+4930555@")
		reaches(colleague, `carol\40`+phoneIP, elsewhere, "sip:carol@"+phoneIP)
		for contact, want := range map[string]string{
			"0301": "gone", `0301\40carrier`: "decline", `0301\40` + trunkIP + `\3a5072`: "decline", // bob may not use the carrier
			`0301\40` + trunkIP: "decline", "99999": "gone", `0301\40pbx`: "gone", `x\40evil.test`: "decline", `x\40` + strangerIP: "decline", `x\40` + phoneIP + `\3a22`: "decline",
		} {
			expectEqual(t, "bob's call to "+contact, r.rejected(colleague, contact+"@"+Domain), want)
		}

		// A redirect is followed with the caller's own permissions.
		moved := []string{"Contact: <sip:0301@" + gatewaySIP + ">", "Contact: <sip:x@" + strangerIP + ">"}
		colleague.Propose(number, "audio")
		refuseAt(t, r.trunk, "INVITE", "302 Moved Temporarily", moved...)
		colleague.Expect("message", "reject")
		r.AwaitEntry("a redirect is not followed: " + bob + " may not call 0301")
		r.alice.Propose(number, "audio")
		refuseAt(t, r.trunk, "INVITE", "302 Moved Temporarily", moved...)
		refuseAt(t, carrier, "INVITE sip:0301@", "486 Busy Here")
		r.alice.Expect("message", "reject")

		// A circle of redirects ends.
		r.alice.Propose(number, "audio")
		for range 6 {
			refuseAt(t, r.trunk, "INVITE", "302 Moved Temporarily", "Contact: <sip:200@"+trunkIP+":5070>")
		}
		r.alice.Expect("message", "reject")
	}, `sip.allowed_hosts = ["`+phoneIP+`", "`+trunkIP+`", "*.partner.test"]`, `sip.trunks = [
		{name = "pbx", uri = "sip:`+trunkIP+`:5070", patterns = ["2??"]},
		{name = "carrier", uri = "sip:`+trunkIP+`:5072", patterns = ["0*"], users = ["`+alice+`"], caller_id = "+4930555"}]`)
}

func TestProbesReorderTrunksAndRuleNoneOut(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		spare := NewPhone(t, trunkIP+":5072", gatewaySIP)
		r.alice.Propose(number, "audio")
		refuseAt(t, r.trunk, "INVITE", "503 Service Unavailable")
		refuseAt(t, spare, "INVITE", "486 Busy Here")
		r.alice.Expect("message", "reject")

		probed := func(status string, up float64) {
			Until(t, "the probe's result", func() bool {
				d := r.trunk.Called(t, "OPTIONS")
				d.Reply(d.Invite, status, "")
				return r.Metric("jinglesip_sip_trunk_up", `trunk="pbx"`) == up
			})
		}
		probed("503 Service Unavailable", 0)
		r.alice.Propose(number, "audio")
		refuseAt(t, spare, "INVITE", "503 Service Unavailable")
		refuseAt(t, r.trunk, "INVITE", "486 Busy Here")
		probed("404 Not Found", 1) // any other answer is a sign of life
	}, `sip.trunks = [{name = "pbx", uri = "sip:`+trunkIP+`:5070", probe = "50ms"}, {name = "spare", uri = "sip:`+trunkIP+`:5072", probe = "0s"}]`)
}

func serveDNS(t *testing.T, address string, records ...string) {
	server := &dns.Server{PacketConn: Must(net.ListenPacket("udp", address))(t), Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		reply.Authoritative = true
		for _, text := range records {
			if record, _ := dns.NewRR(text); record.Header().Name == query.Question[0].Name && record.Header().Rrtype == query.Question[0].Qtype {
				reply.Answer = append(reply.Answer, record)
			}
		}
		_ = w.WriteMsg(reply)
	})}
	go func() { _ = server.ActivateAndServe() }()
}

func TestServersAreFoundByDNSAndTriedInOrder(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		serveDNS(t, "127.0.0.1:53",
			`carrier.test. NAPTR 10 10 "s" "SIP+D2T" "" _sip._tcp.first.test.`, `carrier.test. NAPTR 20 10 "s" "SIP+D2U" "" _sip._udp.second.test.`,
			"_sip._tcp.first.test. SRV 1 1 5090 pbx.test.", // nothing listens
			"_sip._udp.second.test. SRV 3 1 5070 pbx.test.", "_sip._udp.second.test. SRV 1 1 5074 pbx.test.", "_sip._udp.second.test. SRV 2 1 5072 pbx.test.",
			"pbx.test. A "+trunkIP, "inside.partner.test. A 127.0.0.1", "trusted.partner.test. A "+phoneIP,
			"alias.partner.test. A "+trunkIP, "door.partner.test. A "+strangerIP)
		silent, full := NewPhone(t, trunkIP+":5074", gatewaySIP), NewPhone(t, trunkIP+":5072", gatewaySIP)
		c := &call{t: t, jingle: r.alice.NewJingle(number), client: webClient(t).with(codecs{PCMU}, nil), phone: plainPhone(t)}
		c.jingle.Send(mapping.SessionInitiate, c.client.offer())
		late := silent.Called(t, "INVITE sip:200@carrier.test")
		refuseAt(t, full, "INVITE", "503 Service Unavailable")
		c.dialog = r.trunk.Called(t, "INVITE")
		c.pickUp()
		c.accepted()
		r.AwaitEntry("tcp://" + trunkIP + ":5090 cannot be reached")
		// The server that was given up answers after all.
		late.Reply(late.Invite, "200 OK", plainPhone(t).offer().SDP())
		late.Expect("ACK")
		late.Accept("BYE", "")
		c.expectMedia(audio)
		c.hangUp()

		r.rejected(r.alice, `x\40inside.partner.test@`+Domain)
		r.expectOutcome("unreachable", "loopback")
		r.rejected(r.alice, `x\40unknown.partner.test@`+Domain)
		r.expectOutcome("unreachable", "cannot be looked up")
		r.registered(strangerIP + ":0")
		for _, name := range []string{"trusted", "alias", "door"} {
			r.rejected(r.alice, `x\40`+name+`.partner.test@`+Domain)
			r.expectOutcome("unreachable", name+".partner.test leads to a trunk or a phone")
		}
	}, `sip.allowed_hosts = ["*.partner.test"]`, `sip.trunks = [{name = "carrier", uri = "sip:carrier.test", trust = ["`+phoneIP+`"]}]`)
}

func TestNameServerOfTheSettingsFindsATrunkOnItsTransport(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		serveDNS(t, "127.0.0.1:5353", "_sip._tcp.carrier.test. SRV 1 1 5072 pbx.test.", "_sip._udp.carrier.test. SRV 1 1 5070 pbx.test.", "pbx.test. A "+trunkIP)
		listener := Must(net.Listen("tcp", trunkIP+":5072"))(t).(*net.TCPListener)
		Check(t, listener.SetDeadline(time.Now().Add(Patience)))
		r.alice.Propose(number, "audio")
		refuseAt(t, NewStreamPhone(t, Must(listener.Accept())(t), "TCP"), "INVITE sip:200@carrier.test", "486 Busy Here")
		r.expectOutcome("busy", "486")
		expectEqual(t, "an INVITE over UDP", r.trunk.Inbox.Has(Starts("INVITE")), false)
	}, `sip.dns_server = "127.0.0.1:5353"`, `sip.trunks = [{name = "carrier", uri = "sip:carrier.test;transport=tcp", probe = "0s"}]`)
}

func TestTrunkLogsInAndRegisters(t *testing.T) {
	const challenge = `Digest realm="carrier", nonce="n1", algorithm=SHA-256, qop="auth"`
	withRig(t, func(t *testing.T, r *rig) {
		d := r.trunk.Called(t, "REGISTER sip:"+trunkIP)
		d.Reply(d.Invite, "500 Not Up Yet", "")
		d.Reply(d.Expect("REGISTER"), "423 Interval Too Brief", "", "Min-Expires: 600")
		d.Reply(d.Expect("REGISTER.*Expires: 600"), "401 Unauthorized", "", "WWW-Authenticate: "+challenge)
		expectText(t, d.Accept("REGISTER", "", "Contact:", "Expires: 1").Header("Authorization"), `username="office"`, "SHA-256")
		d.Accept("REGISTER", "", "Contact:", "Expires: 600") // it refreshes in time

		// Calls from the registrar count as the trunk's, and name their number in To.
		dialog, invite := r.ring("sip:office@"+gatewayIP, "To: <sip:alice@carrier.test>")
		expectEqual(t, "the caller", r.decline(dialog, invite), "200")

		c := &call{t: t, jingle: r.alice.NewJingle(number), client: webClient(t).with(codecs{PCMU}, nil), phone: plainPhone(t)}
		c.jingle.Send(mapping.SessionInitiate, c.client.offer())
		c.dialog = refuseAt(t, r.trunk, "INVITE", "407 Proxy Authentication Required", "Proxy-Authenticate: "+challenge)
		c.dialog.Invite = c.dialog.Expect("INVITE.*Proxy-Authorization")
		c.pickUp()
		c.accepted()
		c.jingle.Terminate(mapping.Success)
		c.dialog.Reply(c.dialog.Expect("BYE"), "401 Unauthorized", "", "WWW-Authenticate: "+challenge)
		c.dialog.Accept("BYE.*Authorization", "")

		// A password that is refused is not tried for ever.
		r.alice.Propose(number, "audio")
		d = refuseAt(t, r.trunk, "INVITE", "401 Unauthorized", "WWW-Authenticate: "+challenge)
		d.Reply(d.Expect("INVITE"), "401 Unauthorized", "", "WWW-Authenticate: "+challenge)
		expectText(t, r.alice.Expect("message", "reject").String(), "<security-error/>")
	}, `sip.trunks = [{name = "carrier", uri = "sip:`+trunkIP+`:5070", username = "office", password = "`+Password+`", register = true}]`)
}

func TestFailedRefreshKeepsTheProvidersCalls(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		d := r.trunk.Called(t, "REGISTER")
		d.Reply(d.Invite, "200 OK", "", "Contact:", "Expires: 10")
		d.Reply(d.Expect("REGISTER"), "500 Try Later", "")
		dialog, invite := r.ring(aliceURI)
		expectEqual(t, "the caller", r.decline(dialog, invite), "200")
	}, `sip.trunks = [{name = "carrier", uri = "sip:`+trunkIP+`:5070", username = "office", password = "`+Password+`", register = true}]`)
}

func TestReload(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.registered(phoneIP + ":0")
		c := r.fromXMPP(webClient(t), plainPhone(t))
		gate := NewPhone(t, phoneIP+":0", gatewaySIP)
		gate.User, gate.Password = "gate", Password
		r.Configure(strings.Replace(onePhone, "door", "gate", 1), `extensions.7 = "`+bob+`"`, `sip.trunks = []`, `media.ports = "21000-22000"`)
		r.Signal(syscall.SIGHUP)
		r.AwaitOutput("take effect only at the next start")
		expectEqual(t, "the registrations of a phone that is gone", r.Metric("jinglesip_sip_registrations"), 0)
		expectStatus(t, r.trunk.Dial(t, aliceURI).Ask("INVITE", ""), 401)

		r.Configure(`extensions.8 = "nobody@elsewhere.test"`)
		r.Signal(syscall.SIGHUP)
		r.AwaitOutput("the old ones stay")
		expectStatus(t, gate.Register(), 200)
		receive(t, r.xmpp.User(t, bob+"/one"), "sip:7@"+gatewayIP, gate, webClient(t), doorParty(t)).hangUp()
		c.expectMedia(audio, video)
		c.bye()
		r.Configure(`extensions.8 = "` + bob + `"`)
	})
}

// sipp runs one call of a scenario as the trunk. A message that the scenario does not expect fails it.
func sipp(t *testing.T, scenario string, args ...string) *Process {
	p := Start(t, Command(t, "sipp", append([]string{
		"-sf", "testdata/sipp/" + scenario + ".xml", "-i", trunkIP, "-p", "5080", "-mp", "7000", "-m", "1", "-nostdin", "-timeout", "30s", "-timeout_error",
		"-trace_err", "-error_file", "/dev/stderr", "-trace_screen", "-screen_file", "/dev/null",
	}, args...)...))
	if len(args) == 0 {
		Until(t, "SIPp's port", func() bool { return strings.Contains(shell(t, "ss -uln"), trunkIP+":5080") })
	}
	return p
}

func TestRacesWithSIPp(t *testing.T) {
	placed := func(t *testing.T, r *rig) *Jingle {
		session := r.alice.NewJingle(number)
		session.Send(mapping.SessionInitiate, webClient(t).with(codecs{PCMU}, nil).offer())
		return session
	}
	taken := func(t *testing.T, r *rig) *Jingle {
		session := r.alice.Proceed()
		session.Send(mapping.SessionAccept, webClient(t).answer(session.Expect(mapping.SessionInitiate).Session))
		return session
	}
	for name, c := range map[string]struct {
		calls   bool
		outcome string
		client  func(*testing.T, *rig)
	}{
		"cancel-crosses-200": {false, "cancelled", func(t *testing.T, r *rig) {
			session := placed(t, r)
			session.Expect(mapping.SessionInfo)
			session.Terminate(mapping.Cancel)
		}},
		"two-forks-answer": {false, "completed", func(t *testing.T, r *rig) {
			session := placed(t, r)
			session.Expect(mapping.SessionAccept)
			session.Expect(mapping.SessionTerminate)
		}},
		"reliable-183-empty-200": {false, "completed", func(t *testing.T, r *rig) {
			session := placed(t, r)
			expectEqual(t, "the codec of the 183", codecNames(session.Expect(mapping.SessionAccept).Session.Media[audio]), "PCMU")
			session.Terminate(mapping.Success)
		}},
		"200-overtakes-180": {false, "completed", func(t *testing.T, r *rig) {
			session := placed(t, r)
			session.Expect(mapping.SessionAccept)
			session.Expect(mapping.SessionTerminate)
		}},
		"reliable-ringing-and-timer": {true, "completed", func(t *testing.T, r *rig) {
			r.AwaitEntry("PRACK")
			taken(t, r).Expect(mapping.SessionTerminate)
		}},
		"reinvite-overtakes-ack": {true, "completed", func(t *testing.T, r *rig) { taken(t, r).Expect(mapping.SessionTerminate) }},
		"cancel-after-200":       {true, "completed", func(t *testing.T, r *rig) { taken(t, r).Expect(mapping.SessionTerminate) }},
		"no-offer":               {true, "completed", func(t *testing.T, r *rig) { taken(t, r).Terminate(mapping.Success) }},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				var args []string
				if c.calls {
					args = []string{"-s", "alice", gatewaySIP}
				}
				p := sipp(t, name, args...)
				c.client(t, r)
				expectEqual(t, "SIPp's exit code", p.Wait(), 0)
				r.expectOutcome(c.outcome, "")
			}, fmt.Sprintf(`sip.trunks = [{name = "pbx", uri = "sip:%s:5080", trust = [%[1]q]}]`, trunkIP))
		})
	}
}
