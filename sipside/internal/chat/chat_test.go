package chat

import (
	"bytes"
	"compress/zlib"
	"encoding/xml"
	"errors"
	"strings"
	"testing"
)

func deflate(text string) string {
	var compressed bytes.Buffer
	w := zlib.NewWriter(&compressed)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return compressed.String()
}

const envelope = "From: <sip:boss@pbx.test>\r\nNS: imdn <urn:ietf:params:imdn>\r\nimdn.Message-ID: 1\r\n"

func TestText(t *testing.T) {
	for name, c := range map[string]struct {
		contentType, encoding, body string
		want                        string
		err                         error
	}{
		"UTF-8":                 {"Text/Plain ; Charset = \"utf-8\"", "", "Grüße\r\n\tZoë\r", "Grüße\n\tZoë\n", nil},
		"Latin-1":               {"text/plain;charset=ISO-8859-1", "", "Gr\xfc\xdfe", "Grüße", nil},
		"Latin-1 unannounced":   {"text/plain", "", "Gr\xfc\xdfe", "Grüße", nil},
		"UTF-16 without a mark": {"text/plain;charset=UTF-16", "", "\x00Z\x00\xeb", "Zë", nil},
		"UTF-16 with a mark":    {"text/plain;charset=utf-16", "", "\xff\xfeZ\x00\xeb\x00", "Zë", nil},
		"GB2312":                {"text/plain;charset=gb2312", "", "\xc3\xc5", "门", nil},
		"bytes that XML lacks":  {"text/plain;charset=utf-8", "", "a\x00\x1b\xff\uffffb", "a\ufffdb", nil},
		"CPIM":                  {"message/cpim", "", envelope + "\r\nContent-Type: text/plain;\r\n charset=latin1\r\n\r\nZo\xeb\r\n\r\nx", "Zoë\n\nx", nil},
		"CPIM in one block":     {"Message/CPIM", "", envelope + "Content-Type: text/plain\r\n\r\nNote: hi\r\n\r\nx", "Note: hi\n\nx", nil},
		"CPIM in base64":        {"message/cpim", "", envelope + "\r\nContent-Type: text/plain\r\nContent-Transfer-Encoding: base64\r\n\r\naGk=", "hi", nil},
		"compressed":            {"text/plain", "deflate", deflate("hi"), "hi", nil},
		"alternatives":          {"multipart/alternative;boundary=b", "", "--b\r\nContent-Type: text/html\r\n\r\n<p>\r\n--b\r\n\r\nhi\r\n--b--", "hi", nil},
		"typing":                {"application/im-iscomposing+xml", "", "<isComposing/>", "", nil},
		"Linphone's report":     {"message/cpim", "deflate", deflate(envelope + "\r\nContent-Type: message/imdn+xml\r\n\r\n<imdn/>"), "", nil},
		"several reports":       {"multipart/mixed;boundary=b", "", "--b\r\nContent-Type: message/imdn+xml\r\n\r\n<imdn/>\r\n--b--", "", nil},
		"only whitespace":       {"text/plain", "", " \r\n", "", nil},
		"a picture":             {"image/jpeg", "", "x", "", ErrUnsupported},
		"a wrapped picture":     {"message/cpim", "", envelope + "\r\nContent-Type: image/jpeg\r\n\r\nx", "", ErrUnsupported},
		"an unknown charset":    {"text/plain;charset=x-none", "", "x", "", ErrUnsupported},
		"endless wrappers":      {"message/cpim", "", strings.Repeat("Content-Type: message/cpim\r\n\r\n", 9), "", ErrUnsupported},
		"a bomb":                {"text/plain", "deflate", deflate(strings.Repeat("x", 1<<20)), "", ErrTooLarge},
	} {
		got, err := Text(c.contentType, c.encoding, []byte(c.body))
		if got != c.want || !errors.Is(err, c.err) {
			t.Errorf("%s gives %q and %v", name, got, err)
		}
	}
}

func TestBrokenBodyIsNotTakenForANotice(t *testing.T) {
	for _, c := range [][3]string{{"message/cpim", "", "hello"}, {"text/plain", "gzip", "hello"}, {"multipart/mixed;boundary=b", "", "hello"}} {
		if got, err := Text(c[0], c[1], []byte(c[2])); err == nil {
			t.Errorf("%q gives %q", c, got)
		}
	}
}

// FuzzText checks that any text survives XML unchanged.
func FuzzText(f *testing.F) {
	f.Add("message/cpim", "", []byte(envelope+"\r\nContent-Type: text/plain;charset=utf-16\r\n\r\n\xd8\x00"))
	f.Add("multipart/mixed;boundary=b", "deflate", []byte(deflate("--b\r\n\r\nhi\r\n--b--")))
	f.Fuzz(func(t *testing.T, contentType, encoding string, body []byte) {
		text, _ := Text(contentType, encoding, body)
		written, _ := xml.Marshal(text)
		var read string
		if err := xml.Unmarshal(written, &read); err != nil || read != text {
			t.Errorf("%q comes back as %q: %v", text, read, err)
		}
	})
}
