package e2e

import (
	"fmt"
	"image"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"jinglesip/internal/config"
	. "jinglesip/internal/testpeer"
)

const (
	registeredDoor = "<sip:door@" + gatewayIP + ">;regint=60;auth_pass=" + Password
	h264Only       = ";video_codecs=H264;audio_codecs=PCMU"
)

// startPhone starts baresip. Its media sockets have no address of their own, so the route gives them one.
func startPhone(t *testing.T, options BaresipOptions) *Baresip {
	ip, _, _ := strings.Cut(options.Listen, ":")
	shell(t, "ip route replace local "+gatewayIP+" dev near table local src "+ip)
	return StartBaresip(t, options)
}

// stage is real programs around a gateway.
type stage struct {
	*Gateway
	t       *testing.T
	server  *Server
	browser *Browser
	phone   *Baresip
}

func newStage(t *testing.T, server *Server, client ClientOptions, settings ...string) *stage {
	s := &stage{t: t, server: server, browser: StartBrowser(t), Gateway: startGateway(t, server.Component, settings...)}
	s.browser.Login(server, alice+"/web", client)
	return s
}

// onStage runs a test with Prosody, a browser that speaks XEP-0353, and baresip registered as door.
func onStage(t *testing.T, account string, client ClientOptions, test func(*testing.T, *stage), settings ...string) {
	alone(t, func(t *testing.T) {
		client.Proposals = true
		s := newStage(t, StartProsody(t, ProsodyOptions{}), client, settings...)
		s.phone = startPhone(t, BaresipOptions{Listen: phoneIP + ":5070", Account: registeredDoor + account})
		test(t, s)
		expectClean(t, s.Gateway)
	})
}

func (s *stage) browserCalls(to string) {
	s.t.Helper()
	s.browser.Do("call", to)
	s.phone.Await("CALL_ESTABLISHED")
}

func (s *stage) phoneCalls(uri string) {
	s.t.Helper()
	s.phone.Do("dial", uri)
	s.phone.Await("CALL_ESTABLISHED")
}

// greenish reports whether a picture is that of Chromium's fake camera, whose ground is a steady green. Its corners are
// not: they fade to a lighter colour every five seconds.
func greenish(picture image.Image) bool {
	red, green, blue, _ := picture.At(picture.Bounds().Dx()-4, picture.Bounds().Dy()/2).RGBA()
	return green > 0x6000 && green < 0xb000 && red < 0x4000 && blue < 0x4000
}

// expectSeenAndHeard asserts on what each end has decoded.
func (s *stage) expectSeenAndHeard(codec string) BrowserStats {
	s.t.Helper()
	s.phone.AwaitFrames(15)
	stats := s.browser.Await("15 frames of the phone's test card, and its tone", func(b BrowserStats) bool { return b.Frames >= 15 && b.Red && b.Energy > 0.02 })
	expectEqual(s.t, "the browser's codec", stats.VideoCodec, "video/"+codec)
	if !greenish(s.phone.Snapshot(filepath.Join(s.t.TempDir(), "frame.png"))) {
		s.t.Error("the phone does not show the browser's camera")
	}
	Until(s.t, "the browser's sound at the phone", func() bool { return s.phone.Loudest() > 3000 })
	s.t.Logf("%s: the first frame came %.0f ms after the accept", codec, stats.FirstFrameMS)
	return stats
}

func (s *stage) browserHangsUp() {
	s.t.Helper()
	s.browser.Do("hangUp")
	s.phone.Await("CALL_CLOSED")
	expectEqual(s.t, "the outcome", s.Ended().Outcome, "completed")
}

func (s *stage) phoneHangsUp() {
	s.t.Helper()
	s.phone.Do("hangup", "")
	s.phone.Await("CALL_CLOSED")
	s.browser.Await("the hang-up", func(b BrowserStats) bool { return b.Ended == "success" })
}

func TestBrowserAndPhoneCallEachOther(t *testing.T) {
	onStage(t, "", ClientOptions{}, func(t *testing.T, s *stage) {
		s.browserCalls(door)
		expectEqual(t, "jinglesip_calls_active", s.Metric("jinglesip_calls_active"), 1)
		stats := s.expectSeenAndHeard("VP8")
		expectText(t, stats.Cipher, "GCM")
		expectEqual(t, "the sound's codec", stats.AudioCodec, "audio/opus")
		Until(t, "a round trip of each leg in the record", func() bool {
			picture := s.Call().Streams[video]
			return picture.XMPP.RoundTripMS > 0 && picture.SIP.RoundTripMS > 0 && picture.XMPP.Received > 0 && picture.SIP.Received > 0
		})
		s.browserHangsUp()
		s.phoneCalls(aliceURI)
		s.expectSeenAndHeard("VP8")
		s.phoneHangsUp()
		s.AwaitMetric(2, "jinglesip_calls_total", `outcome="completed"`)
		if packets := s.Metric("jinglesip_rtp_packets_total"); packets < 500 {
			t.Errorf("only %v packets were counted", packets)
		}
	})
}

