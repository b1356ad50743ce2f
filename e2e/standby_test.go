package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
)

const (
	lanIP      = "10.98.0.1"
	floatingIP = "10.98.0.100"
)

// machine is an instance with keepalived beside it.
type machine struct {
	host
	*Gateway
	keepalived *Process
}

func (m machine) holdsAddress() bool { return strings.Contains(m.shell("ip addr"), floatingIP+"/") }

// pair is two machines on one network with Prosody and Postgres, and two calls through the first.
type pair struct {
	t               *testing.T
	postgres        *Postgres
	active, standby machine
	phone           *Phone
	user            *User
	calls           []*call
}

func newPair(t *testing.T) *pair {
	shell(t, "ip link add lan type bridge; ip addr add "+lanIP+"/24 dev lan; ip link set lan up")
	p, server := &pair{t: t, postgres: StartPostgres(t, "127.0.0.1,"+lanIP)}, StartProsody(t, ProsodyOptions{Interface: lanIP})
	shipped := string(Must(os.ReadFile(Root() + "/deploy/keepalived.conf"))(t))
	for i, m := range []*machine{&p.active, &p.standby} {
		ip, dir := fmt.Sprint("10.98.0.1", i), t.TempDir()
		m.host = newHost(t, fmt.Sprint("machine", i))
		shell(t, "ip link set "+m.name+" master lan")
		m.shell("ip addr add " + ip + "/24 dev eth0")
		m.Gateway = newGateway(t, strings.Replace(server.Component, "127.0.0.1", lanIP, 1), storeURL(p.postgres, lanIP), `http.listen = "0.0.0.0:9471"`,
			`media.address = "`+floatingIP+`"`, `media.floating = true`, `sip.listen = ["udp://`+floatingIP+`:5060"]`)
		m.Program, m.HTTP = []string{"ip", "netns", "exec", m.name, program()}, ip+":9471"
		m.keepalived = Start(t, Command(t, "ip", "netns", "exec", m.name, "keepalived", "--dont-fork", "--log-console", "--vrrp", "--pid", dir+"/pid", "--vrrp_pid", dir+"/vrrp",
			"--use-file", WriteFile(t, dir, "keepalived.conf", strings.Replace(shipped, "192.0.2.10", floatingIP, 1))))
		if m.Launch(); i == 0 {
			m.AwaitReady()
		}
	}
	p.standby.AwaitOutput("stands by")
	expectEqual(t, "the standby's readiness", p.standby.Ready(), false)
	for m, want := range map[*Gateway]int{p.active.Gateway: 200, p.standby.Gateway: 503} {
		status, _ := m.Get("/activez")
		expectEqual(t, "/activez at "+m.HTTP, status, want)
	}
	p.phone, p.user = NewPhone(t, lanIP+":0", floatingIP+":5060"), Login(t, server, alice+"/one")
	p.phone.Password = Password
	expectStatus(t, p.phone.Register(), 200)
	client, phone := p.parties()
	p.calls = append(p.calls, place(t, p.user, door, p.phone, client, phone))
	client, phone = p.parties()
	p.calls = append(p.calls, receive(t, Login(t, server, bob+"/one"), "sip:bob@"+floatingIP, p.phone, client, phone))
	for _, c := range p.calls {
		c.client.media[audio].Tap()
		c.expectMedia(audio, video)
	}
	awaitSaved(t, p.active.Gateway, 2)
	return p
}

func (p *pair) parties() (client, phone *party) {
	return newParty(p.t, lanIP, WebRTC, codecs{PCMU}, codecs{VP8}).bundled(), newParty(p.t, lanIP, MediaOptions{}, codecs{PCMU}, codecs{VP8})
}

// expectTakeover keeps media flowing through whichever machine has the address, until the standby carries it.
func (p *pair) expectTakeover() {
	t, began := p.t, time.Now()
	t.Helper()
	Until(t, "the takeover", func() bool {
		for _, c := range p.calls {
			c.phone.media[audio].Send(c.phone.media[audio].Packet(PCMU.ID, uint32(time.Since(began).Milliseconds()*8), false, Keyframe()))
		}
		return p.standby.Ready()
	})
	for _, c := range p.calls {
		c.expectMedia(audio, video)
	}
	took := time.Since(began)
	if t.Logf("the standby carried the calls after %.1f s", took.Seconds()); took > 10*time.Second {
		t.Error("the takeover took more than 10 s")
	}
}

// finish shows that the successor has the dialogs, the sessions and the registration, and keeps one record of each call.
func (p *pair) finish() {
	t := p.t
	t.Helper()
	for _, c := range p.calls {
		c.expectMedia(audio, video)
		expectFreshIndexes(t, c.client.media[audio])
	}
	p.calls[0].hangUp()
	p.calls[1].bye()
	client, phone := p.parties()
	place(t, p.user, door, p.phone, client, phone).hangUp()
	Until(t, "the records", func() bool {
		return p.postgres.Count(`SELECT count(*) FROM call_records WHERE outcome = 'completed'`) == 3
	})
	expectEqual(t, "the live rows", p.postgres.Count(`SELECT count(*) FROM live_calls`), 0)
	expectOrderlyLog(t, p.active.Process)
	expectOrderlyLog(t, p.standby.Process)
}

func TestStandbyTakesOverFromAMachineThatDies(t *testing.T) {
	scenario(t, func(t *testing.T) {
		p := newPair(t)
		shell(t, "ip link set "+p.active.name+" down") // first, so that no connection is seen to close
		p.active.Stop(syscall.SIGKILL)
		p.expectTakeover()
		p.finish()
	})
}

