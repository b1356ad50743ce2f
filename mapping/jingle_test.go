package mapping

import (
	"encoding/xml"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func read(text string) (Jingle, error) {
	return ReadJingle(xml.NewDecoder(strings.NewReader(text)), nil)
}

func mustRead(t *testing.T, text string) Jingle {
	t.Helper()
	j, err := read(text)
	if err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return j
}

func expectAll(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, part := range wanted {
		if unwanted, negated := strings.CutPrefix(part, "!"); strings.Contains(text, unwanted) == negated {
			t.Errorf("%q does not hold for:\n%s", part, text)
		}
	}
}

func v013(content, description, payloads, transport string) string {
	return fmt.Sprintf(`<jingle xmlns='urn:xmpp:tmp:jingle' action='session-initiate' sid='s'><content creator='initiator' name='v' %s>
		<description xmlns='urn:xmpp:tmp:jingle:apps:video-rtp' %s>%s</description>%s</content></jingle>`, content, description, payloads, transport)
}

func v09(content, payloads, transport string) string {
	return fmt.Sprintf(`<jingle xmlns='http://www.xmpp.org/extensions/xep-0166.html#ns' action='session-initiate' sid='s'><content name='v' %s>
		<description xmlns='http://www.xmpp.org/extensions/xep-0180.html#ns'>%s</description>%s</content></jingle>`, content, payloads, transport)
}

func current(description string) string {
	return fmt.Sprintf(`<jingle xmlns='urn:xmpp:jingle:1' action='session-initiate' sid='s'><content name='0'>
		<description xmlns='urn:xmpp:jingle:apps:rtp:1' media='video'>%s</description></content></jingle>`, description)
}

const (
	nv     = "<payload-type id='28' name='nv'/>"
	rawUDP = "<transport xmlns='urn:xmpp:tmp:jingle:transports:raw-udp'><candidate ip='192.0.2.4' port='9000' generation='0'/></transport>"
)

// toSDP has Jingle, and what its SDP must have, or after "!" must not.
var toSDP = map[string]struct {
	jingle string
	want   []string
}{
	"a static type needs no rtpmap": {v013("", "", nv+"<payload-type id='25'/>", rawUDP), []string{"m=video 9000 RTP/AVP 28 25\r\n", "c=IN IP4 192.0.2.4", "!rtpmap"}},
	"a dynamic type is 90000":       {v013("", "", "<payload-type id='98' name='vc1'/>", rawUDP), []string{"a=rtpmap:98 vc1/90000\r\n"}},
	"order, rate and channels": {v013("", "", "<payload-type id='99' name='b' clockrate='45000' channels='2'/><payload-type id='97' name='a' channels='1'/>", rawUDP),
		[]string{"RTP/AVP 99 97\r\n", "a=rtpmap:99 b/45000/2\r\n", "a=rtpmap:97 a/90000\r\n"}},
	"parameters": {v013("", "", "<payload-type id='96' name='THEORA'><parameter name='width' value='640'/><parameter name='sampling' value='YCbCr-4:2:0'/></payload-type>", rawUDP),
		[]string{"a=rtpmap:96 theora/90000", "a=fmtp:96 width=640;sampling=YCbCr-4:2:0\r\n"}},
	"the attributes of 0.9": {v09("", "<payload-type id='98' name='vc1' rate='48000' y='6' x='5' transparent='true' layer='0' height='288' width='352'><parameter name='a' value='b'/></payload-type>", ""),
		[]string{"vc1/48000", "a=fmtp:98 width=352;height=288;layer=0;transparent=true;x=5;y=6;a=b\r\n"}},
	"the profile on the description":  {v013("", "profile='RTP/AVPF'", nv, rawUDP), []string{" RTP/AVPF 28"}},
	"the profile on the content":      {v09("profile='UDP/TLS/RTP/AVP'", nv, ""), []string{" UDP/TLS/RTP/AVP 28"}},
	"the content's profile is secure": {v013("profile='UDP/TLS/RTP/SAVP'", "profile='RTP/AVP'", nv, ""), []string{" UDP/TLS/RTP/SAVP 28"}},
	"the description's profile is":    {v013("profile='RTP/AVP'", "profile='RTP/SAVP'", nv, ""), []string{" RTP/SAVP 28"}},
	"DTLS is more secure than SAVP":   {v013("profile='UDP/TLS/RTP/SAVP'", "profile='RTP/SAVP'", nv, ""), []string{" UDP/TLS/RTP/SAVP 28"}},
	"RTCP on a component of its own": {v09("", nv, `<transport xmlns='http://www.xmpp.org/extensions/xep-0177.html#ns'><candidate ip='192.0.2.4' port='9000'/>
		<candidate component='2' ip='192.0.2.4' port='9100'/></transport>`), []string{"m=video 9000 ", "a=rtcp:9100\r\n"}},
	"credentials on the candidate, in the namespace ice-tcp": {v013("", "", nv, `<transport xmlns='urn:xmpp:tmp:jingle:transports:ice-tcp'><candidate component='2' foundation='7'
		ip='192.0.2.4' port='9001' priority='99999999999' protocol='udp' type='srflx' rel-addr='10.0.0.1' rel-port='8' ufrag='user' pwd='word'/></transport>`),
		[]string{"a=ice-ufrag:user\r\na=ice-pwd:word\r\n", "a=candidate:7 2 udp 4294967295 192.0.2.4 9001 typ srflx raddr 10.0.0.1 rport 8 generation 0"}},
	"a tag that is closed before its attributes": {strings.Replace(v013("", "", nv, rawUDP), "jingle' action='session-initiate' sid='s'>", "jingle'>\n action='session-initiate'\n sid=\"s\">", 1),
		[]string{"RTP/AVP 28"}},
	"sound of 2008": {strings.ReplaceAll(v013("", "", "<payload-type id='97' name='speex'/><payload-type id='18'/>", rawUDP), "video-rtp", "audio-rtp"),
		[]string{"m=audio 9000 RTP/AVP 97 18", "speex/8000"}},
	"Monal's spelling": {current(`<payload-type id='96' name='H264' clockrate='90000'><parameter name='packetization_mode' value='1'/><parameter name='level_asymmetry_allowed' value='true'/>
		<parameter name='profile_level_id' value='4382751'/><parameter name='profile_level_id' value='4382751'/></payload-type>`),
		[]string{"a=fmtp:96 packetization-mode=1;level-asymmetry-allowed=1;profile-level-id=42e01f\r\n"}},
	"Movim's bandwidth, and StanzaJS's bare fmtp": {current("<payload-type id='63' name='red'><parameter name='111/111'/></payload-type><bandwidth type='AS' value='300'/>"),
		[]string{"a=fmtp:63 111/111\r\n", "b=AS:300\r\n"}},
	"prefixed namespaces": {current(`<payload-type id='96' name='VP8' xmlns:f='urn:xmpp:jingle:apps:rtp:rtcp-fb:0'><f:rtcp-fb type='nack' subtype='pli'/></payload-type>`),
		[]string{"a=rtcp-fb:96 nack pli\r\n"}},
	"keys that are required": {current(nv + "<encryption required='true'><crypto tag='1' crypto-suite='S' key-params='inline:k'/></encryption>"),
		[]string{" RTP/SAVP 28", "a=crypto:1 S inline:k\r\n"}},
	"the initiator alone sends": {strings.Replace(current(nv), "name='0'", "name='0' senders='initiator'", 1), []string{"a=sendonly"}},
	"the same in an answer":     {strings.NewReplacer("name='0'", "name='0' senders='initiator'", "session-initiate", "session-accept").Replace(current(nv)), []string{"a=recvonly"}},
}

func TestJingleToSDP(t *testing.T) {
	for name, c := range toSDP {
		t.Run(name, func(t *testing.T) { expectAll(t, mustRead(t, c.jingle).Session.SDP(), c.want...) })
	}
}

func TestContentForCreator(t *testing.T) {
	if got := mustRead(t, v09("content='responder'", nv, "")).Session.Media[0].Creator; got != Responder {
		t.Errorf("the creator is %q", got)
	}
}

func TestFaultsAreNamed(t *testing.T) {
	sdpContent := func(session, description string) string {
		return fmt.Sprintf(`<jingle xmlns='urn:xmpp:jingle:1' action='content-add' sid='s'><session xmlns='%[1]s'>%s</session>
			<content name='a'><description xmlns='%[1]s'>%[3]s</description></content></jingle>`, nsSDP, session, description)
	}
	numbered := func(format string, n int) (text string) {
		for i := range n {
			text += fmt.Sprintf(format, i)
		}
		return text
	}
	for text, says := range map[string]string{
		current(numbered("<payload-type id='%d' name='x'/>", 97)):                                       "96 payload types",
		strings.Replace(current(nv), "</jingle>", numbered("<content name='c%d'/>", 16)+"</jingle>", 1): "16 contents",
		"<iq><query/></iq>":                                                                         "no <jingle/>",
		"<jingle xmlns='urn:xmpp:jingle:1' sid='s'/>":                                               "needs an action",
		v013("", "", "<payload-type id='128' name='x'/>", ""):                                       `"128" is not a number from 0 to 127`,
		v013("", "", "<payload-type id='96'/>", ""):                                                 "96 has no name",
		v013("profile='TCP/MSRP'", "", nv, ""):                                                      "not one of RTP",
		v013("", "", strings.Repeat(nv, 5000), ""):                                                  "4096 elements",
		v013("", "", nv, strings.Replace(rawUDP, "9000", "0", 1)):                                   "not an IP address and a port",
		strings.Replace(current(nv), "</jingle>", "<content name='0'/></jingle>", 1):                `two contents are named "0"`,
		sdpContent("v=0", "m=video 1 RTP/AVP 28\na=mid:b"):                                          "differs from its a=mid",
		sdpContent("v=0", "m=video 1 RTP/AVP 28\nm=audio 1 RTP/AVP 0"):                              "has 2 m= lines",
		sdpContent("m=audio 1 RTP/AVP 0", ""):                                                       "<session/> holds an m= line",
		"<jingle xmlns='urn:xmpp:jingle:1' action='session-info' sid='s'><dtmf code='x'/></jingle>": "DTMF code",
	} {
		if _, err := read(text); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%.200s gives %v, which does not say %q", text, err, says)
		}
	}
}

