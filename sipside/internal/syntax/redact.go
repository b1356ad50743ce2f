package syntax

import (
	"bytes"
	"fmt"
	"iter"
	"strings"

	"github.com/emiago/sipgo/sip"

	"jinglesip/mapping"
)

// Redact runs on the SIP side's one goroutine for every message of a call, so this file uses no regular expression.
// With them, the largest message took forty times as long.

// harmlessCredentials are the parameters of a digest from which no password can be guessed.
var harmlessCredentials = map[string]bool{"username": true, "realm": true, "uri": true, "algorithm": true, "qop": true, "nc": true}

// Redact overwrites the secrets in a message with X: digests, passwords, keys of media, pressed keys and chat. It keeps
// every length, so the result reads as the message did. The message need not be valid. summary names it in a few words.
func Redact(text string) (redacted, summary string) {
	data := []byte(text)
	m, _ := Parse(data)
	head, body := cutHead(data)
	for _, header := range foldedHeaders(data[:len(head)]) {
		redactHeader(m, header)
	}
	redactBody(m, body)
	// Keys are looked for everywhere, since a faulty message may have its body among its headers.
	for line := range looseLines(data) {
		redactKeys(line)
		redactPasswords(line)
	}
	return string(data), summarise(m)
}

// looseLines cuts wherever the reader of SDP takes a line to end. The lines share the text's memory.
func looseLines(text []byte) iter.Seq[[]byte] {
	return bytes.FieldsFuncSeq(text, func(r rune) bool { return r == '\r' || r == '\n' || r == 0 })
}

// foldedHeaders cuts a head into its headers, each with the lines that continue it. They share its memory.
func foldedHeaders(head []byte) [][]byte {
	var headers [][]byte
	start, end := 0, 0
	for line := range bytes.Lines(head) {
		if continues := line[0] == ' ' || line[0] == '\t'; !continues {
			headers = append(headers, head[start:end])
			start = end
		}
		end += len(line)
	}
	return append(headers, head[start:end])
}

func redactHeader(m *Message, header []byte) {
	name, value, _ := bytes.Cut(header, []byte(":"))
	switch strings.TrimPrefix(strings.ToLower(strings.TrimSpace(string(name))), "proxy-") {
	case "authorization", "authentication-info":
		redactCredentials(value)
	case "subject", "s":
		if m.Method == sip.MESSAGE {
			overwrite(value)
		}
	}
}

func redactCredentials(value []byte) {
	const scheme = "digest"
	value = bytes.TrimSpace(value)
	if !hasPrefixFold(value, scheme) {
		overwrite(value)
		return
	}
	// A comma within quotes also cuts here, which at worst overwrites too much. An unclosed quote then hides no secret.
	for param := range bytes.SplitSeq(value[len(scheme):], []byte(",")) {
		name, secret, found := bytes.Cut(param, []byte("="))
		isHarmless := harmlessCredentials[strings.ToLower(string(bytes.TrimSpace(name)))]
		switch {
		case !found:
			overwrite(param)
		case !isHarmless || bytes.Count(secret, []byte(`"`)) > 2: // a comma may be missing before the next
			overwrite(bytes.Trim(secret, "\" \t\r\n"))
		}
	}
}

// redactBody overwrites all but what is known to be harmless.
func redactBody(m *Message, body []byte) {
	mediaType, _ := MediaType(m.Value("Content-Type"))
	harmless := func([]byte) bool { return false }
	switch {
	case m.Method == sip.INVITE || m.Method == sip.ACK || m.Method == sip.UPDATE || m.Method == sip.PRACK:
		harmless = isSDPOrFrame
	case m.Method == sip.INFO && mediaType == "application/media_control+xml":
		return
	case m.Method == sip.INFO && mediaType == "application/dtmf-relay":
		harmless = func(line []byte) bool { return isField(line, "signal") || isField(line, "duration") }
	case m.Method == sip.NOTIFY && mediaType == "message/sipfrag":
		harmless = func(line []byte) bool { return hasPrefixFold(line, version) }
	}
	for line := range looseLines(body) {
		if !harmless(line) {
			overwrite(line)
		}
	}
}

// isSDPOrFrame reports whether a line is of SDP, or of the frame of a multipart body.
func isSDPOrFrame(line []byte) bool {
	name, _, found := bytes.Cut(line, []byte("="))
	isSDP := found && len(bytes.TrimSpace(name)) == 1
	return isSDP || hasPrefixFold(line, "--") || hasPrefixFold(line, "content-")
}

// isField reports whether a line has the form "name=value".
func isField(line []byte, name string) bool {
	before, _, found := bytes.Cut(line, []byte("="))
	return found && bytes.EqualFold(bytes.TrimSpace(before), []byte(name))
}

// redactKeys overwrites the key in a line of SDP, or the pressed key in one of an INFO.
func redactKeys(line []byte) {
	_, value, _ := bytes.Cut(line, []byte("="))
	value = bytes.TrimSpace(value)
	if isField(line, "k") || isField(line, "signal") {
		overwrite(value)
		return
	}
	if !isField(line, "a") {
		return
	}
	for _, attribute := range []string{"ice-pwd", "key-mgmt"} {
		if hasPrefixFold(value, attribute) {
			overwrite(bytes.TrimPrefix(value[len(attribute):], []byte(":")))
		}
	}
	if hasPrefixFold(value, "crypto") {
		redactCrypto(value)
	}
}

// redactCrypto keeps only the tag and the suite of "crypto:1 SUITE inline:KEY|2^31".
func redactCrypto(attribute []byte) {
	const method = "inline"
	_, value, _ := bytes.Cut(attribute, []byte(":"))
	for i, word := range bytes.Fields(value) {
		const suite = 1
		switch {
		case hasPrefixFold(word, method):
			overwrite(bytes.TrimPrefix(word[len(method):], []byte(":")))
		case i > suite || bytes.ContainsRune(word, ':'):
			overwrite(word)
		}
	}
}

// redactPasswords overwrites the password in each "scheme:user:password@host".
func redactPasswords(line []byte) {
	for {
		before, after, found := bytes.Cut(line, []byte("@"))
		if !found {
			return
		}
		uri := before[bytes.LastIndexAny(before, " \t<\"")+1:]
		scheme, userInfo, _ := bytes.Cut(uri, []byte(":"))
		if !isURIScheme(scheme) { // it is the name of a header that has no space after its colon
			scheme, userInfo, _ = bytes.Cut(userInfo, []byte(":"))
		}
		if isURIScheme(scheme) {
			_, password, _ := bytes.Cut(userInfo, []byte(":"))
			overwrite(password)
		}
		line = after
	}
}

func isURIScheme(text []byte) bool {
	return hasPrefixFold(text, "sip") || hasPrefixFold(text, "http") || hasPrefixFold(text, "rtsp")
}

func hasPrefixFold(text []byte, prefix string) bool {
	return len(text) >= len(prefix) && bytes.EqualFold(text[:len(prefix)], []byte(prefix))
}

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

func summarise(m *Message) string {
	switch {
	case m.Status != 0:
		return strings.TrimSpace(fmt.Sprintf("%d %.40s", m.Status, mapping.Printable(m.Reason)))
	case m.IsRequest() && m.Method != "":
		return fmt.Sprintf("%.20s", mapping.Printable(string(m.Method)))
	}
	return "unreadable"
}
