package e2e

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/store"
)

// expectEcho shows that a gateway carries a call.
func expectEcho(t *testing.T, user *User) {
	t.Helper()
	c := &call{t: t, jingle: user.Propose("echo@"+Domain, "audio", "video"), client: webClient(t)}
	user.Expect("message", "proceed")
	c.jingle.Send(mapping.SessionInitiate, c.client.offer())
	c.accepted()
	for k := range kinds {
		c.client.media[k].Reaches(c.client.media[k], c.client.codec(k))
	}
	c.jingle.Terminate(mapping.Success)
}

// followREADME goes from init to a call as a new operator would, with a function that makes each command line.
func followREADME(t *testing.T, command func(args ...string) []string) {
	t.Helper()
	run := func(args ...string) string { line := command(args...); return Run(t, line[0], line[1:]...) }
	shell(t, "ip route add default via 10.99.0.254")
	printed := run("init", UserDomain)
	block := regexp.MustCompile(`(?s)Component ".*?kick_old"\n`).FindString(printed)
	server := StartProsody(t, ProsodyOptions{Component: block, ComponentPort: 5347})
	expectNoText(t, run("doctor"), "FAIL")
	line := command("serve")
	g := Start(t, Command(t, line[0], line[1:]...))
	Until(t, "/readyz", func() bool { status, _ := Get("http://127.0.0.1:9471/readyz"); return status == 200 })
	expectText(t, run("doctor"), "is running", "connected to 127.0.0.1:5347")
	user := Login(t, server, alice+"/one")
	expectEcho(t, user)
	phone := NewPhone(t, phoneIP+":0", gatewaySIP)
	phone.Password = regexp.MustCompile(`user "door", password "(\w+)"`).FindStringSubmatch(printed)[1]
	expectStatus(t, phone.Register(), 200)
	c := place(t, user, door, phone, webClient(t), newParty(t, phoneIP, MediaOptions{}, codecs{PCMU}, codecs{VP8}))
	c.expectMedia(audio, video)
	c.hangUp()
	expectEqual(t, "the exit code", g.Stop(syscall.SIGTERM), 0)
	expectText(t, run("calls"), "door", "completed")
}

func TestFromInitToAFirstCall(t *testing.T) {
	scenario(t, func(t *testing.T) {
		dir := t.TempDir()
		t.Setenv("XDG_STATE_HOME", dir)
		path := filepath.Join(dir, "new", "jinglesip.toml")
		followREADME(t, func(args ...string) []string { return append([]string{program(), "--config", path}, args...) })
		expectEqual(t, "the file's mode", Must(os.Stat(path))(t).Mode().Perm(), 0o600)
		output, err := Command(t, program(), "init", "other.test", "--config", path).CombinedOutput()
		expectText(t, fmt.Sprint(string(output), err), "exists", "exit status 1")
		expectText(t, Run(t, program(), "version"), "jinglesip ")
	})
}

