package component

import (
	"fmt"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/xmltree"
	peer "jinglesip/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// logLines is a log that a test can wait on.
type logLines struct{ peer.Inbox[string] }

func (l *logLines) Write(line []byte) (int, error) {
	l.Put(string(line))
	return len(line), nil
}

func (l *logLines) await(t *testing.T, text string) {
	t.Helper()
	l.Take(t, text, func(line string) bool { return strings.Contains(line, text) })
}

func start(t *testing.T, server string, config Config) (*Component, *logLines) {
	log := new(logLines)
	config.Server, config.Domain, config.Secret, config.UserDomains = server, peer.Domain, peer.Secret, []string{peer.UserDomain}
	config.Logger = slog.New(slog.NewTextHandler(log, nil))
	c := New(config)
	c.Start()
	t.Cleanup(c.Close)
	return c, log
}

func TestLinkKeepsTryingAtTheStartAndAfterALoss(t *testing.T) {
	listener := peer.Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	c, log := start(t, listener.Addr().String(), Config{})
	peer.Check(t, peer.Must(listener.Accept())(t).Close())
	log.await(t, "does not take the component")
	peer.Check(t, listener.Close())
	server := peer.StartScriptedServer(t, listener.Addr().String())
	server.Joins.Take(t, "the first handshake", nil)
	server.Disconnect()
	log.await(t, "the connection was lost")
	server.Joins.Take(t, "the second handshake", nil)
	peer.Until(t, "the link to count as up", func() bool { return c.Fault() == nil })
}

func TestDeadLinkIsNoticed(t *testing.T) {
	server := peer.StartScriptedServer(t, "127.0.0.1:0")
	server.Deaf.Store(true)
	_, log := start(t, server.Address, Config{keepalive: 300 * time.Millisecond})
	server.Joins.Take(t, "the first handshake", nil)
	log.await(t, "the server does not answer pings")
	server.Joins.Take(t, "the second handshake", nil)
}

func TestLinkComesBackAfterTheServerBreaksIt(t *testing.T) {
	server := peer.StartScriptedServer(t, "127.0.0.1:0")
	_, log := start(t, server.Address, Config{})
	streamError := func(condition string) string {
		return "<stream:error><" + condition + " xmlns='urn:ietf:params:xml:ns:xmpp-streams'/></stream:error>"
	}
	for sent, logged := range map[string]string{
		streamError("conflict"):        "another program is connected as " + peer.Domain,
		streamError("system-shutdown"): "closed the stream with <system-shutdown/>",
		"<message></iq>":               "XML syntax error",
		"<message>" + strings.Repeat("x", mostStanzaBytes+1<<16): "a stanza has more than",
	} {
		server.Joins.Take(t, "a handshake", nil)
		server.Send(sent)
		log.await(t, logged)
	}
	server.Joins.Take(t, "the last handshake", nil)
}

func TestLargeRosterDoesNotCloseTheLink(t *testing.T) {
	conn, other := net.Pipe()
	defer other.Close()
	var all []Subscription
	for i := range mostQueued {
		all = append(all, Subscription{fmt.Sprint("u", i/maxContactsPerUser, "@", peer.UserDomain), fmt.Sprint(i, "@", peer.Domain)})
	}
	c := New(Config{Domain: peer.Domain, UserDomains: []string{peer.UserDomain}, Subscriptions: all})
	defer c.Close()
	c.loop.Wait(func() {
		c.stream = &stream{conn: &meteredConn{Conn: conn}, outgoing: mailbox.New[*xmltree.Element]()} // which nobody empties
		c.announce("unavailable")
		c.ping()
		if queued := len(c.stream.outgoing.Take()); queued != mostQueued+1 {
			t.Errorf("%d stanzas are queued, not %d", queued, mostQueued+1)
		}
	})
}
