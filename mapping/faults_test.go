package mapping

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func mustParse(t *testing.T, text string) Session {
	t.Helper()
	s, err := ParseSDP(text)
	if err != nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return s
}

func TestFaultyMediaLineCostsOnlyItself(t *testing.T) {
	const withoutAddress = "v=0\r\nm=audio 4000 RTP/AVP 0\r\nc=IN IP4 192.0.2.1\r\n"
	for name, c := range map[string]struct{ body, fault, answer string }{
		"a port out of range": {head + sound + "m=video 70000 RTP/AVP 34\r\n", "no valid port", "m=video 0 RTP/AVP 34"},
		"a negative port":     {head + sound + "m=video -1 RTP/SAVP 34\r\n", "no valid port", "m=video 0 RTP/SAVP 34"},
		"no protocol":         {head + sound + "m=video 4002\r\n", "lacks a port or a protocol", "m=video 0 RTP/AVP 0"},
		"nothing at all":      {head + sound + "m=\r\n", "lacks a port or a protocol", "m=application 0 RTP/AVP 0"},
		"too many formats":    {head + sound + "m=video 4002 RTP/AVP" + strings.Repeat(" 34", 97), "96 formats", "m=video 0 RTP/AVP 34"},
		"no address":          {withoutAddress + "m=video 4002 RTP/AVP 34\r\n", "no c= line", "m=video 0 RTP/AVP 34"},
		"an empty address":    {withoutAddress + "m=video 4002 RTP/AVP 34\r\nc=IN IP4\r\n", "no c= line", "m=video 0 RTP/AVP 34"},
	} {
		t.Run(name, func(t *testing.T) {
			s := mustParse(t, c.body)
			if got := summary(Session{Media: s.Media[:1]}); got != plainSound || s.Media[0].Refused {
				t.Errorf("the sound is read as %s", got)
			}
			if faulty := s.Media[1]; !faulty.Refused || !strings.Contains(faulty.Fault, c.fault) {
				t.Errorf("the faulty line is read as %+v", faulty)
			}
			expectAll(t, s.SDP(), c.answer+"\r\n")
		})
	}
}

func TestFaultyLineChangesNothingElse(t *testing.T) {
	const media = "m=audio 4000 RTP/SAVP 96 0\r\na=rtpmap:96 opus/48000/2\r\na=ptime:20\r\na=rtcp:4005\r\na=fingerprint:sha-256 0A\r\n"
	want := mustParse(t, head+media).Media
	for _, line := range []string{
		"a=rtpmap:96", "a=rtpmap:96 /8000", "a=rtpmap:x opus", "a=rtpmap:300 PCMA/8000", "a=fmtp:", "a=fmtp:97 x=1", "a=rtcp-fb:96",
		"a=ptime:soon", "a=ptime:", "a=rtcp:0", "a=rtcp:none", "a=crypto:1", "a=candidate:1 1 udp", "a=candidate:1 x udp 1 192.0.2.1 9 typ host",
		"a=fingerprint:sha-256", "a=ice-ufrag:", "a=setup:", "a=mid", "a=extmap:0 urn:x", "a=extmap:1", "a=ssrc:x cname:a", "a=ssrc-group:FID x",
		"b=AS", "b=AS:much", "b=:1", "c=", "c=IN IP4", "t=now", "r=1", "z=x", "u=%zz", "o=x", "v=1", "no line", "=", "a==",
	} {
		for _, text := range []string{head + media + line, line + "\r\n" + head + media} {
			got := mustParse(t, text).Media
			got[0].Extra = nil
			if !reflect.DeepEqual(got, want) {
				t.Errorf("with %q the media are\n%+v, not\n%+v", line, got, want)
			}
		}
	}
}

