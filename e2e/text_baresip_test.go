package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"

	. "jinglesip/internal/testpeer"
)

func awaitChat(t *testing.T, u *User, from, text string) {
	t.Helper()
	u.Inbox.Take(t, fmt.Sprintf("%q from %s", text, from), func(s Stanza) bool {
		return s.Attr("type") == "chat" && s.Attr("from") == from+"/sip" && s.Child("body").Content() == text
	})
}

// chattyBaresip is a phone with one contact, whose presence it watches.
type chattyBaresip struct {
	*Baresip
	// console has the lines that it shows its user.
	console Inbox[string]
}

func startChattyBaresip(t *testing.T, account, contact string) *chattyBaresip {
	console := fmt.Sprint("127.0.0.1:", FreePort(t))
	phone := &chattyBaresip{Baresip: StartBaresip(t, BaresipOptions{
		Listen:   phoneIP + ":5070",
		Account:  account + ";regint=60;auth_pass=" + Password,
		Contacts: `"Alice" <` + contact + ">;presence=p2p\n",
		Config:   "cons_listen " + console + "\nmodule cons.so\nmodule_app contact.so\nmodule_app presence.so\n",
	})}
	conn := Must(net.Dial("tcp", console))(t)
	t.Cleanup(func() { _ = conn.Close() })
	go func() {
		for lines := bufio.NewScanner(conn); lines.Scan(); {
			phone.console.Put(lines.Text())
		}
	}()
	_, _ = io.WriteString(conn, "/contacts\n")
	phone.awaitShown(t, "Alice") // Now it has accepted the connection.
	return phone
}

func (b *chattyBaresip) awaitShown(t *testing.T, text string) {
	t.Helper()
	b.console.Take(t, text+" on baresip's console", func(line string) bool { return strings.Contains(line, text) })
}

func awaitBuddy(t *testing.T, phone *chattyBaresip, state string) {
	t.Helper()
	Until(t, "baresip to show Alice as "+state, func() bool {
		for line := range strings.Lines(phone.Do("contacts", "")) {
			if strings.Contains(line, "Alice") && strings.Contains(line, state) {
				return true
			}
		}
		return false
	})
}

func TestTextAndPresenceWithBaresip(t *testing.T) {
	scenario(t, func(t *testing.T) {
		server := StartProsody(t, ProsodyOptions{})
		g := startGateway(t, server.Component, `sip.phones = [{user = "door", name = "Front door", password = "`+Password+`"}]`)
		user := Login(t, server, alice+"/one", todaysFeatures...)
		sharePresence(user, door)
		awaitShow(t, user, "xa")
		expectText(t, user.Expect("message", "event").String(), "Front door")
		writeChat(user, door, "early", "Anyone there?")
		expectText(t, user.Expect("message", "error").String(), "id='early'", "not registered")

		phone := startChattyBaresip(t, "<sip:door@"+gatewaySIP+">", "sip:alice@"+gatewaySIP)
		awaitShow(t, user, "")
		writeChat(user, door, "1", "Grüße &amp; &lt;3")
		phone.awaitShown(t, "Grüße & <3")
		expectReceipt(t, user, "1")
		phone.Do("message", "Paket für <Zoë>")
		awaitChat(t, user, door, "Paket für <Zoë>")
		awaitBuddy(t, phone, "Online")

		// The subscription goes on after a restart, without a word from the phone.
		expectEqual(t, "the exit code", g.Stop(syscall.SIGTERM), 0)
		g.Start()
		user.Send("presence", "", "", "<show>dnd</show>")
		awaitBuddy(t, phone, "Busy")
		user.Send("presence", door, "type='unsubscribed'", "")
		awaitBuddy(t, phone, "Offline")
		expectNoText(t, g.Output(), "Grüße")
		expectClean(t, g)
	})
}

func TestTextAndPresenceThroughKamailio(t *testing.T) {
	scenario(t, func(t *testing.T) {
		proxy := net.JoinHostPort(trunkIP, "5080")
		StartKamailio(t, "testdata/registrar.cfg", proxy, "-l", "udp:"+proxy, "-l", "tcp:"+proxy, "-A", `PASSWORD="`+Password+`"`)
		server := StartProsody(t, ProsodyOptions{})
		g := startGateway(t, server.Component, `sip.phones = []`, `extensions.office = ["`+alice+`"]`,
			fmt.Sprintf(`sip.trunks = [{name = "provider", uri = "sip:%s", username = "office", password = %q, register = true}]`, proxy, Password))
		Until(t, "the gateway's registration", func() bool {
			_, status := g.Get("/api/status")
			return strings.Contains(status, `"registered"`)
		})
		user := Login(t, server, alice+"/one")
		sharePresence(user, door)
		phone := startChattyBaresip(t, "<sip:door@"+proxy+">", "sip:office@"+proxy)

		writeChat(user, door, "1", "through the proxy")
		phone.awaitShown(t, "through the proxy")
		expectReceipt(t, user, "1")
		phone.Do("message", "and back")
		awaitChat(t, user, door, "and back")
		writeChat(user, "nobody@"+Domain, "2", "lost")
		expectText(t, user.Expect("message", "error").String(), "id='2'", "404")
		awaitBuddy(t, phone, "Online")
		user.Send("presence", "", "type='unavailable'", "")
		awaitBuddy(t, phone, "Offline")
		expectClean(t, g)
	})
}
