package e2e

import (
	"crypto/sha1"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

const discoInfo = "<query xmlns='http://jabber.org/protocol/disco#info'/>"

func features(reply Stanza) (list []string) {
	for feature := range reply.Child("query").All("feature") {
		list = append(list, feature.Attr("var"))
	}
	return list
}

func TestContactsThroughProsody(t *testing.T) {
	scenario(t, func(t *testing.T) {
		server := StartProsody(t, ProsodyOptions{})
		g, user := startGateway(t, server.Component), Login(t, server, alice+"/one", rtpFeatures...)
		user.Send("presence", door, "type='subscribe'", "")
		user.ExpectPresence("subscribed")
		presence := user.ExpectPresence("")
		expectEqual(t, "the contact's device", presence.Attr("from"), door+"/sip")
		user.ExpectPresence("subscribe")
		user.Send("presence", door, "type='subscribed'", "")

		caps := presence.Child("c")
		reply := user.Ask(door+"/sip", "get", fmt.Sprintf("<query xmlns='http://jabber.org/protocol/disco#info' node='%s#%s'/>", caps.Attr("node"), caps.Attr("ver")))()
		identity, list := reply.Child("query").Child("identity"), features(reply)
		hash := sha1.Sum([]byte(identity.Attr("category") + "/" + identity.Attr("type") + "//" + identity.Attr("name") + "<" + strings.Join(slices.Sorted(slices.Values(list)), "<") + "<"))
		expectEqual(t, "the caps hash", caps.Attr("ver"), base64.StdEncoding.EncodeToString(hash[:]))
		for _, feature := range todaysFeatures {
			expectEqual(t, "the feature "+feature, slices.Contains(features(user.Ask("any@"+Domain, "get", discoInfo)()), feature), true)
		}
		expectEqual(t, "raw UDP, which Dino would prefer", slices.Contains(list, "urn:xmpp:jingle:transports:raw-udp:1"), false)
		expectEqual(t, "the domain's identity", user.Ask(Domain, "get", discoInfo)().Child("query").Child("identity").Attr("category"), "gateway")
		expectEqual(t, "the answer to a ping", user.Ask(door, "get", "<ping xmlns='urn:xmpp:ping'/>")().Attr("type"), "result")
		expectText(t, user.Ask(Domain, "get", "<query xmlns='jabber:iq:gateway'/>")().String(), "<prompt>")
		expectEqual(t, "the translated address", user.Ask(Domain, "set", "<query xmlns='jabber:iq:gateway'><prompt>sip:Bob@pbx.test;user=ip</prompt></query>")().
			Child("query").Child("jid").Content(), `bob\40pbx.test@`+Domain)

		// After a restart the stored subscription brings the presence back, and a probe finds the device again.
		expectEqual(t, "the exit code", g.Stop(syscall.SIGTERM), 0)
		user.ExpectPresence("unavailable")
		user.Inbox.Drain()
		g.Start()
		user.ExpectPresence("")
		user.Expect("iq", "query")
		user.Sync()
		dialog := NewPhone(t, trunkIP+":5070", gatewaySIP).Dial(t, aliceURI)
		invite := dialog.Send("INVITE", plainPhone(t).offer().SDP())
		session, _ := user.Called()
		session.Terminate(mapping.Decline)
		expectStatus(t, dialog.Final(invite), 603)

		Login(t, server, alice+"/two").ExpectPresence("")
		expectClean(t, g)
	})
}

func TestDeviceThatLogsInToProsodyDuringTheRingingIsRung(t *testing.T) {
	scenario(t, func(t *testing.T) {
		server := StartProsody(t, ProsodyOptions{})
		g, desktop := startGateway(t, server.Component), Login(t, server, alice+"/desktop", rtpFeatures...)
		sharePresence(desktop, door)

		dialog := NewPhone(t, trunkIP+":5070", gatewaySIP).Dial(t, aliceURI)
		invite := dialog.Send("INVITE", plainPhone(t).offer().SDP())
		failed, _ := desktop.Called()
		failed.Terminate(mapping.FailedApplication)
		g.AwaitEntry(desktop.JID + " cannot take the call")

		session := Login(t, server, alice+"/mobile", todaysFeatures...).Proceed()
		session.Expect(mapping.SessionInitiate)
		session.Terminate(mapping.Busy)
		expectStatus(t, dialog.Final(invite), 486)
	})
}
