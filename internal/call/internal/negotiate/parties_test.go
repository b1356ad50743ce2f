package negotiate

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"jinglesip/mapping"
)

var (
	gatewayIP = netip.MustParseAddr("192.0.2.1")
	fromPhone = Sender{Signalling: netip.MustParseAddr("192.0.2.2")}
	bothKinds = []mapping.Kind{mapping.Audio, mapping.Video}
)

const (
	fingerprint = "A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7:A7"
	sdesKey     = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:MTIzNDU2Nzg5MDEyMzQ1Njc4OTAxMjM0NTY3ODkw"
)

// gateway has only IPv4.
type gateway struct {
	address      netip.Addr
	opened       uint16
	noConversion error
}

func (g *gateway) Open(bool) (uint16, error) {
	g.opened++
	return 20000 + 2*g.opened, nil
}

func (g *gateway) Fingerprint() mapping.Fingerprint {
	return mapping.Fingerprint{Hash: "sha-256", Value: fingerprint}
}

func (g *gateway) CheckTarget(target netip.AddrPort, _ netip.Addr) error {
	if !target.Addr().Is4() {
		return errors.New("no address of that family")
	}
	return nil
}

func (g *gateway) Candidates(port uint16, _ bool) []mapping.Candidate {
	return []mapping.Candidate{{Address: g.address.String(), Port: port}}
}

func (g *gateway) AddressFor(netip.Addr) netip.Addr { return g.address }
func (g *gateway) CheckConversion() error           { return g.noConversion }
func (g *gateway) ReserveConversion() error         { return g.noConversion }

func newMedia(withoutFFmpeg bool) *Media {
	g := &gateway{address: gatewayIP}
	if withoutFFmpeg {
		g.noConversion = errors.New("conversion is off")
	}
	return new(New(g))
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, what, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n got %s\nwant %s", what, got, want)
	}
}

// sdp reads a phone's description, given from its first m= line on.
func sdp(t *testing.T, lines ...string) mapping.Session {
	t.Helper()
	head := []string{"v=0", "o=- 1 1 IN IP4 192.0.2.2", "s=-", "c=IN IP4 192.0.2.2", "t=0 0"}
	s, err := mapping.ParseSDP(strings.Join(slices.Concat(head, lines), "\r\n") + "\r\n")
	check(t, err)
	return s
}

// label is a codec's name, and for H.264 its profile and mode, as in "H264(42e0,1)".
func label(c mapping.Codec) string {
	switch {
	case c.Is(mapping.H264):
		return fmt.Sprintf("H264(%.4s,%d)", strings.ToLower(c.Param("profile-level-id")), c.PacketizationMode())
	case c.Is(mapping.TelephoneEvent):
		return "tones"
	}
	return c.Name
}

// brief shows each line by its codecs. It is "-" for a refused one.
func brief(s mapping.Session) string {
	var lines []string
	for _, line := range s.Media {
		var words []string
		for _, c := range line.Codecs {
			words = append(words, label(c))
		}
		if line.Direction != mapping.SendRecv {
			words = append(words, line.Direction.String())
		}
		if line.Refused {
			words = []string{"-"}
		}
		lines = append(lines, strings.Join(slices.Compact(words), " "))
	}
	return strings.Join(lines, " | ")
}

// paths says what becomes of the sound and the picture.
func paths(m *Media) string {
	var words []string
	for _, stream := range m.Streams {
		switch {
		case stream.Convert:
			words = append(words, "converted")
		case stream.Joined:
			words = append(words, "direct")
		default:
			words = append(words, "none")
		}
	}
	return strings.Join(words, " ")
}

var (
	opus, g722, pcmu, pcma = usual[audio][0], usual[audio][1], usual[audio][2], usual[audio][3]

	g729       = mapping.Codec{ID: 18, Name: "G729", ClockRate: 8000}
	tones      = mapping.Codec{ID: 126, Name: mapping.TelephoneEvent, ClockRate: 8000}
	av1        = mapping.Codec{ID: 45, Name: mapping.AV1, ClockRate: videoClock}
	mainH264   = h264(116, "4d001f", "1")
	high       = h264(117, "64001f", "1")
	mobileHigh = h264(127, "640c1f", "1")
)

