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
	"slices"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// kinds are the media of a call, at most one of each. Arrays of two are indexed alike.
var kinds = [2]mapping.Kind{mapping.Audio, mapping.Video}

// Resources is what negotiation needs from the gateway.
type Resources interface {
	Open(rtcp bool) (port uint16, err error)
	Fingerprint() mapping.Fingerprint
	AddressFor(peer netip.Addr) netip.Addr
	Candidates(port uint16, rtcp bool) []mapping.Candidate
	// CheckTarget says why a party may not have media sent to an address.
	CheckTarget(target netip.AddrPort, signalling netip.Addr) error
	// CanConvert says why the call cannot have a conversion. With reserve, the call keeps the right to one.
	CanConvert(reserve bool) error
}

// Errors that say why a description is of no use.
var (
	ErrNoCodec   = errors.New("the two ends share no codec")
	ErrInsecure  = errors.New("the media cannot be encrypted as required")
	ErrNoMedia   = errors.New("there is no usable sound or video")
	ErrTransport = errors.New("the transport is not supported")
)

// Media is the state of one call's negotiation.
type Media struct {
	Resources `json:"-"`

	XMPP Party `json:"xmpp"`
	SIP  Party `json:"sip"`
	// Echo says that the call has one party, who hears and sees itself.
	Echo bool `json:"echo,omitempty"`

	// Policy is that of the SIP peer, and RequireEncryption holds for both legs.
	Policy            Policy `json:"policy"`
	RequireEncryption bool   `json:"require_encryption,omitempty"`

	Client mapping.Abilities `json:"client"`
	Ufrag  string            `json:"ufrag"`
	Pwd    string            `json:"pwd"`
	// Initiator says that the gateway made the first offer to the client.
	Initiator bool `json:"initiator,omitempty"`
	// Held says that the client has put the call on hold.
	Held bool `json:"held,omitempty"`
	// HeldBefore says that the SIP end held the call before its last answer, which cannot tell if it was offered no sound.
	HeldBefore bool `json:"held_before,omitempty"`

	Streams [2]Stream `json:"streams"`
	// Stale says that the SIP peer is due a new offer.
	Stale bool `json:"stale,omitempty"`
	// Wide says that the next or the outstanding offer to SIP lists the client's codecs, rather than the chosen one.
	Wide [2]bool `json:"wide"`
	// Rekey says that the next offer to SIP has new SDES keys.
	Rekey bool `json:"rekey,omitempty"`
}

// Policy is how the gateway offers media to a SIP peer.
type Policy struct {
	Encryption mapping.Encryption `json:"encryption,omitempty"`
	RTCPMux    bool               `json:"rtcp_mux,omitempty"`
}

// Party is one leg's descriptions, and the gateway's end of its streams.
type Party struct {
	Local  mapping.Session `json:"local"`
	Remote mapping.Session `json:"remote"`
	// Answered says that Remote is the answer to Local, rather than the offer.
	Answered bool `json:"answered,omitempty"`
	// Live says that the party may be sent media.
	Live   bool       `json:"live,omitempty"`
	Source netip.Addr `json:"source,omitzero"` // of the signalling

	Ports [2]uint16 `json:"ports"`
	SSRCs [2]uint32 `json:"ssrcs"`
	// Codecs are the chosen ones, as the party has described them.
	Codecs [2]mapping.Codec `json:"codecs"`
}

// Stream says what becomes of one medium.
type Stream struct {
	Joined  bool   `json:"joined,omitempty"`
	Convert bool   `json:"convert,omitempty"`
	Why     string `json:"why,omitempty"`
	// Declined says that the client has been asked for this medium, and will not have it.
	Declined bool `json:"declined,omitempty"`
}

// New starts a negotiation.
func New(resources Resources) Media {
	m := Media{Resources: resources}
	m.newCredentials()
	for k := range kinds {
		m.XMPP.SSRCs[k], m.SIP.SSRCs[k] = 1+mathrand.Uint32N(1<<31), 1+mathrand.Uint32N(1<<31)
	}
	return m
}

