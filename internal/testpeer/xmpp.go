package testpeer

import (
	"cmp"
	"crypto/rand"
	"crypto/sha1"
	"encoding/base64"
	"encoding/hex"
	"encoding/xml"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"jinglesip/internal/base/xmltree"
)

// Stanza is a parsed stanza. Its methods work on nil, so a test can reach into one without checks.
type Stanza = *xmltree.Element

const nsDisco = "http://jabber.org/protocol/disco#info"

// readStanzas hands on the children of a stream. It passes each stream header too, without children.
func readStanzas(r io.Reader, handle func(Stanza)) {
	for decoder := xml.NewDecoder(r); ; {
		token, err := decoder.Token()
		if err != nil {
			return
		}
		if start, ok := token.(xml.StartElement); ok && start.Name.Local == "stream" {
			handle(&xmltree.Element{Name: "stream", Attrs: start.Attr})
		} else if ok {
			stanza, err := xmltree.ReadRest(start, decoder)
			if err != nil {
				return
			}
			handle(stanza)
		}
	}
}

// ScriptedServer is an XMPP server that has only a component, and lets a test speak as any user.
type ScriptedServer struct {
	Address string
	// Joins and Refusals have an item for each handshake that succeeded or failed.
	Joins, Refusals Inbox[struct{}]
	// Deaf stops the server from passing the component's pings back.
	Deaf atomic.Bool

	t     T
	mu    sync.Mutex
	conn  net.Conn
	users map[string][]*User // by bare JID
}

// NewScriptedServer makes a server that listens nowhere, and is reached by Pipe.
func NewScriptedServer(t T) *ScriptedServer {
	return &ScriptedServer{t: t, users: map[string][]*User{}}
}

// Pipe connects to the server in memory, so that a test can run on the clock of testing/synctest.
func (s *ScriptedServer) Pipe() net.Conn {
	client, server := net.Pipe()
	go s.serve(server)
	return client
}

// StartScriptedServer listens on an address, which may have port 0.
func StartScriptedServer(t T, address string) *ScriptedServer {
	listener := Must(net.Listen("tcp", address))(t)
	s := NewScriptedServer(t)
	s.Address = listener.Addr().String()
	var running sync.WaitGroup
	running.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			t.Cleanup(func() { _ = conn.Close() })
			go s.serve(conn)
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	return s
}

func (s *ScriptedServer) serve(conn net.Conn) {
	defer conn.Close()
	const id = "stream-1"
	readStanzas(conn, func(stanza Stanza) {
		switch digest := sha1.Sum([]byte(id + Secret)); {
		case stanza.Name == "stream":
			_, _ = fmt.Fprintf(conn, "<stream:stream xmlns='jabber:component:accept' xmlns:stream='http://etherx.jabber.org/streams' id='%s'>", id)
		case stanza.Name == "handshake" && stanza.Text != hex.EncodeToString(digest[:]):
			_, _ = io.WriteString(conn, "<stream:error><not-authorized xmlns='urn:ietf:params:xml:ns:xmpp-streams'/></stream:error></stream:stream>")
			s.Refusals.Put(struct{}{})
		case stanza.Name == "handshake":
			s.mu.Lock()
			_, _ = io.WriteString(conn, "<handshake/>")
			s.conn = conn
			s.mu.Unlock()
			s.Joins.Put(struct{}{})
		default:
			s.route(stanza)
		}
	})
}

func bare(jid string) string {
	user, _, _ := strings.Cut(jid, "/")
	return user
}

// Send writes any text to the component.
func (s *ScriptedServer) Send(text string) {
	s.mu.Lock()
	conn := s.conn
	s.mu.Unlock()
	if conn != nil {
		_, _ = io.WriteString(conn, text) // while the link is down, stanzas are lost
	}
}

// Disconnect closes the component's connection.
func (s *ScriptedServer) Disconnect() {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = s.conn.Close()
}

