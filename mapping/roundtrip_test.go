package mapping

import (
	"flag"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "180") // the command line may choose another
	m.Run()
}

func draw[V any](t *rapid.T, choices ...V) V { return rapid.SampledFrom(choices).Draw(t, "choice") }

func text(t *rapid.T, pattern string) string { return rapid.StringMatching(pattern).Draw(t, "text") }

func port(t *rapid.T) uint16 { return rapid.Uint16Min(10).Draw(t, "port") }

func drawCodecs(t *rapid.T, d Dialect, kind Kind) (list []Codec) {
	for _, id := range rapid.SliceOfNDistinct(rapid.Uint8Range(96, 127), 1, 5, rapid.ID).Draw(t, "ids") {
		c := Codec{ID: id, Name: draw(t, "theora", H264, Opus, "x-"+text(t, `[a-z]{3}`)), ClockRate: draw[uint32](t, 8000, 48000, 90000), Channels: draw[uint8](t, 0, 2)}
		for _, name := range geometry {
			if kind == Video && draw(t, true, false) {
				c.Params = append(c.Params, Param{name, text(t, `[0-9]{1,4}`)})
			}
		}
		for i := range draw(t, 0, 1, 3) {
			c.Params = append(c.Params, Param{"p" + strconv.Itoa(i), text(t, `[a-zA-Z0-9<>&'"=:,/+é]{1,20}`) + strings.Repeat("A", draw(t, 0, 0, 0, 0, 3000))})
		}
		if !d.Legacy() {
			c.Feedback = draw(t, nil, []string{"nack", "nack pli", "ccm fir"})
		}
		list = append(list, c)
	}
	return list
}

func drawTransport(t *rapid.T) (transport Transport) {
	if transport.ICE = draw(t, true, false); transport.ICE {
		transport.Ufrag, transport.Pwd = text(t, `[a-zA-Z0-9+/]{4}`), text(t, `[a-zA-Z0-9+/]{22}`)
		for range draw(t, 0, 1, 3) {
			c := Candidate{
				Foundation: text(t, `[0-9]{1,9}`), Component: draw[uint8](t, 1, 2), Protocol: "udp", Priority: rapid.Uint32().Draw(t, "priority"),
				Address: draw(t, "192.0.2.4", "2001:db8::4"), Port: port(t), Type: draw(t, "host", "srflx"), Generation: draw[uint8](t, 0, 1),
			}
			if c.Type != "host" {
				c.RelatedAddr, c.RelatedPort = "10.0.0.1", port(t)
			}
			transport.Candidates = append(transport.Candidates, c)
		}
	} else {
		transport.IP, transport.Port, transport.RTCPPort = netip.MustParseAddr(draw(t, "192.0.2.4", "2001:db8::4")), port(t), draw(t, 0, port(t))
	}
	if draw(t, true, false) {
		transport.Fingerprint = Fingerprint{"sha-256", text(t, `([0-9A-F]{2}:){31}00`), draw(t, ActPass, Active, Passive, "")}
	}
	return transport
}

// drawSession makes any session that the dialect can express.
func drawSession(t *rapid.T, d Dialect) (s Session) {
	for i := range draw(t, 1, 2, 3) {
		m := Media{Name: text(t, `[a-z<&']{1,8}`) + strconv.Itoa(i), Kind: draw(t, Audio, Video), Direction: draw(t, SendRecv, SendOnly, RecvOnly, Inactive), Transport: drawTransport(t)}
		if m.Codecs, m.Profile = drawCodecs(t, d, m.Kind), m.impliedProfile(); d != Current {
			m.Profile = draw(t, AVP, SAVP, DTLSSAVPF, "RTP/AVPF")
		}
		if !d.Legacy() {
			m.RTCPMux, m.PacketTime, m.MaxPacket, m.Feedback = draw(t, true, false), draw[uint16](t, 0, 20), draw[uint16](t, 0, 60), draw(t, nil, []string{"goog-remb"})
			m.Bandwidth = draw(t, nil, []Bandwidth{{"AS", 512}})
			m.Extensions = draw(t, nil, []Extension{{ID: 3, URI: "urn:example:a"}, {ID: 4, URI: "urn:example:b", Direction: SendOnly}})
			m.Sources = draw(t, nil, []Source{{1, []Param{{"cname", "a:b"}, {"msid", "c d"}}}, {4294967295, []Param{{"cname", "e"}}}})
			m.SourceGroups = draw(t, nil, []SourceGroup{{"FID", []uint32{1, 4294967295}}})
			m.Crypto = draw(t, nil, []Crypto{{1, SuiteCM80, "inline:" + text(t, `[a-zA-Z0-9+/]{40}`) + "|2^20", draw(t, "", "KDR=1 UNENCRYPTED_SRTCP")}})
			if draw(t, true, false) {
				s.Bundle = append(s.Bundle, m.Name)
			}
		}
		if d == SDPContent {
			m.Extra = draw(t, nil, []string{"i=a title", "a=x-" + text(t, `[a-z]{2}:[a-z<>&]{1,9}`)})
			s.Origin, s.Extra = Origin{"user", rapid.Uint64().Draw(t, "id"), 2, "192.0.2.9"}, []string{"s=a name", "a=tool:x"}
		}
		s.Media = append(s.Media, m)
	}
	return s
}

func TestSDPToJingleAndBackIsTheSame(t *testing.T) {
	for _, d := range dialects() {
		t.Run(string(d), rapid.MakeCheck(func(t *rapid.T) {
			want := drawSession(t, d).SDP()
			session, err := ParseSDP(want)
			if err != nil {
				t.Fatalf("%v in:\n%s", err, want)
			}
			j := Jingle{Dialect: d, Action: SessionInitiate, SID: "s", Author: Initiator, Session: session}
			if draw(t, true, false) {
				j.Action, j.Author = SessionAccept, Responder
			}
			back, err := ReadJingle(j.TokenReader(), nil)
			fromText, errText := read(j.String())
			if err != nil || errText != nil || back.Dialect != d || !slices.Equal([]string{back.Session.SDP(), fromText.Session.SDP()}, []string{want, want}) {
				t.Fatalf("%v, %v; this:\n%s\ncomes back as:\n%s", err, errText, want, fromText.Session.SDP())
			}
		}))
	}
}

func TestAddressToJIDAndBackIsTheSame(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a := Address{User: text(t, `[a-z0-9+*#]([a-z0-9+*# "&'/:<>\\%;]|\\40|\\5c){0,12}[a-z]`), Host: draw(t, "", "pbx.example.net", "192.0.2.1:5070", "[2001:db8::1]")}
		if !strings.Contains(a.Host, "[") && draw(t, false, true) { // beyond ASCII, a JID must begin and end with a letter or a digit
			a.User = "é" + a.User
		}
		contact, err := a.JID("sip.example.org")
		back, errBack := AddressOf(strings.TrimSuffix(contact, "@sip.example.org"))
		if err != nil || errBack != nil || back != a || UnescapeUser(EscapeUser(a.User)) != a.User {
			t.Fatalf("%+v comes back from %q as %+v (%v, %v)", a, contact, back, err, errBack)
		}
	})
}