func TestBrowserAndH264TrunkCallEachOther(t *testing.T) {
	alone(t, func(t *testing.T) {
		s := newStage(t, StartProsody(t, ProsodyOptions{}), ClientOptions{})
		s.phone = startPhone(t, BaresipOptions{Listen: trunkIP + ":5070", Account: "<sip:200@" + trunkIP + ":5070>;regint=0" + h264Only})
		s.browserCalls(number)
		s.expectSeenAndHeard("H264")
		s.phoneHangsUp()
		// This client lacks XEP-0353, which the gateway learns from its presence.
		s.browser.Do("introduce", number)
		s.phoneCalls(aliceURI)
		s.expectSeenAndHeard("H264")
		s.browserHangsUp()
		expectClean(t, s.Gateway)
	})
}

func TestPhoneEncryptsItsMedia(t *testing.T) {
	for name, c := range map[string]struct{ phone, setting, recorded string }{
		"SDES":             {"srtp-mand", "sdes", "sdes"},
		"best effort SDES": {"srtp", "sdes-optional", "sdes"},
		"DTLS":             {"dtls_srtp", "dtls", "dtls"},
	} {
		t.Run(name, func(t *testing.T) {
			onStage(t, ";mediaenc="+c.phone, ClientOptions{}, func(t *testing.T, s *stage) {
				for _, start := range []func(){func() { s.browserCalls(door) }, func() { s.phoneCalls(aliceURI) }} {
					start()
					s.expectSeenAndHeard("VP8")
					expectEqual(t, "the SIP leg's encryption", s.Call().Streams[video].SIP.Encryption, c.recorded)
					s.browserHangsUp()
				}
			}, fmt.Sprintf(`sip.phones = [{user = "door", password = %q, encryption = %q}]`, Password, c.setting))
		})
	}
}

func TestHoldAndKeysWithRealPeers(t *testing.T) {
	onStage(t, "", ClientOptions{}, func(t *testing.T, s *stage) {
		s.browserCalls(door)
		s.expectSeenAndHeard("VP8")
		s.browser.Do("say", door, "4 2#")
		s.browser.Do("press", "7")
		var keys []string
		for range 4 {
			keys = append(keys, s.phone.Await("CALL_DTMF_START"))
		}
		expectEqual(t, "the chat's keys", strings.Replace(strings.Join(keys, ""), "7", "", 1), "42#")
		s.phone.Do("sndcode", "5")
		Until(t, "the phone's key", func() bool {
			return strings.Count(fmt.Sprint(s.Call().Timeline), "a key was pressed, and passed on") == 5
		})

		s.phone.Do("hold", "")
		s.browser.Await("the phone's hold", func(b BrowserStats) bool { return slices.Contains(b.Infos, "hold") })
		s.phone.Do("resume", "")
		s.browser.Await("the phone's resume", func(b BrowserStats) bool { return slices.Contains(b.Infos, "resumed") })
		s.phone.AwaitFrames(15)
		s.browser.AwaitFrames(15)

		for _, step := range []struct{ function, direction string }{{"hold", "recvonly"}, {"resume", "sendrecv"}} {
			s.browser.Do(step.function)
			direction := regexp.MustCompile(`audio\n(?s:.*?)direction:\s+ldir=\w+ rdir=(\w+)|dir=(\w+)`)
			Until(t, "the phone to be "+step.direction, func() bool {
				return direction.FindStringSubmatch(s.phone.Do("audio_debug", ""))[2] == step.direction
			})
		}
		s.phone.AwaitFrames(15)
		s.browser.AwaitFrames(15)
		s.phoneHangsUp()
	})
}