func TestDoctorSaysHowToMendEachFault(t *testing.T) {
	scenario(t, func(t *testing.T) {
		server, postgres := StartProsody(t, ProsodyOptions{}), StartPostgres(t, "127.0.0.1")
		NewPhone(t, gatewayIP+":5062", gatewaySIP)
		for setting, says := range map[string]string{
			`xmpp.secert = "x"`:                            `FAIL  config .*line \d+: .*did you mean "xmpp.secret"`,
			`xmpp.secret = "wrong"`:                        `FAIL  XMPP link .*refused the secret: set xmpp.secret`,
			`xmpp.domain = "other.test"`:                   `FAIL  XMPP link .*has no component other.test`,
			`xmpp.server = "127.0.0.1:1"`:                  `FAIL  XMPP link .*no XMPP server answers`,
			fmt.Sprintf("xmpp.server = %q", server.Client): `FAIL  XMPP link .*component port`,
			`data_dir = "/proc/none"`:                      `FAIL  store .*set data_dir`,
			`store.url = "postgres://127.0.0.1:1/x"`:       `FAIL  store .*start Postgres`,
			strings.Replace(storeURL(postgres, "127.0.0.1"), "postgres:"+Password, "postgres:x"+Password, 1): `FAIL  store .*check the user, password`,
			`sip.listen = ["udp://` + gatewayIP + `:5062"]`:                                                  `FAIL  SIP .*change sip.listen`,
			`sip.trunks = [{name = "pbx", uri = "sip:` + trunkIP + `:1;transport=tcp"}]`:                     `FAIL  trunk pbx .*connection refused: check its uri`,
			`sip.tls_ca = "/etc/hosts"`:      `FAIL .*tls_ca: /etc/hosts holds no PEM certificate`,
			`media.address = "192.0.2.1"`:    `warn  address .*1:1 NAT`,
			`media.address = "nowhere.test"`: `FAIL  address .*nowhere.test cannot be looked up`,
			`media.stun = "127.0.0.1:1"`:     `warn  address .*127.0.0.1:1 gives no answer`,
			`media.ports = "40000-41000"`:    `warn  media ports .*overlaps`,
		} {
			output, code := newGateway(t, server.Component, `sip.trunks = []`, setting).Run("doctor")
			if failures := strings.Count(says, "FAIL"); !regexp.MustCompile(says).MatchString(output) || code != failures || strings.Count(output, "FAIL") != failures {
				t.Errorf("with %s, doctor ends with %d and says:\n%s", setting, code, output)
			}
			expectNoText(t, output, Password, Secret)
		}
	})
}

func TestFaultsAtTheStartGiveOneClearLine(t *testing.T) {
	scenario(t, func(t *testing.T) {
		server := StartScriptedServer(t, "127.0.0.1:0")
		output, code := newGateway(t, server.Address, `media.ports = "high"`).Run("serve")
		expectEqual(t, "the exit code and the number of lines", fmt.Sprint(code, strings.Count(output, "\n")), "1 1")
		expectText(t, output, "media.ports must be a range")

		g := newGateway(t, server.Address, `xmpp.secret = "wrong"`, `log.level = "error"`)
		g.Launch()
		for range 3 {
			server.Refusals.Take(t, "another try", nil)
		}
		expectEqual(t, "the number of lines", strings.Count(g.Output(), "\n"), 1)
		expectText(t, g.Output(), "refused the secret: set xmpp.secret")
		status, _ := g.Get("/healthz")
		expectEqual(t, "health and readiness", fmt.Sprint(status, g.Ready()), "200 false")
	})
}

func TestCommandsShowAndEndCalls(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		run := func(args ...string) string {
			t.Helper()
			output, code := r.Run(args...)
			expectEqual(t, "the exit code of "+args[0], code, 0)
			return output
		}
		r.decline(r.ring(aliceURI, "From: <sip:%3DHYPERLINK(%22x%22)%3B%2B1%1B%5B2J@pbx.test>;tag=1"))
		r.registered(phoneIP + ":5070")
		expectText(t, run("phones"), "door", "udp://"+phoneIP+":5070")
		secure := newParty(t, trunkIP, MediaOptions{Suite: mapping.SuiteCM80}, codecs{PCMU}, codecs{VP8})
		c := r.fromSIP(webClient(t), secure)
		c.expectMedia(audio, video)
		table := run("calls")
		expectText(t, table, " up ", "PCMU, VP8", "declined")
		expectNoText(t, table, "\x1b")
		var live []store.Record
		Check(t, json.Unmarshal([]byte(run("calls", "--format", "json", "--limit", "0")), &live))
		expectEqual(t, "the live calls", len(live), 1)
		rows := Must(csv.NewReader(strings.NewReader(run("calls", "--format=csv"))).ReadAll())(t)
		expectEqual(t, "the caller in a spreadsheet", rows[2][2], `'=HYPERLINK("x");'+1 [2J`)

		run("calls", "hangup", live[0].ID)
		c.dialog.Accept("BYE", "")
		c.jingle.Expect(mapping.SessionTerminate)
		shown := run("calls", "show", live[0].ID)
		expectText(t, shown, "the operator ended the call", "direct: both ends have VP8", "encryption sdes", "INVITE from udp://"+trunkIP, "has proceeded", "jitter")
		expectNoText(t, shown+run("calls", "show", live[0].ID, "--format=json"), secure.offer().Media[audio].Crypto[0].KeyParams[7:], c.client.line(audio).Transport.Pwd)
		for _, command := range []string{"show", "hangup"} {
			output, code := r.Run("calls", command, "nosuchcall")
			expectText(t, fmt.Sprint(output, code), "call with that id\n1")
		}
		expectText(t, r.Output(), "msg=\"call ended\" call="+live[0].ID)

		translate := Command(t, program(), "translate", "--to", "xep0180-0.9")
		translate.Stdin = strings.NewReader(secure.offer().SDP())
		expectText(t, string(Must(translate.CombinedOutput())(t)), "xep-0180.html#ns", "name='VP8'", "note: the keys")
	})
}

