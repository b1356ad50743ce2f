//go:build soak

package e2e

import (
	"encoding/binary"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pion/rtp"
	payloads "github.com/pion/rtp/codecs"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// newSoakRig has a trunk that plays early media, a webhook, an upload service, and eight bells.
func newSoakRig(t *testing.T, settings ...string) (*rig, []*Phone) {
	const bells = 8
	camera := StartCamera(t, NewFilm(t, BaselineH264, 2), false)
	device := StartSite(t, DigestLogin, Serve(RedJPEG(t)))
	hook := StartSite(t, NoLogin, nil)
	var phones []string
	for i := range bells {
		phones = append(phones, fmt.Sprintf(`{user = "bell%d", password = %q, camera = %q, snapshot = %q, commands = {open = %[4]q, light = "77#"}}`,
			i, Password, camera.URL, device.URL))
	}
	r := newRig(t, slices.Concat(measuredSettings, settings, []string{
		"sip.phones = [" + strings.Join(phones, ", ") + "]", oneTrunk(", early_media = true"), fmt.Sprintf("events.webhook = %q", hook.URL),
		"sip.max_requests_per_second = 1000", fmt.Sprint("media.max_conversions = ", bells), fmt.Sprintf("xmpp.upload = %q", UploadService),
	})...)
	files := StartSite(t, NoLogin, nil)
	r.xmpp.User(t, UploadService).Answer(func(Stanza) string {
		return fmt.Sprintf("<slot xmlns='urn:xmpp:http:upload:0'><put url='%s/ring.jpg'/><get url='%[1]s/ring.jpg'/></slot>", files.URL)
	})
	var list []*Phone
	for i := range bells {
		bell := NewPhone(t, phoneIP+":0", gatewaySIP)
		bell.User = fmt.Sprint("bell", i)
		bell.Password = Password
		list = append(list, bell)
	}
	return r, list
}

var featureFates = []func(s *soaker, c *call){
	func(s *soaker, c *call) { // it is transferred
		next := s.transferred(c)
		next.pickUp()
		c.notified()
		c.dialog.Accept("BYE", "")
		next.expectMedia(audio, video)
		next.hangUp()
		next.phone.close()
	},
	func(s *soaker, c *call) { // its transfer finds the target busy
		next := s.transferred(c)
		next.dialog.Reply(next.dialog.Invite, "486 Busy Here", "")
		c.notified()
		c.bye()
		next.phone.close()
	},
	func(s *soaker, c *call) { // the user hangs up while the target of its transfer rings
		next := s.transferred(c)
		next.dialog.Reply(next.dialog.Invite, "180 Ringing", "")
		c.jingle.Terminate(mapping.Success)
		next.dialog.Accept("CANCEL", "")
		next.dialog.Reply(next.dialog.Invite, "487 Request Terminated", "")
		s.acceptUpToBye(c)
		next.phone.close()
	},
	func(s *soaker, c *call) { // it is taken over with Replaces
		s.connect(c)
		tag := func(header string) string { return tagParameter.FindStringSubmatch(header)[1] }
		replaces := fmt.Sprintf("Replaces: %s;to-tag=%s;from-tag=%s", c.dialog.CallID, tag(c.dialog.Remote), tag(c.dialog.Local))
		next := &call{t: s.t, jingle: c.jingle, client: c.client, dialog: s.trunk.Dial(s.t, aliceURI), phone: plainPhone(s.t)}
		next.answered(next.dialog.Send("INVITE", next.phone.offer().SDP(), replaces))
		c.dialog.Accept("BYE", "")
		next.expectMedia(audio)
		next.bye()
		next.phone.close()
	},
	func(s *soaker, c *call) { // an announcement says that the number is wrong
		s.dial(c)
		c.dialog.Reply(c.dialog.Invite, "183 Session Progress", c.phone.answer(c.dialog.Invite.SDP(s.t)).SDP())
		c.phone.connect(false)
		announcement := c.phone.media[audio]
		announcement.Send(announcement.Packet(PCMU.ID, 0, false, make([]byte, 160)))
		c.accepted()
		announcement.Reaches(c.client.media[audio], PCMU)
		c.dialog.Reply(c.dialog.Invite, "404 Not Found", "")
		c.jingle.Expect(mapping.SessionTerminate)
	},
	func(s *soaker, c *call) { // the phone writes first
		s.trunk.Dial(s.t, "sip:"+s.name+"@"+gatewayIP).Ask("MESSAGE", "I am at the door", "Content-Type: text/plain")
		s.connect(c)
		c.bye()
	},
	func(s *soaker, c *call) { // the user writes first
		number := fmt.Sprint(s.name, "x", s.random.Uint32())
		writeChat(s.user, number+"@"+Domain, number, "May I call?")
		Until(s.t, "the text, or its refusal for the rate", func() bool {
			message, came := s.trunk.Inbox.Poll(0, Starts("MESSAGE sip:"+number+"@"))
			if came {
				s.trunk.Dial(s.t, aliceURI).Reply(message, "200 OK", "", "Call-ID: "+message.Header("Call-ID"))
			}
			return came || s.user.Inbox.Has(func(m Stanza) bool { return m.Attr("id") == number })
		})
		s.connect(c)
		c.hangUp()
	},
	func(s *soaker, c *call) { // a phone watches the user's presence, and then calls
		watch := s.trunk.Dial(s.t, "sip:"+s.name+"@"+gatewayIP)
		for _, expires := range []string{"Expires: 600", "Expires: 0"} {
			granted := watch.Ask("SUBSCRIBE", "", "Event: presence", expires)
			expectStatus(s.t, granted, 200)
			watch.Remote = granted.Header("To")
			watch.Accept("NOTIFY", "")
		}
		s.connect(c)
		c.bye()
	},
	func(s *soaker, c *call) { // a bell rings, shows its camera, and is opened
		client := c.client.with(codecs{PCMU}, codecs{H264})
		*c = *receive(s.t, s.user, "sip:"+s.name+"@"+gatewayIP, s.bell, client, c.phone.with(codecs{PCMU}, nil))
		client.media[video].RTP.Take(s.t, "the camera's picture", func(p *rtp.Packet) bool { return p.PayloadType == client.codec(video).ID })
		writeChat(s.user, s.bell.User+"@"+Domain, fmt.Sprint(s.random.Uint64()), "open")
		c.bye()
	},
}

// costlyFates each run a converter, and so are drawn less often.
var costlyFates = []func(s *soaker, c *call){
	func(s *soaker, c *call) { // the ends share no video codec
		c.phone.with(codecs{PCMU}, codecs{H264})
		s.watchPhone(c, s.clips.h264, func(width int) bool { return width == clipWidth })
	},
	func(s *soaker, c *call) { // the client's link is too narrow for the phone's video
		c.client.edit = func(session *mapping.Session) {
			session.Media[video].Bandwidth = []mapping.Bandwidth{{Type: "AS", Value: 150}}
		}
		s.watchPhone(c, s.clips.vp8, func(width int) bool { return width < clipWidth })
	},
}

const clipWidth = 640

// soakClips are the same picture in each codec.
type soakClips struct{ h264, vp8 Clip }

// watchPhone calls a phone that plays a clip, and hangs up once the client has a VP8 keyframe of a width that is wanted.
func (s *soaker) watchPhone(c *call, clip Clip, wanted func(width int) bool) {
	s.dial(c)
	c.pickUp()
	c.accepted()
	clip.Codec = c.phone.codec(video)
	stop := clip.Play(c.phone.media[video])
	c.client.media[video].RTP.Take(s.t, "a converted keyframe", func(p *rtp.Packet) bool {
		width, isKey := keyframeWidth(p)
		return isKey && wanted(width)
	})
	stop()
	c.hangUp()
}

// keyframeWidth reads the packet that starts a VP8 keyframe (RFC 6386, section 9.1).
func keyframeWidth(p *rtp.Packet) (width int, isKey bool) {
	const predicted, widthAt, widthBits = 0x01, 6, 0x3fff
	var vp8 payloads.VP8Packet
	frame, err := vp8.Unmarshal(p.Payload)
	if err != nil || vp8.S == 0 || vp8.PID != 0 || len(frame) < widthAt+2 || frame[0]&predicted != 0 {
		return 0, false
	}
	return int(binary.LittleEndian.Uint16(frame[widthAt:]) & widthBits), true
}

var tagParameter = regexp.MustCompile(`;tag=([^;]+)`)

// transferred connects a call, has the trunk transfer it, and returns the call with its target, which has the INVITE.
func (s *soaker) transferred(c *call) *call {
	s.connect(c)
	number := fmt.Sprint(s.name, "x", s.random.Uint32())
	expectStatus(s.t, c.dialog.Ask("REFER", "", "Refer-To: <sip:"+number+"@"+trunkIP+":5070>"), 202)
	return &call{t: s.t, jingle: c.jingle, client: c.client, dialog: s.trunk.Called(s.t, "INVITE sip:"+number+"@"), phone: plainPhone(s.t)}
}

// acceptUpToBye answers the NOTIFYs of a transfer, and the BYE that follows them.
func (s *soaker) acceptUpToBye(c *call) {
	for {
		if request := c.dialog.Accept("(NOTIFY|BYE)", ""); strings.HasPrefix(string(request), "BYE") {
			return
		}
	}
}

// expectFeaturesUsed shows that the mix has reached the features, and was not only turned away by their limits.
func expectFeaturesUsed(t *testing.T, g *Gateway) {
	t.Helper()
	expectEqual(t, "the subscriptions that are left", g.Metric("jinglesip_sip_subscriptions"), 0)
	for _, metric := range [][]string{
		{"transfers_total", `kind="refer"`, `result="done"`}, {"transfers_total", `kind="replaces"`, `result="done"`},
		{"early_media_calls_total"}, {"trace_bytes"},
		{"messages_total", `direction="sip_to_xmpp"`, `outcome="delivered"`}, {"messages_total", `direction="xmpp_to_sip"`, `outcome="delivered"`},
		{"camera_connections_total", `event="connected"`}, {"commands_total", `result="done"`}, {"snapshots_total", `result="sent"`},
		{"streams_total", `path="converted"`}, {"video_steps_total", `to="converted"`},
		{"webhook_events_total", `result="delivered"`},
	} {
		value := g.Metric("jinglesip_"+metric[0], metric[1:]...)
		t.Logf("%s: %v", metric, value)
		if value == 0 {
			t.Errorf("%s is zero", metric)
		}
	}
}
