package config

import (
	"reflect"
	"strings"
	"testing"

	peer "jinglesip/internal/testpeer"
)

func TestCommandsInEachForm(t *testing.T) {
	const gate = "[[sip.phones]]\nuser = \"gate\"\npassword = \"p\"\n"
	want := map[string]Command{
		"öffnen": {Method: "GET", URL: "http://u:p%23@192.0.2.7/open?door=1"},
		"light":  {Keys: "77#"},
		"gate":   {Method: "PUT", URL: "https://gate.example/1", Body: "<cmd>open it</cmd>"},
	}
	entries := []string{`"Öffnen" = "http://u:p%23@192.0.2.7/open?door=1"`, `light = "7 7 #"`, `gate = "put https://gate.example/1 <cmd>open it</cmd>"`}
	for name, c := range map[string]struct {
		text        string
		environment []string
	}{
		"inline":      {text: "commands = {" + strings.Join(entries, ", ") + "}"},
		"dotted":      {text: "commands." + strings.Join(entries, "\ncommands.")},
		"a sub-table": {text: "[sip.phones.commands]\n" + strings.Join(entries, "\n")},
		"environment": {"commands = {" + entries[0] + ", " + entries[2] + "}", []string{"JINGLESIP_SIP_PHONES_1_COMMANDS_LIGHT=77#"}},
	} {
		phones := peer.Must(load(t, minimal+gate+door+c.text, c.environment...))(t).SIP.Phones
		if phones[0].Commands != nil || !reflect.DeepEqual(phones[1].Commands, want) {
			t.Errorf("%s gives %+v", name, phones)
		}
	}
}

func TestWrongDoorSettingsAreNamedWithoutTheirSecrets(t *testing.T) {
	for text, want := range map[string]string{
		`camera = "http://u:hidden@192.0.2.7/"`:             "line 11: sip.phones.camera must be a URL",
		`camera = "rtsp://u:hidden#1@192.0.2.7/"`:           "write # as %23",
		`camera = "rtsp://u:12/hidden@192.0.2.7/"`:          "/ as %2F",
		`snapshot = "u:hidden@192.0.2.7/picture.jpg"`:       `must be "early-video", "camera" or a URL`,
		`snapshot = "Camera"`:                               "needs the setting camera",
		`commands = "77#"`:                                  "is a table: write it as {",
		`commands = {open = "ftp://u:hidden@192.0.2.7"}`:    "line 11: sip.phones.commands.open must be keys",
		`commands = {open = "http://192.0.2.7/a hidden"}`:   "has text after its URL",
		`commands = {open = "1", Open = "2"}`:               "is taken",
		`commands = {help = "1"}`:                           "sip.phones.commands.help is taken",
		`commands = {"1#" = "1"}`:                           "must be a word",
		`name = "Front\ndoor"`:                              "must be one line",
		"[events]\nwebhook = \"192.0.2.7/hidden\"":          "events.webhook must be a URL",
		"[trace]\nhep = \"tcp://192.0.2.7:9060\"":           "trace.hep must be a host and a port",
		"[extensions]\nusers = [\"alice@example.org\"]":     "line 12: extensions.users is a setting of a phone or a trunk",
		"[extensions]\npassword = \"hidden\"":               "below its [[sip.phones]]",
		"[extensions]\ncamera = \"rtsp://u:hidden@host/a\"": "below its [[sip.phones]]",
		"[extensions]\ncommands = {open = \"1\"}":           "below its [[sip.phones]]",
	} {
		_, err := load(t, minimal+door+text)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hidden") {
			t.Errorf("%q gives %v, not %q", text, err, want)
		}
	}
	if _, err := load(t, minimal+"[extensions]\ncamera = \"alice@example.org\""); err != nil {
		t.Errorf("an extension named camera gives %v", err)
	}
}
