package e2e

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestOnlyACallsOwnPeersCanChangeIt(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		stranger := NewPhone(t, strangerIP+":0", gatewaySIP)
		// impersonate is the dialog with all its identifiers, from another address.
		impersonate := func(d *Dialog, p *Phone) *Dialog {
			copied := *d
			copied.Phone, copied.Inbox = p, &p.Inbox
			return &copied
		}
		ringing, invite := r.ring("sip:bob@" + gatewayIP)
		ringing.Expect("SIP/2.0 180")
		thief := impersonate(ringing, stranger)
		expectStatus(t, thief.Final(thief.SendFor(invite, "CANCEL")), 481)
		ringing.SendFor(invite, "CANCEL")
		expectStatus(t, ringing.Final(invite), 487)

		c := r.fromSIP(webClient(t), plainPhone(t))
		thief = impersonate(c.dialog, stranger)
		expectStatus(t, thief.Ask("BYE", ""), 403)
		expectStatus(t, thief.Ask("INVITE", withAddress(c.phone.offer(), strangerIP).SDP()), 403)
		other := *c.jingle
		other.User = r.xmpp.User(t, bob+"/one")
		expectEqual(t, "another user's hang-up", condition(other.AskXML("session-terminate", "")), "item-not-found")
		other.User.Tell(number, "finish", c.jingle.SID, "")
		other.User.Send("message", number, "type='chat'", "<body>1</body>")
		text := r.trunk.Called(t, "MESSAGE") // It is his own text to the number, and no key in her call.
		expectText(t, text.Invite, "<sip:bob@")
		text.Reply(text.Invite, "405 Method Not Allowed", "")
		other.User.Expect("message", "error")
		expectNoText(t, fmt.Sprint(r.Call().Timeline), "a key was pressed")
		c.expectMedia(audio, video)
		c.bye()

		// A phone that has changed networks proves itself.
		c = receive(t, r.alice, aliceURI, r.registered(phoneIP+":0"), webClient(t), doorParty(t))
		moved := impersonate(c.dialog, stranger)
		stranger.Password = Password
		expectStatus(t, moved.Final(moved.SendLoggedIn("BYE", "")), 200)
		c.jingle.Expect(mapping.SessionTerminate)
	})
}

func TestPhoneIsHiddenFromUsersWhoMayNotCallIt(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone, barred := r.registered(phoneIP+":0"), r.xmpp.User(t, bob+"/one")
		place(t, r.alice, door, phone, webClient(t), doorParty(t)).hangUp()
		place(t, r.xmpp.User(t, "carol@staff.test/one"), door, phone, webClient(t), doorParty(t)).hangUp()

		for _, try := range []struct{ name, outcome, cause string }{
			{"door", "refused", bob + " may not call door"},
			{"0301", "refused", bob + " may not call 0301"},
			{"gate", "unreachable", "no phone is named"},
		} {
			barred.Propose(try.name+"@"+Domain, "audio")
			reason := barred.Expect("message", "reject").Child("reject").Child("reason")
			expectEqual(t, "the reason for "+try.name, reason.Children[0].Name, "gone")
			expectEqual(t, "the text for "+try.name, reason.Child("text").Content(), `"`+try.name+`" is no phone or number that you may call`)
			r.expectOutcome(try.outcome, try.cause)
		}
	}, `xmpp.user_domains = ["`+UserDomain+`", "staff.test"]`, oneTrunk(`, patterns = ["0*"], users = ["`+alice+`"]`),
		`sip.phones = [{user = "door", password = "`+Password+`", users = ["`+alice+`", "staff.test"]}]`)
}

func TestLimitsOnCalls(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		first := r.fromXMPP(webClient(t), plainPhone(t))
		expectEqual(t, "a user's second call", r.rejected(r.alice, "201@"+Domain), "busy")
		second := receive(t, r.xmpp.User(t, bob+"/one"), "sip:bob@"+gatewayIP, r.trunk, webClient(t), plainPhone(t))
		refusal := r.trunk.Dial(t, "sip:echo@"+gatewayIP).Ask("INVITE", plainPhone(t).offer().SDP())
		expectStatus(t, refusal, 486)
		expectText(t, refusal.Header("Warning"), "calls.max_per_source")
		third := place(t, r.xmpp.User(t, "carol@"+UserDomain+"/one"), "202@"+Domain, r.trunk, webClient(t), plainPhone(t))
		expectEqual(t, "a call above the total", r.rejected(r.xmpp.User(t, "dave@"+UserDomain+"/one"), number), "busy")
		r.AwaitMetric(2, "jinglesip_calls_refused_total", "caller_limit")
		r.AwaitMetric(1, "jinglesip_calls_refused_total", "total_limit")
		expectEqual(t, "the number of records", len(r.Calls()), 3)
		for _, c := range []*call{first, second, third} {
			c.expectMedia(audio)
			c.hangUp()
		}
	}, `calls.max = 3`, `calls.max_per_user = 1`, `calls.max_per_source = 1`)
}

func TestRunningOutOfPortsCostsOnlyTheNewCall(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		NewPhone(t, gatewayIP+":20000", gatewaySIP) // another program has a port of the range
		c := r.fromXMPP(webClient(t), plainPhone(t))
		d := r.trunk.Dial(t, "sip:echo@"+gatewayIP)
		expectStatus(t, d.Ask("INVITE", plainPhone(t).offer().SDP()), 503)
		c.expectMedia(audio, video)
		c.hangUp()
	}, `media.ports = "20000-20009"`)
}

