package config

import (
	"encoding/binary"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	peer "jinglesip/internal/testpeer"
	"jinglesip/sipside"
)

const minimal = `media.address = "192.0.2.10"
data_dir = "/data"
[xmpp]
server = "127.0.0.1:5347"
domain = "sip.example.org"
secret = "hidden-1234"
user_domains = ["example.org"]
`

func load(t *testing.T, text string, environment ...string) (*Config, error) {
	return Load(peer.WriteFile(t, t.TempDir(), "jinglesip.toml", text), environment)
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestFileIsReadAsPeopleSaveIt(t *testing.T) {
	const text = minimal + "[[sip.phones]]\nuser = \"101\"\npassword = \"1234\" \n[[sip.phones]]\nuser = \"tür\"\npassword = \"x\"\n[extensions]\n\"100\" = [\"alice@example.org\"]\n"
	want, windows := peer.Must(load(t, text))(t), "\ufeff"+strings.ReplaceAll(text, "\n", "\r\n")
	for name, saved := range map[string]string{
		"a BOM and CRLF": windows, "UTF-16": inUTF16(binary.LittleEndian, windows), "UTF-16, big end first": inUTF16(binary.BigEndian, windows),
		"UTF-16 without a BOM": inUTF16(binary.LittleEndian, text), "the same, big end first": inUTF16(binary.BigEndian, text),
		"numbers without quotes": strings.NewReplacer(`"101"`, "101", `"1234"`, "1234", `"100"`, "100").Replace(text),
		"capitals":               strings.NewReplacer("alice@example.org", "Alice@Example.ORG", "sip.example", "SIP.Example").Replace(text),
		"one JID for a list":     strings.NewReplacer(`["alice@example.org"]`, `"alice@example.org"`, `["example.org"]`, `"example.org"`).Replace(text),
		"decomposed letters":     strings.ReplaceAll(text, "ü", "u\u0308"),
		"no last line end":       strings.TrimSpace(text),
	} {
		if got, err := load(t, saved); err != nil || Differences(got, want) != nil {
			t.Errorf("with %s: %+v, %v", name, got, err)
		}
	}
}

func TestFaultsNameTheLineAndTheCause(t *testing.T) {
	for more, want := range map[string]string{
		`secrte = "hidden-1234"`: `line 8: there is no setting "xmpp.secrte"; did you mean "xmpp.secret"?`,
		`ports = "20000-20999"`:  `line 8: there is no setting "xmpp.ports"; did you mean "media.ports"?`,
		`secret = "hidden-5678"`: `line 8: "xmpp.secret" is already set at line 6`,
		"[xmpp]":                 `line 8: "xmpp" is already set at line 3`,
		"[extensions]\n100 = \"a@example.org\"\n\"100\" = \"b@example.org\"": `line 10: "extensions.100" is already set at line 9`,
		"[[sip.phones]]\npassword = 12hidden":                                "line 9: ",
		"[[sip.phones]]\npassword = 2026-13-45":                              "line 9: ",
		"[[sip.phone]]":                                                      `line 8: there is no setting "sip.phone"; did you mean "sip.phones"?`,
		"[log]\nlevel =\u00a0\"info\"":                                       "line 9: there is a no-break space",
		"[sip.phones]":                                                       "line 8: write [[sip.phones]]",
		"[[sip.phones]]\nuser = \"door\"":                                    `line 8: sip.phones.password is missing for the phone "door"`,
		"[[sip.phones]]\npassword = 0123":                                    "so does a number that starts with 0",
		"[[sip.phones]]\npassword = “hidden-1234”":                           "line 9: ",
		"[calls]\nring_timeout = 30":                                         "line 9: calls.ring_timeout must be a time with a unit",
		"[[sip.phones]]\nuser = \"door\"\npassword = \"p\"\nusers = []":      "line 11: sip.phones.users is empty",
		"[[sip.trunks]]\nname = \"a\"\nuri = \"sip:a\"\npatterns = []":       "line 11: sip.trunks.patterns is empty",
		"[sip]\nallowed_hosts = [\"sip:pbx.example\"]":                       "line 9: sip.allowed_hosts has",
		"[sip]\nallowed_hosts = [\"[a.example\"]":                            "line 9: sip.allowed_hosts has",
		"[sip]\ndns_server = \"192.0.2.1\"":                                  "line 9: sip.dns_server must be an IP address and a port",
		"[calls]\nring_timeout = \"-3s\"":                                    "line 9: calls.ring_timeout must be",
		"[calls]\nmax = [1, 2]":                                              "line 9: calls.max takes one value",
		"[log]\nlevel = \"t\xfcr\"":                                          "line 9 is not UTF-8",
		"[calls]\nmax = 0":                                                   "line 9: calls.max must be more than 0",
		"[sip]\nlisten = [\"0.0.0.0:5060\"]":                                 "line 9: sip.listen must be udp://",
		"[sip]\nlisten = [\"tls://0.0.0.0:5061\"]":                           "needs sip.tls_certificate",
		"[extensions]\n100 = [\"alice@example.com\"]":                        "line 9: extensions.100 has \"alice@example.com\", which is not a bare JID in xmpp.user_domains",
		"[[sip.trunks]]\nname = \"pbx\"\nuri = \"pbx.example\"":              "line 10: sip.trunks.uri is wrong",
		"[[sip.phones]]\nuser = \"Echo\"\npassword = \"anything\"":           `line 9: sip.phones.user "Echo" is taken`,
	} {
		if _, err := load(t, minimal+more); err == nil || !strings.Contains(err.Error(), want) || strings.ContainsAny(err.Error(), "\n") || strings.Contains(err.Error(), "hidden") {
			t.Errorf("%q gives %v, not %q", more, err, want)
		}
	}
}

const (
	door = "[[sip.phones]]\nuser = \"door\"\npassword = \"p\"\n"
	pbx  = "[[sip.trunks]]\nname = \"pbx\"\nuri = \"sip:pbx.example\"\n"
)

func TestPeerSettingsGetOneSpelling(t *testing.T) {
	c := peer.Must(load(t, minimal+pbx+`proxy = "edge.example:5070"
default_callee = "Alice@Example.org"
codecs = ["alaw", "G.722", "OPUS/48000/2", "h.264", "H266"]`))(t)
	trunk := c.SIP.Trunks[0]
	got := []any{trunk.Proxy, trunk.DefaultCallee, trunk.Codecs}
	want := []any{"sip:edge.example:5070", "alice@example.org", []string{"PCMA", "G722", "opus/48000", "H264", "H266"}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, not %v", got, want)
	}
}

func TestWrongPeerSettingsAreNamed(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{door + `codecs = ["PCMAA"]`, `line 11: sip.phones.codecs has "PCMAA"; did you mean "PCMA"?`},
		{door + `codecs = "PCMA, H264"`, "is not one codec"},
		{door + `codecs = ["PCMA", "alaw"]`, "has PCMA twice"},
		{door + `codecs = []`, "sip.phones.codecs is empty"},
		{door + `default_callee = "al@example.com"`, "not a bare JID in xmpp.user_domains"},
		{door + `default_callee = "front door"`, "must be an extension or a user"},
		{door + `auth_username = "a\r\nVia: b"`, "must have no quotes"},
		{door + strings.Replace(door, "door", "gate", 1) + `auth_username = "Door"`, `is taken by the phone "door"`},
		{pbx + `auth_username = "k7"`, "needs username and password"},
		{pbx + `proxy = "http://edge.example"`, "line 11: sip.trunks.proxy is wrong"},
	} {
		if _, err := load(t, minimal+c.text); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q gives %v, not %q", c.text, err, c.want)
		}
	}
}

