package e2e

import (
	"encoding/json"
	"fmt"
	"image/jpeg"
	"net/http"
	"strings"
	"syscall"
	"testing"

	"jinglesip/internal/config"
	. "jinglesip/internal/testpeer"
	"jinglesip/internal/webhook"
	"jinglesip/mapping"
)

const (
	household    = `extensions = {"100" = ["` + alice + `", "` + bob + `"]}`
	householdURI = "sip:100@" + gatewayIP
)

// newRigAround is a rig around a real XMPP server.
func newRigAround(t *testing.T, server *Server, settings ...string) *rig {
	r := &rig{t: t, Gateway: startGateway(t, server.Component, settings...)}
	r.alice = Login(t, server, alice+"/one", todaysFeatures...)
	return r
}

// pressBell returns once the users are being rung. giveUp makes it a missed call.
func pressBell(t *testing.T, bell *Phone, uri string, media *party) (dialog *Dialog, giveUp func()) {
	t.Helper()
	dialog = bell.Dial(t, uri)
	invite := dialog.SendLoggedIn("INVITE", media.offer().SDP())
	dialog.Expect("SIP/2.0 180")
	return dialog, func() {
		dialog.SendFor(invite, "CANCEL")
		expectStatus(t, dialog.Final(invite), 487)
	}
}

// expectPicture takes a message that clients show inline, and asserts that its picture is red at the lower left.
func expectPicture(t *testing.T, user *User) (url string) {
	t.Helper()
	message := user.Expect("message", "x")
	url = message.Child("x").Child("url").Content()
	expectEqual(t, "the message's body", message.Child("body").Content(), url)
	expectText(t, message.Attr("from"), door)
	status, body := Get(url)
	expectEqual(t, "the status of the picture's URL", status, http.StatusOK)
	picture := Must(jpeg.Decode(strings.NewReader(body)))(t)
	size := picture.Bounds().Size()
	if red, green, blue, _ := picture.At(size.X/8, size.Y*7/8).RGBA(); red < 0xb000 || green > 0x5000 || blue > 0x5000 {
		t.Errorf("the picture of %v is not red where it should be: %x %x %x", size, red, green, blue)
	}
	return url
}

func nextEvent(t *testing.T, hook *Site, name string) (e webhook.Event) {
	t.Helper()
	request := hook.Requests.Take(t, name, func(r SiteRequest) bool { return strings.Contains(r.Body, `"event":"`+name+`"`) })
	Check(t, json.Unmarshal([]byte(request.Body), &e))
	return e
}

func startEjabberdWithUpload(t *testing.T) *Server {
	return StartEjabberd(t, func(address string) string {
		return config.Example{Server: address, Domain: Domain, Secret: Secret}.Ejabberd() + fmt.Sprintf(`
  - {port: 5443, ip: 127.0.0.1, module: ejabberd_http, request_handlers: {/upload: mod_http_upload}}
acl: {local: {user_regexp: ""}, jinglesip: {server: %s}}
access_rules: {upload: [{allow: local}, {allow: jinglesip}]}
append_host_config:
  %s: {modules: {mod_http_upload: {access: upload, put_url: "http://127.0.0.1:5443/upload", docroot: %q}}}
`, Domain, UserDomain, t.TempDir())
	})
}

func startProsodyWithUpload(t *testing.T) *Server {
	return StartProsody(t, ProsodyOptions{Component: ProsodyUpload("127.0.0.1", UserDomain, Domain)})
}