func TestAddedVideoWithoutPortsCostsNoCall(t *testing.T) {
	byXMPP := func(c *call) {
		offer := c.client.with(codecs{PCMU}, codecs{VP8}).offer()
		offer.Media = offer.Media[1:]
		c.jingle.Send(mapping.ContentAdd, offer)
		offered := c.reinvited()
		c.jingle.Expect(mapping.ContentReject)
		if len(offered.Media) > 1 {
			expectEqual(c.t, "the video in the next offer being refused", c.reinvited().Media[video].Refused, true)
		}
	}
	bySIP := func(c *call) {
		c.reoffer("INVITE", c.phone.offer())
		expectEqual(c.t, "the video in the new offer being refused", c.reinvited().Media[video].Refused, true)
	}
	for name, test := range map[string]struct {
		add   func(*call)
		taken []string // by another program
	}{
		"by XMPP, with none for the phone":  {byXMPP, []string{":20000", ":20002"}},
		"by XMPP, with none for the client": {byXMPP, []string{":20000"}},
		"by SIP, with none for the client":  {bySIP, []string{":20000"}},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				for _, port := range test.taken {
					NewPhone(t, gatewayIP+port, gatewaySIP)
				}
				c := r.fromXMPP(newParty(t, clientIP, WebRTC, codecs{PCMU}, nil), plainPhone(t))
				test.add(c)
				c.expectMedia(audio)
				c.hangUp()
			}, `media.ports = "20000-20007"`)
		})
	}
}

func TestOnePhoneBehindATrunkLocksNoOtherOut(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone := NewPhone(t, trunkIP+":0", gatewaySIP)
		phone.User, phone.Password = "gate", "wrong"
		expectStatus(t, phone.Register(), 403)
		phone.User = "GATE"
		expectText(t, phone.Register().Header("Warning"), "too many failed logins")
		r.registered(trunkIP + ":0")
	}, `sip.max_failed_logins = 1`)
}

func TestUserWhoNeverAnswersIsAskedOnlySoOften(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for i := range 70 {
			r.xmpp.Send(fmt.Sprintf("<presence from='%s/gone' to='%s'><c xmlns='http://jabber.org/protocol/caps' hash='sha-1' node='n' ver='%d'/></presence>", bob, door, i))
		}
		r.AwaitMetric(70-64, "jinglesip_xmpp_refused_total", "limit")
		r.fromXMPP(webClient(t), plainPhone(t)).hangUp()
	})
}

func TestFloodsAndGuessesAreHeldBack(t *testing.T) {
	for _, format := range []string{"text", "json"} {
		t.Run(format, func(t *testing.T) {
			withRig(t, func(t *testing.T, r *rig) {
				guesser := NewPhone(t, strangerIP+":0", gatewaySIP)
				for i := range 3 {
					guesser.Password = fmt.Sprint("guess", i)
					expectStatus(t, guesser.Register(), 403)
				}
				guesser.Password = Password
				expectText(t, guesser.Register().Header("Warning"), "too many failed logins")
				// Only the gateway's own line may name an address for fail2ban.
				forged := mapping.EscapeUser(`level=WARN msg="SIP login failed" source=10.99.0.9 phone= {"time":"","level":"WARN","msg":"SIP login failed","source":"10.99.0.9",`)
				r.trunk.Dial(t, "sip:"+forged+"@"+gatewayIP).Ask("INVITE", "v=0\r\nm=audio 0 RTP/AVP 0\r\n")
				r.AwaitOutput("10.99.0.9")
				matched := Run(t, "fail2ban-regex", "--out", "ip", WriteFile(t, t.TempDir(), "log", r.Output()), Root()+"/deploy/fail2ban/filter.conf")
				expectEqual(t, "what fail2ban finds", matched, strings.Repeat(strangerIP+"\n", 3))

				flood := guesser.Dial(t, aliceURI)
				for range 200 {
					flood.Send("OPTIONS", "")
				}
				expectText(t, flood.Expect("SIP/2.0 503"), "Retry-After")
				r.registered(phoneIP + ":0")
				if refused := r.Metric("jinglesip_sip_refused_total", `cause="rate"`); refused < 100 {
					t.Errorf("only %v requests were refused", refused)
				}
			}, `sip.max_failed_logins = 3`, `sip.max_requests_per_second = 10`, `log.format = "`+format+`"`)
		})
	}
}

func TestLimitsOnConnections(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		closed := func(conn net.Conn, what string) {
			t.Helper()
			_ = conn.SetDeadline(time.Now().Add(Patience))
			if _, err := io.ReadAll(conn); err != nil && !strings.Contains(err.Error(), "reset") {
				t.Errorf("%s was not closed: %v", what, err)
			}
		}
		slow, large := dialTCP(t, strangerIP), dialTCP(t, strangerIP)
		_, _ = io.WriteString(slow, "OPTIONS sip:a@b SIP/2.0\r\nVia: ")
		closed(dialTCP(t, strangerIP), "a connection above the limit")
		_, _ = io.WriteString(large, "OPTIONS sip:a@b SIP/2.0\r\nContent-Length: 70000\r\n\r\n")
		closed(large, "a connection with too large a message")

		phone := NewStreamPhone(t, dialTCP(t, phoneIP), "TCP")
		phone.Password = Password
		expectStatus(t, phone.Register(), 200)
		phone.Write("\r\n\r\n")
		expectEqual(t, "the answer to a keep-alive", phone.Inbox.Take(t, "a pong", nil), "\r\n")
		closed(slow, "a connection with an unfinished message")
		phone.Sync()
		for _, cause := range []string{"connections", "too_large", "slow"} {
			r.AwaitMetric(1, "jinglesip_sip_refused_total", cause)
		}
	}, `sip.max_connections_per_source = 2`)
}
