package syntax

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

// Product is the gateway's name in User-Agent and Server.
const Product = "jinglesip"

// Body is the content of a message. The zero value is none.
type Body struct{ Type, Text string }

// Request is a request that has no Via yet. Each header is a whole line, as "Name: value".
type Request struct {
	Method  sip.RequestMethod
	URI     string
	Seq     uint32
	Headers []string
	Body    Body
}

// With returns the request with further headers.
func (r Request) With(headers ...string) Request {
	r.Headers = slices.Concat(r.Headers, headers)
	return r
}

// Message completes the request. It is read back, so that none leaves which the gateway itself would refuse.
func (r Request) Message(via string) (*Message, error) {
	uri, err := ParseURI(mapping.Printable(r.URI))
	if err != nil {
		return nil, fmt.Errorf("a %s to %.200q cannot be written: %w", r.Method, r.URI, err)
	}
	request := sip.NewRequest(r.Method, uri.parsed)
	appendLines(request, "Via: "+via, "Max-Forwards: 70")
	appendLines(request, r.Headers...)
	appendLines(request, fmt.Sprintf("CSeq: %d %s", r.Seq, r.Method), "User-Agent: "+Product)
	setBody(request, r.Body)
	message, err := Parse([]byte(request.String()))
	if err != nil {
		return nil, fmt.Errorf("a %s to %.200q cannot be written: %w", r.Method, r.URI, err)
	}
	return message, nil
}

// Response is a response before it is tied to its request.
type Response struct {
	Status int
	// ToTag is added to a To header that has none.
	ToTag   string
	Headers []string
	Body    Body
}

// To completes the response for a request that came from source. What it copies from the request keeps its form.
func (r Response) To(request *Message, source netip.AddrPort) *sip.Response {
	response := sip.NewResponse(r.Status, phrase(r.Status))
	for i, via := range request.Values("Via") {
		if i == 0 {
			via = stampVia(via, source)
		}
		response.AppendHeader(sip.NewHeader("Via", via))
	}
	if r.Status > sip.StatusTrying && r.Status < 300 {
		for _, route := range request.List("Record-Route") {
			response.AppendHeader(sip.NewHeader("Record-Route", route))
		}
	}
	needsTag := request.To.Tag() == "" && r.ToTag != "" && r.Status != sip.StatusTrying
	for _, name := range []string{"From", "To", "Call-ID", "CSeq"} {
		value := request.Value(name)
		if value == "" {
			continue
		}
		if name == "To" && needsTag {
			value += ";tag=" + r.ToTag
		}
		response.AppendHeader(sip.NewHeader(name, value))
	}
	appendLines(response, r.Headers...)
	appendLines(response, "Server: "+Product)
	setBody(response, r.Body)
	return response
}

// Identify returns the Call-ID and the CSeq's method of a message that this package has written.
func Identify(m sip.Message) (callID string, method sip.RequestMethod) {
	view := Message{text: m}
	if words := strings.Fields(view.Value("CSeq")); len(words) == 2 {
		method = sip.RequestMethod(words[1])
	}
	return view.Value("Call-ID"), method
}

// appendLines adds headers. No text in one can break its line.
func appendLines(m sip.Message, lines ...string) {
	for _, line := range lines {
		name, value, _ := strings.Cut(mapping.Printable(line), ": ")
		m.AppendHeader(sip.NewHeader(name, value))
	}
}

func setBody(m sip.Message, body Body) {
	if body.Text != "" {
		appendLines(m, "Content-Type: "+body.Type)
	}
	m.SetBody([]byte(body.Text))
}

// StatusLine is the first line of a response.
func StatusLine(status int) string {
	return fmt.Sprintf("%s %d %s", version, status, phrase(status))
}

// phrase gives a status that it does not know the words of its class.
func phrase(status int) string {
	return cmp.Or(phrases[status], phrases[status/100*100])
}

var phrases = map[int]string{
	100: "Trying",
	180: "Ringing",
	183: "Session Progress",
	200: "OK",
	202: "Accepted",
	300: "Multiple Choices",
	400: "Bad Request",
	401: "Unauthorized",
	403: "Forbidden",
	404: "Not Found",
	405: "Method Not Allowed",
	408: "Request Timeout",
	413: "Request Entity Too Large",
	415: "Unsupported Media Type",
	416: "Unsupported URI Scheme",
	420: "Bad Extension",
	422: "Session Interval Too Small",
	480: "Temporarily Unavailable",
	481: "Call/Transaction Does Not Exist",
	482: "Loop Detected",
	483: "Too Many Hops",
	486: "Busy Here",
	487: "Request Terminated",
	488: "Not Acceptable Here",
	489: "Bad Event",
	491: "Request Pending",
	500: "Server Internal Error",
	501: "Not Implemented",
	502: "Bad Gateway",
	503: "Service Unavailable",
	504: "Server Time-out",
	600: "Busy Everywhere",
	603: "Decline",
}
