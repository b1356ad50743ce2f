package sipside

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

const (
	allow     = "Allow: INVITE, ACK, CANCEL, BYE, OPTIONS, INFO, UPDATE, PRACK, REGISTER"
	supported = "Supported: 100rel, timer"
	product   = "jinglesip"
)

var parser = sip.NewParser()

// parse takes a message with any line ends. With an error it may return the headers that it could read.
func parse(data []byte) (message sip.Message, err error) {
	defer func() { // this is the one place where a stranger's bytes meet a library outside the loop
		if recover() != nil {
			message, err = nil, errors.New("the parser has failed")
		}
	}()
	if i := bytes.IndexByte(data, '\n'); i > 0 && data[i-1] != '\r' {
		head, body, _ := bytes.Cut(data, []byte("\n\n"))
		data = slices.Concat(bytes.ReplaceAll(head, []byte("\n"), []byte("\r\n")), []byte("\r\n\r\n"), body)
	}
	message, _, err = parser.Parse(data, false)
	return message, err
}

func newToken() string { return strings.ToLower(rand.Text()[:20]) }

// draft is a request before it has a Via. Each header is a whole line, as "Name: value".
type draft struct {
	method  sip.RequestMethod
	uri     string
	cseq    uint32
	headers []string
	body    content
}

type content struct{ kind, text string }

func (t *transport) via(f flow) string {
	return fmt.Sprintf("SIP/2.0/%s %s;branch=%s%s;rport", strings.ToUpper(f.Transport), t.announced(f), sip.RFC3261BranchMagicCookie, newToken())
}

// request writes a draft out. No header can break its line, and the parser has the last word on the rest.
func (d draft) request(via string) (*sip.Request, error) {
	lines := slices.Concat([]string{fmt.Sprintf("%s %s SIP/2.0", d.method, d.uri), "Via: " + via, "Max-Forwards: 70"}, d.headers,
		[]string{fmt.Sprintf("CSeq: %d %s", d.cseq, d.method), "User-Agent: " + product})
	if d.body.text != "" {
		lines = append(lines, "Content-Type: "+d.body.kind)
	}
	var text strings.Builder
	for _, line := range lines {
		text.WriteString(mapping.Printable(line) + "\r\n")
	}
	fmt.Fprintf(&text, "Content-Length: %d\r\n\r\n%s", len(d.body.text), d.body.text)
	message, err := parse([]byte(text.String()))
	request, ok := message.(*sip.Request)
	if err != nil || !ok {
		return nil, fmt.Errorf("a %s to %q cannot be written", d.method, d.uri)
	}
	return request, nil
}

// quote writes any text as a quoted string.
func quote(text string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(mapping.Printable(text)) + `"`
}

// unquote reads a display name, which sipgo leaves escaped.
func unquote(name string) string {
	return fmt.Sprintf("%.100s", strings.TrimSpace(mapping.Printable(strings.NewReplacer(`\\`, `\`, `\"`, `"`).Replace(name))))
}

// value is a message's first header of one of the names, or "".
func value(m sip.Message, names ...string) string {
	for _, name := range names {
		if headers := m.GetHeaders(name); len(headers) > 0 {
			return strings.TrimSpace(headers[0].Value())
		}
	}
	return ""
}

func values(m sip.Message, name string) (list []string) {
	for _, h := range m.GetHeaders(name) {
		list = append(list, h.Value())
	}
	return list
}

// tokens lists the comma-separated words of all headers of the names, in lower case.
func tokens(m sip.Message, names ...string) (list []string) {
	for _, name := range names {
		for _, text := range values(m, name) {
			list = append(list, strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return r == ',' || r == ' ' || r == ';' })...)
		}
	}
	return list
}

// leadingNumber reads "1800" or "1800;refresher=uac", and is -1 for other text.
func leadingNumber(text string) int {
	digits, _, _ := strings.Cut(text, ";")
	n, err := strconv.ParseUint(strings.TrimSpace(digits), 10, 32)
	if err != nil {
		return -1
	}
	return int(min(n, 1<<31-1))
}

func param(params sip.HeaderParams, name string) string {
	for _, p := range params {
		if strings.EqualFold(p.K, name) {
			return p.V
		}
	}
	return ""
}

func contacts(m sip.Message) (list []*sip.ContactHeader) {
	for _, h := range m.GetHeaders("Contact") {
		if contact, ok := h.(*sip.ContactHeader); ok {
			list = append(list, contact)
		}
	}
	return list
}

// uriOf reads a URI, with or without a name and angle brackets. It is empty for text that is none.
func uriOf(text string) (uri sip.Uri) {
	var err error
	if strings.Contains(text, "<") {
		_, err = sip.ParseAddressValue(text, &uri, &sip.HeaderParams{})
	} else {
		err = sip.ParseUri(text, &uri)
	}
	if err != nil {
		return sip.Uri{}
	}
	return uri
}

func hostOf(uri sip.Uri) string { return strings.ToLower(strings.Trim(uri.Host, "[]")) }

func hostPort(uri sip.Uri) string {
	if uri.Port != 0 {
		return net.JoinHostPort(hostOf(uri), strconv.Itoa(uri.Port))
	}
	return bracketed(hostOf(uri))
}

func bracketed(host string) string {
	if strings.Contains(host, ":") {
		return "[" + host + "]"
	}
	return host
}

// transportOf is the transport that a URI demands, or "".
func transportOf(uri sip.Uri) string {
	if strings.EqualFold(uri.Scheme, "sips") {
		return tlsOverTCP
	}
	return strings.ToLower(param(uri.UriParams, "transport"))
}

// socketOf is the address in a URI, which is invalid for a host name.
func socketOf(uri sip.Uri, transport string) netip.AddrPort {
	ip, _ := netip.ParseAddr(hostOf(uri))
	if uri.Port <= 0 || uri.Port > 65535 {
		uri.Port = sip.DefaultPort(transport)
	}
	return netip.AddrPortFrom(ip.WithZone("").Unmap(), uint16(uri.Port))
}

// addressOf is the user and host of a sip: or tel: URI. A telephone number's parameters are left out.
func addressOf(uri sip.Uri) mapping.Address {
	if strings.EqualFold(uri.Scheme, "tel") {
		address, _ := mapping.ParseAddress(uri.String()) // empty without a number
		return address
	}
	user, _, _ := strings.Cut(uri.User, ";")
	return mapping.Address{User: mapping.UnescapeUser(user), Host: hostPort(uri)}
}

var phrases = map[int]string{
	100: "Trying", 180: "Ringing", 200: "OK", 400: "Bad Request", 401: "Unauthorized", 403: "Forbidden", 404: "Not Found",
	405: "Method Not Allowed", 408: "Request Timeout", 415: "Unsupported Media Type", 416: "Unsupported URI Scheme",
	420: "Bad Extension", 422: "Session Interval Too Small", 480: "Temporarily Unavailable", 481: "Call/Transaction Does Not Exist",
	482: "Loop Detected", 483: "Too Many Hops", 486: "Busy Here", 487: "Request Terminated", 488: "Not Acceptable Here",
	491: "Request Pending", 500: "Server Internal Error", 501: "Not Implemented", 503: "Service Unavailable", 603: "Decline",
}

func statusText(r *sip.Response) string {
	return fmt.Sprintf("%d %.80s", r.StatusCode, mapping.Printable(r.Reason))
}
