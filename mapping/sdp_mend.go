package mapping

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/pion/sdp/v3"
)

// pion/sdp refuses a whole body for one line that is out of order, misspelled or missing from its tables, and real
// devices send all of those. This file rewrites a body into the form that pion takes, and has pion read that.

// description is a body as pion has read it.
type description struct {
	sdp.SessionDescription
	// faults has an item for each media description: nil, or what is wrong with its m= line.
	faults []error
}

// unmarshalSDP mends a body and reads it. The body may lack its session part, or have no m= line.
func unmarshalSDP(body string) (description, error) {
	sections := splitSDP(body)
	session, media := sections[0], sections[1:]
	if len(media) > maxMedia {
		return description{}, tooMany("m= lines", maxMedia)
	}

	mended := session.mendSession()
	var mediaLines []mediaLine
	for _, section := range media {
		line := parseMediaLine(section.first("m"))
		mediaLines = append(mediaLines, line)
		mended = append(mended, section.mendMedia(line)...)
	}

	var d description
	if err := d.UnmarshalString(strings.Join(mended, "\r\n") + "\r\n"); err != nil {
		return description{}, errors.New("the SDP cannot be read") // pion's error could quote a key.
	}

	unmarkBandwidth(d.Bandwidth)
	for i, m := range d.MediaDescriptions {
		mediaLines[i].restoreNames(&m.MediaName)
		unmarkBandwidth(m.Bandwidth)
		d.faults = append(d.faults, mediaLines[i].fault)
	}
	return d, nil
}

// section is the session part of a body, or one m= section. It holds the lines in their order.
type section []string

// splitSDP cuts a body into sections, whatever its line ends and indentation. The first is the session part.
func splitSDP(body string) []section {
	var sections []section
	var current section
	for _, line := range logicalLines(body) {
		if lineType(line) == "m" {
			sections = append(sections, current)
			current = nil
		}
		current = append(current, line)
	}
	return append(sections, current)
}

// logicalLines returns the trimmed lines that have a type. It joins a long fmtp that was wrapped after a semicolon, as
// it is in XEP-0180's examples.
func logicalLines(body string) (lines []string) {
	isLineEnd := func(r rune) bool { return r == '\r' || r == '\n' || r == 0 }
	for line := range strings.FieldsFuncSeq(body, isLineEnd) {
		line = strings.TrimSpace(Printable(line))
		last := len(lines) - 1
		switch {
		case lineType(line) != "":
			lines = append(lines, line)
		case last >= 0 && isUnfinishedFmtp(lines[last]):
			lines[last] += line
		}
	}
	return lines
}

func isUnfinishedFmtp(line string) bool {
	return strings.HasPrefix(line, "a=fmtp:") && strings.HasSuffix(line, ";")
}

// lineType is the letter before a line's equals sign, or "" for text that is no SDP line.
func lineType(line string) string {
	kind, _, found := strings.Cut(line, "=")
	if !found || len(kind) != 1 {
		return ""
	}
	return kind
}

// values returns the values of the section's lines of one type.
func (s section) values(kind string) (values []string) {
	for _, line := range s {
		if value, ok := strings.CutPrefix(line, kind+"="); ok {
			values = append(values, strings.TrimSpace(value))
		}
	}
	return values
}

// first returns the first value of a type that is not empty.
func (s section) first(kind string) string { return cmp.Or(s.values(kind)...) }

// optional returns the first line of a type, if there is one. pion takes no second.
func (s section) optional(kind string) []string {
	if value := s.first(kind); value != "" {
		return []string{kind + "=" + value}
	}
	return nil
}

// mendSession returns the session part with its lines in the order of RFC 8866, section 5.
func (s section) mendSession() []string {
	return slices.Concat(
		[]string{"v=0", s.mendOrigin(), "s=" + cmp.Or(s.first("s"), "-")},
		s.optional("i"), s.mendURI(), s.optional("e"), s.optional("p"),
		s.mendConnection(), s.mendBandwidth(), s.mendTiming(), s.mendTimeZones(),
		s.optional("k"), s.mendAttributes(),
	)
}

// mendMedia returns an m= section with its lines in the order of RFC 8866, section 5.
func (s section) mendMedia(line mediaLine) []string {
	return slices.Concat(
		[]string{line.mended()},
		s.optional("i"), s.mendConnection(), s.mendBandwidth(), s.optional("k"), s.mendAttributes(),
	)
}

// mendOrigin counts the fields from the right, since devices put spaces in the user name.
func (s section) mendOrigin() string {
	const fieldsAfterUser = 5
	fields := strings.Fields(s.first("o"))
	if len(fields) < fieldsAfterUser {
		return "o=- 0 0 IN IP4 0.0.0.0"
	}
	user, rest := fields[:len(fields)-fieldsAfterUser], fields[len(fields)-fieldsAfterUser:]
	id, version, address := number[uint64](rest[0]), number[uint64](rest[1]), rest[4]
	return fmt.Sprintf("o=%s %d %d IN %s %s", cmp.Or(strings.Join(user, "_"), "-"), id, version, addressType(address), address)
}

func (s section) mendURI() []string {
	if _, err := url.Parse(s.first("u")); err != nil {
		return nil
	}
	return s.optional("u")
}