func TestFaultyContentCostsOnlyItself(t *testing.T) {
	content := func(name, payloadTypes, transport string) string {
		return fmt.Sprintf(`<content name='%s'><description xmlns='%s' media='%[1]s'>%[3]s</description>%s</content>`, name, nsRTP, payloadTypes, transport)
	}
	raw := func(candidates string) string {
		return "<transport xmlns='urn:xmpp:jingle:transports:raw-udp:1'>" + candidates + "</transport>"
	}
	const goodCandidate = "<candidate ip='192.0.2.4' port='9000'/>"
	longUfrag := "<transport xmlns='urn:xmpp:jingle:transports:ice-udp:1' ufrag='" + strings.Repeat("u", 257) + "'/>"
	for name, c := range map[string]struct {
		video   string
		refused bool
		fault   string
	}{
		"its only payload type":   {content("video", "<payload-type id='96'/>", ""), true, "96 has no name"},
		"one of two payload type": {content("video", "<payload-type id='x'/>"+nv, ""), false, `"x" is not a number`},
		"its only candidate":      {content("video", nv, raw("<candidate ip='here' port='9'/>")), true, "not an IP address"},
		"its candidate for RTCP":  {content("video", nv, raw(goodCandidate+"<candidate component='2' ip='here'/>")), false, ""},
		"its credentials":         {content("video", nv, longUfrag), true, "ufrag"},
	} {
		t.Run(name, func(t *testing.T) {
			audio := content("audio", "<payload-type id='0'/>", raw(goodCandidate))
			media := mustRead(t, "<jingle xmlns='urn:xmpp:jingle:1' action='session-initiate' sid='s'>"+c.video+audio+"</jingle>").Session.Media
			if video := media[0]; video.Kind != Video || video.Refused != c.refused || !strings.Contains(video.Fault, c.fault) {
				t.Errorf("the video is read as %+v", video)
			}
			if media[1].Refused || len(media[1].Codecs) != 1 || media[1].Transport.Port != 9000 {
				t.Errorf("the sound is read as %+v", media[1])
			}
		})
	}
}

func TestStaticTypesKeepTheirClockRate(t *testing.T) {
	for rtpmap, want := range map[string]string{
		"9 G722/16000":     "G722/8000",
		"9 g.722/16000/1":  "G722/8000",
		"96 G722/16000":    "G722/8000",
		"0 PCMU/16000":     "PCMU/8000",
		"8 PCMA/8000/2":    "PCMA/8000",
		"8 G711A/64000":    "PCMA/8000",
		"18 G729a/8000":    "G729/8000",
		"13 CN/16000":      "CN/8000",
		"10 L16/8000":      "L16/44100/2",
		"34 H263/9000":     "H263/90000",
		"97 PCMU/16000":    "PCMU/16000", // a dynamic type may have any rate
		"3 speex/16000":    "speex/16000",
		"98 G7221/16000/1": "G7221/16000",
	} {
		id, encoding, _ := strings.Cut(rtpmap, " ")
		fromSDP := mustParse(t, head+body("m=audio 4000 RTP/AVP "+id, "a=rtpmap:"+rtpmap))
		parts := append(strings.Split(encoding, "/"), "")
		fromJingle := mustRead(t, current(fmt.Sprintf("<payload-type id='%s' name='%s' clockrate='%s' channels='%s'/>", id, parts[0], parts[1], parts[2])))
		for _, s := range []Session{fromSDP, fromJingle.Session} {
			if got := s.Media[0].Codecs[0].String(); got != want {
				t.Errorf("%s is read as %s, not %s", rtpmap, got, want)
			}
		}
	}
}

func TestSDESKeysAsDevicesWriteThem(t *testing.T) {
	good := NewCrypto(1, SuiteCM80)
	wantKey, _, _ := good.Key()
	other := NewCrypto(1, SuiteCM80).KeyParams
	for attribute, wantMKI := range map[string][]byte{
		"aes_cm_128_hmac_sha1_80 " + good.KeyParams:                             nil,
		SuiteCM80 + " INLINE" + strings.TrimPrefix(good.KeyParams, "inline"):    nil,
		SuiteCM80 + " " + good.KeyParams + "|2^31 WSH=64 -X_UNKNOWN":            nil,
		SuiteCM80 + " " + good.KeyParams + "|2^31|1:1":                          {1},
		SuiteCM80 + " " + good.KeyParams + "|1066:4":                            {0, 0, 4, 42},
		SuiteCM80 + " " + good.KeyParams + "|18446744073709551616:9":            {1, 0, 0, 0, 0, 0, 0, 0, 0},
		SuiteCM80 + " " + good.KeyParams + "|2^20|1:2;" + other + "|2^20|2:2":   {0, 1},
		"Aes_Cm_128_Hmac_Sha1_80 " + good.KeyParams + "|0:1 FEC_ORDER=FEC_SRTP": {0},
	} {
		c := mustParse(t, head+sound+"a=crypto:1 "+attribute).Media[0].Crypto[0]
		key, _, err := c.Key()
		if err != nil || c.Suite != SuiteCM80 || !bytes.Equal(key, wantKey) || !bytes.Equal(c.MKI(), wantMKI) {
			t.Errorf("%s gives the suite %s, the MKI %v and %v", attribute, c.Suite, c.MKI(), err)
		}
	}
	for _, suffix := range []string{"|1:0", "|1:129", "|256:1", "|-1:1", "|x:1", " kdr=4", " UNAUTHENTICATED_SRTP"} {
		c := mustParse(t, head+sound+"a=crypto:1 "+SuiteCM80+" "+good.KeyParams+suffix).Media[0].Crypto[0]
		if _, _, err := c.Key(); err == nil {
			t.Errorf("a key with %q is taken", suffix)
		}
	}
	inJingle := mustRead(t, current(nv+"<encryption><crypto crypto-suite='aead_aes_128_gcm'/></encryption>"))
	if got := inJingle.Session.Media[0].Crypto[0].Suite; got != SuiteGCM128 {
		t.Errorf("Jingle's suite is read as %s", got)
	}
}

