package e2e

import (
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strings"
	"syscall"
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

const (
	transferringDoor = `sip.phones = [{user = "door", password = "` + Password + `", transfer = true}]`
	trunkPhone       = "<sip:200@" + trunkIP + ":5070>;regint=0"
)

func expectParties(t *testing.T, g *Gateway, want string) {
	t.Helper()
	g.AwaitEntry("has taken the call over")
	var parties []string
	for _, p := range g.Call().Parties {
		parties = append(parties, p.Name+" via "+p.Via)
	}
	expectEqual(t, "the parties", strings.Join(parties, ", "), want)
}

// The browser keeps VP8, which the second phone lacks.
func TestPhoneTransfersABrowserToOneThatNeedsConversion(t *testing.T) {
	onStage(t, "", ClientOptions{}, func(t *testing.T, s *stage) {
		s.browserCalls(door)
		s.expectSeenAndHeard("VP8")
		first := s.phone
		s.phone = startPhone(t, BaresipOptions{Listen: trunkIP + ":5070", Account: trunkPhone + h264Only})
		first.Do("transfer", "sip:200@"+gatewayIP)
		s.phone.Await("CALL_ESTABLISHED")
		first.Await("CALL_CLOSED")
		expectParties(t, s.Gateway, "door via phone door, 200 via trunk pbx")
		s.browser.AwaitFrames(15)
		s.expectSeenAndHeard("VP8")
		expectEqual(t, "the video's path", s.Call().Streams[video].Path, "converted")
		s.phoneHangsUp()
	}, transferringDoor, conversions)
}

func TestPhoneBehindKamailioTransfersWithinItsTrunk(t *testing.T) {
	alone(t, func(t *testing.T) {
		proxy := net.JoinHostPort(trunkIP, "5080")
		StartKamailio(t, "testdata/registrar.cfg", proxy, "-l", "udp:"+proxy, "-l", "tcp:"+proxy, "-A", `PASSWORD="`+Password+`"`)
		s := newStage(t, StartProsody(t, ProsodyOptions{}), ClientOptions{Proposals: true}, `sip.phones = []`,
			fmt.Sprintf(`sip.trunks = [{name = "pbx", uri = "sip:%s", username = "office", password = %q, register = true}]`, proxy, Password))
		phone := func(user, port string) *Baresip {
			return startPhone(t, BaresipOptions{Listen: phoneIP + port, Account: "<sip:" + user + "@" + proxy + ">;regint=60;auth_pass=" + Password})
		}
		first, second := phone("door", ":5070"), phone("desk", ":5074")
		s.phone = first
		s.browserCalls(door)
		first.AwaitFrames(5)
		first.Do("transfer", "sip:desk@"+proxy)
		second.Await("CALL_ESTABLISHED")
		first.Await("CALL_CLOSED")
		expectParties(t, s.Gateway, "door via trunk pbx, desk via trunk pbx")
		s.phone = second
		s.browser.AwaitFrames(15)
		s.expectSeenAndHeard("VP8")
		s.browserHangsUp()
		expectClean(t, s.Gateway)
	})
}

// Linphone has no video here, so the picture begins with the transfer.
func TestLinphoneTransfersABrowserToAVideoPhone(t *testing.T) {
	alone(t, func(t *testing.T) {
		s := newStage(t, StartProsody(t, ProsodyOptions{}), ClientOptions{Proposals: true}, transferringDoor)
		linphone := StartLinphone(t, phoneIP+":5070", "door", gatewayIP)
		s.browser.Do("call", door)
		s.AwaitMetric(1, "jinglesip_call_setup_seconds_count", `stage="connected"`)
		s.phone = startPhone(t, BaresipOptions{Listen: trunkIP + ":5070", Account: trunkPhone})
		linphone.Do("transfer sip:200@" + gatewayIP)
		s.phone.Await("CALL_ESTABLISHED")
		expectParties(t, s.Gateway, "door via phone door, 200 via trunk pbx")
		s.expectSeenAndHeard("VP8")
		s.browserHangsUp()
		expectClean(t, s.Gateway)
	})
}

func TestSIPpIsToldHowItsTransferWent(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		phone, transferor := r.registered(phoneIP+":5070"), sipp(t, "transferor")
		c := &call{t: t, jingle: r.alice.NewJingle(number + "/sip"), client: webClient(t).with(codecs{PCMU}, nil), phone: doorParty(t)}
		r.connected(func() *call {
			c.jingle.Send(mapping.SessionInitiate, c.client.offer())
			c.accepted()
			return c
		})
		r.alice.Send("message", number, "type='chat'", "<body>1</body>")
		c.dialog = phone.Called(t, "INVITE")
		c.pickUp()
		expectEqual(t, "SIPp's exit code", transferor.Wait(), 0)
		c.expectMedia(audio)
		c.hangUp()
	}, fmt.Sprintf(`sip.trunks = [{name = "pbx", uri = "sip:%s:5080", trust = [%[1]q], transfer = true}]`, trunkIP))
}

