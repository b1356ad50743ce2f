package e2e

import (
	"fmt"
	"net/url"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
)

// mobile is Chromium on a host of its own, with a scripted door phone to call. The door ignores RTCP.
type mobile struct {
	*stage
	host  host
	trunk *Phone
}

// newMobile gives the host one network, and a second that it does not prefer.
func newMobile(t *testing.T, settings ...string) *mobile {
	m := &mobile{host: newHost(t, "wifi"), trunk: NewPhone(t, trunkIP+":5070", gatewaySIP)}
	shell(t, `ip addr add 10.98.0.1/24 dev wifi
		ip link add cell type veth peer name rmnet0 netns wifi; ip addr add 10.97.0.1/24 dev cell; ip link set cell up`)
	m.host.shell(`ip addr add 10.98.0.2/24 dev eth0; ip route add default via 10.98.0.1`)
	server := StartProsody(t, ProsodyOptions{})
	m.stage = &stage{t: t, server: server, browser: StartBrowser(t, "ip", "netns", "exec", m.host.name), Gateway: startGateway(t, server.Component, settings...)}
	m.host.tunnel(Must(url.Parse(server.WebSocket))(t).Host)
	m.browser.Login(server, alice+"/web", ClientOptions{})
	return m
}

// narrow limits the link to the mobile, with a queue of 300 ms. Zero lifts the limit.
func (m *mobile) narrow(kbits int) {
	const wide = 1_000_000
	if kbits == 0 {
		kbits = wide
	}
	shell(m.t, fmt.Sprintf("tc qdisc replace dev wifi root tbf rate %dkbit burst %d latency 300ms", kbits, max(3000, kbits/10)))
}

// lookOut calls the door, which plays a clip and a tone until hangUp is called.
func (m *mobile) lookOut(clip Clip) (hangUp func()) {
	m.browser.Do("call", number)
	dialog, door := m.trunk.Called(m.t, "INVITE"), h264Phone(m.t)
	(&call{t: m.t, dialog: dialog, phone: door}).pickUp()
	clip.Codec = door.codec(video)
	stopPicture, stopSound := clip.Play(door.media[video]), door.media[audio].PlayTone()
	return func() {
		m.browser.Do("hangUp")
		dialog.Accept("BYE", "")
		stopPicture()
		stopSound()
	}
}

// awaitMoving waits for 30 more pictures of a width that is wanted.
func (m *mobile) awaitMoving(what string, wanted func(width int) bool) BrowserStats {
	m.t.Helper()
	from := m.browser.Stats().Frames
	return m.browser.Await(what, func(s BrowserStats) bool {
		if !wanted(s.Width) {
			from = s.Frames
		}
		return s.Frames >= from+30
	})
}

func TestDoorIsSeenOnANarrowLink(t *testing.T) {
	alone(t, func(t *testing.T) {
		clip := NewDoorClip(t, "960x540", 2000, 90)
		m := newMobile(t, conversions)
		m.narrow(600)
		hangUp := m.lookOut(clip)
		m.awaitMoving("a smaller picture", func(width int) bool { return width > 0 && width < 960 })
		m.AwaitEntry("do not fit the link")
		m.AwaitMetric(1, "jinglesip_video_stepped_down", `to="converted"`)
		m.AwaitMetric(1, "jinglesip_converted_calls")

		m.narrow(0)
		UntilWithin(t, 2*Patience, "the converter to end", func() bool { return len(converters()) == 0 && m.Metric("jinglesip_converted_calls") == 0 })
		stats := m.awaitMoving("the door's own picture", func(width int) bool { return width == 960 })
		m.AwaitEntry("fits the link again")
		if stats.Energy == 0 || stats.Concealed > 0.2 {
			t.Errorf("%.0f%% of the sound was lost", 100*stats.Concealed)
		}
		hangUp()
		expectClean(t, m.Gateway)
	})
}

func TestCallFollowsABrowserToAnotherNetwork(t *testing.T) {
	alone(t, func(t *testing.T) {
		clip := NewClip(t, H264, 300)
		m := newMobile(t)
		m.host.shell(`ip addr add 10.97.0.2/24 dev rmnet0; ip link set rmnet0 up
			ip rule add from 10.97.0.2 table 97; ip route add default via 10.97.0.1 table 97`)
		hangUp := m.lookOut(clip)
		shown := func(width int) bool { return width == 640 }
		m.awaitMoving("the picture", shown)
		Until(t, "the browser to have checked both networks", func() bool { return m.browser.Stats().WorkingPairs >= 2 })

		used, other := "10.98.0.2", "10.97.0.2"
		if m.browser.Stats().LocalAddress == other {
			used, other = other, used
		}
		began := time.Now()
		shell(t, fmt.Sprintf(`nft 'table inet gone { chain in { type filter hook input priority 0; ip saddr %[1]s drop; };
			chain out { type filter hook output priority 0; ip daddr %[1]s drop; }; }'`, used))
		m.browser.Await("its move", func(s BrowserStats) bool { return s.LocalAddress == other })
		m.AwaitEntry("and " + other)
		m.awaitMoving("the picture on the other network", shown)
		t.Logf("30 more pictures took %s", time.Since(began).Round(100*time.Millisecond))
		hangUp()
		expectClean(t, m.Gateway)
	})
}
