package syntax

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"
)

const version = "SIP/2.0"

// ErrNotSIP is the error for data that does not even look like a message, as the keep-alives of some phones do not.
var ErrNotSIP = errors.New("it is not SIP")

// fullNames are those of the headers that have a compact form.
var fullNames = map[string]string{
	"b": "Referred-By", "c": "Content-Type", "e": "Content-Encoding", "f": "From", "i": "Call-ID", "k": "Supported",
	"l": "Content-Length", "m": "Contact", "o": "Event", "r": "Refer-To", "s": "Subject", "t": "To", "u": "Allow-Events",
	"v": "Via", "x": "Session-Expires",
}

// Parse reads a message with any line ends, and keeps no reference to data. It fails only if the message cannot work,
// and then still returns all that it could read. No error quotes the message, which may hold secrets.
func Parse(data []byte) (*Message, error) {
	head, body := cutHead(data)
	lines := unfold(head)
	m := &Message{}
	startErr := m.readStartLine(lines[0])
	for i, line := range lines[1:] {
		name, value, ok := cutHeader(line)
		if !ok {
			m.addFault(fmt.Sprintf("header %d has no name", i+1))
			continue
		}
		if !strings.EqualFold(name, "Content-Length") { // the body brings its own
			m.text.AppendHeader(sip.NewHeader(name, value))
		}
	}
	headerErr := m.readCoreHeaders()
	bodyErr := m.readBody(lines[1:], body)
	return m, cmp.Or(startErr, headerErr, bodyErr)
}

func (m *Message) addFault(fault string) {
	const mostFaults = 8
	if len(m.Faults) < mostFaults {
		m.Faults = append(m.Faults, fault)
	}
}

func isEmptyLine(line []byte) bool { return len(bytes.TrimRight(line, "\r\n")) == 0 }

// cutHead divides a message at its first empty line. A datagram without one is all head.
func cutHead(data []byte) (head string, body []byte) {
	end := 0
	for line := range bytes.Lines(data) {
		if isEmptyLine(line) {
			return string(data[:end]), data[end+len(line):]
		}
		end += len(line)
	}
	return string(data), nil
}

// CutHeaders reads a block of headers that has no start line, as bodies have them. The names are in lower case.
func CutHeaders(data []byte) (headers map[string]string, rest []byte) {
	head, rest := cutHead(data)
	headers = map[string]string{}
	for _, line := range unfold("no start line\n" + head)[1:] {
		if name, value, ok := cutHeader(line); ok {
			headers[strings.ToLower(name)] = value
		}
	}
	return headers, rest
}

// unfold returns the start line, and then a line for each header.
func unfold(head string) []string {
	var folded [][]string
	for line := range strings.SplitSeq(strings.TrimRight(head, "\r\n"), "\n") {
		// A carriage return within a line must not start a new one where the header is copied into a response.
		line = strings.ReplaceAll(strings.TrimRight(line, "\r"), "\r", " ")
		continues := len(folded) > 1 && strings.IndexAny(line, whitespace) == 0
		if continues {
			last := len(folded) - 1
			folded[last] = append(folded[last], trim(line))
		} else {
			folded = append(folded, []string{line})
		}
	}
	lines := make([]string, len(folded))
	for i, parts := range folded {
		lines[i] = strings.Join(parts, " ")
	}
	return lines
}

func cutHeader(line string) (name, value string, ok bool) {
	name, value, found := strings.Cut(line, ":")
	name = trim(name)
	return cmp.Or(fullNames[strings.ToLower(name)], name), trim(value), found && isToken(name)
}

func (m *Message) readStartLine(line string) error {
	words := strings.Fields(line)
	upper := strings.ToUpper(trim(line))
	if strings.HasPrefix(upper, "SIP/") {
		return m.readStatusLine(words)
	}
	m.text = sip.NewRequest("", sip.Uri{})
	if !strings.Contains(upper, "SIP/") {
		return ErrNotSIP
	}
	return m.readRequestLine(words)
}

