package mapping

import (
	"fmt"
	"strings"
	"testing"
)

func codec(name string, rate uint32, format string) Codec {
	return Codec{Name: name, ClockRate: rate, Params: parseFmtp(format)}
}

func h264(format string) Codec { return codec(H264, 90000, format) }

func TestWhichCodecsMatch(t *testing.T) {
	constrained := h264("profile-level-id=42e01f;packetization-mode=1")
	for _, c := range []struct {
		a, b Codec
		want bool
	}{
		{constrained, h264(""), true},
		{constrained, codec("h264", 90000, "profile-level-id=42001f"), true},
		{constrained, h264("profile-level-id=42801F;packetization-mode=0"), true},
		{constrained, h264("profile-level-id=4de01f"), true},
		{constrained, h264("profile-level-id=4d001f"), false},
		{constrained, h264("profile-level-id=640c1f"), false},
		{constrained, h264("packetization-mode=2"), false},
		{codec(VP9, 90000, ""), codec(VP9, 90000, "profile-id=0"), true},
		{codec(VP9, 90000, ""), codec(VP9, 90000, "profile-id=2"), false},
		{codec(AV1, 90000, "level-idx=5;profile=0"), codec(AV1, 90000, ""), true},
		{Codec{Name: "OPUS", ClockRate: 48000}, Codec{Name: Opus, ClockRate: 48000, Channels: 2}, true},
		{codec("speex", 8000, ""), codec("speex", 16000, ""), false},
		{codec("AMR", 8000, "octet-align=1"), codec("AMR", 8000, ""), false},
		{codec("x-new", 90000, "a=1"), codec("X-NEW", 90000, "a=2"), true},
		{codec(PCMU, 8000, ""), codec(PCMA, 8000, ""), false},
	} {
		if c.a.Matches(c.b) != c.want || c.b.Matches(c.a) != c.want {
			t.Errorf("%v %v and %v %v: want %t", c.a, c.a.Params, c.b, c.b.Params, c.want)
		}
	}
	if best, _ := constrained.Match([]Codec{h264("profile-level-id=42e01f"), h264("packetization-mode=1")}); best.PacketizationMode() != 1 {
		t.Error("the same mode is not preferred")
	}
}

func TestEachSideSeesTheH264ThatItKnows(t *testing.T) {
	phone, client := h264("profile-level-id=42800D;max-br=400;sprop-parameter-sets=Z0I=,aM4="), h264("level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f")
	for got, want := range map[string]string{
		fmtp(phone.Towards(client).Params): "max-br=400;level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e00d",
		fmtp(client.Towards(phone).Params): "profile-level-id=42800d",
		fmtp(h264("").ForClients().Params): "level-asymmetry-allowed=1;packetization-mode=1;profile-level-id=42e01f",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestReasonTable(t *testing.T) {
	for status, want := range map[int]Condition{
		200: Success, 302: AlternativeSession, 403: Decline, 404: Gone, 407: SecurityError, 408: Timeout, 480: Gone, 486: Busy, 487: Cancel,
		488: FailedApplication, 499: GeneralError, 500: GeneralError, 503: ConnectivityError, 600: Busy, 603: Decline, 699: Decline,
	} {
		if got := ConditionOf(status); got != want {
			t.Errorf("%d becomes %s, not %s", status, got, want)
		}
	}
	for condition, want := range map[Condition]int{Busy: 486, Decline: 603, "": 603, Timeout: 480, FailedApplication: 488, "application-error": 488, "invented": 500} {
		if got := condition.Status(); got != want {
			t.Errorf("%q becomes %d, not %d", condition, got, want)
		}
	}
	listed := map[int]bool{}
	for condition, row := range reasons {
		for _, status := range row.from {
			if listed[status] {
				t.Errorf("%d is listed twice", status)
			}
			listed[status] = true
		}
		if row.status < 400 || row.status == 503 {
			t.Errorf("%s becomes %d", condition, row.status)
		}
	}
}

var typedAddresses = map[string]string{
	"door":                            "door",
	" <SIP:Bob@PBX.example.net;x=1> ": `bob\40pbx.example.net`,
	"sip:%2A21%23@[2001:db8::1]:5070": `*21#\40[2001\3adb8\3a\3a1]\3a5070`,
	"tel:+49-30-(123);ext=4":          "+4930123",
	`a\40b c`:                         `a\5c40b\20c`,
	"":                                "no user or number",
	"a@bad host":                      "not a host name",
	"a@h\r\nVia: x":                   "not a host name",
	"a\x00":                           "cannot be part of a JID",
	"☃":                               "cannot be part of a JID",
}

func TestTypedAddresses(t *testing.T) {
	for typed, want := range typedAddresses {
		a, err := ParseAddress(typed)
		var contact string
		if err == nil {
			contact, err = a.JID("d")
		}
		if contact != want+"@d" && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("%q gives %q, %v; want %q", typed, contact, err, want)
		}
	}
}

func FuzzAddress(f *testing.F) {
	for typed := range typedAddresses {
		f.Add(typed)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		if escaped := EscapeUser(typed); strings.ContainsAny(escaped, " \r\n<>@;:\"") || UnescapeUser(escaped) != typed {
			t.Fatalf("%q is escaped as %q", typed, escaped)
		}
		for _, parse := range []func(string) (Address, error){ParseAddress, AddressOf} {
			a, err := parse(typed)
			if contact, _ := a.JID("d"); err == nil && (strings.ContainsAny(a.Host, " \r\n<>@;?") || contact != "" && strings.IndexAny(contact, "@/") != len(contact)-2) {
				t.Fatalf("%q gives the host %q and the JID %q", typed, a.Host, contact)
			}
		}
	})
}

func TestKeys(t *testing.T) {
	good := NewCrypto(1, SuiteCM80)
	if key, salt, err := good.Key(); len(key) != 16 || len(salt) != 14 || err != nil || strings.Contains(fmt.Sprint(good), "inline") {
		t.Errorf("%v gives %d and %d bytes, %v", good, len(key), len(salt), err)
	}
	for _, bad := range []Crypto{
		{Suite: "F8_128_HMAC_SHA1_80", KeyParams: good.KeyParams}, {Suite: SuiteGCM128, KeyParams: good.KeyParams},
		{Suite: SuiteCM80, KeyParams: good.KeyParams + "|2^20|256:1"}, {Suite: SuiteCM80, KeyParams: good.KeyParams, SessionParams: "UNENCRYPTED_SRTP"},
	} {
		if _, _, err := bad.Key(); err == nil || strings.Contains(err.Error(), good.KeyParams[7:]) {
			t.Errorf("%s %s gives %v", bad.Suite, bad.SessionParams, err)
		}
	}
}