func TestSurplusCandidatesAreDropped(t *testing.T) {
	transport := Transport{ICE: true, Ufrag: "u", Pwd: "p"}
	add := func(count int, c Candidate) {
		for range count {
			c.Foundation = "1"
			c.Port = uint16(1000 + len(transport.Candidates))
			transport.Candidates = append(transport.Candidates, c)
		}
	}
	add(20, Candidate{Component: 1, Protocol: "tcp", Type: "host", Address: "192.0.2.1"})
	add(20, Candidate{Component: 2, Protocol: "udp", Type: "host", Address: "192.0.2.1"})
	add(70, Candidate{Component: 1, Protocol: "udp", Type: "host", Address: "2001:db8::1"})
	add(1, Candidate{Component: 1, Protocol: "udp", Type: "host", Address: "192.0.2.1"})
	add(2, Candidate{Component: 1, Protocol: "udp", Type: "relay", Address: "192.0.2.2"})
	all := transport.Candidates
	want := slices.Concat(all[40:101], all[110:])

	s := Session{Media: []Media{{Name: "0", Kind: Audio, Codecs: []Codec{{Name: PCMU, ClockRate: 8000}}, Transport: transport}}}
	fromJingle := mustRead(t, Jingle{Action: SessionInitiate, SID: "s", Session: s}.String()).Session
	for _, got := range []Session{mustParse(t, s.SDP()), fromJingle} {
		if kept := got.Media[0].Transport.Candidates; !reflect.DeepEqual(kept, want) {
			t.Errorf("these are kept: %v", kept)
		}
	}
}

var everyLineType = body(
	"v=0", "o=door 1 2 IN IP6 2001:db8::1", "s=a name", "i=a text", "u=http://example.org/a", "e=a@example.org", "p=+1 555 0100",
	"c=IN IP6 2001:db8::1", "b=CT:900", "b=X-YZ:1", "b=YZ:2", "t=3034423619 3042462419", "r=604800 3600 0 90000", "z=2882844526 -3600",
	"k=prompt", "a=tool:x",
	"m=image 5000 udptl t38", "i=a fax", "c=IN IP4 fax.example.org", "b=AS:14", "k=prompt", "a=sendrecv", "a=T38FaxVersion:0",
)

func TestEveryLineTypeIsWrittenBack(t *testing.T) {
	if got := mustParse(t, everyLineType).SDP(); got != everyLineType {
		t.Errorf("got:\n%s\nwant:\n%s", got, everyLineType)
	}
}

func TestHighProfileIsAlsoSpelledForMobiles(t *testing.T) {
	for profile, want := range map[string]string{"64001f": "640c1f", "640028": "640c28", "640c1f": "", "4d001f": "", "42e01f": "", "": ""} {
		phone := h264("packetization-mode=1;profile-level-id=" + profile)
		got, ok := phone.ConstrainedHigh()
		if got.Param("profile-level-id") != want || ok != (want != "") || (ok && !got.Matches(phone)) {
			t.Errorf("%q becomes %v, %t", profile, got.Params, ok)
		}
	}
}

func TestOfferAnswerFeatureIsNotAdvertised(t *testing.T) {
	if slices.Contains(Features(), "urn:ietf:rfc:3264") {
		t.Error("Conversations would not trickle")
	}
}
