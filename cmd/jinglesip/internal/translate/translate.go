// Package translate turns a captured message into its counterpart, with the readers and writers that calls use.
package translate

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"jinglesip/internal/base/textfile"
	"jinglesip/mapping"
)

// SDP is the target beside the dialects.
const SDP = "sdp"

var (
	jingleStart = regexp.MustCompile(`<(\w+:)?jingle[\s>]`)
	sdpStart    = regexp.MustCompile(`(?m)^\s*(v=0|m=\w+ )`)
	sipResponse = regexp.MustCompile(`(?m)^\s*SIP/2\.0 \d{3}`)
	// sdpEnd matches what may follow a body: the next message of a log, or the next part of a multipart body.
	sdpEnd = regexp.MustCompile(`(?m)^\s*(SIP/2\.0 \d{3}|[A-Z]+ \S+ SIP/2\.0|--\S)`)
)

// Text translates pasted input: a <jingle/> element or a stanza, or SDP or a SIP message. With no target, Jingle
// becomes SDP and SDP becomes today's Jingle. The notes say what was malformed, and what the target has no place for.
func Text(input []byte, target string) (output string, notes []string, err error) {
	text, err := textfile.Decode(input)
	if err != nil {
		return "", nil, err
	}
	const noBreakSpace = "\u00a0" // Web pages and mails indent with it.
	text = strings.ReplaceAll(text, noBreakSpace, " ")

	var j mapping.Jingle
	if match := jingleStart.FindStringIndex(text); match != nil {
		j, err = readJingle(text[:match[0]], text[match[0]:])
		target = cmp.Or(target, SDP)
	} else {
		j, err = readSDP(text)
		target = cmp.Or(target, string(mapping.Current))
	}
	if err != nil {
		return "", nil, err
	}
	notes = faultNotes(j.Session)
	if target == SDP {
		return j.Session.SDP(), notes, nil
	}

	j.Dialect = mapping.Dialect(target)
	j.Spelling = mapping.Spelling{}
	nameContents(j.Session)
	notes = append(notes, fitDialect(&j.Session, j.Dialect)...)
	if len(j.Session.Media) == 0 {
		return "", notes, errors.New("there is no audio or video to translate")
	}
	return j.String(), notes, nil
}

// readJingle reads the element with which the text begins. What stood before it is needed only for its namespaces and
// its line count.
func readJingle(before, text string) (mapping.Jingle, error) {
	// A prefix, as in <j:jingle>, may be declared on the stanza, so reading then starts there.
	hasPrefix := !strings.HasPrefix(text, "<jingle")
	if stanza := strings.LastIndex(before, "<iq"); hasPrefix && stanza >= 0 {
		text = before[stanza:] + text
		before = before[:stanza]
	}
	// With the earlier line ends kept, a syntax error names the right line.
	lineEnds := strings.Repeat("\n", strings.Count(before, "\n"))
	decoder := xml.NewDecoder(strings.NewReader(lineEnds + text))
	decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }

	j, err := mapping.ReadJingle(decoder, nil)
	if err != nil {
		return j, err
	}
	j.Session.Media = slices.DeleteFunc(j.Session.Media, func(m mapping.Media) bool { return m.Kind == "" })
	if len(j.Session.Media) == 0 {
		return j, fmt.Errorf("this %.40s has no description, and so nothing that SDP could say", j.Action)
	}
	return j, nil
}

// readSDP reads the first body in the text. It is an answer if it follows the head of a SIP response.
func readSDP(text string) (mapping.Jingle, error) {
	start := sdpStart.FindStringIndex(text)
	if start == nil {
		return mapping.Jingle{}, errors.New("the input holds neither a <jingle/> element nor SDP")
	}
	head, body := text[:start[0]], text[start[0]:]
	if end := sdpEnd.FindStringIndex(body); end != nil {
		body = body[:end[0]]
	}
	session, err := mapping.ParseSDP(body)
	if err != nil {
		return mapping.Jingle{}, err
	}

	j := mapping.Jingle{
		Action:  mapping.SessionInitiate,
		SID:     strconv.FormatUint(session.Origin.ID, 10),
		Author:  mapping.Initiator,
		Session: session,
	}
	if sipResponse.MatchString(head) {
		j.Action = mapping.SessionAccept
		j.Author = mapping.Responder
	}
	return j, nil
}

func faultNotes(s mapping.Session) (notes []string) {
	for i, m := range s.Media {
		if m.Fault != "" {
			notes = append(notes, fmt.Sprintf("line %d (%.20s) has a fault: %s", i+1, m.Kind, m.Fault))
		}
	}
	return notes
}

// nameContents numbers the media that have no name, or whose name an earlier one has taken.
func nameContents(s mapping.Session) {
	for i := range s.Media {
		m := &s.Media[i]
		if m.Name != "" && s.Named(m.Name) == m {
			continue
		}
		number := i
		for s.Named(strconv.Itoa(number)) != nil {
			number++
		}
		m.Name = strconv.Itoa(number)
	}
}

// fitDialect leaves out what the dialect cannot carry, and says what that is.
func fitDialect(s *mapping.Session, dialect mapping.Dialect) (notes []string) {
	var kept []mapping.Media
	for i, m := range s.Media {
		line := i + 1
		if dialect != mapping.SDPContent && !isLiveRTP(m) {
			notes = append(notes, fmt.Sprintf("line %d (%.20s) is left out: it is refused, or is not sound or video over RTP", line, m.Kind))
			continue
		}
		if dialect.Legacy() && len(m.Crypto) > 0 {
			notes = append(notes, fmt.Sprintf("the keys of line %d are left out: XEP-0180 has no place for them", line))
		}
		kept = append(kept, m)
	}
	s.Media = kept
	s.Bundle = slices.DeleteFunc(s.Bundle, func(name string) bool { return s.Named(name) == nil })
	return notes
}

func isLiveRTP(m mapping.Media) bool {
	soundOrVideo := m.Kind == mapping.Audio || m.Kind == mapping.Video
	return soundOrVideo && m.Profile.RTP() && !m.Refused
}