func TestPhoneOverTLS(t *testing.T) {
	alone(t, func(t *testing.T) {
		dir := t.TempDir()
		certificate, key := WriteCertificate(t, dir, gatewayIP)
		phoneCertificate, phoneKey := WriteCertificate(t, dir, trunkIP)
		shell(t, fmt.Sprintf("cat %s %s >%s/both.pem", phoneCertificate, phoneKey, dir))
		s := newStage(t, StartProsody(t, ProsodyOptions{}), ClientOptions{Proposals: true},
			`sip.listen = ["tls://`+gatewayIP+`:5061"]`, fmt.Sprintf("sip.tls_certificate = %q", certificate), fmt.Sprintf("sip.tls_key = %q", key),
			fmt.Sprintf("sip.tls_ca = %q", certificate), `sip.trunks = [{name = "pbx", uri = "sip:`+trunkIP+`:5071;transport=tls"}]`)
		s.phone = startPhone(t, BaresipOptions{
			Listen: trunkIP + ":5070", Account: "<sip:door@" + gatewayIP + ";transport=tls>;regint=60;auth_pass=" + Password,
			Config: fmt.Sprintf("sip_certificate %s/both.pem\nsip_cafile %s\n", dir, certificate),
		})
		s.phoneCalls("sip:alice@" + gatewayIP + ";transport=tls")
		s.expectSeenAndHeard("VP8")
		s.browserHangsUp()

		s.browser.Do("call", `door\40pbx@`+Domain)
		s.browser.Await("the refusal", func(b BrowserStats) bool { return b.Ended == "reject" })
		expectText(t, s.Ended().Cause, "certificate signed by unknown authority")

		s.Configure(fmt.Sprintf("sip.tls_ca = %q", phoneCertificate))
		s.Signal(syscall.SIGHUP)
		s.AwaitOutput("the settings are reloaded")
		s.browserCalls(`door\40pbx@` + Domain)
		s.AwaitEntry("tls://" + trunkIP + ":5071")
		s.expectSeenAndHeard("VP8")
		s.phoneHangsUp()
		expectClean(t, s.Gateway)
	})
}

func TestEjabberd(t *testing.T) {
	alone(t, func(t *testing.T) {
		server := StartEjabberd(t, func(address string) string {
			return config.Example{Server: address, Domain: Domain, Secret: Secret}.Ejabberd()
		})
		s := newStage(t, server, ClientOptions{Proposals: true})
		s.phone = startPhone(t, BaresipOptions{Listen: phoneIP + ":5070", Account: registeredDoor})
		s.browserCalls(door)
		s.expectSeenAndHeard("VP8")
		s.phoneHangsUp()
		s.phoneCalls(aliceURI)
		s.expectSeenAndHeard("VP8")
		s.browserHangsUp()
		user := Login(t, server, bob+"/script", todaysFeatures...)
		user.Send("presence", door, "type='subscribe'", "")
		user.ExpectPresence("subscribed")
		user.ExpectPresence("")
		expectClean(t, s.Gateway)
	})
}

// The gateway is a trunk of Kamailio's: it registers there, and is challenged for each call.
func TestKamailioAsRegistrarAndProxy(t *testing.T) {
	alone(t, func(t *testing.T) {
		proxy := net.JoinHostPort(trunkIP, "5080")
		StartKamailio(t, "testdata/registrar.cfg", proxy, "-l", "udp:"+proxy, "-l", "tcp:"+proxy, "-A", `PASSWORD="`+Password+`"`)
		s := newStage(t, StartProsody(t, ProsodyOptions{}), ClientOptions{Proposals: true}, `sip.phones = []`, `extensions.office = ["`+alice+`"]`,
			fmt.Sprintf(`sip.trunks = [{name = "provider", uri = "sip:%s", username = "office", password = %q, register = true}]`, proxy, Password))
		s.phone = startPhone(t, BaresipOptions{Listen: phoneIP + ":5070", Account: "<sip:door@" + proxy + ">;regint=60;auth_pass=" + Password})
		Until(t, "the gateway's registration", func() bool { _, status := s.Get("/api/status"); return strings.Contains(status, `"registered"`) })
		s.browserCalls(door)
		s.expectSeenAndHeard("VP8")
		s.browserHangsUp()
		s.phoneCalls("sip:office@" + proxy)
		s.expectSeenAndHeard("VP8")
		s.phone.Do("hold", "")
		s.AwaitEntry("on hold")
		s.browserHangsUp()
		expectClean(t, s.Gateway)
	})
}

