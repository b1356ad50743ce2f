package syntax

import (
	"bufio"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

const (
	startLine   = "OPTIONS sip:alice@gateway.test SIP/2.0"
	coreHeaders = "Via: SIP/2.0/UDP 192.0.2.5;branch=z9hG4bK1|From: <sip:a@b>;tag=1|To: <sip:c@d>|Call-ID: x|CSeq: 1 OPTIONS"
)

// wire turns each "|" into a line end.
func wire(text string) []byte { return []byte(strings.ReplaceAll(text, "|", "\r\n")) }

func mustParse(t *testing.T, text string) *Message {
	t.Helper()
	m, err := Parse(wire(text))
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	return m
}

func TestEveryLayoutOfTheGrammarReadsAlike(t *testing.T) {
	const want = `192.0.2.5:5070 z9hG4bK1 sip:a@b 1 "" x 7 body`
	for name, headers := range map[string]string{
		"plain":   "Via: SIP/2.0/UDP 192.0.2.5:5070;branch=z9hG4bK1|From: <sip:a@b>;tag=1|To: <sip:c@d>|Call-ID: x|CSeq: 7 OPTIONS|Content-Length: 4",
		"compact": "v:SIP/2.0/UDP 192.0.2.5:5070;branch=z9hG4bK1|F:sip:a@b;tag=1|t:sip:c@d|i:x|cseq:7 OPTIONS|l:4",
		"spaces": "VIA\t: SIP / 2.0 / UDP\t192.0.2.5 : 5070 ; Branch = z9hG4bK1 , SIP/2.0/TCP far|From : sip:a@b ; TAG = 1 |To: < sip:c@d >|" +
			"Call-ID:  x |CSeq: 0007\t OPTIONS|Content-Length :  004 ",
		"folds": "Via:| SIP/2.0|\t/UDP| 192.0.2.5:5070| ;branch| =| z9hG4bK1|From:| <sip:a@b>| ;| tag=1|To: <sip:c@d>|Call-ID:| x|CSeq: 7| OPTIONS|l:| 4",
		"quotes": `Via: SIP/2.0/UDP 192.0.2.5:5070;x="a:b,c;branch=\"no";branch=z9hG4bK1|From: "<sip:no@no>;tag=2, \"\\" <sip:a@b>;x=";tag=3";tag=1|` +
			`To: <sip:c@d;tag=uri>;x="<>;tag=4"|Call-ID: x|CSeq: 7 OPTIONS|l: 4`,
	} {
		m := mustParse(t, startLine+"|"+headers+"||body and more")
		got := fmt.Sprintf("%s %s %s %s %q %s %d %s", m.Via.SentBy, m.Via.Branch(), m.From.URI, m.From.Tag(), m.To.Tag(), m.CallID, m.Seq, m.Body())
		if got != want || len(m.Faults) > 0 {
			t.Errorf("%s is read as %s, with the faults %q", name, got, m.Faults)
		}
	}
}

func TestLineEndsMayBeMixed(t *testing.T) {
	m := mustParse(t, startLine+"\n"+strings.Replace(coreHeaders, "|", "\n", 2)+"\n\nv=0|")
	if m.Seq != 1 || string(m.Body()) != "v=0\r\n" {
		t.Errorf("it is read as %s", m)
	}
}

func TestAddresses(t *testing.T) {
	for text, want := range map[string]string{
		`Door, Front <sip:door@a>`:                              `"Door, Front" sip:door@a;`,
		`"Door, Front"<sip:door@a>;q=1, sip:b@c;q=0.5`:          `"Door, Front" sip:door@a;"" sip:b@c;`,
		`"Front door <sip:door@a>`:                              `"Front door" sip:door@a;`,
		`<sip:a,b;c?d@e;lr?Subject=x>`:                          `"" sip:a,b;c?d@e;lr;`,
		`<sip:front door@a>`:                                    `"" sip:front%20door@a;`,
		`<sip:a@b;tag=1`:                                        `"" sip:a@b;`,
		`<sip:a@b>;+sip.instance="<urn:x,y>", <tel:+1;ext=2>`:   `"" sip:a@b;"" tel:+1;ext=2;`,
		`<sip:a@b:99999>, <>, <SIP:c@[2001:db8::1]:5070;x=%20>`: `"" sip:c@[2001:db8::1]:5070;x=%20;`,
	} {
		got := ""
		for _, address := range mustParse(t, startLine+"|"+coreHeaders+"|m: "+text+"||").Addresses("Contact") {
			got += fmt.Sprintf("%q %s;", address.Name, address.URI)
		}
		if got != want {
			t.Errorf("%s is read as %s", text, got)
		}
	}
}

func TestWhereAURILeads(t *testing.T) {
	for text, want := range map[string]string{
		"sip:192.0.2.5":                          "192.0.2.5:5060",
		"sips:a@192.0.2.5":                       "192.0.2.5:5061",
		"sip:a:secret@192.0.2.5;Transport=TLS":   "192.0.2.5:5061",
		"sip:provider.test:5070;maddr=192.0.2.9": "192.0.2.9:5070",
		"sip:provider.test;maddr=[2001:db8::9]":  "[2001:db8::9]:5060",
		"sip:192.0.2.5;maddr=edge.test":          "invalid AddrPort",
	} {
		uri := URIOf(text)
		if got := uri.Socket(uri.Transport()).String(); got != want {
			t.Errorf("%s leads to %s", text, got)
		}
	}
}

func TestViaGoesBackAsItCame(t *testing.T) {
	for via, want := range map[string]string{
		`SIP / 2.0 / udp 192.0.2.5:5070 ; x-group="line:1" ; Branch=z9hG4bK1;y=`: "",
		`SIP/2.0/UDP 192.0.2.5;branch=1 ,SIP/2.0/TCP far;rport;x="a, b"`:         "",
		`SIP/2.0/UDP 192.0.2.5;rport;branch=1`:                                   `SIP/2.0/UDP 192.0.2.5;rport=4000;branch=1;received=192.0.2.5`,
		`SIP/2.0/UDP 10.0.0.7;x="rport";branch=1, SIP/2.0/UDP far`:               `SIP/2.0/UDP 10.0.0.7;x="rport";branch=1;received=192.0.2.5, SIP/2.0/UDP far`,
		`SIP/2.0/UDP door.test;received=10.9.9.9`:                                `SIP/2.0/UDP door.test;received=192.0.2.5`,
	} {
		if want == "" {
			want = via
		}
		request := mustParse(t, startLine+"|Via: "+via+"|"+coreHeaders+"||")
		response := Response{Status: 200}.To(request, netip.MustParseAddrPort("192.0.2.5:4000")).String()
		if !strings.Contains(response, string(wire("|Via: "+want+"|Via: SIP/2.0/UDP 192.0.2.5;branch=z9hG4bK1|"))) {
			t.Errorf("%s comes back in:\n%s", via, response)
		}
	}
}

func TestOnlyAMessageThatCannotWorkIsAnError(t *testing.T) {
	for text, want := range map[string]string{
		startLine + "|" + coreHeaders + "|no colon|Content-Length: x||":            "",
		"SIP/2.0 486|Via: SIP/2.0/UDP a|CSeq: 1 INVITE||":                          "",
		"SIP/2.0 200 OK|Via: SIP/2.0/UDP a|CSeq: 1 INVITE||":                       "the To header is missing",
		"SIP/2.0 4294967301 Big|" + coreHeaders + "||":                             "the status is not",
		"OPTIONS sip:a@b SIP/7.0|" + coreHeaders + "||":                            "the request line is not",
		"OPTIONS <sip:a@b> SIP/2.0|" + coreHeaders + "||":                          "the Request-URI",
		"INVITE sip:a@b SIP/2.0|" + coreHeaders + "||":                             "CSeq names another method",
		startLine + "|CSeq: 99999999999 OPTIONS|" + coreHeaders + "||":             "the number in CSeq",
		startLine + "|" + strings.Replace(coreHeaders, "Call-ID", "X", 1) + "||":   "the Call-ID header is missing",
		startLine + "|" + coreHeaders + "|Content-Length: 99999999999999999999||a": "the body is shorter",
		"jaK\x00": "it is not SIP",
	} {
		_, err := Parse(wire(text))
		if (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func TestSizeOfAMessageOnAStream(t *testing.T) {
	message := func(header, body int, length string) string {
		return string(wire("OPTIONS sip:a SIP/2.0|X: " + strings.Repeat("h", header) + "|l: " + length + "||" + strings.Repeat("b", body)))
	}
	for name, c := range map[string]struct {
		text string
		want error
	}{
		"a line longer than the buffer": {message(20000, 3, "3"), nil},
		"a folded length":               {message(1, 3, "| |\t3"), nil},
		"endless headers":               {message(MaxMessage, 0, "0"), ErrTooLarge},
		"headers and body together":     {message(40000, 40000, "40000"), ErrTooLarge},
		"a negative length":             {message(1, 0, "-1"), ErrNoLength},
	} {
		data, err := ReadMessage(bufio.NewReader(strings.NewReader(c.text + "next")))
		if !errors.Is(err, c.want) || (err == nil && string(data) != c.text) {
			t.Errorf("%s gives %d bytes and %v", name, len(data), err)
		}
	}
}

// FuzzParse checks that whatever is taken can be stored and read again, and that no request can shape its response.
func FuzzParse(f *testing.F) {
	f.Add(wire(startLine + "|" + coreHeaders + `|m: "a" <sip:a@[::1]:5;x>;q=1, *|l: 1||a`))
	f.Add(wire("SIP/2.0 200 OK|" + coreHeaders + "| ;x=\"\r\"||"))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Parse(data)
		m.Addresses("Contact")
		response := Response{Status: 400, ToTag: "t"}.To(m, netip.MustParseAddrPort("192.0.2.5:4000"))
		if lines := strings.Count(response.String(), "\r"); lines != len(response.Headers())+2 {
			t.Errorf("the response has a line of the sender's: %q", response)
		}
		if err != nil {
			return
		}
		again, err := Parse([]byte(m.String()))
		if err != nil || again.CallID != m.CallID || string(again.Body()) != string(m.Body()) {
			t.Errorf("%q is written as %q, which gives %v", data, m, err)
		}
	})
}