func TestSDPToJingle(t *testing.T) {
	s, _ := ParseSDP(head + body("m=video 9000 RTP/AVP 96 28 101", "a=mid:v", "a=rtpmap:96 theora/90000", "a=fmtp:96 height=480;sampling=4:2:0;width=640",
		"a=rtpmap:101 telephone-event/8000", "a=fmtp:101 0-15", "a=rtcp-fb:96 nack", "a=rtcp-fb:96 trr-int 5", "a=rtcp-fb:96 x-odd"))
	for d, wanted := range map[Dialect][]string{
		Video09: {
			"<content creator='initiator' name='v' senders='both' profile='RTP/AVP'>", "<description xmlns='http://www.xmpp.org/extensions/xep-0180.html#ns'>",
			"name='theora' clockrate='90000' width='640' height='480'>", "<parameter name='sampling' value='4:2:0'/>", "!name='width'", "xep-0177.html#ns",
		},
		Video013: {"apps:video-rtp' profile='RTP/AVP'>", "<parameter name='width' value='640'/>", "urn:xmpp:tmp:jingle:transports:raw-udp", "!rtcp-fb"},
		Current:  {"<payload-type id='28' name='nv' clockrate='90000'/>", "type='nack'", "!trr-int", "!x-odd", "!0-15", "ip='192.0.2.1' port='9000'"},
	} {
		expectAll(t, Jingle{Dialect: d, Action: SessionInitiate, SID: "s", Session: s}.String(), append(wanted, "action='session-initiate'", "!content='", "!ice-tcp")...)
	}
}

