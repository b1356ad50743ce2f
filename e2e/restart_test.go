package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/store"
)

func storeURL(p *Postgres, host string) string { return fmt.Sprintf("store.url = %q", p.URL(host)) }

// onBothStores runs a test on SQLite and on Postgres.
func onBothStores(t *testing.T, test func(*testing.T, *rig)) {
	t.Run("SQLite", func(t *testing.T) { withRig(t, test) })
	t.Run("Postgres", func(t *testing.T) {
		scenario(t, func(t *testing.T) {
			r := newRig(t, storeURL(StartPostgres(t, "127.0.0.1"), "127.0.0.1"))
			test(t, r)
			expectClean(t, r.Gateway)
		})
	})
}

// awaitSaved returns once the store has that many calls that could be resumed.
func awaitSaved(t *testing.T, g *Gateway, connected int) {
	t.Helper()
	db := openStore(t, g)
	Until(t, "the calls to be saved", func() bool {
		n := 0
		for _, c := range Must(db.LiveCalls(context.Background()))(t) {
			n += strings.Count(string(c.State), `"connected":true`)
		}
		return n == connected
	})
}

func restart(t *testing.T, g *Gateway, signal syscall.Signal) {
	t.Helper()
	if code := g.Stop(signal); signal != syscall.SIGKILL && code != 0 {
		t.Errorf("the gateway ended with %d", code)
	}
	expectOrderlyLog(t, g.Process)
	g.Start()
}

// expectFreshIndexes shows that no two packets on the wire have shared an SRTP index. It holds for fewer than 2^16 of
// them, with jumps that add up to less.
func expectFreshIndexes(t *testing.T, m *Media) {
	t.Helper()
	seen := map[[2]uint32]bool{}
	for _, data := range m.Wire.Drain() {
		var header rtp.Header
		Must(header.Unmarshal(data))(t)
		index := [2]uint32{header.SSRC, uint32(header.SequenceNumber)}
		if seen[index] {
			t.Errorf("the SRTP index %v was used twice", index)
		}
		seen[index] = true
	}
	if len(seen) == 0 {
		t.Error("no packet was seen")
	}
}

func TestCallsSurviveARestart(t *testing.T) {
	onBothStores(t, func(t *testing.T, r *rig) {
		phone := r.registered(phoneIP + ":0")
		secure := newParty(t, trunkIP, MediaOptions{Suite: mapping.SuiteCM80}, codecs{PCMU}, codecs{VP8})
		dino := newParty(t, clientIP, WebRTC, codecs{PCMU}, codecs{VP8})
		in := receive(t, r.xmpp.User(t, bob+"/one"), "sip:bob@"+gatewayIP, r.trunk, dino, secure)
		out := place(t, r.alice, door, phone, webClient(t), newParty(t, phoneIP, MediaOptions{}, codecs{PCMU}, codecs{VP8}))
		tapped := []*Media{secure.media[video], dino.media[video], out.client.media[audio]}
		for _, m := range tapped {
			m.Tap()
		}
		for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGUSR2, syscall.SIGKILL} {
			in.expectMedia(audio, video)
			out.expectMedia(audio, video)
			awaitSaved(t, r.Gateway, 2)
			restart(t, r.Gateway, signal)
			expectEqual(t, "the resumed calls", r.Metric("jinglesip_calls_resumed_total"), 2)
		}
		expectEqual(t, "the registrations", r.Metric("jinglesip_sip_registrations"), 1)
		// Either side can still hold, and hang up.
		in.reoffer("INVITE", withDirection(secure.offer(), mapping.SendOnly))
		in.reoffer("INVITE", secure.offer())
		out.jingle.Inform(mapping.Info{Name: mapping.InfoHold})
		expectEqual(t, "the direction", out.reinvited().Media[audio].Direction, mapping.SendOnly)
		in.expectMedia(audio, video)
		for _, m := range tapped {
			expectFreshIndexes(t, m)
		}
		key := strings.TrimPrefix(secure.offer().Media[audio].Crypto[0].KeyParams, "inline:")
		files, _ := filepath.Glob(filepath.Join(filepath.Dir(r.Config), "data", "*"))
		for _, file := range files {
			if strings.Contains(string(Must(os.ReadFile(file))(t)), key) {
				t.Errorf("%s holds a key in the clear", file)
			}
		}
		in.hangUp()
		out.bye()
		r.Ended()
		for _, record := range r.Calls() {
			expectEqual(t, "the outcome", record.Outcome, "completed")
		}
		expectEqual(t, "the number of records", len(r.Calls()), 2)
	})
}

