package component

import (
	"bytes"
	"crypto/sha1"
	"encoding/base64"
	"fmt"
	"image"
	"image/png"
	"sync/atomic"
	"testing"
	"testing/synctest"

	peer "jinglesip/internal/testpeer"
)

func TestCardIsGivenInEveryForm(t *testing.T) {
	var picture bytes.Buffer
	peer.Check(t, png.Encode(&picture, image.NewGray(image.Rect(0, 0, 3, 2))))
	id, encoded := fmt.Sprintf("%x", sha1.Sum(picture.Bytes())), base64.StdEncoding.EncodeToString(picture.Bytes())
	var card atomic.Pointer[Card]
	card.Store(&Card{Name: "Front <door>", Avatar: picture.String()})
	edit := func(change func(*Card)) {
		changed := *card.Load()
		change(&changed)
		card.Store(&changed)
	}
	items := func(node string) string {
		return "<pubsub xmlns='" + nsPubSub + "'><items node='" + node + "'/></pubsub>"
	}
	const vCard, name = "<vCard xmlns='vcard-temp'/>", "Front &lt;door&gt;"

	withRig(t, func(t *testing.T, r *rig) {
		u, stranger := r.device(alice+"/one"), r.device("mallory@other.test/one")
		u.Send("presence", door, "type='subscribe'", "")
		stanzas := r.expectStanzas(u, "subscribed available headline headline subscribe")
		expectXML(t, stanzas[1], name, "<photo>"+id, "!<show")
		expectXML(t, stanzas[2], "from='"+door+"'", "node='"+nsNick+"'", name)
		expectXML(t, stanzas[3], "<item id='"+id+"'", "type='image/png'", "width='3' height='2'", fmt.Sprintf("bytes='%d'", picture.Len()))
		expectXML(t, u.Ask(door, "get", vCard)(), "<FN>"+name, "<BINVAL>"+encoded)
		expectXML(t, u.Ask(door, "get", items(nsAvatarData))(), "<item id='"+id+"'", encoded)
		expectXML(t, u.Ask(door, "get", items(nsOldOMEMO+".devicelist"))(), "<item-not-found")
		expectXML(t, stranger.Ask(door, "get", vCard)(), "!<FN", "!<PHOTO")
		expectXML(t, stranger.Ask(door, "get", items(nsNick))(), "<item-not-found")

		r.component.Refresh(door)
		r.expectStanzas(u, "")
		edit(func(c *Card) { c.Show, c.Status = "dnd", "In a call" })
		r.component.Refresh(door)
		expectXML(t, r.expectStanzas(u, "available")[0], "<show>dnd", "<status>In a call", "urn:jinglesip")
		edit(func(c *Card) { c.Name = "Gate" })
		r.component.Refresh("")
		expectXML(t, r.expectStanzas(u, "available headline headline")[1], "Gate")

		// A user without a subscription would never learn that the call is over.
		other := r.device(bob + "/one")
		r.dial(bob)
		expectXML(t, r.expectStanzas(other, "available propose")[0], "Gate", "!<show")
	}, func(c *Config) { c.Describe = func(_, _ string) Card { return *card.Load() } })
}

func TestWatchFollowsOnlyWhatIsSharedWithItsContact(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		desktop, mobile := r.device(alice+"/desktop"), r.device(alice+"/mobile")
		var reports peer.Inbox[Presence]
		expectReports := func(want ...Presence) {
			t.Helper()
			synctest.Wait()
			expect(t, "the reports", fmt.Sprint(reports.Drain()), fmt.Sprint(want))
		}
		// The answer to the probe comes before that to the ping, so the first report is already right.
		desktop.Asleep.Store(true)
		mobile.Asleep.Store(true)
		stop := r.component.Watch(alice, door, reports.Put)
		r.expectStanzas(desktop, "probe ping")
		desktop.Send("presence", door, "", "<show>away</show><status>At\nlunch</status>")
		expectReports()
		pass(probePatience)
		away := Presence{Online: true, Show: "away", Status: "At lunch"}
		expectReports(away)

		mobile.Send("presence", "gate@"+peer.Domain, "", "")
		expectReports()
		mobile.Send("presence", door, "", "<show>invented</show>")
		mobile.Send("presence", door, "", "")
		goOffline(mobile)
		expectReports(Presence{Online: true}, away)
		desktop.Send("presence", door, "type='unsubscribed'", "")
		expectReports(Presence{})

		desktop.Send("presence", door, "", "")
		synctest.Wait()
		r.stopServer()
		expectReports(Presence{Online: true}, Presence{})
		stanzasAt(desktop)
		r.startServer()
		r.expectStanzas(desktop, "probe ping")

		stop()
		synctest.Wait()
		desktop.Send("presence", door, "", "")
		expectReports()

		desktop.Asleep.Store(false)
		stop = r.component.Watch(alice, door, reports.Put)
		expectReports()
		desktop.Send("presence", door, "", "") // This is as late as ejabberd's.
		pass(lateAnswerPatience)
		expectReports(Presence{Online: true})
		stop()

		r.stopServer()
		r.component.Watch(alice, door, reports.Put)
		expectReports()
		pass(probePatience)
		expectReports(Presence{})
	})
}
