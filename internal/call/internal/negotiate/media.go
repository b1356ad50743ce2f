// Package negotiate decides what a call offers and answers on each leg, and what its relay is to do. Each leg is
// negotiated on its own. The client's codec never changes once it is chosen, so every later change is made on the SIP leg.
//
// It does no I/O beyond asking for ports, and its state is plain data.
package negotiate

import (
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"net/netip"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// medium is sound or picture. A call has at most one stream of each, and the arrays of this package are indexed by it.
type medium int

const (
	audio medium = iota
	video
)

var (
	bothMedia = [2]medium{audio, video}
	bothSides = [2]relay.Side{relay.XMPP, relay.SIP}
)

func (k medium) kind() mapping.Kind {
	if k == audio {
		return mapping.Audio
	}
	return mapping.Video
}

func (k medium) other() medium {
	if k == audio {
		return video
	}
	return audio
}

func mediumOf(kind mapping.Kind) medium {
	if kind == mapping.Audio {
		return audio
	}
	return video
}

// Resources is what negotiation needs from the gateway.
type Resources interface {
	// Open binds a port for RTP, and with rtcp the one above it too.
	Open(rtcp bool) (port uint16, err error)
	Fingerprint() mapping.Fingerprint
	// AddressFor is the gateway's address as a peer can reach it. The peer's own may be unknown.
	AddressFor(peer netip.Addr) netip.Addr
	Candidates(port uint16, rtcp bool) []mapping.Candidate
	// CheckTarget says why a party may not have media sent to an address.
	CheckTarget(target netip.AddrPort, signalling netip.Addr) error
	// CheckConversion says why the call could not have a conversion.
	CheckConversion() error
	// ReserveConversion gives the call the right to convert, or says why not.
	ReserveConversion() error
}

// Errors that say why a description is of no use.
var (
	ErrNoCodec   = errors.New("the two ends share no codec")
	ErrInsecure  = errors.New("the media cannot be encrypted as required")
	ErrNoMedia   = errors.New("there is no usable sound or video")
	ErrTransport = errors.New("the transport is not supported")
)

// Media is the state of one call's negotiation. Its JSON form is part of the stored state of a call.
type Media struct {
	Resources `json:"-"`

	XMPP Party    `json:"xmpp"`
	SIP  SIPParty `json:"sip"`
	// Successor is being called to take the place of SIP. It does not outlive the process.
	Successor *SIPParty `json:"-"`
	Streams   [2]Stream `json:"streams"`
	Camera    Camera    `json:"camera,omitzero"`

	// RequireEncryption holds for both legs.
	RequireEncryption bool `json:"require_encryption,omitempty"`

	Client mapping.Abilities `json:"client"`
	// Ufrag and Pwd are the gateway's ICE credentials.
	Ufrag string `json:"ufrag"`
	Pwd   string `json:"pwd"`
	// Initiator says that the gateway made the first offer to the client.
	Initiator bool `json:"initiator,omitempty"`
	// Held says that the client has put the call on hold.
	Held bool `json:"held,omitempty"`
}

// Party is one leg's descriptions, and the gateway's end of its streams.
type Party struct {
	Local  mapping.Session `json:"local"`
	Remote mapping.Session `json:"remote"`
	// RemoteIsAnswer says that Remote answers Local. Otherwise Remote is the offer.
	RemoteIsAnswer bool `json:"answered,omitempty"`
	// Live says that the party's first offer and answer are complete, so that it may be sent media.
	Live bool `json:"live,omitempty"`

	Ports [2]uint16 `json:"ports"`
	SSRCs [2]uint32 `json:"ssrcs"`
	// Codecs are the chosen ones, as the party has described them.
	Codecs [2]mapping.Codec `json:"codecs"`
}

// Described reports whether the party has sent an offer or an answer.
func (p *Party) Described() bool { return len(p.Remote.Media) > 0 }

func (p *Party) hasCodec(k medium) bool { return p.Codecs[k].Name != "" }

// SIPParty is all that a call forgets when its SIP leg is replaced.
type SIPParty struct {
	Party
	Sender
	Policy   Policy   `json:"policy"`
	Exchange Exchange `json:"exchange"`
	// HeldBefore says that the party held the call before its last answer. An answer cannot show a hold if the offer
	// sent no sound anyway.
	HeldBefore bool `json:"held_before,omitempty"`

	// hungUp says that the party has left a call that waits for its successor.
	hungUp bool
	// offeredBlind says that the last offer was made before the client had named its codecs.
	offeredBlind bool
	// videoFault is why the video line of Remote counts as refused, if the gateway has made it so.
	videoFault error
}

// Sender is where a SIP party's description came from. Media is taken from these addresses too.
type Sender struct {
	Signalling netip.Addr `json:"source,omitzero"`
	// Device is where a trusted proxy says that the device is.
	Device netip.Addr `json:"device,omitzero"`
}

// Stream says what becomes of one medium.
type Stream struct {
	Source Source `json:"source,omitempty"`
	// Joined says that the medium flows from its source.
	Joined  bool `json:"joined,omitempty"`
	Convert bool `json:"convert,omitempty"`
	// Why explains Joined and Convert to people.
	Why string `json:"why,omitempty"`
	// Obstructed says that both ends have the medium, and that the gateway cannot join them.
	Obstructed bool `json:"obstructed,omitempty"`
	// Declined says that the client has refused or removed this medium.
	Declined bool `json:"declined,omitempty"`
}

// Source is where the sound or picture that a party gets comes from.
type Source string

// The sources.
const (
	OtherLeg   Source = ""
	SameLeg    Source = "same_leg"
	FromCamera Source = "camera"
)

// New starts a negotiation.
func New(resources Resources) Media {
	m := Media{Resources: resources}
	m.newCredentials()
	for _, k := range bothMedia {
		m.XMPP.SSRCs[k] = newSSRC()
		m.SIP.SSRCs[k] = newSSRC()
	}
	return m
}

func newSSRC() uint32 { return 1 + mathrand.Uint32N(1<<31) }

// newCredentials makes one pair for all contents, which Conversations needs in order to restart ICE.
func (m *Media) newCredentials() {
	m.Ufrag = rand.Text()[:8]
	m.Pwd = rand.Text()
}

// SetSource says where a medium comes from. It must be called before the first description is taken.
func (m *Media) SetSource(kind mapping.Kind, source Source) {
	m.Streams[mediumOf(kind)].Source = source
}

// partner is the side that exchanges a medium with the given one. A camera counts as the SIP side's.
func (m *Media) partner(side relay.Side, k medium) relay.Side {
	if m.Streams[k].Source == SameLeg {
		return side
	}
	return side.Other()
}

// Echoes reports whether each medium goes back to the party that sends it, so that the call needs only one leg.
func (m *Media) Echoes() bool {
	return m.Streams[audio].Source == SameLeg && m.Streams[video].Source == SameLeg
}

// Listener is the side that hears the given one.
func (m *Media) Listener(side relay.Side) relay.Side { return m.partner(side, audio) }

func (m *Media) party(side relay.Side) *Party {
	if side == relay.XMPP {
		return &m.XMPP
	}
	return &m.SIP.Party
}

// port is the gateway's port for a party's medium, which is opened on first use.
func (m *Media) port(p *Party, k medium, rtcp bool) (uint16, error) {
	if p.Ports[k] != 0 {
		return p.Ports[k], nil
	}
	port, err := m.Open(rtcp)
	if err != nil {
		return 0, err
	}
	p.Ports[k] = port
	return port, nil
}
