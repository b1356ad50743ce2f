package syntax

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

// In each of these patterns, the first group is a secret.
var (
	// headerValue is the rest of a line, with the lines that continue it.
	headerValue   = `([^\n]*(?:\n[ \t][^\n]*)*)`
	authorization = regexp.MustCompile(`(?im)^(?:(?:proxy-)?authorization|(?:proxy-)?authentication-info)[ \t]*:` + headerValue)
	subject       = regexp.MustCompile(`(?im)^(?:subject|s)[ \t]*:` + headerValue)
	uriPassword   = regexp.MustCompile(`(?i)(?:sips?:|https?://|rtsps?://)[^\s:@<>/\[]*:([^\s@<>;/]+)@`)
	// These are looked for in the whole message, since a faulty one may have its body among its headers.
	mediaKey = regexp.MustCompile(`(?im)(?:inline[ \t]*:[ \t]*)([^\s|;]+)`)
	keyLine  = regexp.MustCompile(`(?im)^[ \t]*(?:k[ \t]*=|a[ \t]*=[ \t]*(?:ice-pwd|key-mgmt)|signal[ \t]*=)[ \t]*:?([^\n]*)`)
)

var (
	// harmlessCredentials are the parts of an Authorization header from which no password can be guessed.
	harmlessCredentials = regexp.MustCompile(`(?i)^\s*digest\s|[,=]\s*|\b(?:username|realm|uri|algorithm|qop|nc)\s*=\s*(?:"[^"]*"|[^\s,]*)|\b(?:c?nonce|response|opaque)\b`)
	// harmlessLine is a line of SDP, or of the frame of a multipart body.
	harmlessLine = regexp.MustCompile(`(?i)^(?:[ \t]*[a-z][ \t]*=|--|content-[a-z-]+[ \t]*:)`)
	toneLine     = regexp.MustCompile(`(?i)^(?:signal|duration)[ \t]*=`)
)

// Redact overwrites the secrets in a message with X: digests, passwords, keys of media, pressed keys and chat. It keeps
// every length, so the result reads as the message did. The message need not be valid. summary names it in a few words.
func Redact(text string) (redacted, summary string) {
	data := []byte(text)
	m, _ := Parse(data)
	head, body := cutHead(data)
	redactBody(m, body)
	for _, match := range authorization.FindAllSubmatchIndex(data[:len(head)], -1) {
		redactCredentials(firstGroup(data, match))
	}
	secrets := []*regexp.Regexp{uriPassword, mediaKey, keyLine}
	if m.Method == sip.MESSAGE {
		secrets = append(secrets, subject)
	}
	for _, pattern := range secrets {
		for _, match := range pattern.FindAllSubmatchIndex(data, -1) {
			overwrite(firstGroup(data, match))
		}
	}
	return string(data), summarise(m)
}

func firstGroup(data []byte, match []int) []byte { return data[match[2]:match[3]] }

// overwrite keeps the line ends, and the whitespace that makes a fold.
func overwrite(secret []byte) {
	inIndent := true
	for i, c := range secret {
		switch {
		case c == '\r' || c == '\n':
			inIndent = true
		case inIndent && (c == ' ' || c == '\t'):
		default:
			inIndent = false
			secret[i] = 'X'
		}
	}
}

func redactCredentials(value []byte) {
	original := bytes.Clone(value)
	overwrite(value)
	for _, span := range harmlessCredentials.FindAllIndex(original, -1) {
		copy(value[span[0]:], original[span[0]:span[1]])
	}
	for i, c := range original {
		if c == '"' {
			value[i] = c
		}
	}
}

// redactBody overwrites all but what is known to be harmless.
func redactBody(m *Message, body []byte) {
	mediaType, _ := MediaType(m.Value("Content-Type"))
	harmless := func([]byte) bool { return false }
	switch {
	case m.Method == sip.INVITE || m.Method == sip.ACK || m.Method == sip.UPDATE || m.Method == sip.PRACK:
		harmless = harmlessLine.Match
	case m.Method == sip.INFO && mediaType == "application/media_control+xml":
		return
	case m.Method == sip.INFO && mediaType == "application/dtmf-relay":
		harmless = toneLine.Match
	case m.Method == sip.NOTIFY && mediaType == "message/sipfrag":
		harmless = func(line []byte) bool { return bytes.HasPrefix(line, []byte(version)) }
	}
	for line := range bytes.Lines(body) {
		if !harmless(line) {
			overwrite(line)
		}
	}
}

func summarise(m *Message) string {
	switch {
	case m.Status != 0:
		return strings.TrimSpace(fmt.Sprintf("%d %.40s", m.Status, mapping.Printable(m.Reason)))
	case m.IsRequest() && m.Method != "":
		return fmt.Sprintf("%.20s", mapping.Printable(string(m.Method)))
	}
	return "unreadable"
}