const browserOffer = `v=0
o=someone 4611731400430051336 2 IN IP4 127.0.0.1
s=a call
i=with a description
t=0 0
a=group:BUNDLE 0 1 2
a=extmap-allow-mixed
a=msid-semantic: WMS stream
m=audio 9 UDP/TLS/RTP/SAVPF 111 63 0
c=IN IP4 0.0.0.0
a=rtcp:9 IN IP4 0.0.0.0
a=ice-ufrag:Zx1q
a=ice-pwd:aaaabbbbccccddddeeeeffff
a=ice-options:trickle
a=candidate:17 1 udp 2122260223 192.0.2.4 50000 typ host generation 0 ufrag Zx1q network-id 1 network-cost 10
a=candidate:18 1 tcp 1518280447 192.0.2.4 9 typ host tcptype active generation 0
a=fingerprint:sha-256 0A:1B:2C
a=setup:actpass
a=mid:0
a=extmap:1/recvonly urn:ietf:params:rtp-hdrext:ssrc-audio-level vad=on
a=sendonly
a=msid:stream track
a=rtcp-mux
a=rtpmap:111 opus/48000/2
a=rtcp-fb:111 transport-cc
a=fmtp:111 minptime=10;useinbandfec=1
a=rtpmap:63 red/48000/2
a=fmtp:63 111/111
a=rtpmap:0 PCMU/8000
a=maxptime:60
a=ssrc:11 cname:a:b
a=ssrc:11 msid:stream track
m=video 0 UDP/TLS/RTP/SAVPF 96
c=IN IP4 0.0.0.0
b=AS:900
a=bundle-only
a=mid:1
a=inactive
a=rtpmap:96 VP8/90000
a=rtcp-fb:* trr-int 100
a=ssrc-group:FID 21 22
a=x-unknown:<&'">
m=application 9 UDP/DTLS/SCTP webrtc-datachannel
c=IN IP4 0.0.0.0
a=mid:2
a=sendrecv
a=sctp-port:5000
`

// sortedLines makes the order of lines within a section, and of a candidate's attributes, count for nothing.
func sortedLines(text string) (sections [][]string) {
	for _, part := range splitSDP(text) {
		for i, line := range part {
			if fields := strings.Fields(line); strings.HasPrefix(line, "a=candidate") {
				slices.Sort(fields)
				part[i] = strings.Join(fields, " ")
			}
		}
		sections = append(sections, slices.Sorted(slices.Values(part)))
	}
	return sections
}