// mendConnection returns the first c= line that has an address. The address decides the line's address type.
func (s section) mendConnection() []string {
	for _, value := range s.values("c") {
		for field := range strings.FieldsSeq(value) {
			address, _, _ := strings.Cut(field, "/") // A multicast address is followed by its TTL.
			if address != "" && !slices.Contains(connectionKeywords, strings.ToUpper(address)) {
				return []string{"c=IN " + addressType(address) + " " + address}
			}
		}
	}
	return nil
}

// connectionKeywords are the words that come before the address in a c= line.
var connectionKeywords = []string{"IN", "IP4", "IP6", "IPV4", "IPV6"}

func addressType(address string) string {
	if strings.Contains(address, ":") {
		return "IP6"
	}
	return "IP4"
}

var registeredBandwidthTypes = []string{"AS", "CT", "TIAS", "RS", "RR"}

// mendBandwidth drops fractions. It marks a type that pion does not know as experimental, which pion then takes.
func (s section) mendBandwidth() (lines []string) {
	for _, value := range s.values("b") {
		kind, amount, _ := strings.Cut(value, ":")
		kind = strings.ToUpper(word(kind))
		whole, ok := parseNumber[uint64](wholePart(amount))
		if !ok || kind == "" {
			continue
		}
		if !slices.Contains(registeredBandwidthTypes, kind) {
			kind = "X-" + kind
		}
		lines = append(lines, "b="+kind+":"+decimal(whole))
	}
	return lines
}

// unmarkBandwidth takes away the marks that mendBandwidth has added.
func unmarkBandwidth(list []sdp.Bandwidth) {
	for i := range list {
		list[i].Experimental = false
	}
}

const (
	ntpTime   = `\d{1,18}`
	typedTime = `-?\d{1,12}[dhms]?`
)

var (
	validTiming    = regexp.MustCompile(`^t=` + ntpTime + ` ` + ntpTime + `$`)
	validRepeat    = regexp.MustCompile(`^r=` + typedTime + `( ` + typedTime + `)+$`)
	validTimeZones = regexp.MustCompile(`^z=` + ntpTime + ` ` + typedTime + `( ` + ntpTime + ` ` + typedTime + `)*$`)
)

// mendTiming returns the valid t= lines, each with its r= lines. Without any, the session is permanent.
func (s section) mendTiming() (lines []string) {
	for _, line := range s {
		repeatsATime := len(lines) > 0 && validRepeat.MatchString(line)
		if validTiming.MatchString(line) || repeatsATime {
			lines = append(lines, line)
		}
	}
	if len(lines) == 0 {
		return []string{"t=0 0"}
	}
	return lines
}

func (s section) mendTimeZones() []string {
	if i := slices.IndexFunc(s, validTimeZones.MatchString); i >= 0 {
		return []string{s[i]}
	}
	return nil
}

// mendAttributes drops the attributes that have no name, and the spaces around a name.
func (s section) mendAttributes() (lines []string) {
	for _, value := range s.values("a") {
		key, value, _ := strings.Cut(strings.TrimLeft(value, ": "), ":")
		if key != "" {
			lines = append(lines, "a="+sdp.NewAttribute(strings.TrimSpace(key), value).String())
		}
	}
	return lines
}

// mediaLine is the value of an m= line. One with a fault has port 0, so that it keeps its place and is refused.
type mediaLine struct {
	kind    Kind
	port    uint16
	profile Profile
	formats []string
	fault   error
}

func parseMediaLine(value string) mediaLine {
	line := mediaLine{kind: otherApplication, profile: AVP}
	fields := strings.Fields(value)
	if len(fields) > 0 {
		line.kind = Kind(strings.ToLower(fields[0]))
	}
	if len(fields) < 3 {
		line.fault = fmt.Errorf("the line %s lacks a port or a protocol", quoted("m="+value))
		return line
	}
	portRange, protocol, formats := fields[1], fields[2], fields[3:]

	line.profile = Profile(protocol)
	if upper := Profile(strings.ToUpper(protocol)); upper.RTP() {
		line.profile = upper
	}

	firstPort, _, _ := strings.Cut(portRange, "/")
	port, validPort := parseNumber[uint16](firstPort)
	switch {
	case !validPort:
		line.fault = fmt.Errorf("the line %s has no valid port", quoted("m="+value))
	case len(formats) > maxCodecs:
		line.fault = tooMany("formats on an m= line", maxCodecs)
	default:
		line.port = port
	}
	line.formats = formats[:min(len(formats), maxCodecs)]
	return line
}

var usualProfile = regexp.MustCompile(`^(UDP/TLS/)?RTP/S?AVPF?$`)

// needsStandIn reports whether pion might not know the line's names, as with "m=image 5000 udptl t38".
func (l mediaLine) needsStandIn() bool {
	return !l.kind.carried() || !usualProfile.MatchString(string(l.profile))
}

// mended is the line as pion gets it.
func (l mediaLine) mended() string {
	kind, protocol := string(l.kind), string(l.profile)
	if l.needsStandIn() {
		kind, protocol = "application", "UDP"
	}
	return "m=" + strings.Join(append([]string{kind, decimal(l.port), protocol}, l.formats...), " ")
}

// restoreNames puts the real names back where pion has read stand-ins.
func (l mediaLine) restoreNames(name *sdp.MediaName) {
	if l.needsStandIn() {
		name.Media = string(l.kind)
		name.Protos = strings.Split(string(l.profile), "/")
	}
}