// knows tells H.264's profiles apart as libwebrtc and the stricter doors do.
func knows(has []mapping.Codec, c mapping.Codec) bool {
	return slices.ContainsFunc(has, func(own mapping.Codec) bool { return label(own) == label(c) })
}

// client is an XMPP client, with the codecs that its source or its captured offers show.
type client struct {
	codecs  [2][]mapping.Codec
	bundles bool
	// videoFirst is the order of its contents, and reverses that of the codecs in its answers.
	videoFirst, reverses bool
}

var (
	webAudio      = []mapping.Codec{opus, g722, pcmu, pcma, tones}
	chromium      = client{codecs: [2][]mapping.Codec{webAudio, {vp8, baseline, mainH264, av1}}, bundles: true}
	movim         = client{codecs: [2][]mapping.Codec{webAudio, {baseline, vp8}}, bundles: true}
	conversations = client{codecs: [2][]mapping.Codec{webAudio, {vp8, baseline, mobileHigh}}, bundles: true, videoFirst: true}
	monal         = client{codecs: [2][]mapping.Codec{webAudio, {mobileHigh, baseline, vp8}}, bundles: true, reverses: true}
	dino          = client{codecs: [2][]mapping.Codec{{opus, speex[0], g722, pcmu, pcma}, {vp8}}}

	modern = mapping.Abilities{Dialect: mapping.Current, Audio: true, Video: true, ICE: true, DTLS: true}
)

func (c client) add(s mapping.Session, name string, k medium, codecs []mapping.Codec, setup mapping.Setup) mapping.Session {
	return with(s, mapping.Media{
		Name: name, Kind: k.kind(), Profile: mapping.DTLSSAVPF, RTCPMux: true, Codecs: codecs,
		Transport: mapping.Transport{ICE: true, Ufrag: "u", Pwd: "p", Fingerprint: mapping.Fingerprint{Hash: "sha-256", Value: fingerprint, Setup: setup}},
	}, c.bundles)
}

func (c client) offer() (s mapping.Session) {
	order := []medium{audio, video}
	if c.videoFirst {
		slices.Reverse(order)
	}
	for _, k := range order {
		s = c.add(s, string(k.kind()), k, c.codecs[k], mapping.ActPass)
	}
	return s
}

func (c client) answer(offer mapping.Session) (s mapping.Session) {
	for _, line := range offer.Media {
		k := mediumOf(line.Kind)
		codecs := slices.DeleteFunc(slices.Clone(line.Codecs), func(offered mapping.Codec) bool { return !knows(c.codecs[k], offered) })
		if c.reverses {
			slices.Reverse(codecs)
		}
		s = c.add(s, line.Name, k, codecs, mapping.Active)
	}
	return s
}

// phone is a SIP device that is called. It closes a line that has none of its codecs.
type phone struct {
	codecs [2][]mapping.Codec
	// single answers with one codec, and ownOrder by its own preference.
	single, ownOrder bool
	// ownProfile answers any H.264 with the one that it has.
	ownProfile bool
}

func (p phone) answer(offer mapping.Session) (s mapping.Session) {
	for i, line := range offer.Media {
		has := p.codecs[mediumOf(line.Kind)]
		var codecs []mapping.Codec
		for _, c := range line.Codecs {
			if p.ownProfile && c.Is(mapping.H264) {
				c.Params = has[0].Params
			}
			if knows(has, c) {
				codecs = append(codecs, c)
			}
		}
		if p.ownOrder {
			slices.SortStableFunc(codecs, func(a, b mapping.Codec) int {
				return slices.IndexFunc(has, a.Matches) - slices.IndexFunc(has, b.Matches)
			})
		}
		if len(codecs) == 0 || line.Refused {
			s.Media = append(s.Media, refusal(line))
			continue
		}
		if p.single {
			codecs = codecs[:1]
		}
		s.Media = append(s.Media, mapping.Media{
			Kind: line.Kind, Profile: line.Profile, Direction: line.Direction.Reverse(), Codecs: codecs,
			Transport: mapping.Transport{IP: fromPhone.Signalling, Port: uint16(4000 + 2*i)},
		})
	}
	return s
}