func TestAddressSettings(t *testing.T) {
	for variables, want := range map[string]string{
		"ADDRESS=::ffff:192.0.2.7":             "{192.0.2.7 }  []",
		"ADDRESS= Home.Example.org.":           "{invalid IP home.example.org.}  []",
		"ADDRESS=tür.example":                  "{invalid IP xn--tr-xka.example}  []",
		"ADDRESS=;STUN=stun.example":           "{invalid IP } stun.example:3478 []",
		"STUN=stun:[2001:db8::1]:19302":        "{192.0.2.10 } [2001:db8::1]:19302 []",
		"STUN=2001:db8::1":                     "{192.0.2.10 } [2001:db8::1]:3478 []",
		"LOCAL_NETWORKS=10.1.2.3/16,192.0.2.5": "{192.0.2.10 }  [10.1.2.3/16 192.0.2.5/32]",

		"ADDRESS=192.168.1.300":                "media.address must be an IP address or a host name",
		"ADDRESS=https://home.example":         "media.address must be an IP address or a host name",
		"ADDRESS=home.example:5060":            "media.address must be an IP address or a host name",
		"ADDRESS=0.0.0.0":                      "media.address must be an address at which phones and clients reach this machine",
		"STUN=stun.example:0":                  "media.stun must be a host and a port",
		"STUN=turn:stun.example:3478":          "media.stun must be a host and a port",
		"LOCAL_NETWORKS=192.168.1.*":           "media.local_networks must be IP addresses or networks",
		"FLOATING=true;ADDRESS=home.example":   "media.floating needs an IP address in media.address",
		"FLOATING=true;STUN=stun.example":      "media.floating cannot go with media.stun",
		"ADDRESS=2001:db8::1;ADDRESS6=fd00::1": "media.address6 must be an IPv6 address beside an IPv4 media.address",
	} {
		environment := strings.Split("JINGLESIP_MEDIA_"+strings.ReplaceAll(variables, ";", ";JINGLESIP_MEDIA_"), ";")
		c, err := load(t, minimal, environment...)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprintf("%v %s %v", c.Media.Address, c.Media.STUN, c.Media.LocalNetworks)
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s gives %q, not %q", variables, got, want)
		}
	}
	if c := peer.Must(load(t, "media.local_networks = []\n"+minimal))(t); c.Media.LocalNetworks == nil {
		t.Error("an empty list of local networks counts as left out")
	}
}

