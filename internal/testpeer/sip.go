package testpeer

import (
	"bufio"
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"github.com/icholy/digest"

	"jinglesip/internal/base/netguard"
	"jinglesip/mapping"
)

// Message is a SIP message as text. The scripted peer shares no SIP code with the gateway.
type Message string

// Headers lists the values of a header.
func (m Message) Headers(name string) (values []string) {
	head, _, _ := strings.Cut(string(m), "\r\n\r\n")
	for _, line := range strings.Split(head, "\r\n")[1:] {
		if key, value, _ := strings.Cut(line, ":"); strings.EqualFold(key, name) {
			values = append(values, strings.TrimSpace(value))
		}
	}
	return values
}

// Header is the first value of a header, or "".
func (m Message) Header(name string) string { return cmp.Or(m.Headers(name)...) }

// Body is what follows the headers.
func (m Message) Body() string {
	_, body, _ := strings.Cut(string(m), "\r\n\r\n")
	return body
}

// Status is a response's code, and zero for a request.
func (m Message) Status() int {
	status, _ := strconv.Atoi(m.field(1))
	return status
}

// URI is a request's target.
func (m Message) URI() string { return m.field(1) }

func (m Message) field(i int) string { return append(strings.SplitN(string(m), " ", 3), "", "")[i] }

// SDP reads the body.
func (m Message) SDP(t T) mapping.Session {
	t.Helper()
	return Must(mapping.ParseSDP(m.Body()))(t)
}

// Phone is a scripted SIP user agent that talks to one address.
type Phone struct {
	Address netip.AddrPort
	// Announced is the address in its Via and Contact.
	Announced string
	Inbox     Inbox[Message]
	// User is in its From, and with Password answers challenges.
	User, Password string
	// Route, if set, is that of its requests within a dialog.
	Route string

	t         T
	transport string
	write     func([]byte)
	mu        sync.Mutex
	replies   map[string]string // to requests that may be repeated, by Via and CSeq
	calls     map[string]*Inbox[Message]
}

func newPhone(t T, local net.Addr, transport string) *Phone {
	address := netguard.AddrPort(local)
	return &Phone{t: t, Address: address, Announced: address.String(), User: "door", transport: transport, replies: map[string]string{}, calls: map[string]*Inbox[Message]{}}
}

// NewPhone makes a phone on UDP.
func NewPhone(t T, local, gateway string) *Phone {
	conn := Must(net.ListenPacket("udp", local))(t).(*net.UDPConn)
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetReadBuffer(4 << 20)
	p, to := newPhone(t, conn.LocalAddr(), "UDP"), netip.MustParseAddrPort(gateway)
	p.write = func(data []byte) { _, _ = conn.WriteToUDPAddrPort(data, to) }
	go func() {
		buffer := make([]byte, 1<<16)
		for n, err := conn.Read(buffer); err == nil; n, err = conn.Read(buffer) {
			p.receive(Message(buffer[:n]))
		}
	}()
	return p
}

// NewSimulatedPhone makes a phone on UDP that has no socket. It sends by write, and receive hands it a datagram.
func NewSimulatedPhone(t T, local netip.AddrPort, write func([]byte)) (p *Phone, receive func([]byte)) {
	p = newPhone(t, net.UDPAddrFromAddrPort(local), "UDP")
	p.write = write
	return p, func(data []byte) { p.receive(Message(data)) }
}

// NewStreamPhone makes a phone on a TCP or TLS connection.
func NewStreamPhone(t T, conn net.Conn, transport string) *Phone {
	t.Cleanup(func() { _ = conn.Close() })
	p := newPhone(t, conn.LocalAddr(), transport)
	p.write = func(data []byte) { _, _ = conn.Write(data) }
	go func() {
		head := ""
		for reader := bufio.NewReader(conn); ; {
			line, err := reader.ReadString('\n')
			if err != nil {
				return
			}
			head += line
			if line != "\r\n" {
				continue
			}
			length, _ := strconv.Atoi(Message(head).Header("Content-Length"))
			body := make([]byte, length)
			_, _ = io.ReadFull(reader, body)
			p.receive(Message(head + string(body)))
			head = ""
		}
	}()
	return p
}