func TestOfferThatARestartCutsOffIsRepeated(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t), plainPhone(t))
		c.jingle.Inform(mapping.Info{Name: mapping.InfoHold})
		lost := c.dialog.Expect("INVITE")
		restart(t, r.Gateway, syscall.SIGUSR2)
		again := c.dialog.Inbox.Take(t, "a new offer", func(m Message) bool { return Starts("INVITE")(m) && m.Header("CSeq") != lost.Header("CSeq") })
		expectEqual(t, "the direction", again.SDP(t).Media[audio].Direction, mapping.SendOnly)
		c.dialog.Reply(again, "200 OK", c.phone.answer(again.SDP(t)).SDP())
		c.hangUp()
	})
}

func TestHeldCallIsRefreshedSoonAfterARestart(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromSIP(webClient(t), plainPhone(t))
		hold, timer := withDirection(c.phone.offer(), mapping.SendOnly).SDP(), "Session-Expires: 900;refresher=uas"
		expectStatus(t, c.dialog.Ask("INVITE", hold, timer, "Allow: INVITE, BYE"), 200)
		r.AwaitEntry("on hold")
		restart(t, r.Gateway, syscall.SIGUSR2)
		c.dialog.Accept("INVITE", hold)
		r.AwaitEntry("to a re-INVITE")
		expectNoText(t, fmt.Sprint(r.Call().Timeline), "has resumed the call")
		c.reoffer("INVITE", c.phone.offer())
		r.AwaitEntry("has resumed the call")
		c.hangUp()
	})
}

func TestRealPictureGoesOnAfterAKill(t *testing.T) {
	onStage(t, "", ClientOptions{}, func(t *testing.T, s *stage) {
		for _, start := range []func(){func() { s.browserCalls(door) }, func() { s.phoneCalls(aliceURI) }} {
			start()
			s.expectSeenAndHeard("VP8")
			awaitSaved(t, s.Gateway, 1)
			restart(t, s.Gateway, syscall.SIGKILL)
			s.browser.AwaitFrames(15)
			s.phone.AwaitFrames(15)
			s.phone.Do("hold", "")
			s.AwaitEntry("on hold")
			s.browserHangsUp()
		}
	})
}

func TestCallsThatCannotResumeAreEndedOnBothSides(t *testing.T) {
	onBothStores(t, func(t *testing.T, r *rig) {
		colleague := r.xmpp.User(t, bob+"/one")
		in, invite := r.ring("sip:bob@" + gatewayIP)
		colleague.Expect("message", "propose")
		r.alice.Propose("201@"+Domain, "audio")
		out := r.trunk.Called(t, "INVITE")
		out.Reply(out.Invite, "180 Ringing", "")
		db := openStore(t, r.Gateway)
		Until(t, "both legs of both calls in the store", func() bool {
			state := ""
			for _, c := range Must(db.LiveCalls(context.Background()))(t) {
				state += string(c.State)
			}
			return strings.Contains(state, `"users":`) && strings.Contains(state, `"forks":`)
		})
		restart(t, r.Gateway, syscall.SIGKILL)
		expectStatus(t, in.Final(invite), 480)
		colleague.Expect("message", "retract")
		out.Expect("CANCEL")
		r.alice.Expect("message", "reject")
		r.expectOutcome("failed", "it was still being set up")
		expectEqual(t, "the number of records", len(r.Calls()), 2)

		// With another key the state cannot be read, and the call still gets its record.
		c := r.fromXMPP(webClient(t), plainPhone(t))
		awaitSaved(t, r.Gateway, 1)
		saved := Must(db.LiveCalls(context.Background()))(t)[0].SavedAt
		r.Stop(syscall.SIGKILL)
		killed := time.Now()
		r.Configure(`store.key = "another"`)
		r.Start()
		r.expectOutcome("dropped", "another store.key")
		if ended := r.Call().Ended; ended.Before(saved) || ended.After(killed) {
			t.Errorf("the call is closed at %v, which is not its last known time", ended)
		}
		expectStatus(t, c.dialog.Ask("BYE", ""), 481)
	})
}

func TestStoppingHangsUpEveryCall(t *testing.T) {
	onBothStores(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t), plainPhone(t))
		ringing, invite := r.ring("sip:bob@" + gatewayIP)
		ringing.Expect("SIP/2.0 180")
		r.Signal(syscall.SIGTERM)
		c.jingle.Expect(mapping.SessionTerminate)
		c.dialog.Accept("BYE", "")
		expectStatus(t, ringing.Final(invite), 480)
		expectEqual(t, "the exit code", r.Wait(), 0)
		output, _ := r.Run("calls")
		expectText(t, output, "what the database holds", "completed", "cancelled")
		r.Start()
		r.expectOutcome("cancelled", "the gateway was stopped")
	})
}

