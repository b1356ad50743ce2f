package sipside

import (
	"bytes"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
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

func contentType(m sip.Message) string {
	kind, _, _ := strings.Cut(value(m, "Content-Type"), ";")
	return strings.ToLower(strings.TrimSpace(kind))
}

// sdpOf returns a message's SDP, alone or as a part, or nil if it has none.
func sdpOf(m sip.Message) (*mapping.Session, error) {
	text, err := findSDP(value(m, "Content-Type"), m.Body(), 0)
	if len(bytes.TrimSpace(text)) == 0 || err != nil {
		return nil, err
	}
	session, err := mapping.ParseSDP(string(text))
	if err != nil {
		return nil, err
	}
	return &session, nil
}

func findSDP(header string, body []byte, depth int) ([]byte, error) {
	const deepest = 3
	kind, params, _ := mime.ParseMediaType(header)
	switch {
	case len(bytes.TrimSpace(body)) == 0:
		return nil, nil
	case kind == typeSDP || kind == "" && bytes.HasPrefix(body, []byte("v=0")):
		return body, nil
	case !strings.HasPrefix(kind, "multipart/") || depth == deepest:
		return nil, errNotSDP
	}
	for parts := multipart.NewReader(bytes.NewReader(body), params["boundary"]); ; {
		part, err := parts.NextPart()
		if errors.Is(err, io.EOF) {
			return nil, nil
		} else if err != nil {
			return nil, errors.New("the multipart body cannot be read")
		}
		data, _ := io.ReadAll(part) // a body that lacks its last boundary still has its parts
		if text, err := findSDP(part.Header.Get("Content-Type"), data, depth+1); err == nil && text != nil {
			return text, nil
		}
	}
}

// toneOf reads the two bodies in which INFO carries a key.
func toneOf(kind string, body []byte) (mapping.Tone, bool) {
	if kind == typeDTMF {
		return mapping.NewTone(string(body), 0)
	}
	fields := map[string]string{}
	for line := range strings.Lines(strings.ToLower(string(body))) {
		name, text, _ := strings.Cut(line, "=")
		fields[strings.TrimSpace(name)] = text
	}
	return mapping.NewTone(fields["signal"], time.Duration(max(leadingNumber(fields["duration"]), 0))*time.Millisecond)
}
