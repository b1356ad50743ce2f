package sipside

import (
	"bytes"
	"errors"
	"io"
	"mime/multipart"
	"strings"
	"time"

	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
)

const (
	typeSDP          = "application/sdp"
	typeDTMFRelay    = "application/dtmf-relay"
	typeDTMF         = "application/dtmf"
	typeMediaControl = "application/media_control+xml"
)

// fastUpdate is the keyframe request of RFC 5168.
const fastUpdate = `<?xml version="1.0" encoding="utf-8"?>` + "\r\n" +
	`<media_control><vc_primitive><to_encoder><picture_fast_update/></to_encoder></vc_primitive></media_control>` + "\r\n"

var errNotSDP = errors.New("the body is not SDP")

// sdpOf returns a message's SDP, alone or as a part, or nil if it has none.
func sdpOf(m *syntax.Message) (*mapping.Session, error) {
	text, err := findSDP(m.Value("Content-Type"), m.Body(), 0)
	if text == nil {
		return nil, err
	}
	session, err := mapping.ParseSDP(string(text))
	if err != nil {
		return nil, err
	}
	return &session, nil
}

// findSDP looks into a body that is the given number of multipart bodies deep.
func findSDP(contentType string, body []byte, depth int) ([]byte, error) {
	const deepest = 3
	mediaType, params := syntax.MediaType(contentType)
	content := bytes.TrimSpace(body)
	untyped := !strings.Contains(mediaType, "/")
	switch {
	case len(content) == 0:
		return nil, nil
	case mediaType == typeSDP || (untyped && bytes.HasPrefix(content, []byte("v=0"))):
		return body, nil
	case strings.HasPrefix(mediaType, "multipart/") && depth < deepest:
		return findSDPInParts(multipart.NewReader(bytes.NewReader(body), params["boundary"]), depth+1)
	}
	return nil, errNotSDP
}

func findSDPInParts(parts *multipart.Reader, depth int) ([]byte, error) {
	for {
		part, err := parts.NextPart()
		if errors.Is(err, io.EOF) {
			return nil, nil
		}
		if err != nil {
			return nil, errors.New("the multipart body cannot be read")
		}
		data, _ := io.ReadAll(part) // a body that lacks its last boundary still has its parts
		if text, _ := findSDP(part.Header.Get("Content-Type"), data, depth); text != nil {
			return text, nil
		}
	}
}

// toneOf reads the two bodies in which INFO carries a key.
func toneOf(mediaType string, body []byte) (mapping.Tone, bool) {
	if mediaType == typeDTMF {
		return mapping.NewTone(string(body), 0)
	}
	fields := map[string]string{}
	for line := range strings.Lines(strings.ToLower(string(body))) {
		name, value, _ := strings.Cut(line, "=")
		fields[strings.TrimSpace(name)] = value
	}
	milliseconds, _ := syntax.Number(fields["duration"])
	return mapping.NewTone(fields["signal"], time.Duration(milliseconds)*time.Millisecond)
}
