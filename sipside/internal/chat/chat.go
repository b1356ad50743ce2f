// Package chat finds the text in the body of a MESSAGE.
package chat

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"mime/quotedprintable"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"

	"jinglesip/sipside/internal/syntax"
)

// Accepted is the value of an Accept header.
const Accepted = "text/plain, message/cpim"

// deepest is how many wrappers may be around a text.
const deepest = 3

// Errors that have a status of their own. No error quotes the text.
var (
	ErrUnsupported = errors.New("only plain text is passed on")
	ErrTooLarge    = errors.New("the text is too large")
)

// notices are the types that say nothing to a reader: that someone types, or that a message was delivered or read.
var notices = map[string]bool{"application/im-iscomposing+xml": true, "message/imdn+xml": true}

// Text returns the clean text of a body, given the values of its Content-Type and Content-Encoding. It is "" for an
// empty body and for a notice.
func Text(contentType, contentEncoding string, body []byte) (string, error) {
	text, err := content{contentType: contentType, encoding: contentEncoding, body: body}.text()
	text = Clean(text)
	if err != nil || strings.TrimSpace(text) == "" {
		return "", err
	}
	return text, nil
}

// content is a body, or a part of one.
type content struct {
	contentType string
	encoding    string // from Content-Encoding or Content-Transfer-Encoding
	body        []byte
	depth       int
}

func (c content) text() (string, error) {
	mediaType, params := syntax.MediaType(c.contentType)
	if notices[mediaType] || len(c.body) == 0 {
		return "", nil
	}
	body, err := decode(c.encoding, c.body)
	if err != nil {
		return "", err
	}
	switch {
	case mediaType == "text/plain" || mediaType == "":
		return toUTF8(body, params["charset"])
	case c.depth == deepest:
		return "", ErrUnsupported
	case mediaType == "message/cpim":
		inner := unwrapCPIM(body, c.depth+1)
		if inner.contentType == "" && len(inner.body) == 0 {
			return "", errors.New("the CPIM message has no content")
		}
		return inner.text()
	case strings.HasPrefix(mediaType, "multipart/"):
		return firstText(multipart.NewReader(bytes.NewReader(body), params["boundary"]), c.depth+1)
	}
	return "", ErrUnsupported
}

func decode(name string, body []byte) ([]byte, error) {
	var decoded io.Reader
	var err error
	switch strings.ToLower(strings.TrimSpace(name)) {
	case "", "identity", "7bit", "8bit", "binary":
		return body, nil
	case "deflate":
		decoded, err = zlib.NewReader(bytes.NewReader(body))
	case "gzip":
		decoded, err = gzip.NewReader(bytes.NewReader(body))
	case "base64":
		decoded = base64.NewDecoder(base64.StdEncoding, bytes.NewReader(body))
	case "quoted-printable":
		decoded = quotedprintable.NewReader(bytes.NewReader(body))
	default:
		return nil, fmt.Errorf("%w, and its encoding is unknown", ErrUnsupported)
	}
	if err == nil {
		body, err = io.ReadAll(io.LimitReader(decoded, syntax.MaxMessage+1))
	}
	switch {
	case err != nil:
		return nil, errors.New("the body is not in the encoding that it names")
	case len(body) > syntax.MaxMessage:
		return nil, ErrTooLarge
	}
	return body, nil
}

// unwrapCPIM returns the content of a message/cpim (RFC 3862). It ignores the wrapper's From and To, which nothing
// authenticates. The content's own headers are in a second block, or with some senders in the first.
func unwrapCPIM(wrapped []byte, depth int) content {
	const headerBlocks = 2
	inner := content{body: wrapped, depth: depth}
	for range headerBlocks {
		var headers map[string]string
		headers, inner.body = syntax.CutHeaders(inner.body)
		inner.contentType = headers["content-type"]
		inner.encoding = headers["content-transfer-encoding"]
		if inner.contentType != "" {
			break
		}
	}
	return inner
}

// firstText returns the first part that has a text. It returns "" only if every part is a notice.
func firstText(parts *multipart.Reader, depth int) (string, error) {
	const mostParts = 8
	var refusal error
	for range mostParts {
		part, err := parts.NextPart()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a body that was cut off
			return "", refusal
		}
		if err != nil {
			return "", errors.New("the multipart body cannot be read")
		}
		body, _ := io.ReadAll(part) // a body that lacks its last boundary still has its parts
		text, err := content{part.Header.Get("Content-Type"), part.Header.Get("Content-Transfer-Encoding"), body, depth}.text()
		if err != nil {
			refusal = err
		} else if text != "" {
			return text, nil
		}
	}
	return "", ErrUnsupported
}

// toUTF8 takes a text that names no charset for UTF-8 if it can be, and else for what older devices send.
func toUTF8(body []byte, charset string) (string, error) {
	if charset == "" || strings.EqualFold(charset, "us-ascii") {
		if utf8.Valid(body) {
			return string(body), nil
		}
		return charmap.Windows1252.NewDecoder().String(string(body))
	}
	if strings.EqualFold(charset, "utf-16") && !bytes.HasPrefix(body, []byte("\xff\xfe")) {
		charset = "utf-16be" // RFC 2781, where browsers assume the other order
	}
	named, err := htmlindex.Get(charset)
	if err != nil || named == encoding.Replacement {
		return "", fmt.Errorf("%w, and its charset is unknown", ErrUnsupported)
	}
	return named.NewDecoder().String(string(body))
}

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Clean returns valid UTF-8 that XML can hold. Its lines end in "\n", and its only other control character is the tab.
func Clean(text string) string {
	const byteOrderMark = "\ufeff"
	text = strings.TrimPrefix(lineEnds.Replace(text), byteOrderMark)
	return strings.Map(func(r rune) rune {
		isControl := unicode.IsControl(r) && r != '\n' && r != '\t'
		if isControl || r == 0xfffe || r == 0xffff {
			return -1
		}
		return r
	}, strings.ToValidUTF8(text, string(utf8.RuneError)))
}

var language = regexp.MustCompile(`^[A-Za-z]{1,8}(-[A-Za-z0-9]{1,8}){0,4}$`)

// IsLanguage reports whether text is a language tag, such as "de-CH".
func IsLanguage(text string) bool { return language.MatchString(text) }