// newCredentials makes one pair for all contents, which Conversations needs in order to restart ICE.
func (m *Media) newCredentials() { m.Ufrag, m.Pwd = rand.Text()[:8], rand.Text() }

func (m *Media) party(side relay.Side) *Party {
	if side == relay.XMPP {
		return &m.XMPP
	}
	return &m.SIP
}

// leader is the side whose choice of codec the other follows, when both have described theirs.
func (m *Media) leader() relay.Side {
	if m.Echo {
		return relay.XMPP
	}
	return relay.SIP
}

// awaitsClient reports whether the client has been offered a medium, and has yet to answer.
func (m *Media) awaitsClient(k int) bool {
	return m.XMPP.local(k) != nil && m.XMPP.Codecs[k].Name == ""
}

// local is the gateway's line of a kind, or nil.
func (p *Party) local(k int) *mapping.Media {
	if i := slices.IndexFunc(p.Local.Media, func(l mapping.Media) bool { return l.Kind == kinds[k] && !l.Refused }); i >= 0 {
		return &p.Local.Media[i]
	}
	return nil
}

// remote is the party's line of a kind that the call uses, or nil. An answer's line counts only if it was offered.
func (m *Media) remote(side relay.Side, k int) *mapping.Media {
	p := m.party(side)
	if p.Answered && side == relay.SIP && p.local(k) == nil { // Dahua answers with lines of its own
		return nil
	}
	line, _ := m.pick(side, p.Remote, k)
	return line
}

// pick chooses among a description's lines of a kind: the main picture before slides, and then an encrypted one. Where
// there is none, it says what was wrong with the last.
func (m *Media) pick(side relay.Side, s mapping.Session, k int) (best *mapping.Media, fault error) {
	rank := func(l *mapping.Media) (n int) {
		if !slices.Contains(l.Extra, "a=content:slides") {
			n += 2
		}
		if protection, _ := m.protection(side, l); protection != inClear {
			n++
		}
		return n
	}
	fault = ErrNoMedia
	for i := range s.Media {
		line := &s.Media[i]
		if line.Kind != kinds[k] || !line.Profile.RTP() || len(primary(line.Codecs)) == 0 {
			continue
		}
		if line.Refused {
			if side == relay.XMPP && line.Transport.Port == 0 && !line.Transport.ICE && m.Client.Dialect != mapping.SDPContent {
				fault = ErrTransport
			}
		} else if _, err := m.protection(side, line); err != nil {
			fault = err
		} else if best == nil || rank(line) > rank(best) {
			best = line
		}
	}
	if best != nil {
		fault = nil
	}
	return best, fault
}

// check says why no call can be made with a party's description.
func (m *Media) check(side relay.Side, s mapping.Session, signalling netip.Addr) error {
	fault := ErrNoMedia
	usable := false
	for k := range kinds {
		line, err := m.pick(side, s, k)
		if line == nil {
			if !errors.Is(err, ErrNoMedia) {
				fault = err
			}
			continue
		}
		// The address 0.0.0.0 is the old way to hold.
		if t := line.Transport; (side == relay.SIP || !t.ICE) && t.IP.IsValid() && !t.IP.IsUnspecified() {
			if err := m.CheckTarget(t.RTP(), signalling); err != nil {
				return errors.Join(ErrTransport, err)
			}
		}
		usable = true
	}
	if usable {
		return nil
	}
	return fault
}

// Kinds lists the media that a party has described and the call can use.
func (m *Media) Kinds(side relay.Side) (list []mapping.Kind) {
	for k, kind := range kinds {
		if m.remote(side, k) != nil {
			list = append(list, kind)
		}
	}
	return list
}

func (m *Media) port(p *Party, k int, rtcp bool) (uint16, error) {
	if p.Ports[k] == 0 {
		port, err := m.Open(rtcp)
		if err != nil {
			return 0, err
		}
		p.Ports[k] = port
	}
	return p.Ports[k], nil
}