// The phone is sent to echo, where it then sees itself.
func TestUserTransfersAPhoneWithAWord(t *testing.T) {
	alone(t, func(t *testing.T) {
		r := newRig(t)
		phone := startPhone(t, BaresipOptions{Listen: phoneIP + ":5070", Account: registeredDoor})
		c := &call{t: t, jingle: r.alice.NewJingle(door + "/sip"), client: webClient(t)}
		r.connected(func() *call {
			c.jingle.Send(mapping.SessionInitiate, c.client.offer())
			c.accepted()
			return c
		})
		transfer := func(target string) string {
			r.alice.Send("message", door, "type='chat'", "<body>transfer "+target+"</body>")
			return r.alice.Expect("message", "body").String()
		}
		expectText(t, transfer("x@elsewhere.test"), "was not transferred", "may not call")
		expectText(t, transfer("echo"), "was transferred")
		expectEqual(t, "the reason", c.jingle.Expect(mapping.SessionTerminate).Reason.Condition, mapping.Success)
		phone.Await("CALL_CLOSED")
		phone.AwaitFrames(15)
		phone.Do("hangup", "")
		expectClean(t, r.Gateway)
	})
}

// notified answers NOTIFYs up to the last, and returns its body.
func (c *call) notified() string {
	c.t.Helper()
	for {
		if notify := c.dialog.Accept("NOTIFY", ""); strings.Contains(notify.Header("Subscription-State"), "terminated") {
			return notify.Body()
		}
	}
}

func TestAttendedTransferFailsAndThenSurvivesARestart(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		const replaces = "other@pbx;to-tag=1;from-tag=2"
		c := r.fromSIP(webClient(t), plainPhone(t))
		expectStatus(t, c.dialog.Ask("REFER", "", "Refer-To: <sip:x@"+strangerIP+">"), 403)
		refer := func() *Dialog {
			to := "Refer-To: <sip:201@" + trunkIP + ":5070?Replaces=" + url.QueryEscape(replaces) + ">"
			expectStatus(t, c.dialog.Ask("REFER", "", to, "Referred-By: <sip:200@pbx.test>"), 202)
			return r.trunk.Called(t, "INVITE sip:201@")
		}
		busy := refer()
		expectEqual(t, "Replaces", busy.Invite.Header("Replaces"), replaces)
		expectText(t, busy.Invite.Header("Referred-By"), "200@pbx.test")
		busy.Reply(busy.Invite, "486 Busy Here", "")
		expectText(t, c.notified(), "486")
		c.expectMedia(audio, video)

		next := &call{t: t, jingle: c.jingle, client: c.client, dialog: refer(), phone: plainPhone(t)}
		next.pickUp()
		expectText(t, c.notified(), "200")
		c.dialog.Accept("BYE", "")
		next.expectMedia(audio, video)

		restart(t, r.Gateway, syscall.SIGUSR2)
		expectParties(t, r.Gateway, "200 via trunk pbx, 201 via trunk pbx")
		next.expectMedia(audio, video)
		next.expectClientUndisturbed()
		next.bye()
	})
}

func TestInviteWithReplacesNeedsTheRight(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t), plainPhone(t))
		tag := func(header string) string { return regexp.MustCompile(`;tag=([^;]+)`).FindStringSubmatch(header)[1] }
		replaces := fmt.Sprintf("Replaces: %s;to-tag=%s;from-tag=%s", c.dialog.CallID, tag(c.dialog.Remote), tag(c.dialog.Local))

		other := r.registered(phoneIP+":5070").Dial(t, aliceURI)
		expectStatus(t, other.Final(other.SendLoggedIn("INVITE", doorParty(t).offer().SDP(), replaces)), 403)
		c.expectMedia(audio, video)

		next := &call{t: t, jingle: c.jingle, client: c.client, dialog: r.trunk.Dial(t, aliceURI), phone: plainPhone(t)}
		next.answered(next.dialog.Send("INVITE", next.phone.offer().SDP(), replaces))
		c.dialog.Accept("BYE", "")
		next.expectMedia(audio, video)
		next.expectClientUndisturbed()
		next.hangUp()
	})
}

func TestAnnouncementIsHeardBeforeTheAnswer(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		listen := func() *call {
			c := dial(t, r.alice, number, r.trunk, webClient(t).with(codecs{PCMU, PCMA}, nil), newParty(t, trunkIP, MediaOptions{}, codecs{PCMU}, nil))
			c.dialog.Reply(c.dialog.Invite, "183 Session Progress", c.phone.answer(c.dialog.Invite.SDP(t)).SDP())
			c.phone.connect(false)
			announcement := c.phone.media[audio]
			Until(t, "the early media", func() bool {
				announcement.Send(announcement.Packet(PCMU.ID, 0, false, make([]byte, 160)))
				return strings.Contains(fmt.Sprint(r.Call().Timeline), "early media")
			})
			c.accepted()
			announcement.Reaches(c.client.media[audio], PCMU)
			return c
		}
		c := listen()
		microphone := c.client.media[audio]
		microphone.Send(microphone.Packet(PCMU.ID, 0, false, make([]byte, 160)))
		r.alice.Send("message", number, "type='chat'", "<body>5</body>")
		expectText(t, c.dialog.Accept("INFO", "").Body(), "Signal=5")
		Until(t, "the microphone at the gateway", func() bool { return r.Call().Streams[audio].XMPP.Received > 0 })
		expectEqual(t, "the packets sent to the trunk", r.Call().Streams[audio].SIP.Sent, 0)
		c.jingle.Terminate(mapping.Success)
		c.dialog.Accept("CANCEL", "")
		c.dialog.Reply(c.dialog.Invite, "487 Request Terminated", "")
		r.expectOutcome("cancelled", "")

		// The 200 comes from another address.
		c = listen()
		c.phone = doorParty(t)
		c.pickUp()
		c.expectMedia(audio)
		c.hangUp()
		r.expectOutcome("completed", "")
	}, oneTrunk(`, early_media = true`))
}