func TestWhichTrunksTakeTelephoneNumbers(t *testing.T) {
	for text, want := range map[string]bool{
		door:                                    false,
		pbx:                                     true,
		pbx + `patterns = ["*"]`:                true,
		pbx + `patterns = ["1??", "+49*"]`:      true,
		pbx + `patterns = ["[+0]4*"]`:           true,
		pbx + `patterns = ["1??", "0*", "???"]`: false,
	} {
		if got := peer.Must(load(t, minimal+text))(t).TakesTelephoneNumbers(); got != want {
			t.Errorf("%q takes telephone numbers: %t", text, got)
		}
	}
}

func BenchmarkLoadOfManyPhones(b *testing.B) {
	var text strings.Builder
	for i := range 8000 {
		fmt.Fprintf(&text, "[[sip.phones]]\nuser = \"p%d\"\npassword = \"p\"\nusers = [\"al@example.org\"]\n", i)
	}
	text.WriteString("[extensions]\n")
	for i := range 8000 {
		fmt.Fprintf(&text, "%d = \"u%[1]d@example.org\"\n", i)
	}
	path := peer.WriteFile(b, b.TempDir(), "jinglesip.toml", minimal+text.String())
	for b.Loop() {
		peer.Must(Load(path, nil))(b)
	}
}

func TestEnvironmentWinsOverTheFile(t *testing.T) {
	c := peer.Must(load(t, minimal, "JINGLESIP_XMPP_SECRET=a b", "JINGLESIP_XMPP_USER_DOMAINS=a.example,b.example", "JINGLESIP_STORE_RETENTION=7d", "JINGLESIP_CONFIG=x",
		"JINGLESIP_SIP_PHONES_0_USER=door", "JINGLESIP_SIP_PHONES_0_PASSWORD=007", "JINGLESIP_EXTENSIONS_100=al@b.example"))(t)
	got := []any{c.XMPP.Secret, c.Store.Key, c.XMPP.UserDomains, c.Store.Retention, c.SIP.Phones, c.Extensions["100"]}
	if want := []any{"a b", "a b", []string{"a.example", "b.example"}, 7 * 24 * time.Hour, []Phone{{User: "door", Password: "007"}}, []string{"al@b.example"}}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, not %v", got, want)
	}
	if _, err := load(t, minimal, "JINGLESIP_XMPP_SECRETS=x"); err == nil || !strings.Contains(err.Error(), "JINGLESIP_XMPP_SECRETS: there is no setting") {
		t.Errorf("a misspelled variable gives %v", err)
	}
}

func TestReloadRefusesWhatNeedsARestart(t *testing.T) {
	running := peer.Must(load(t, minimal))(t)
	wider := peer.Must(load(t, minimal, "JINGLESIP_XMPP_USER_DOMAINS=new.example", "JINGLESIP_EXTENSIONS_7=al@new.example"))(t)
	if _, err := running.Reloaded(wider); err == nil || !strings.Contains(err.Error(), "al@new.example") {
		t.Errorf("an extension in a new domain gives %v", err)
	}
	fresh := *running
	running.SIP.Listen = []sipside.Listener{{Transport: "tls"}}
	if _, err := running.Reloaded(&fresh); err == nil || !strings.Contains(err.Error(), "tls_certificate") {
		t.Errorf("a TLS listener that loses its certificate gives %v", err)
	}
}

func TestDifferencesNameTheKeys(t *testing.T) {
	changed := peer.Must(load(t, "# a comment\n"+minimal+door, "JINGLESIP_MEDIA_PORTS=21000-22000"))(t)
	if got := fmt.Sprint(Differences(peer.Must(load(t, minimal))(t), changed)); got != "[media.ports sip.phones]" {
		t.Errorf("the differences are %s", got)
	}
}

func TestExampleShowsTheDefaults(t *testing.T) {
	text := regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(peer.Must(NewExample("example.org", "127.0.0.1:5347"))(t).File(), "$1")
	got, want := peer.Must(load(t, text))(t), defaults()
	want.Media.MaxConversions = 4 // the default depends on the machine
	want.Media.Address, want.Media.STUN, want.Media.LocalNetworks = got.Media.Address, got.Media.STUN, got.Media.LocalNetworks
	want.SIP.Phones, want.SIP.Trunks = got.SIP.Phones, got.SIP.Trunks
	if !reflect.DeepEqual([]any{got.Media, got.Calls, got.SIP, got.Store.Retention, got.HTTP.Listen}, []any{want.Media, want.Calls, want.SIP, want.Store.Retention, want.HTTP.Listen}) {
		t.Errorf("the example has %+v, and the defaults are %+v", got, want)
	}
}

func TestManualHasEverySetting(t *testing.T) {
	manual := string(peer.Must(os.ReadFile("../../docs/configuration.md"))(t))
	for _, key := range Keys() {
		if short := strings.NewReplacer("sip.phones.", "", "sip.trunks.", "").Replace(key); !strings.Contains(manual, "| `"+short+"`") {
			t.Errorf("docs/configuration.md has no row for %s", key)
		}
	}
}