func TestCommandsReadTheDatabaseAfterACrash(t *testing.T) {
	onBothStores(t, func(t *testing.T, r *rig) {
		r.decline(r.ring(aliceURI))
		past := r.Ended().ID
		r.registered(phoneIP + ":5070")
		c := r.fromXMPP(webClient(t), plainPhone(t))
		live := r.Call().ID
		awaitSaved(t, r.Gateway, 1)
		r.Stop(syscall.SIGKILL)
		for command, want := range map[string][]string{
			"calls":                 {past, "declined", live},
			"calls show " + past:    {"declined", "INVITE from udp://" + trunkIP},
			"calls show " + live:    {alice, "INVITE to sip:200@"},
			"calls show nosuchcall": {"call with that id"},
			"phones":                {"door", "udp://" + phoneIP + ":5070"},
			"phones --format json":  {`"door"`, "udp://" + phoneIP + ":5070"},
		} {
			output, code := r.Run(strings.Fields(command)...)
			expectText(t, output, append(want, "what the database holds")...)
			expectEqual(t, "the exit code of "+command, code, strings.Count(command, "nosuchcall"))
		}
		output, code := r.Run("calls", "hangup", live)
		expectText(t, fmt.Sprint(output, code), "the gateway is not running", "\n1")
		r.Start()
		c.expectMedia(audio)
		c.hangUp()
	})
}

func TestDoctorLeavesTheActiveInstanceAlone(t *testing.T) {
	scenario(t, func(t *testing.T) {
		shared := storeURL(StartPostgres(t, "127.0.0.1"), "127.0.0.1")
		r := newRig(t, shared)
		standby := newGateway(t, r.xmpp.Address, shared, `sip.listen = ["udp://`+gatewayIP+`:5062"]`, `sip.trunks = []`)
		output, code := standby.Run("doctor")
		expectText(t, fmt.Sprint(output, code), "another instance is active", "\n0")
		standby.Launch()
		standby.AwaitOutput("stands by")
		output, code = standby.Run("doctor")
		expectText(t, fmt.Sprint(output, code), "standby: ", "\n0")
		output, _ = standby.Run("phones")
		expectText(t, output, "what the database holds", "door")
		expectEqual(t, "the handshakes with the XMPP server", len(r.xmpp.Joins.Drain()), 1)
	})
}

// expectFitsAPhone checks that nothing on a page lies beyond the edge of a narrow screen. It saves the page at both widths
// into the folder that E2E_PAGES names, if any.
func expectFitsAPhone(t *testing.T, viewer *Browser, name string) {
	t.Helper()
	for _, width := range []int{360, 1200} {
		viewer.Page(nil, "setViewportSize", map[string]int{"width": width, "height": 640})
		var beyond []string
		viewer.Page(&beyond, "evaluate", `[...document.querySelectorAll("body *")].filter(e => e.getBoundingClientRect().right > innerWidth).map(e => e.outerHTML)`)
		if len(beyond) > 0 {
			t.Errorf("at %d pixels, the %s page hides %.300s", width, name, beyond[len(beyond)-1])
		}
		if dir := os.Getenv("E2E_PAGES"); dir != "" {
			viewer.Page(nil, "screenshot", map[string]any{"path": fmt.Sprintf("%s/%s-%d.png", dir, name, width), "fullPage": true})
		}
	}
}