func TestInstanceThatIsCutOffFromPostgresIsHarmless(t *testing.T) {
	needRoot(t, "have keepalived run its check")
	scenario(t, func(t *testing.T) {
		p := newPair(t)
		p.active.shell(fmt.Sprintf(`nft 'table inet cut { chain out { type filter hook output priority 0; tcp dport %d drop; }; }'`, p.postgres.Port))
		p.expectTakeover()
		Until(t, "the old instance to lose the address", func() bool { return !p.active.holdsAddress() })
		// It still has its calls, and does not know of its successor.
		p.active.AwaitOutput("may not join")
		expectEqual(t, "its calls", p.active.Metric("jinglesip_calls_active"), 2)
		expectEqual(t, "its XMPP connections", p.active.Metric("jinglesip_xmpp_connections_total"), 1)
		p.active.shell("nft delete table inet cut")
		p.active.AwaitOutput("drops its calls and stands by")
		p.active.AwaitOutput("another instance is active")
		expectEqual(t, "the successor's XMPP connections", p.standby.Metric("jinglesip_xmpp_connections_total"), 1)
		p.finish()
	})
}

func TestReloadDuringATakeoverIsNotLost(t *testing.T) {
	scenario(t, func(t *testing.T) {
		postgres := StartPostgres(t, "127.0.0.1")
		r := newRig(t, storeURL(postgres, "127.0.0.1"))
		r.Stop(syscall.SIGTERM)
		obstacle := Must(postgres.DB.Begin())(t)
		Must(obstacle.Exec(`LOCK TABLE registrations`))(t)
		r.Launch()
		Until(t, "the gateway to read what is stored", func() bool { return postgres.Count(`SELECT count(*) FROM pg_locks WHERE NOT granted`) > 0 })
		r.Configure(strings.Replace(onePhone, "door", "gate", 1))
		r.Signal(syscall.SIGHUP)
		Check(t, obstacle.Rollback())
		r.AwaitOutput("are reloaded")
		r.AwaitReady()
		gate := NewPhone(t, phoneIP+":0", gatewaySIP)
		gate.User, gate.Password = "gate", Password
		expectStatus(t, gate.Register(), 200)
	})
}

func TestTwoDomainsBehindKamailio(t *testing.T) {
	scenario(t, func(t *testing.T) {
		const proxy, second = phoneIP + ":5060", "sip2." + UserDomain
		postgres, dir := StartPostgres(t, "127.0.0.1"), t.TempDir()
		server := StartProsody(t, ProsodyOptions{Component: fmt.Sprintf("Component %q\ncomponent_secret = %[3]q\nComponent %[2]q\ncomponent_secret = %[3]q\n", Domain, second, Secret)})
		gateways := map[string]*Gateway{}
		for domain, ip := range map[string]string{Domain: gatewayIP, second: strangerIP} {
			gateways[domain] = startGateway(t, server.Component, storeURL(postgres, "127.0.0.1"), fmt.Sprintf("xmpp.domain = %q", domain), fmt.Sprintf("media.address = %q", ip),
				`sip.listen = ["udp://`+ip+`:5060"]`, `sip.trunks = [{name = "proxy", uri = "sip:`+proxy+`", trust = ["`+phoneIP+`"]}]`)
		}
		list := WriteFile(t, dir, "dispatcher.list", "1 sip:"+gatewaySIP+"\n1 sip:"+strangerIP+":5060\n")
		StartKamailio(t, Root()+"/deploy/kamailio.cfg", proxy, "-l", "udp:"+proxy, "-l", "tcp:"+proxy, "-n", "1", "-N", "1",
			"-A", `PBX_IP="`+trunkIP+`"`, "-A", `PBX_PORT="5070"`, "-A", `GATEWAYS="`+list+`"`)
		pbx, user := NewPhone(t, trunkIP+":5070", proxy), Login(t, server, alice+"/one")
		pbx.Route = "<sip:" + proxy + ";lr>"
		expectStatus(t, NewPhone(t, clientIP+":0", proxy).Dial(t, aliceURI).Ask("INVITE", ""), 403)

		callIn := func(caller int) (domain string) {
			pbx.User = fmt.Sprint(caller)
			c := receive(t, user, "sip:alice@"+proxy, pbx, webClient(t), plainPhone(t))
			c.expectMedia(audio, video)
			c.bye()
			return strings.TrimSuffix(strings.TrimPrefix(c.jingle.Peer, pbx.User+"@"), "/sip")
		}
		callers := map[string]int{}
		for caller := 200; len(callers) < 2 && caller < 220; caller++ {
			callers[callIn(caller)] = caller
		}
		expectEqual(t, "the domains that took calls", len(callers), 2)
		for domain := range gateways {
			c := place(t, user, "300@"+domain, pbx, webClient(t), plainPhone(t))
			c.expectMedia(audio, video)
			c.hangUp()
		}
		gateways[Domain].Run("drain")
		expectEqual(t, "the domain that takes a drained one's caller", callIn(callers[Domain]), second)
		for domain, g := range gateways {
			g.Ended()
			expectEqual(t, "the records that "+domain+" sees", len(g.Calls()), postgres.Count(`SELECT count(*) FROM call_records WHERE domain = $1`, domain))
			expectClean(t, g)
		}
	})
}