func TestDrain(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t), plainPhone(t))
		drain := Start(t, Command(t, program(), "drain", "--config", r.Config))
		drain.AwaitOutput("Waiting for 1")
		expectEqual(t, "readiness", r.Ready(), false)
		expectStatus(t, r.trunk.Dial(t, aliceURI).Ask("OPTIONS", ""), 503)
		d, invite := r.ring("sip:bob@" + gatewayIP)
		expectStatus(t, d.Final(invite), 503)
		r.rejected(r.alice, "201@"+Domain)
		c.expectMedia(audio, video)
		expectStatus(t, c.dialog.Ask("OPTIONS", ""), 200)
		output, code := r.Run("drain", "--timeout", "1ms")
		expectText(t, fmt.Sprint(output, code), "1 calls are still up\n1")
		expectEqual(t, "the command having ended early", drain.Exited(), false)
		c.hangUp()
		expectEqual(t, "its exit code", drain.Wait(), 0)
		r.Run("drain", "--cancel")
		r.fromXMPP(webClient(t), plainPhone(t)).hangUp()
	})
}

func TestXMPPServerRestart(t *testing.T) {
	scenario(t, func(t *testing.T) {
		server, trunk := StartProsody(t, ProsodyOptions{}), NewPhone(t, trunkIP+":5070", gatewaySIP)
		g := startGateway(t, server.Component)
		first := place(t, Login(t, server, alice+"/one"), number, trunk, webClient(t), plainPhone(t))
		second := place(t, Login(t, server, bob+"/one"), number, trunk, webClient(t), plainPhone(t))
		server.Kill()
		g.AwaitMetric(0, "jinglesip_xmpp_link_up")
		expectEqual(t, "readiness", g.Ready(), false)
		first.expectMedia(audio, video)
		expectStatus(t, trunk.Dial(t, aliceURI).Ask("INVITE", plainPhone(t).offer().SDP()), 503)
		expectStatus(t, first.dialog.Ask("BYE", ""), 200)
		server.Start()
		g.AwaitReady()
		// The client comes back after the gateway does.
		first.jingle.User, second.jingle.User = Login(t, server, alice+"/one"), Login(t, server, bob+"/one")
		first.jingle.Expect(mapping.SessionTerminate)
		second.expectMedia(audio, video)
		second.hangUp()
		expectClean(t, g)
	})
}

func TestClientThatHungUpDuringAnOutage(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t), plainPhone(t))
		r.alice.Sync()
		r.alice.Refuse(func(Stanza) string {
			return stanzaError("item-not-found", "<unknown-session xmlns='urn:xmpp:jingle:errors:1'/>")
		})
		r.xmpp.Disconnect()
		c.dialog.Accept("BYE", "")
		r.expectOutcome("completed", "while the link to the server was down")
	})
}

func TestPostgresOutage(t *testing.T) {
	scenario(t, func(t *testing.T) {
		postgres := StartPostgres(t, "127.0.0.1")
		r := newRig(t, storeURL(postgres, "127.0.0.1"))
		standby := newGateway(t, r.xmpp.Address, storeURL(postgres, "127.0.0.1"))
		standby.Launch()
		standby.AwaitOutput("stands by")
		first := r.fromXMPP(webClient(t), plainPhone(t))
		second := receive(t, r.xmpp.User(t, bob+"/one"), "sip:bob@"+gatewayIP, r.trunk, webClient(t), plainPhone(t))
		awaitSaved(t, r.Gateway, 2)
		postgres.Stop()
		r.AwaitMetric(0, "jinglesip_store_up")
		standby.AwaitOutput("the store is down")
		refusal := r.trunk.Dial(t, "sip:echo@"+gatewayIP).Ask("INVITE", plainPhone(t).offer().SDP())
		expectStatus(t, refusal, 503)
		expectText(t, refusal.Header("Warning"), "database is down")
		first.expectMedia(audio, video)
		first.hangUp()
		ended := time.Now()
		postgres.Start()
		r.AwaitReady()
		Until(t, "the record", func() bool {
			return postgres.Count(`SELECT count(*) FROM call_records WHERE outcome = 'completed' AND ended_at <= $1`, ended.UnixMilli()+100) == 1
		})
		second.expectMedia(audio, video)
		second.bye()
		expectEqual(t, "the standby's readiness", standby.Ready(), false)
		expectEqual(t, "the number of terms", postgres.Count(`SELECT epoch FROM leases`), 1)
		expectEqual(t, "the standby's exit code", standby.Stop(syscall.SIGTERM), 0)
		expectClean(t, r.Gateway)
	})
}

// attempt is a call that may be cut short at any step.
type attempt struct {
	contact string
	session *Jingle
	dialog  *Dialog // nil until the trunk has had the INVITE
}

