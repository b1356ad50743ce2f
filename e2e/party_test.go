package e2e

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

const audio, video = 0, 1

var kinds = [2]mapping.Kind{mapping.Audio, mapping.Video}

type codecs = []mapping.Codec

// party is a scripted end's media, and the descriptions of it.
type party struct {
	t       *testing.T
	codecs  [2]codecs
	media   [2]*Media
	bundle  bool
	gateway mapping.Session // the gateway's last description
	// edit, if set, changes each description before it is sent.
	edit func(*mapping.Session)
}

func newParty(t *testing.T, ip string, options MediaOptions, sound, picture codecs) *party {
	return &party{t: t, codecs: [2]codecs{sound, picture}, media: [2]*Media{NewMedia(t, ip, options), NewMedia(t, ip, options)}}
}

// webClient bundles, as browsers do.
func webClient(t *testing.T) *party {
	return newParty(t, clientIP, WebRTC, codecs{Opus, PCMU, Tones}, codecs{VP8}).bundled()
}

func plainPhone(t *testing.T) *party {
	return newParty(t, trunkIP, MediaOptions{}, codecs{PCMU, Tones}, codecs{VP8})
}

func (p *party) bundled() *party {
	p.media[video].Close()
	p.media[video], p.bundle = p.media[audio], true
	return p
}

func (p *party) with(sound, picture codecs) *party {
	p.codecs = [2]codecs{sound, picture}
	return p
}

func (p *party) close() {
	p.media[audio].Close()
	p.media[video].Close()
}

func (p *party) finish(s mapping.Session) mapping.Session {
	for _, line := range s.Media {
		if p.bundle && !line.Refused {
			s.Bundle = append(s.Bundle, line.Name)
		}
	}
	if s.Origin.ID = 7; p.edit != nil {
		p.edit(&s)
	}
	return s
}

func (p *party) offer() (s mapping.Session) {
	for k, kind := range kinds {
		if len(p.codecs[k]) > 0 {
			s.Media = append(s.Media, p.media[k].Line(kind, p.codecs[k]...))
		}
	}
	return p.finish(s)
}

// answer takes the offered codecs that the party has, in the offer's order and with its numbers.
func (p *party) answer(offer mapping.Session) (s mapping.Session) {
	p.gateway = offer
	for _, offered := range offer.Media {
		k := max(slices.Index(kinds[:], offered.Kind), 0)
		line := p.media[k].Answer(offered)
		for _, c := range offered.Codecs {
			if own, found := c.Match(p.codecs[k]); found && own.PacketizationMode() == c.PacketizationMode() {
				own.ID = c.ID
				line.Codecs = append(line.Codecs, own)
			}
		}
		line.Direction, line.Refused = offered.Direction.Reverse(), offered.Refused || !slices.ContainsFunc(line.Codecs, mapping.Codec.Primary)
		s.Media = append(s.Media, line)
	}
	return p.finish(s)
}

// line is the gateway's line of a kind, or nil.
func (p *party) line(k int) *mapping.Media {
	if i := slices.IndexFunc(p.gateway.Media, func(m mapping.Media) bool { return m.Kind == kinds[k] && !m.Refused }); i >= 0 {
		return &p.gateway.Media[i]
	}
	return nil
}

func (p *party) connect(controlling bool) {
	p.t.Helper()
	for k := range kinds {
		if line := p.line(k); line != nil && len(p.codecs[k]) > 0 && (k == audio || !p.bundle || p.line(audio) == nil) {
			p.media[k].Connect(*line, controlling)
		}
	}
}

// codec is what the party sends: the gateway's first that it has.
func (p *party) codec(k int) mapping.Codec {
	p.t.Helper()
	if p.line(k) != nil {
		for _, c := range p.line(k).Codecs {
			if _, found := c.Match(p.codecs[k]); found {
				return c
			}
		}
	}
	p.t.Fatalf("the gateway has no %s for this party:\n%s", kinds[k], p.gateway.SDP())
	return mapping.Codec{}
}

// call is a scripted call that is up.
type call struct {
	t             *testing.T
	jingle        *Jingle
	dialog        *Dialog
	client, phone *party
}

// expectMedia shows that the given media cross in both directions.
func (c *call) expectMedia(media ...int) {
	c.t.Helper()
	for _, k := range media {
		for _, ends := range [][2]*party{{c.client, c.phone}, {c.phone, c.client}} {
			arrived := ends[0].media[k].Reaches(ends[1].media[k], ends[0].codec(k))
			if !slices.ContainsFunc(slices.Concat(ends[1].codecs[k], ends[1].line(k).Codecs), func(known mapping.Codec) bool {
				return known.ID == arrived.PayloadType && known.Matches(ends[0].codec(k))
			}) {
				c.t.Errorf("%s arrives as payload type %d", ends[0].codec(k), arrived.PayloadType)
			}
		}
	}
}

// hangUp ends the call from XMPP.
func (c *call) hangUp() {
	c.t.Helper()
	c.jingle.Terminate(mapping.Success)
	c.dialog.Accept("BYE", "")
}