func (m *Message) readStatusLine(words []string) error {
	m.text = sip.NewResponse(0, "")
	if len(words) < 2 || !strings.EqualFold(words[0], version) {
		return errors.New("the status line is not that of " + version)
	}
	status, ok := Number(words[1])
	if !ok || status < 100 || status > 699 {
		return errors.New("the status is not a number from 100 to 699")
	}
	m.Status = status
	m.Reason = strings.Join(words[2:], " ")
	m.text = sip.NewResponse(m.Status, m.Reason)
	return nil
}

func (m *Message) readRequestLine(words []string) error {
	m.Method = sip.RequestMethod(words[0])
	if len(words) != 3 || !isToken(words[0]) || !strings.EqualFold(words[2], version) {
		return errors.New("the request line is not a method, a URI and " + version)
	}
	uri, err := ParseURI(words[1])
	if err != nil {
		return errors.New("the Request-URI cannot be read")
	}
	m.URI = uri
	m.text = sip.NewRequest(m.Method, m.URI.parsed)
	return nil
}

// readCoreHeaders reads the headers that tie a message to its transaction and its dialog.
func (m *Message) readCoreHeaders() error {
	if vias := m.List("Via"); len(vias) > 0 {
		m.Via = parseVia(vias[0])
	}
	m.From = m.readAddress("From")
	m.To = m.readAddress("To")
	m.CallID = m.Value("Call-ID")
	if m.Value("Contact") != "" && len(m.Addresses("Contact")) == 0 {
		m.addFault("the URI in Contact cannot be read")
	}
	seqErr := m.readCSeq()
	for _, name := range m.neededHeaders() {
		if m.Value(name) == "" {
			return fmt.Errorf("the %s header is missing", name)
		}
	}
	return seqErr
}

// neededHeaders are those without which the message cannot work. A response is matched by Via and CSeq alone.
func (m *Message) neededHeaders() []string {
	makesDialog := m.Method == sip.INVITE && m.Status > 100 && m.Status < 300
	switch {
	case m.IsRequest():
		return []string{"Via", "From", "To", "Call-ID", "CSeq"}
	case makesDialog:
		return []string{"Via", "To", "CSeq"}
	}
	return []string{"Via", "CSeq"}
}

func (m *Message) readAddress(name string) Address {
	text := m.Value(name)
	address := ParseAddress(text)
	if text != "" && !address.URI.IsValid() {
		m.addFault("the URI in " + name + " cannot be read")
	}
	return address
}

func (m *Message) readCSeq() error {
	words := strings.Fields(m.Value("CSeq"))
	if len(words) != 2 {
		return errors.New("the CSeq header is not a number and a method")
	}
	seq, err := strconv.ParseUint(words[0], 10, 32)
	if err != nil {
		return errors.New("the number in CSeq cannot be read")
	}
	m.Seq = uint32(seq)
	method := words[1]
	if !m.IsRequest() {
		m.Method = sip.RequestMethod(strings.ToUpper(method))
	} else if !strings.EqualFold(method, string(m.Method)) {
		return errors.New("CSeq names another method")
	}
	return nil
}

var errBadLength = errors.New("the Content-Length header is not a number")

// contentLength finds that header among the lines. Without one, it gives the length that the caller assumes.
func contentLength(headers []string, assumed int) (int, error) {
	for _, line := range headers {
		if name, value, ok := cutHeader(line); ok && strings.EqualFold(name, "Content-Length") {
			if length, ok := Number(value); ok {
				return length, nil
			}
			return assumed, errBadLength
		}
	}
	return assumed, nil
}

// readBody follows RFC 3261, section 18.3. A datagram needs no Content-Length, and so can do without a faulty one.
func (m *Message) readBody(headers []string, rest []byte) error {
	length, err := contentLength(headers, len(rest))
	if err != nil {
		m.addFault(err.Error())
	}
	if length > len(rest) {
		return errors.New("the body is shorter than Content-Length")
	}
	m.text.SetBody(bytes.Clone(rest[:length]))
	return nil
}
