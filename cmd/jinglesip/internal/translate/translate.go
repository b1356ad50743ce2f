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
	sipStart    = regexp.MustCompile(`(?m)^\s*(SIP/2\.0 \d{3}|[A-Z]+ \S+ SIP/2\.0|--\S)`)
	sipResponse = regexp.MustCompile(`(?m)^\s*SIP/2\.0 \d{3}`)
)

// Text translates pasted input: a <jingle/> element or a stanza, or SDP or a SIP message. With no target, Jingle
// becomes SDP and SDP becomes today's Jingle. The notes say what the target has no place for.
func Text(input []byte, target string) (output string, notes []string, err error) {
	text, err := textfile.Decode(input)
	if err != nil {
		return "", nil, err
	}
	text = strings.ReplaceAll(text, "\u00a0", " ") // from a web page or a mail
	var j mapping.Jingle
	if at := jingleStart.FindStringIndex(text); at != nil {
		j, err = readJingle(text, at[0])
		target = cmp.Or(target, SDP)
	} else {
		j, err = readSDP(text)
		target = cmp.Or(target, string(mapping.Current))
	}
	if err != nil {
		return "", nil, err
	}
	if target == SDP {
		return j.Session.SDP(), nil, nil
	}
	j.Dialect, j.Spelling = mapping.Dialect(target), mapping.Spelling{}
	if notes = fit(&j); len(j.Session.Media) == 0 {
		return "", notes, errors.New("there is no audio or video to translate")
	}
	return j.String(), notes, nil
}

func readJingle(text string, at int) (mapping.Jingle, error) {
	// The line ends before the element are kept, so that a syntax error names the right line.
	decoder := xml.NewDecoder(strings.NewReader(strings.Repeat("\n", strings.Count(text[:at], "\n")) + text[at:]))
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	if stanza := strings.LastIndex(text[:at], "<iq"); text[at:][:7] != "<jingle" && stanza >= 0 { // the prefix is declared there
		decoder = xml.NewDecoder(strings.NewReader(text[stanza:]))
	}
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

func readSDP(text string) (j mapping.Jingle, err error) {
	at := sdpStart.FindStringIndex(text)
	if at == nil {
		return j, errors.New("the input holds neither a <jingle/> element nor SDP")
	}
	head, body := text[:at[0]], text[at[0]:]
	if end := sipStart.FindStringIndex(body); end != nil { // the next part, or the next message of a log
		body = body[:end[0]]
	}
	j = mapping.Jingle{Action: mapping.SessionInitiate, Author: mapping.Initiator}
	if sipResponse.MatchString(head) {
		j.Action, j.Author = mapping.SessionAccept, mapping.Responder
	}
	j.Session, err = mapping.ParseSDP(body)
	j.SID = strconv.FormatUint(j.Session.Origin.ID, 10)
	return j, err
}

// fit names each content, and leaves out what the dialect cannot carry.
func fit(j *mapping.Jingle) (notes []string) {
	var kept []mapping.Media
	for i, m := range j.Session.Media {
		for n := i; m.Name == "" || slices.ContainsFunc(kept, func(k mapping.Media) bool { return k.Name == m.Name }); n++ {
			if name := strconv.Itoa(n); j.Session.Named(name) == nil {
				m.Name = name
			}
		}
		switch {
		case j.Dialect == mapping.SDPContent:
		case m.Refused || !m.Profile.RTP() || m.Kind != mapping.Audio && m.Kind != mapping.Video:
			notes = append(notes, fmt.Sprintf("line %d (%.20s) is left out: it is refused, or is not sound or video over RTP", i+1, m.Kind))
			continue
		case j.Dialect.Legacy() && len(m.Crypto) > 0:
			notes = append(notes, fmt.Sprintf("the keys of line %d are left out: XEP-0180 has no place for them", i+1))
		}
		kept = append(kept, m)
	}
	j.Session.Media = kept
	j.Session.Bundle = slices.DeleteFunc(j.Session.Bundle, func(name string) bool { return j.Session.Named(name) == nil })
	return notes
}