func (s *ScriptedServer) route(stanza Stanza) {
	to := stanza.Attr("to")
	if to == stanza.Attr("from") && !s.Deaf.Load() {
		s.Send(stanza.String())
	}
	s.mu.Lock()
	devices := s.users[bare(to)]
	s.mu.Unlock()
	for _, u := range devices {
		if u.JID == to || to == bare(to) {
			u.receive(stanza)
		}
	}
}

// User makes a device with a full JID and discovery features.
func (s *ScriptedServer) User(t T, jid string, features ...string) *User {
	u := newUser(t, jid, features, s.Send)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users[bare(jid)] = append(slices.Clip(s.users[bare(jid)]), u)
	return u
}

// User is one scripted device. It answers discovery, and acknowledges every other request unless Refuse says otherwise.
type User struct {
	JID   string
	Inbox Inbox[Stanza]
	// Name is that of its discovery identity. Set it before Online.
	Name string
	// Asleep makes it answer no request, as a mobile does whose app is suspended.
	Asleep atomic.Bool

	t        T
	features []string
	write    func(string)
	refuse   atomic.Pointer[func(Stanza) string]
	answer   atomic.Pointer[func(Stanza) string]
}

func newUser(t T, jid string, features []string, write func(string)) *User {
	return &User{JID: jid, t: t, write: write, features: slices.Sorted(slices.Values(append([]string{nsDisco}, features...)))}
}

// Login connects a device to a real server.
func Login(t T, server *Server, jid string, features ...string) *User {
	t.Helper()
	conn := Must(net.Dial("tcp", server.Client))(t)
	t.Cleanup(func() { _ = conn.Close() })
	u := newUser(t, jid, features, func(text string) { _, _ = io.WriteString(conn, text) })
	go readStanzas(conn, u.receive)
	open := func() {
		u.write("<stream:stream xmlns='jabber:client' xmlns:stream='http://etherx.jabber.org/streams' version='1.0' to='" + UserDomain + "'>")
		u.Expect("features", "")
	}
	name, _, _ := strings.Cut(jid, "@")
	open()
	u.write("<auth xmlns='urn:ietf:params:xml:ns:xmpp-sasl' mechanism='PLAIN'>" + base64.StdEncoding.EncodeToString([]byte("\x00"+name+"\x00"+Password)) + "</auth>")
	u.Expect("success", "")
	open()
	u.write("<iq type='set' id='bind'><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'><resource>" + strings.TrimPrefix(jid, bare(jid)+"/") + "</resource></bind></iq>")
	u.Expect("iq", "bind")
	u.write("<iq type='get' id='roster'><query xmlns='jabber:iq:roster'/></iq>")
	u.Expect("iq", "query")
	u.Online("")
	u.Expect("presence", "c")
	return u
}

// Refuse sets what decides on each request: it returns an <error/>, or "" to acknowledge.
func (u *User) Refuse(decide func(Stanza) string) { u.refuse.Store(&decide) }

// Answer sets what gives the payload of the result to each request that is not refused.
func (u *User) Answer(payload func(Stanza) string) { u.answer.Store(&payload) }

func (u *User) receive(stanza Stanza) {
	kind := stanza.Attr("type")
	isRequest := stanza.Name == "iq" && (kind == "get" || kind == "set") && stanza.Attr("from") != ""
	if isRequest && !u.Asleep.Load() {
		// For a request to the bare JID, the device speaks in the name of its server.
		from := cmp.Or(stanza.Attr("to"), u.JID)
		reply, payload := u.replyTo(stanza)
		u.write(fmt.Sprintf("<iq from='%s' to='%s' type='%s' id='%s'>%s</iq>", from, stanza.Attr("from"), reply, stanza.Attr("id"), payload))
	}
	u.Inbox.Put(stanza)
}