func TestSDPContentLosesNothing(t *testing.T) {
	s, err := ParseSDP(browserOffer)
	if err != nil {
		t.Fatal(err)
	}
	text := Jingle{Dialect: SDPContent, Action: SessionInitiate, SID: "s", Session: s}.String()
	expectAll(t, text, "<session xmlns='urn:xmpp:jingle:apps:sdp'>\nv=0\n", "ufrag='Zx1q'", ">0A:1B:2C<", "!a=ice-ufrag", "!a=ice-pwd", "!a=fingerprint", "!a=candidate")
	if got, want := sortedLines(mustRead(t, text).Session.SDP()), sortedLines(browserOffer); !reflect.DeepEqual(got, want) || strings.Count(text, "<content ") != 3 {
		t.Errorf("got\n%q\nwant\n%q", got, want)
	}
}

func TestSDPContentLiftsLinesFromTheSessionPart(t *testing.T) {
	s, _ := ParseSDP(head + "a=fingerprint:SHA-256 0a:1b\r\na=setup:passive\r\na=ice-ufrag:u\r\na=ice-pwd:p\r\n" + sound + "a=mid:a\r\n")
	expectAll(t, Jingle{Dialect: SDPContent, Session: s}.String(), "ufrag='u' pwd='p'", "hash='sha-256' setup='passive'>0A:1B<", "!a=fingerprint", "!a=ice")
}

func TestReasonsAndInfoInEachDialect(t *testing.T) {
	for d, wanted := range map[Dialect][]string{
		Current:  {"<reason>\n    <busy/>", "urn:xmpp:jingle:apps:rtp:info:1", "urn:xmpp:jingle:dtmf:0"},
		Video013: {"<condition>\n      <busy/>", "urn:xmpp:tmp:jingle:apps:audio-rtp:info", "urn:xmpp:tmp:jingle:dtmf"},
		Video09:  {"reasoncode='busy'", "xep-0167.html#ns-info", "xep-0181.html#ns"},
	} {
		tone, _ := NewTone("#", 0)
		for i, j := range []Jingle{
			{Action: SessionTerminate, Reason: Reason{Busy, "on the <other> line"}},
			{Action: SessionInfo, Info: Info{Name: InfoHold}}, {Action: SessionInfo, Info: Info{InfoDTMF, tone}},
		} {
			j.Dialect, j.SID = d, "s"
			expectAll(t, j.String(), wanted[i])
			if back := mustRead(t, j.String()); back.Reason != j.Reason || back.Info != j.Info {
				t.Errorf("%s: %+v comes back as %+v", d, j, back)
			}
		}
	}
}

func TestAbilities(t *testing.T) {
	for features, want := range map[string]Abilities{
		nsRTP + " " + nsAudioFeature + " " + nsDTLS + " " + nsVideo09:     {Dialect: Current, Audio: true, ICE: true, DTLS: true},
		nsRTP + " urn:xmpp:jingle:transports:raw-udp:1":                   {Dialect: Current, Audio: true, Video: true},
		nsSDP + " " + nsOldDTLS:                                           {Dialect: SDPContent, Audio: true, Video: true, ICE: true, DTLS: true, Spelling: Spelling{OldDTLS: true}},
		nsShortVideo013 + " " + nsVideo09:                                 {Dialect: Video013, Video: true},
		nsVideo09 + " " + nsAudio09 + " " + prefix09 + "0176.html#ns-udp": {Dialect: Video09, Audio: true, Video: true, ICE: true},
		"urn:xmpp:jingle:1 urn:xmpp:jingle:apps:file-transfer:5":          {},
	} {
		if got, callable := AbilitiesOf(strings.Fields(features)); got != want || callable != (want != Abilities{}) {
			t.Errorf("%s gives %+v", features, got)
		}
	}
}

func FuzzJingle(f *testing.F) {
	for _, c := range toSDP {
		f.Add(c.jingle)
	}
	s, _ := ParseSDP(browserOffer)
	for _, d := range dialects() {
		f.Add(Jingle{Dialect: d, Action: SessionInitiate, SID: "s", Session: s}.String())
	}
	f.Fuzz(func(t *testing.T, text string) {
		j, err := read(text)
		if err != nil {
			return
		}
		if n := strings.Count(j.Session.SDP(), "\nm="); n != len(j.Session.Media) {
			t.Fatalf("%d contents became %d m= lines", len(j.Session.Media), n)
		}
		j.Info = Info{} // the gateway writes only names of its own
		for _, j.Dialect = range dialects() {
			if err := xml.Unmarshal([]byte(j.String()), new(struct{})); err != nil {
				t.Fatalf("%v in:\n%s", err, j)
			}
		}
	})
}