func TestMissedRingLeavesAPicture(t *testing.T) {
	for name, start := range map[string]func(*testing.T) *Server{"Prosody": startProsodyWithUpload, "ejabberd": startEjabberdWithUpload} {
		t.Run(name, func(t *testing.T) {
			scenario(t, func(t *testing.T) {
				// The device answers only once the visitor has left.
				left, red := make(chan struct{}), RedJPEG(t)
				device := StartSite(t, DigestLogin, func(w http.ResponseWriter, r *http.Request) {
					select {
					case <-left:
						Serve(red)(w, r)
					case <-r.Context().Done():
					}
				})
				server, hook := start(t), StartSite(t, BasicLogin, nil)
				r := newRigAround(t, server, household, doorWith("snapshot = %q", device.URL), fmt.Sprintf("events.webhook = %q", hook.URL))
				other := Login(t, server, bob+"/one", todaysFeatures...)
				bell := r.registered(phoneIP + ":5070")
				nextEvent(t, hook, webhook.PhoneOnline)

				_, giveUp := pressBell(t, bell, householdURI, plainPhone(t))
				expectEqual(t, "those who are rung", fmt.Sprint(nextEvent(t, hook, webhook.CallRinging).Users), "["+alice+" "+bob+"]")
				giveUp()
				close(left)
				url := expectPicture(t, r.alice)
				expectEqual(t, "Bob's picture", expectPicture(t, other), url)
				ended := nextEvent(t, hook, webhook.CallEnded)
				expectEqual(t, "the event's outcome", ended.Outcome, r.Ended().Outcome)
				expectEqual(t, "the event's picture", ended.Snapshot, url)
				slot := r.alice.Ask(UploadService, "get", "<request xmlns='urn:xmpp:http:upload:0' filename='own.jpg' size='9'/>")()
				expectEqual(t, "the answer to a user's own upload", slot.Attr("type"), "result")
				expectEqual(t, "the picture's event", nextEvent(t, hook, webhook.SnapshotTaken).Snapshot, url)

				advice, _ := r.Run("doctor")
				expectText(t, advice, "its snapshot URL gives a picture")
				expectNoText(t, advice+r.Output(), Password, url)
				expectStatus(t, bell.Register("Expires: 0"), 200)
				expectEqual(t, "the phone that has left", nextEvent(t, hook, webhook.PhoneOffline).Phone, "door")
				expectClean(t, r.Gateway)
			})
		})
	}
}

func TestPictureComesFromVideo(t *testing.T) {
	scenario(t, func(t *testing.T) {
		camera := StartCamera(t, NewFilm(t, MainH265, 1), false)
		r := newRigAround(t, startProsodyWithUpload(t), conversions, doorWith(`snapshot = "camera", camera = %q`, camera.URL))
		bell := r.registered(phoneIP + ":5070")
		_, giveUp := pressBell(t, bell, aliceURI, plainPhone(t).with(codecs{PCMU}, nil))
		expectPicture(t, r.alice)
		expectEqual(t, "the camera's viewers while it rings", camera.Viewers(), 1)
		giveUp()
		awaitNoViewer(t, camera)
		advice, _ := r.Run("doctor")
		expectText(t, advice, "its camera sends H265 over TCP")

		r.Configure(doorWith(`snapshot = "early-video"`))
		r.Signal(syscall.SIGHUP)
		r.AwaitMetric(1, "jinglesip_config_reloads_total", `result="applied"`)
		media := h264Phone(t)
		clip := NewClip(t, H264, 10)
		dialog, giveUp := pressBell(t, bell, aliceURI, media)
		media.gateway = dialog.Expect("SIP/2.0 183").SDP(t)
		media.connect(false)
		clip.Codec = media.codec(video)
		stop := clip.Play(media.media[video])
		expectPicture(t, r.alice)
		r.AwaitEntry("the snapshot is sent to " + alice)
		stop()
		giveUp()
		expectClean(t, r.Gateway)
	})
}

func TestServerThatRefusesUploadsIsNamed(t *testing.T) {
	scenario(t, func(t *testing.T) {
		server := StartProsody(t, ProsodyOptions{Component: ProsodyUpload("127.0.0.1", UserDomain)})
		r := newRigAround(t, server, doorWith("snapshot = %q", StartSite(t, NoLogin, Serve(RedJPEG(t))).URL))
		_, giveUp := pressBell(t, r.registered(phoneIP+":5070"), aliceURI, plainPhone(t))
		r.AwaitEntry("add " + Domain + " to Prosody's http_file_share_access")
		r.AwaitMetric(1, "jinglesip_snapshots_total", `result="no_upload"`)
		giveUp()
		expectClean(t, r.Gateway)
	})
}