// bye ends the call from SIP.
func (c *call) bye() {
	c.t.Helper()
	expectStatus(c.t, c.dialog.Ask("BYE", ""), 200)
	expectEqual(c.t, "the reason", c.jingle.Expect(mapping.SessionTerminate).Reason.Condition, mapping.Success)
}

// pickUp answers the INVITE.
func (c *call) pickUp() {
	c.t.Helper()
	c.dialog.Reply(c.dialog.Invite, "200 OK", c.phone.answer(c.dialog.Invite.SDP(c.t)).SDP())
	c.dialog.Expect("ACK")
	c.phone.connect(false)
}

// reinvited answers the gateway's next re-INVITE, and returns its offer.
func (c *call) reinvited() mapping.Session {
	c.t.Helper()
	invite := c.dialog.Expect("INVITE")
	c.dialog.Reply(invite, "200 OK", c.phone.answer(invite.SDP(c.t)).SDP())
	c.dialog.Expect("ACK")
	return invite.SDP(c.t)
}

// reoffer sends a re-INVITE or an UPDATE that must be accepted, and returns the answer.
func (c *call) reoffer(method string, offer mapping.Session) mapping.Session {
	c.t.Helper()
	response := c.dialog.Ask(method, offer.SDP())
	expectStatus(c.t, response, 200)
	c.phone.gateway = response.SDP(c.t)
	return c.phone.gateway
}

func (c *call) accepted() Element {
	c.t.Helper()
	accept := c.jingle.Expect(mapping.SessionAccept)
	c.client.gateway = accept.Session
	c.client.connect(true)
	return accept
}

// dial calls from XMPP with a session-initiate alone, and returns once the callee has the INVITE.
func dial(t *testing.T, user *User, to string, callee *Phone, client, phone *party) *call {
	t.Helper()
	c := &call{t: t, jingle: user.NewJingle(to + "/sip"), client: client, phone: phone}
	c.jingle.Send(mapping.SessionInitiate, client.offer())
	c.dialog = callee.Called(t, "INVITE sip:"+to[:strings.Index(to, "@")+1])
	return c
}

// place is dial for a call that is then answered.
func place(t *testing.T, user *User, to string, callee *Phone, client, phone *party) *call {
	t.Helper()
	c := dial(t, user, to, callee, client, phone)
	c.pickUp()
	c.accepted()
	return c
}

// connected sets a call up, and waits until the gateway counts it as connected. One that it does not would soon be ended.
func (r *rig) connected(setUp func() *call) *call {
	r.t.Helper()
	count := func() float64 { return r.Metric("jinglesip_call_setup_seconds_count", `stage="connected"`) }
	before := count()
	c := setUp()
	Until(r.t, "the call to count as connected", func() bool { return count() > before })
	return c
}

func (r *rig) fromXMPP(client, phone *party) *call {
	r.t.Helper()
	return r.connected(func() *call { return place(r.t, r.alice, number, r.trunk, client, phone) })
}

// accept answers the gateway's session-initiate, and returns that.
func (c *call) accept() Element {
	c.t.Helper()
	initiate := c.jingle.Expect(mapping.SessionInitiate)
	answer := c.client.answer(initiate.Session)
	answer.Media = slices.DeleteFunc(answer.Media, func(m mapping.Media) bool { return m.Refused })
	c.jingle.Send(mapping.SessionAccept, answer)
	c.client.connect(false)
	return initiate
}

// answered takes the gateway's 200, and acknowledges it.
func (c *call) answered(invite Message) Message {
	c.t.Helper()
	response := c.dialog.Final(invite)
	expectStatus(c.t, response, 200)
	c.dialog.Send("ACK", "")
	c.phone.gateway = response.SDP(c.t)
	c.phone.connect(false)
	return response
}

// receive calls from SIP, and has the user proceed.
func receive(t *testing.T, user *User, uri string, caller *Phone, client, phone *party) *call {
	t.Helper()
	c := &call{t: t, dialog: caller.Dial(t, uri), client: client, phone: phone}
	send := c.dialog.Send
	if caller.Password != "" {
		send = c.dialog.SendLoggedIn
	}
	invite := send("INVITE", phone.offer().SDP())
	c.jingle = user.Proceed()
	c.accept()
	c.answered(invite)
	return c
}

func (r *rig) fromSIP(client, phone *party) *call {
	r.t.Helper()
	return r.connected(func() *call { return receive(r.t, r.alice, aliceURI, r.trunk, client, phone) })
}

// ring starts a call from the trunk that nobody has answered yet.
func (r *rig) ring(uri string, headers ...string) (*Dialog, Message) {
	d := r.trunk.Dial(r.t, uri)
	return d, d.Send("INVITE", plainPhone(r.t).offer().SDP(), headers...)
}

func withAddress(s mapping.Session, ip string) mapping.Session {
	s.Media = slices.Clone(s.Media)
	for i := range s.Media {
		s.Media[i].Transport.IP = netip.MustParseAddr(ip)
	}
	return s
}

func withDirection(s mapping.Session, d mapping.Direction) mapping.Session {
	s.Media = slices.Clone(s.Media)
	for i := range s.Media {
		s.Media[i].Direction = d
	}
	return s
}