func (u *User) replyTo(request Stanza) (kind, payload string) {
	if request.In(nsDisco) != nil {
		return "result", fmt.Sprintf("<query xmlns='%s'><identity category='client' type='pc' name='%s'/><feature var='%s'/></query>",
			nsDisco, u.Name, strings.Join(u.features, "'/><feature var='"))
	}
	if decide := u.refuse.Load(); decide != nil {
		if refusal := (*decide)(request); refusal != "" {
			return "error", refusal
		}
	}
	if answer := u.answer.Load(); answer != nil {
		return "result", (*answer)(request)
	}
	return "result", ""
}

// Send sends a stanza with the given attributes and content.
func (u *User) Send(name, to, attributes, content string) {
	if to != "" {
		attributes += " to='" + to + "'"
	}
	u.write(fmt.Sprintf("<%s from='%s' %s>%s</%[1]s>", name, u.JID, attributes, content))
}

// Ask sends an IQ, and returns a function that waits for the reply.
func (u *User) Ask(to, kind, payload string) (reply func() Stanza) {
	id := rand.Text()
	u.Send("iq", to, fmt.Sprintf("type='%s' id='%s'", kind, id), payload)
	return func() Stanza {
		u.t.Helper()
		return u.Inbox.Take(u.t, "the reply to an IQ", func(s Stanza) bool { return s.Attr("id") == id })
	}
}

// Sync returns once the component has handled all that this device has sent, and its answers have arrived.
func (u *User) Sync() {
	u.t.Helper()
	u.Ask(Domain, "get", "<ping xmlns='urn:xmpp:ping'/>")()
}

// With matches a stanza by its name, and by a child's unless that is empty.
func With(name, child string) func(Stanza) bool {
	return func(s Stanza) bool { return s.Name == name && (child == "" || s.Child(child) != nil) }
}

// Expect takes the first stanza that With matches.
func (u *User) Expect(name, child string) Stanza {
	u.t.Helper()
	return u.Inbox.Take(u.t, fmt.Sprintf("<%s/> with <%s/> at %s", name, child, u.JID), With(name, child))
}

// ExpectPresence takes the first presence of a type from the component.
func (u *User) ExpectPresence(kind string) Stanza {
	u.t.Helper()
	return u.Inbox.Take(u.t, fmt.Sprintf("presence of type %q", kind), func(s Stanza) bool {
		return s.Name == "presence" && s.Attr("type") == kind && strings.HasSuffix(bare(s.Attr("from")), Domain)
	})
}

// Online sends presence with caps, to one address or to all.
func (u *User) Online(to string) {
	hash := sha1.Sum([]byte("client/pc//" + u.Name + "<" + strings.Join(u.features, "<") + "<"))
	u.Send("presence", to, "", "<c xmlns='http://jabber.org/protocol/caps' hash='sha-1' node='urn:test' ver='"+base64.StdEncoding.EncodeToString(hash[:])+"'/>")
}

// Introduce returns once the component knows what this device can do.
func (u *User) Introduce() {
	u.t.Helper()
	u.Online(Domain)
	u.Sync() // any question has been asked, and answered
	u.Sync()
}

// Tell sends a message of XEP-0353.
func (u *User) Tell(to, name, id, content string) {
	u.Send("message", to, "type='chat'", fmt.Sprintf("<%s xmlns='urn:xmpp:jingle-message:0' id='%s'>%s</%[1]s>", name, id, content))
}

// Propose proposes a call of the given media, and returns its session.
func (u *User) Propose(to string, media ...string) *Jingle {
	j, descriptions := u.NewJingle(to+"/sip"), ""
	for _, kind := range media {
		descriptions += "<description xmlns='urn:xmpp:jingle:apps:rtp:1' media='" + kind + "'/>"
	}
	u.Tell(to, "propose", j.SID, descriptions)
	return j
}

// Proceed waits for a proposal, takes it, and returns its session.
func (u *User) Proceed() *Jingle {
	u.t.Helper()
	proposal := u.Expect("message", "propose")
	j := u.NewJingle(proposal.Attr("from"))
	j.SID, j.Role = proposal.Child("propose").Attr("id"), "responder"
	u.Tell(j.Peer, "proceed", j.SID, "")
	return j
}