// try has the trunk answer a new call, and waits for nothing that a kill may have prevented.
func (r *rig) try(a *attempt, client, phone *party, over <-chan struct{}) {
	a.session.Ask(mapping.Jingle{Action: mapping.SessionInitiate, Session: client.offer()})
	for {
		select {
		case <-over:
			return
		default:
		}
		if invite, found := r.trunk.Inbox.Poll(5*time.Millisecond, Starts("INVITE sip:"+a.contact+"@")); found {
			r.trunk.Inbox.Put(invite)
			a.dialog = r.trunk.Called(r.t, "INVITE sip:"+a.contact+"@")
			a.dialog.Reply(invite, "200 OK", phone.answer(invite.SDP(r.t)).SDP())
			return
		}
	}
}

func TestTwentyKillsUnderLoad(t *testing.T) {
	const calls, kills, churn = 50, 20, 4
	alone(t, func(t *testing.T) {
		postgres := StartPostgres(t, "127.0.0.1")
		r := newRig(t, storeURL(postgres, "127.0.0.1"), `calls.max_per_user = 1000`, `log.level = "info"`, `media.timeout = "5m"`)
		var steady []*call
		for i := range calls {
			steady = append(steady, place(t, r.alice, fmt.Sprint("steady", i, "@", Domain), r.trunk, webClient(t), plainPhone(t)))
		}
		awaitSaved(t, r.Gateway, calls)
		random, options := rand.New(rand.NewPCG(6, 20)), MediaOptions{Suite: mapping.SuiteGCM128}
		var attempts []*attempt
		for kill := range kills {
			over, done := make(chan struct{}), make(chan struct{})
			go func() {
				defer close(done)
				for i := range churn {
					a := &attempt{contact: fmt.Sprint("try", kill, "x", i)}
					a.session = r.alice.NewJingle(a.contact + "@" + Domain)
					attempts = append(attempts, a)
					if r.try(a, newParty(t, clientIP, options, codecs{PCMU}, nil), plainPhone(t), over); i%2 == 1 {
						attempts[len(attempts)-2].session.Ask(mapping.Jingle{Action: mapping.SessionTerminate})
					}
				}
			}()
			time.Sleep(time.Duration(random.Int64N(int64(120 * time.Millisecond)))) // this picks the moment, and waits for nothing
			r.Stop(syscall.SIGKILL)
			close(over)
			<-done
			expectOrderlyLog(t, r.Process)
			r.Start()
			for _, c := range steady {
				c.expectMedia(audio, video)
			}
		}
		for _, c := range steady {
			c.hangUp()
		}
		for _, a := range attempts {
			a.session.Ask(mapping.Jingle{Action: mapping.SessionTerminate})
		}
		r.Ended()
		records, outcomes := map[string][]store.Record{}, map[string]int{}
		for _, record := range r.Calls() {
			records[record.Callee] = append(records[record.Callee], record)
			outcomes[record.Outcome]++
		}
		for i := range calls {
			if list := records[fmt.Sprint("steady", i)]; len(list) != 1 || list[0].Outcome != "completed" {
				t.Errorf("a call that was up all the time has the records %+v", list)
			}
		}
		for _, a := range attempts {
			reached := a.dialog != nil || r.trunk.Inbox.Has(Starts("INVITE sip:"+a.contact+"@"))
			if n := len(records[a.contact]); n > 1 || reached && n == 0 {
				t.Errorf("the call to %s has %d records", a.contact, n)
			}
		}
		t.Logf("%d calls outlived %d kills; of %d more that were begun at the moment of a kill, all that reached the trunk have one record; outcomes: %v",
			calls, kills, len(attempts), outcomes)
		expectClean(t, r.Gateway)
	})
}

func TestEchoOutlastsARestart(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		client := &call{t: t, jingle: r.alice.NewJingle("echo@" + Domain + "/sip"), client: webClient(t)}
		phone := &call{t: t, dialog: r.trunk.Dial(t, "sip:echo@"+gatewayIP), phone: plainPhone(t).with(codecs{PCMU}, nil)}
		r.connected(func() *call {
			client.jingle.Send(mapping.SessionInitiate, client.client.offer())
			client.accepted()
			return client
		})
		r.connected(func() *call {
			phone.answered(phone.dialog.Send("INVITE", phone.phone.offer().SDP()))
			return phone
		})
		r.Stop(syscall.SIGUSR2)
		r.Start()
		r.AwaitMetric(2, "jinglesip_calls_resumed_total")
		for _, p := range []*party{client.client, phone.phone} {
			p.media[audio].Reaches(p.media[audio], p.codec(audio))
		}
		client.jingle.Terminate(mapping.Success)
		expectStatus(t, phone.dialog.Ask("BYE", ""), 200)
	})
}