func transactionOf(m Message) string { return m.Header("Via") + m.Header("CSeq") }

// receive absorbs repeats of a request, as a transaction layer would.
func (p *Phone) receive(m Message) {
	p.mu.Lock()
	reply, repeated := p.replies[transactionOf(m)]
	if m.Status() == 0 && !repeated && m.field(0) != "ACK" && strings.TrimSpace(string(m)) != "" {
		p.replies[transactionOf(m)] = ""
	}
	inbox := cmp.Or(p.calls[m.Header("Call-ID")], &p.Inbox)
	p.mu.Unlock()
	if !repeated {
		inbox.Put(m)
	} else if reply != "" {
		p.Write(reply)
	}
}

// Write sends any text.
func (p *Phone) Write(text string) { p.write([]byte(text)) }

// compose lets a header replace one of the same name among the usual ones, and an empty one remove it.
func (p *Phone) compose(start string, usual, headers []string, body string) string {
	contact := fmt.Sprintf("Contact: <sip:%s@%s;transport=%s>", p.User, p.Announced, strings.ToLower(p.transport))
	usual = append(usual, contact)
	if body != "" {
		usual = append(usual, "Content-Type: application/sdp")
	}
	text, given := start+"\r\n", Message("\r\n"+strings.Join(headers, "\r\n"))
	for _, line := range usual {
		if name, _, _ := strings.Cut(line, ":"); given.Headers(name) == nil {
			text += line + "\r\n"
		}
	}
	for _, line := range headers {
		if !strings.HasSuffix(line, ":") {
			text += line + "\r\n"
		}
	}
	return text + fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(body), body)
}

// Starts matches a message by a pattern for its beginning.
func Starts(pattern string) func(Message) bool {
	re := regexp.MustCompile("^(?s:" + pattern + ")")
	return func(m Message) bool { return re.MatchString(string(m)) }
}

// Dialog is a scripted phone's side of one call, or of one series of requests.
type Dialog struct {
	Phone *Phone
	// Invite is the gateway's request that began it, if it did.
	Invite Message
	// Local and Remote are the From and To of its requests.
	Local, Remote, Target, CallID string
	Seq                           int
	Inbox                         *Inbox[Message]

	t T
}

func (p *Phone) newDialog(t T, callID string) *Dialog {
	d := &Dialog{Phone: p, t: t, CallID: callID, Inbox: new(Inbox[Message])}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.calls[callID] = d.Inbox
	return d
}

// Dial starts a dialog towards a URI, and sends nothing yet. Its failures are the given test's.
func (p *Phone) Dial(t T, uri string) *Dialog {
	d := p.newDialog(t, rand.Text())
	d.Local, d.Remote, d.Target = fmt.Sprintf("<sip:%s@%s>;tag=%s", p.User, p.Announced, rand.Text()), "<"+uri+">", uri
	return d
}

var inBrackets = regexp.MustCompile(`<([^>]*)>[^<]*$`)

func uriIn(header string) string { return append(inBrackets.FindStringSubmatch(header), "", "")[1] }

// Called waits for a request whose start matches, and makes its dialog.
func (p *Phone) Called(t T, pattern string) *Dialog {
	t.Helper()
	invite := p.Inbox.Take(t, pattern+" at "+p.Address.String(), Starts(pattern))
	d := p.newDialog(t, invite.Header("Call-ID"))
	d.Invite, d.Local, d.Remote, d.Target = invite, invite.Header("To")+";tag="+rand.Text(), invite.Header("From"), uriIn(invite.Header("Contact"))
	return d
}

// Expect takes the dialog's first message whose start matches.
func (d *Dialog) Expect(pattern string) Message {
	d.t.Helper()
	return d.Inbox.Take(d.t, pattern+" at "+d.Phone.Address.String(), Starts(pattern))
}

// Reply answers a request, as in Reply(invite, "200 OK", sdp).
func (d *Dialog) Reply(request Message, status, body string, headers ...string) {
	usual := []string{"From: " + request.Header("From"), "To: " + d.Local, "Call-ID: " + d.CallID, "CSeq: " + request.Header("CSeq")}
	for _, name := range []string{"Via", "Record-Route"} {
		for _, value := range request.Headers(name) {
			usual = append(usual, name+": "+value)
		}
	}
	text := d.Phone.compose("SIP/2.0 "+status, usual, headers, body)
	d.Phone.mu.Lock()
	d.Phone.replies[transactionOf(request)] = text
	d.Phone.mu.Unlock()
	d.Phone.Write(text)
}

