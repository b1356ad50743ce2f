package syntax

import (
	"strings"
	"testing"
)

func request(method, rest string) string {
	return string(wire(method + " sip:a@b SIP/2.0|" + strings.Replace(coreHeaders, "OPTIONS", method, 1) + "|" + rest))
}

// In each message, every secret is the word "hush".
func TestSecretsAreOverwrittenAndTheRestIsKept(t *testing.T) {
	const sdp = "Content-Type: application/sdp||v=0|m=audio 4000 RTP/SAVP 0|"
	for name, c := range map[string]struct{ message, kept string }{
		"a digest":         {request("INVITE", `Authorization: Digest username="door", nonce="hush", response="hush", cnonce=hush, qop=auth||`), `Digest username="door", nonce="XXXX", response="XXXX", cnonce=XXXX, qop=auth`},
		"a folded digest":  {request("BYE", "proxy-AUTHORIZATION :|\tDigest realm=\"r\",| Response = \"hush\"|Next: kept||"), "\r\n Response"},
		"a faulty digest":  {request("BYE", `Authorization: Digest username="door" response="hush", realm="r, nonce="hush", hush||`), "Digest username="},
		"a bare password":  {request("BYE", "m:sip:door:hush@b|Contact: <sip:door@b:5060>||"), "<sip:door@b:5060>"},
		"odd line ends":    {request("INVITE", "c: application/sdp||v=0\ra=crypto:1 AES inline:hush\ra=x\x00a=ice-pwd:hush\rhush"), "\ra=crypto:1 AES"},
		"another scheme":   {request("INVITE", "Authorization: Basic hush||"), "Authorization: XXXXX"},
		"a password":       {request("INVITE", "Contact: <sip:door:hush@[::1]:5060>|Call-Info: <http://u:hush@cam/p.jpg>||"), "sip:door:XXXX@[::1]:5060"},
		"SDES":             {request("ACK", sdp+"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:hush;INLINE: hush|"), "AES_CM_128_HMAC_SHA1_80 inline:XXXX"},
		"other keys":       {request("UPDATE", sdp+"a=ice-pwd:hush|k=clear:hush|a=key-mgmt:mikey hush|a=ice-ufrag:kept|"), "a=ice-ufrag:kept"},
		"a response":       {string(wire("SIP/2.0 200 OK|Via: SIP/2.0/UDP a|CSeq: 1 INVITE|" + sdp + "a=ice-pwd:hush|")), "m=audio 4000"},
		"no empty line":    {request("INVITE", "v=0|a=crypto:1 X inline:hush|a=ice-pwd:hush|Signal=hush"), "v=0"},
		"a second part":    {request("INVITE", "c: multipart/mixed;boundary=b||--b|Content-Type: text/plain||hush|--b|"+sdp+"--b--|"), "--b\r\nContent-Type: application/sdp"},
		"a key":            {request("INFO", "Content-Type: application/dtmf-relay||Signal= hush|Duration=100|"), "Duration=100"},
		"a bare key":       {request("INFO", "Content-Type: application/dtmf||hush"), "application/dtmf"},
		"keys by KPML":     {request("NOTIFY", `Content-Type: application/kpml-response+xml||<kpml digits="hush"/>`), "kpml-response"},
		"chat":             {request("MESSAGE", "Subject: hush|Content-Type: application/sdp||hush|a=hush|--hush"), "MESSAGE sip:a@b"},
		"a keyframe":       {request("INFO", "Content-Type: application/media_control+xml||<picture_fast_update/>"), "picture_fast_update"},
		"a transfer's end": {request("NOTIFY", "Content-Type: message/sipfrag||SIP/2.0 200 OK|Authorization: hush|"), "SIP/2.0 200 OK"},
	} {
		got, _ := Redact(c.message)
		if strings.Contains(got, "hush") || !strings.Contains(got, c.kept) || len(got) != len(c.message) {
			t.Errorf("%s becomes:\n%s", name, got)
		}
	}
}

func FuzzRedact(f *testing.F) {
	f.Add(request("INVITE", `Authorization: Digest response="a"||a=ice-pwd:b|`))
	f.Fuzz(func(t *testing.T, text string) {
		got, summary := Redact(text)
		if len(got) != len(text) || strings.Count(got, "\n") != strings.Count(text, "\n") || strings.ContainsAny(summary, "\r\n\x1b") {
			t.Errorf("%q becomes %q, with the summary %q", text, got, summary)
		}
	})
}

func BenchmarkRedact(b *testing.B) {
	const login = `Authorization: Digest username="door", realm="sip.example.org", nonce="0123456789abcdef", response="0123456789abcdef"|`
	for name, lines := range map[string]int{"an INVITE": 40, "the largest message": 2500} {
		message := request("INVITE", login+"Content-Type: application/sdp||"+strings.Repeat("a=rtpmap:96 H264/90000|", lines))
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				Redact(message)
			}
		})
	}
}
