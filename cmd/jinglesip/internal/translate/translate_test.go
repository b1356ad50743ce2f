package translate

import (
	"strings"
	"testing"

	"jinglesip/mapping"
)

const (
	body   = "v=0\no=- 5 1 IN IP4 192.0.2.1\ns=-\nc=IN IP4 192.0.2.1\nt=0 0\nm=video 4000 RTP/AVP 96\na=rtpmap:96 VP8/90000\n"
	jingle = `<jingle xmlns='urn:xmpp:jingle:1' action='session-initiate' sid='1'><content creator='initiator' name='v'>
<description xmlns='urn:xmpp:jingle:apps:rtp:1' media='video'><payload-type id='96' name='VP8' clockrate='90000'/></description>
<transport xmlns='urn:xmpp:jingle:transports:raw-udp:1'><candidate component='1' id='c' ip='192.0.2.1' port='4000'/></transport></content></jingle>`
)

func translated(t *testing.T, input, target string) string {
	t.Helper()
	output, _, err := Text([]byte(input), target)
	if err != nil {
		t.Fatalf("%v in:\n%s", err, input)
	}
	return output
}

func TestPastedInputIsTakenAsItComes(t *testing.T) {
	indented := func(text string) string { return "\n    " + strings.ReplaceAll(text, "\n", "\n    ") }
	windows := func(text string) string { return "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n") }
	const invite = "INVITE sip:a@b SIP/2.0\nContent-Type: application/sdp\n\n"
	for plain, pasted := range map[string][]string{
		body:   {indented(body), windows(body), invite + body, windows(indented(invite + body + "\nSIP/2.0 100 Trying\n"))},
		jingle: {indented(jingle), windows(jingle), "<?xml version='1.0'?><iq type='set'>" + jingle + "</iq>", "12:00 RECV: " + jingle + "\nmore of the log"},
	} {
		for _, input := range pasted {
			if got, want := translated(t, input, ""), translated(t, plain, ""); got != want {
				t.Errorf("%q gives:\n%s\nnot:\n%s", input, got, want)
			}
		}
	}
}

func TestEachDialectGoesThereAndBack(t *testing.T) {
	for _, d := range []mapping.Dialect{mapping.Current, mapping.SDPContent, mapping.Video013, mapping.Video09} {
		back := translated(t, translated(t, body, string(d)), "")
		for _, line := range []string{"c=IN IP4 192.0.2.1", "m=video 4000 RTP/AVP 96", "a=rtpmap:96 VP8/90000"} {
			if !strings.Contains(back, line+"\r\n") {
				t.Errorf("%q is lost through %s:\n%s", line, d, back)
			}
		}
	}
	if output := translated(t, "SIP/2.0 200 OK\n\n"+body, ""); !strings.Contains(output, "session-accept") {
		t.Errorf("a response becomes:\n%s", output)
	}
}

func TestWhatCannotBeTranslatedIsNamed(t *testing.T) {
	for input, want := range map[string]string{
		"": "neither", "hello": "neither", "\n\n" + strings.Replace(jingle, "</description>", "", 1): "line 5",
		"<jingle xmlns='urn:xmpp:jingle:1' action='session-terminate' sid='1'/>": "has no description",
	} {
		if _, _, err := Text([]byte(input), ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, not %q", input, err, want)
		}
	}
	if _, notes, err := Text([]byte(body+"m=application 5000 UDP/BFCP *\n"), ""); err != nil || len(notes) != 1 || !strings.Contains(notes[0], "line 2 (application)") {
		t.Errorf("a line for floor control gives %q, %v", notes, err)
	}
}

func TestFaultThatCostsOneLineIsNoted(t *testing.T) {
	for input, want := range map[string]string{
		body + "m=audio none RTP/AVP 0\n": "line 2 (audio) has a fault: the line \"m=audio none RTP/AVP 0\" has no valid port",
		strings.Replace(jingle, "</description>", "<payload-type id='97'/></description>", 1): "line 1 (video) has a fault: the dynamic payload type 97 has no name",
	} {
		output, notes, err := Text([]byte(input), "")
		if err != nil || !strings.Contains(output, "VP8") || len(notes) == 0 || notes[0] != want {
			t.Errorf("%q gives %q, %v and:\n%s", input, notes, err, output)
		}
	}
}

func TestContentsGetDistinctNames(t *testing.T) {
	const sound = "m=audio 4002 RTP/AVP 0\n"
	output := translated(t, body+sound+"a=mid:0\n"+sound+"a=mid:0\n", "")
	for _, name := range []string{"0", "1", "2"} {
		if strings.Count(output, "creator='initiator' name='"+name+"'") != 1 {
			t.Errorf("there is not one content named %s in:\n%s", name, output)
		}
	}
}