// Accept answers the dialog's next request of a method with 200, and returns that request.
func (d *Dialog) Accept(method, body string, headers ...string) Message {
	d.t.Helper()
	request := d.Expect(method)
	d.Reply(request, "200 OK", body, headers...)
	if method == "INVITE" {
		d.Expect("ACK")
	}
	return request
}

// Send sends the dialog's next request. An ACK repeats the number of the last.
func (d *Dialog) Send(method, body string, headers ...string) Message {
	if method != "ACK" && method != "CANCEL" {
		d.Seq++
	}
	if d.Phone.Route != "" && strings.Contains(d.Remote, ";tag=") {
		headers = append(headers, "Route: "+d.Phone.Route)
	}
	text := d.Phone.compose(method+" "+d.Target+" SIP/2.0", []string{
		fmt.Sprintf("Via: SIP/2.0/%s %s;branch=z9hG4bK%s;rport", d.Phone.transport, d.Phone.Announced, rand.Text()), "Max-Forwards: 70",
		"From: " + d.Local, "To: " + d.Remote, "Call-ID: " + d.CallID, fmt.Sprintf("CSeq: %d %s", d.Seq, method),
	}, headers, body)
	d.Phone.Write(text)
	return Message(text)
}

// SendFor sends the CANCEL of an INVITE, or the ACK of its refusal.
func (d *Dialog) SendFor(invite Message, method string) Message {
	number, _, _ := strings.Cut(invite.Header("CSeq"), " ")
	return d.Send(method, "", "Via: "+invite.Header("Via"), "CSeq: "+number+" "+method, "To: "+invite.Header("To"))
}

// Final waits for a request's final response. It acknowledges the refusal of an INVITE, and takes the dialog from a 2xx.
func (d *Dialog) Final(request Message) Message {
	d.t.Helper()
	response := d.Inbox.Take(d.t, "the final response to "+request.Header("CSeq"), func(m Message) bool {
		return m.Status() >= 200 && m.Header("CSeq") == request.Header("CSeq")
	})
	if request.field(0) == "INVITE" && response.Status() >= 300 {
		d.SendFor(request, "ACK")
	} else if request.field(0) == "INVITE" {
		d.Remote, d.Target = response.Header("To"), uriIn(response.Header("Contact"))
	}
	return response
}

// Ask sends a request and waits for the final response. It acknowledges one to an INVITE.
func (d *Dialog) Ask(method, body string, headers ...string) Message {
	d.t.Helper()
	response := d.Final(d.Send(method, body, headers...))
	if method == "INVITE" && response.Status() < 300 {
		d.Send("ACK", "")
	}
	return response
}

// Login returns the header that answers a 401's first challenge for the dialog's next request.
func (d *Dialog) Login(method string, challenge Message, count int) string {
	d.t.Helper()
	parsed := Must(digest.ParseChallenge(challenge.Header("WWW-Authenticate")))(d.t)
	options := digest.Options{Method: method, URI: d.Target, Count: count, Username: d.Phone.User, Password: d.Phone.Password}
	return "Authorization: " + Must(digest.Digest(parsed, options))(d.t).String()
}

// SendLoggedIn is Send for a request that is challenged first.
func (d *Dialog) SendLoggedIn(method, body string, headers ...string) Message {
	d.t.Helper()
	return d.Send(method, body, append(headers, d.Login(method, d.Ask(method, body, headers...), 1))...)
}

// Register registers the phone, and returns the final response.
func (p *Phone) Register(headers ...string) Message {
	p.t.Helper()
	d := p.Dial(p.t, "sip:"+p.User+"@gateway.test")
	return d.Final(d.SendLoggedIn("REGISTER", "", headers...))
}

// Sync returns once the gateway's SIP side has handled all that this phone has sent.
func (p *Phone) Sync() {
	p.t.Helper()
	p.Dial(p.t, "sip:gateway.test").Ask("OPTIONS", "")
}
