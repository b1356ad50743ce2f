package mapping

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
)

func body(lines ...string) string { return strings.Join(lines, "\r\n") + "\r\n" }

const (
	head  = "v=0\r\no=- 1 2 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n"
	sound = "m=audio 4000 RTP/AVP 0\r\n"
)

// summary is what a call needs of each line.
func summary(s Session) string {
	var lines []string
	for _, m := range s.Media {
		line := fmt.Sprintf("%s %s %s%s:%d %v %s", m.Kind, m.Profile, strings.TrimSuffix(m.Transport.IP.String(), "invalid IP"), m.Transport.Host, m.Transport.Port, m.Codecs, m.Direction)
		if limit := s.BitrateLimit(m); limit != 0 {
			line += fmt.Sprint(" ", limit)
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, "; ")
}

const plainSound = "audio RTP/AVP 192.0.2.1:4000 [PCMU/8000] sendrecv"

var realBodies = map[string]struct{ body, want string }{
	"no final line end":           {head + "m=audio 4000 RTP/AVP 0", plainSound},
	"LF, blank lines and a NUL":   {strings.ReplaceAll(head+"\r\n"+sound, "\r", "") + "\x00", plainSound},
	"session lines out of order":  {body("v=0", "a=tool:x", "b=AS:512", "t=0 0", "c=IN IP4 192.0.2.1", "o=- 1 2 IN IP4 h") + sound, plainSound + " 512000"},
	"no s= and no t=":             {body("v=0", "c=IN IP4 192.0.2.1") + sound, plainSound},
	"an unknown line type":        {head + sound + "y=0100000001\r\nf=v/2/4///a///\r\n", plainSound},
	"lower case":                  {body("v=0", "c=in ip4 192.0.2.1", "m=AUDIO  4000  rtp/avp  0 "), plainSound},
	"an unknown bandwidth type":   {head + sound + "b=YZ:5\r\nb=RR:0\r\n", plainSound},
	"a fraction and a space":      {head + sound + "b=AS:64.5 \r\n", plainSound + " 64000"},
	"the lowest of three limits":  {head + sound + "b=AS:512\r\nb=TIAS:256000\r\nb=CT:0\r\n", plainSound + " 256000"},
	"an odd origin":               {body("v=0", "o=Front Door -12 0xAB IN IP4 h", "c=IN IP4 192.0.2.1") + sound, plainSound},
	"a space after an attribute":  {head + sound + "a=sendonly \r\n", "audio RTP/AVP 192.0.2.1:4000 [PCMU/8000] sendonly"},
	"an empty attribute":          {head + sound + "a=\r\na=:\r\na=rtpmap:\r\na=fmtp\r\n", plainSound},
	"a direction for the session": {head + "a=inactive\r\n" + sound + sound + "a=recvonly\r\n", "audio RTP/AVP 192.0.2.1:4000 [PCMU/8000] inactive; audio RTP/AVP 192.0.2.1:4000 [PCMU/8000] recvonly"},
	"a host name":                 {body("v=0", "c=IN IP4 door.local") + sound, "audio RTP/AVP door.local:4000 [PCMU/8000] sendrecv"},
	"IPv6, and a port count":      {head + "m=audio 4000/2 RTP/AVP 8\r\nc=IN IP6 2001:db8::1\r\n", "audio RTP/AVP 2001:db8::1:4000 [PCMA/8000] sendrecv"},
	"T.38 and BFCP":               {head + "m=image 5000 udptl t38\r\nm=application 5002 UDP/BFCP *\r\n" + sound, "image udptl 192.0.2.1:5000 [] sendrecv; application UDP/BFCP 192.0.2.1:5002 [] sendrecv; " + plainSound},
	"no formats":                  {head + "m=video 0 RTP/AVP\r\n", "video RTP/AVP 192.0.2.1:0 [] sendrecv"},
	"static video":                {head + "m=video 9000 RTP/AVP 28 25 32 33 99\r\n", "video RTP/AVP 192.0.2.1:9000 [nv/90000 CelB/90000 MPV/90000 MP2T/90000] sendrecv"},
	"a name in lower case":        {head + "m=video 9000 RTP/AVP 96\r\na=rtpmap:96 h264\r\n", "video RTP/AVP 192.0.2.1:9000 [H264/90000] sendrecv"},
	"98 with an rtpmap for 96":    {head + "m=video 9000 RTP/AVP 98\r\na=rtpmap:96 theora/90000\r\n", "video RTP/AVP 192.0.2.1:9000 [theora/90000] sendrecv"},
}

func TestBodiesThatDevicesSend(t *testing.T) {
	for name, c := range realBodies {
		if s, err := ParseSDP(c.body); err != nil || summary(s) != c.want {
			t.Errorf("%s: got %q, %v; want %q", name, summary(s), err, c.want)
		}
	}
}

func TestBodiesThatAreRefused(t *testing.T) {
	for text, says := range map[string]string{
		"":                               "no m= line",
		"v=0\r\n" + sound:                "no c= line",
		head + "m=audio 70000 RTP/AVP 0": "no valid port",
		head + "m=audio":                 "lacks a port",
		head + strings.Repeat(sound, 17): "more than 16 m= lines",
		head + sound + strings.Repeat("a=x\n", 20000):            "bytes of SDP",
		head + "m=audio 4000 RTP/AVP" + strings.Repeat(" 0", 97): "more than 96 formats",
	} {
		if _, err := ParseSDP(text); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%.50q gives %v, which does not say %q", text, err, says)
		}
	}
}