func TestDeadDevicesCostNoCall(t *testing.T) {
	scenario(t, func(t *testing.T) {
		hung := StartSite(t, NoLogin, Hang).URL
		camera := StartCamera(t, Film{}, false)
		camera.Stop()
		r := newRig(t, oneTrunk(fmt.Sprintf(", snapshot = %q, camera = %q", hung, camera.URL)), fmt.Sprintf("events.webhook = %q", hung))
		c := r.fromSIP(webClient(t), plainPhone(t).with(codecs{PCMU}, nil))
		c.expectMedia(audio)
		expectEqual(t, "the snapshots that had failed when the call was up", r.Metric("jinglesip_snapshots_total"), 0)
		r.AwaitEntry("the camera gives no picture: it cannot be reached")
		r.AwaitEntry("there is no snapshot: the device's URL gives none: it did not answer in time")
		r.AwaitEntry("the webhook has not taken call.ringing: it did not answer in time")
		c.expectMedia(audio)
		c.hangUp()
		expectNoText(t, fmt.Sprint(r.Ended()), Password)
		expectEqual(t, "the exit code", r.Stop(syscall.SIGTERM), 0)
		expectOrderlyLog(t, r.Process)
	})
}

func TestWordsOpenTheDoor(t *testing.T) {
	scenario(t, func(t *testing.T) {
		const code = "7391#"
		device, hook, server := StartSite(t, DigestLogin, nil), StartSite(t, NoLogin, nil), StartProsody(t, ProsodyOptions{})
		r := newRigAround(t, server, fmt.Sprintf("events.webhook = %q", hook.URL),
			doorWith(`users = [%q], commands = {open = "%s/unlatch", light = %q}`, alice, device.URL, code))
		phone := startPhone(t, BaresipOptions{Listen: phoneIP + ":5070", Account: registeredDoor + soundOnly})
		reply := func() string { return r.alice.Expect("message", "body").Child("body").Content() }

		sharePresence(r.alice, door)
		expectText(t, reply(), "• open", "Please turn encryption (OMEMO) off")
		r.alice.Send("presence", door, "type='subscribe'", "") // This brings no second greeting, or the next reply would be that.
		writeChat(r.alice, door, "1", "OPEN")
		expectEqual(t, "the reply", reply(), "open: done.")
		expectEqual(t, "the event's user", nextEvent(t, hook, webhook.CommandUsed).User, alice)

		writeChat(r.alice, door, "1", "OPEN")
		for id, mark := range map[string]string{"2": "<delay xmlns='urn:xmpp:delay' stamp='2026-01-01T00:00:00Z'/>", "3": "<forwarded xmlns='urn:xmpp:forward:0'/>"} {
			r.alice.Send("message", door, "type='chat' id='"+id+"'", "<body>open</body>"+mark)
			expectText(t, reply(), "delayed or forwarded")
		}
		stranger := Login(t, server, bob+"/one")
		writeChat(stranger, door, "4", "open")
		stranger.Expect("message", "error")
		expectEqual(t, "the requests at the door", len(device.Requests.Drain()), 1)

		const commands = "http://jabber.org/protocol/commands"
		result := r.alice.Ask(door, "set", "<command xmlns='"+commands+"' node='open' action='execute'/>")()
		expectEqual(t, "the command's note", result.Child("command").Child("note").Content(), "open: done.")
		expectEqual(t, "the command's request", device.Requests.Take(t, "the request", nil).URI, "/unlatch")

		client := webClient(t).with(codecs{PCMU}, nil)
		c := &call{t: t, jingle: r.alice.NewJingle(door + "/sip"), client: client}
		c.jingle.Send(mapping.SessionInitiate, client.offer())
		c.accepted()
		r.AwaitMetric(1, "jinglesip_call_setup_seconds_count", `stage="connected"`)
		writeChat(r.alice, door, "5", "Light")
		var keys string
		for range code {
			keys += phone.Await("CALL_DTMF_START")
		}
		expectEqual(t, "the keys", keys, code)
		r.AwaitEntry(alice + ` used the word "light"`)
		c.jingle.Terminate(mapping.Success)

		record := fmt.Sprint(r.Ended())
		_, uses := r.Get("/api/commands")
		expectText(t, uses, alice, bob, "light", "stale", "forbidden")
		expectNoText(t, record+uses+r.Output()+fmt.Sprint(hook.Requests.Drain()), code, "unlatch")
		expectClean(t, r.Gateway)
	})
}