func TestLossOnTheXMPPLegIsRepaired(t *testing.T) {
	onStage(t, "", ClientOptions{}, func(t *testing.T, s *stage) {
		s.browserCalls(door)
		s.expectSeenAndHeard("VP8")
		port := regexp.MustCompile(`XMPP leg: .*? port (\d+)`).FindStringSubmatch(fmt.Sprint(s.Call().Timeline))[1]
		shell(t, fmt.Sprintf(`nft 'table inet loss { chain in { type filter hook input priority 0;
			udp sport %[1]s numgen random mod 100 < 5 drop; udp dport %[1]s numgen random mod 100 < 5 drop; }; }'`, port))
		shot := func() (frames int) {
			_, _ = fmt.Sscan(regexp.MustCompile(`source:.*frames=(\d+)`).FindStringSubmatch(s.phone.Do("video_debug", ""))[1], &frames)
			return frames
		}
		sent, before := shot(), s.browser.Stats()
		Until(t, "120 more frames from the phone", func() bool { return shot() >= sent+120 })
		sent, after := shot()-sent, s.browser.Stats()
		decoded := after.Frames - before.Frames
		t.Logf("with 5%% loss the browser decoded %d of %d frames, after %d NACKs", decoded, sent, after.NACKs)
		if 10*decoded < 9*sent || after.NACKs == 0 {
			t.Errorf("only %d of %d frames were decoded", decoded, sent)
		}
		s.phone.AwaitFrames(15)
		if s.Metric("jinglesip_rtp_retransmissions_total") == 0 || s.Metric("jinglesip_rtp_lost_packets_total", `leg="xmpp"`) == 0 {
			t.Error("the metrics show no loss or no repair")
		}
		s.browserHangsUp()
	})
}

// sendingRate is the browser's over two seconds, in kbit/s.
func (s *stage) sendingRate() float64 {
	before := s.browser.Stats()
	after := s.browser.Await("two seconds of video", func(b BrowserStats) bool { return b.At.Sub(before.At) >= 2*time.Second })
	return float64(after.SentBytes-before.SentBytes) * 8 / 1000 / after.At.Sub(before.At).Seconds()
}

// The phone is scripted, so that it gives no feedback of any kind.
func TestBrowserRateClimbsAndKeepsALimit(t *testing.T) {
	alone(t, func(t *testing.T) {
		s := newStage(t, StartProsody(t, ProsodyOptions{}), ClientOptions{Noise: true})
		trunk := NewPhone(t, trunkIP+":5070", gatewaySIP)
		for _, limit := range []string{"", "b=AS:256\r\n"} {
			s.browser.Do("call", number)
			dialog, phone := trunk.Called(t, "INVITE"), plainPhone(t)
			dialog.Reply(dialog.Invite, "200 OK", strings.Replace(phone.answer(dialog.Invite.SDP(t)).SDP(), "a=mid", "a=x", 2)+limit)
			began := time.Now()
			phone.media[video].Next()
			rate := s.sendingRate()
			if limit == "" {
				for ; rate < 1000 && time.Since(began) < 10*time.Second; rate = s.sendingRate() {
				}
				if t.Logf("without a limit: %.0f kbit/s after %.1f s", rate, time.Since(began).Seconds()); rate < 1000 {
					t.Error("the rate has not reached 1 Mbit/s")
				}
			} else {
				rate = (s.sendingRate() + s.sendingRate()) / 2
				if t.Logf("with b=AS:256: %.0f kbit/s", rate); rate > 256 || rate < 100 {
					t.Error("the rate does not follow the limit")
				}
			}
			s.browser.Do("hangUp")
			dialog.Accept("BYE", "")
		}
		expectClean(t, s.Gateway)
	})
}

func TestEchoFromEachSide(t *testing.T) {
	onStage(t, "", ClientOptions{}, func(t *testing.T, s *stage) {
		s.browser.Do("call", "echo@"+Domain)
		s.browser.Await("its own picture and sound", func(b BrowserStats) bool { return b.Frames >= 15 && b.Energy > 0.001 })
		s.browser.Do("hangUp")
		expectEqual(t, "the outcome", s.Ended().Outcome, "completed")
		s.phoneCalls("sip:echo@" + gatewayIP)
		s.phone.AwaitFrames(15)
		picture := s.phone.Snapshot(filepath.Join(t.TempDir(), "frame.png"))
		if red, green, _, _ := picture.At(40, 200).RGBA(); red < 0xc000 || green > 0x4000 {
			t.Error("the phone does not see its own test card")
		}
		Until(t, "the phone's own tone", func() bool { return s.phone.Loudest() > 3000 })
		s.phone.Do("hangup", "")
	})
}
