package mapping

import (
	"errors"
	"fmt"
	"strings"

	"github.com/pion/sdp/v3"
)

// section is the session part of a body, or one m= section: its lines, trimmed, in their order.
type section []string

// splitSDP cuts a body into sections, whatever its line ends and indentation.
func splitSDP(body string) []section {
	sections := []section{nil}
	continued := false
	for _, line := range strings.FieldsFunc(body, func(r rune) bool { return r == '\r' || r == '\n' || r == 0 }) {
		line = strings.TrimSpace(Printable(line))
		last := &sections[len(sections)-1]
		switch {
		case line == "":
			continue
		case strings.HasPrefix(line, "m="):
			sections = append(sections, section{line})
		case len(line) > 1 && line[1] == '=':
			*last = append(*last, line)
		case continued: // XEP-0180's examples wrap a long fmtp
			(*last)[len(*last)-1] += line
		}
		last = &sections[len(sections)-1]
		continued = strings.HasSuffix(line, ";") && len(*last) > 0 && strings.HasPrefix((*last)[len(*last)-1], "a=fmtp:")
	}
	return sections
}

// first returns the value of the section's first line of a type.
func (s section) first(kind string) string {
	for _, line := range s {
		if value, ok := strings.CutPrefix(line, kind+"="); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// attributes returns the section's a= lines. pion/sdp refuses a whole body for one line out of order or out of its
// tables, so it gets them inside a frame that it is known to take.
func (s section) attributes() ([]sdp.Attribute, error) {
	var body strings.Builder
	body.WriteString("v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\n")
	for _, line := range s {
		if value, ok := strings.CutPrefix(line, "a="); ok && strings.Trim(value, ": ") != "" {
			body.WriteString("a=" + strings.TrimLeft(value, ": ") + "\r\n")
		}
	}
	var parsed sdp.SessionDescription
	if err := parsed.UnmarshalString(body.String()); err != nil {
		return nil, errors.New("the SDP attributes cannot be read") // pion's error would quote keys
	}
	return parsed.Attributes, nil
}

// others returns the lines of the types that the model has no field for.
func (s section) others() (lines []string) {
	for _, line := range s {
		if strings.Contains("siuepktrz", line[:1]) && line != "s=-" && line != "s=" && line != "t=0 0" {
			lines = append(lines, line)
		}
	}
	return lines
}

func (s section) bandwidth() (list []Bandwidth) {
	for _, line := range s {
		if value, ok := strings.CutPrefix(line, "b="); ok {
			kind, amount, _ := strings.Cut(value, ":")
			whole, _, _ := strings.Cut(amount, ".")
			if n, ok := parseNumber[uint64](whole); ok && word(kind, "") != "" {
				list = append(list, Bandwidth{Type: strings.ToUpper(word(kind, "")), Value: n})
			}
		}
	}
	return list
}

// connection reads the c= line into t, and leaves t alone where there is none.
func (s section) connection(t *Transport) {
	value := s.first("c")
	if fields := strings.Fields(value); len(fields) >= 3 {
		address, _, _ := strings.Cut(fields[2], "/")
		if t.IP, t.Host = parseIP(address), ""; !t.IP.IsValid() {
			t.Host = address
		}
	}
}

// origin counts fields from the right, since devices put spaces in the user name.
func (s section) origin() Origin {
	value := s.first("o")
	f := strings.Fields(value)
	n := len(f)
	if n < 5 {
		return Origin{}
	}
	user := strings.TrimPrefix(strings.Join(f[:n-5], "_"), "-")
	return Origin{User: user, ID: number[uint64](f[n-5]), Version: number[uint64](f[n-4]), Address: f[n-1]}
}

// mediaLine reads the m= line into m, and returns the formats.
func (s section) mediaLine(m *Media) ([]string, error) {
	fields := strings.Fields(s[0][2:])
	if len(fields) < 3 {
		return nil, fmt.Errorf("the line %s lacks a port or a protocol", quoted(s[0]))
	}
	portText, _, _ := strings.Cut(fields[1], "/")
	port, ok := parseNumber[uint16](portText)
	if !ok {
		return nil, fmt.Errorf("the line %s has no valid port", quoted(s[0]))
	}
	m.Kind, m.Transport.Port, m.Refused = Kind(strings.ToLower(fields[0])), port, port == 0
	if m.Profile = Profile(strings.ToUpper(fields[2])); !m.Profile.RTP() {
		m.Profile = Profile(fields[2])
	}
	return fields[3:], nil
}