func TestStatusPageInChromium(t *testing.T) {
	onStage(t, "", ClientOptions{}, func(t *testing.T, s *stage) {
		trunk := NewPhone(t, trunkIP+":5070", gatewaySIP)
		expectStatus(t, trunk.Dial(t, "sip:bob@"+gatewayIP).Ask("INVITE", plainPhone(t).offer().SDP()), 480)
		s.phoneCalls(aliceURI)
		s.browser.AwaitFrames(20)
		s.phoneHangsUp()
		s.browserCalls(door)
		s.browser.AwaitFrames(30)

		stranger := NewPhone(t, strangerIP+":5070", gatewaySIP)
		stranger.Password = "a guess"
		stranger.Register()

		viewer, site := StartBrowser(t), "http://"+s.HTTP
		text := func(selector string) (text string) {
			viewer.Page(&text, "innerText", selector)
			return text
		}
		viewer.Page(nil, "goto", site)
		expectText(t, text("header"), Domain, "ready")
		expectText(t, text("#health"), "XMPP link", "SQLite")
		expectText(t, text("#phones"), "door", "registered", "baresip")
		expectText(t, text("#live"), alice, "opus, VP8", "loss 0.0%")
		expectText(t, text("#refused"), strangerIP+" as door", "wrong password")
		expectText(t, text("#recent"), "unreachable", "completed", "the SIP peer hung up")
		if path := os.Getenv("E2E_SCREENSHOT"); path != "" {
			viewer.Page(nil, "screenshot", map[string]any{"path": path, "fullPage": true})
		}
		expectFitsAPhone(t, viewer, "status")
		call := s.Call().ID
		Until(t, "some samples of the call", func() bool { return len(s.Call().Samples) >= 2 })

		// Another site can neither read the calls nor end one. The browser's first page has another origin.
		var stolen string
		s.browser.Page(&stolen, "evaluate", fmt.Sprintf(`fetch("%[1]s/api/calls/%[2]s/hangup", {method: "POST", mode: "no-cors"}).catch(() => {})
			.then(() => fetch("%[1]s/api/calls")).then(r => r.text(), () => "refused")`, site, call))
		expectEqual(t, "what another site reads", stolen, "refused")
		expectEqual(t, "the live calls", s.Metric("jinglesip_calls_active"), 1)

		viewer.Page(nil, "click", "#live a")
		expectText(t, text("#summary"), "both ends have VP8", "encryption dtls")
		expectText(t, text("#timeline"), "proposal from", "200 ", "first keyframe")
		viewer.Page(nil, "click", "button")
		s.phone.Await("CALL_CLOSED")
		expectText(t, text("#summary"), "the operator ended the call")
		expectText(t, text("#plots"), "XMPP leg", "SIP leg", "Bit rate", "Round trip", "Picture")
		viewer.Page(nil, "click", "#ladder summary:has(.sip.sent)")
		expectText(t, text("#ladder"), "session-initiate", "INVITE sip:door", "m=video", "BYE")
		expectFitsAPhone(t, viewer, "call")

		seedRecords(t, s.Gateway, 600)
		viewer.Page(nil, "goto", site+"/calls")
		viewer.Page(nil, "selectOption", "[name=outcome]", "unanswered")
		viewer.Page(nil, "click", "#filter button")
		expectEqual(t, "the calls on the first page", strings.Count(text("#found:has(#older)"), "unanswered"), 50)
		viewer.Page(nil, "click", "#older")
		expectEqual(t, "the calls on the last page", strings.Count(text("#found:has(#newest)"), "unanswered"), 10)
		expectFitsAPhone(t, viewer, "search")

		d := trunk.Dial(t, "sip:%3Cimg%20src%3Dx%3E@"+gatewayIP)
		d.Ask("INVITE", "v=0\r\nc=IN IP4 0.0.0.0\r\nm=audio 0 RTP/AVP 0\r\n")
		s.Ended()
		viewer.Page(nil, "goto", site)
		expectText(t, text("#recent"), "<img src=x>")
		viewer.Close() // an idle connection is a goroutine of the gateway
		s.browser.Close()
	}, conversions)
}