func TestWrappedFmtp(t *testing.T) {
	s, _ := ParseSDP(head + "m=video 9 RTP/AVP 96\na=rtpmap:96 theora/90000\na=fmtp:96 sampling=YCbCr-4:2:2; width=1280;\n  delivery-method=inline; configuration=AB==;\n")
	want := []Param{{"sampling", "YCbCr-4:2:2"}, {"width", "1280"}, {"delivery-method", "inline"}, {"configuration", "AB=="}}
	if got := s.Media[0].Codecs[0].Params; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestNoTextCanAddALine(t *testing.T) {
	const evil = "x\r\na=evil\u2028a=evil"
	params := []Param{{evil, evil}}
	s := Session{Origin: Origin{User: evil, Address: evil}, Bundle: []string{evil}, Bandwidth: []Bandwidth{{Type: evil}}, Extra: []string{"a=" + evil, "m=" + evil}, Media: []Media{{
		Name: evil, Kind: evil, Profile: evil, Formats: []string{evil}, Feedback: []string{evil}, Extra: []string{"a=" + evil},
		Codecs: []Codec{{Name: evil, Params: params, Feedback: []string{evil}}}, Extensions: []Extension{{URI: evil, Attributes: evil}},
		Sources: []Source{{Params: params}}, SourceGroups: []SourceGroup{{Semantics: evil}}, Crypto: []Crypto{{Suite: evil, KeyParams: evil, SessionParams: evil}},
		Transport: Transport{Host: evil, Ufrag: evil, Pwd: evil, Fingerprint: Fingerprint{evil, evil, evil}, Candidates: []Candidate{{Foundation: evil, Address: evil, Extra: params}}},
	}}}
	if text := s.SDP(); strings.Contains(text, "\na=evil") || strings.Contains(text, "\u2028") || strings.Count(text, "\nm=") != 1 {
		t.Errorf("a line was added:\n%s", text)
	}
}

func FuzzSDP(f *testing.F) {
	for _, c := range realBodies {
		f.Add(c.body)
	}
	f.Add(browserOffer)
	f.Add(everyLineType)
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := unmarshalSDP(text); err != nil && len(splitSDP(text)) <= maxMedia+1 {
			t.Fatalf("pion refuses the mended body: %v", err)
		}
		s, err := ParseSDP(text)
		if err != nil || len(s.SDP()) > maxSDP {
			return
		}
		again, err := ParseSDP(s.SDP())
		if err != nil || len(again.Media) != len(s.Media) {
			t.Fatalf("what was written cannot be read back (%v):\n%s", err, s.SDP())
		}
	})
}
