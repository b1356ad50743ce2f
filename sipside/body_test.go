package sipside

import (
	"bytes"
	"strings"
	"testing"
)

func FuzzBody(f *testing.F) {
	f.Add("multipart/mixed;boundary=b", []byte("--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--b--\r\n"))
	f.Add("application/dtmf-relay", []byte("Signal=11\r\nDuration=160\r\n"))
	f.Add("application/dtmf", []byte("*"))
	f.Fuzz(func(t *testing.T, kind string, body []byte) {
		if found, _ := findSDP(kind, bytes.Clone(body), 0); len(found) > 2*len(body) {
			t.Errorf("%d bytes have become %d", len(body), len(found))
		}
		if tone, ok := toneOf(kind, body); ok && (!strings.ContainsRune("0123456789*#ABCD", rune(tone.Key)) || tone.Duration < 0) {
			t.Errorf("%q is read as %+v", body, tone)
		}
	})
}
