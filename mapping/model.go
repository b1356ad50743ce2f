// Package mapping translates between Jingle and SDP by way of one media model, and between the addresses and the
// reasons for ending a call that XMPP and SIP use. It does no I/O.
//
// Readers are lenient and writers are strict: nothing that a reader returns can add a line to SDP or an element to XML.
// The model's JSON form is part of the stored state of a call.
package mapping

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
)

// Session is one party's offer or answer.
type Session struct {
	Origin    Origin      `json:"origin,omitzero"`
	IP        netip.Addr  `json:"ip,omitzero"` // the session-level c= line; each Media has its own address too
	Bandwidth []Bandwidth `json:"bandwidth,omitempty"`
	Bundle    []string    `json:"bundle,omitempty"` // names of the media that share a transport
	Media     []Media     `json:"media,omitempty"`
	Extra     []string    `json:"extra,omitempty"` // session-level SDP lines that the model has no field for
}

// Named returns the session's media of that name, or nil.
func (s Session) Named(name string) *Media {
	if i := slices.IndexFunc(s.Media, func(m Media) bool { return m.Name == name }); i >= 0 {
		return &s.Media[i]
	}
	return nil
}

// fatalFault returns the first fault for which a reader has refused media, unless usable media remain.
func (s Session) fatalFault() error {
	var fault error
	for _, m := range s.Media {
		usable := !m.Refused && (m.Kind.carried() || m.Kind == "")
		if usable {
			return nil
		}
		if m.Fault != "" && fault == nil {
			fault = errors.New(m.Fault)
		}
	}
	return fault
}

// Origin is the o= line of SDP.
type Origin struct {
	User    string `json:"user,omitempty"`
	ID      uint64 `json:"id,omitempty"`
	Version uint64 `json:"version,omitempty"`
	Address string `json:"address,omitempty"`
}

// Kind is a media type. Anything but Audio and Video is carried only so that it can be refused in its place.
type Kind string

// The kinds that a call can carry.
const (
	Audio Kind = "audio"
	Video Kind = "video"
)

// otherApplication stands for any description that is not of sound or video over RTP.
const otherApplication Kind = "application"

func (k Kind) carried() bool { return k == Audio || k == Video }

// Media is one m= section or one Jingle content.
type Media struct {
	Name         string        `json:"name,omitempty"`    // the mid, or the content's name
	Creator      Role          `json:"creator,omitempty"` // of the content
	Kind         Kind          `json:"kind"`
	Profile      Profile       `json:"profile,omitempty"`
	Refused      bool          `json:"refused,omitempty"` // port 0
	Direction    Direction     `json:"direction,omitempty"`
	Codecs       []Codec       `json:"codecs,omitempty"`   // most preferred first
	Formats      []string      `json:"formats,omitempty"`  // the format list of a section that is not RTP
	Feedback     []string      `json:"feedback,omitempty"` // for every codec; see Codec.Feedback
	Extensions   []Extension   `json:"extensions,omitempty"`
	Sources      []Source      `json:"sources,omitempty"`
	SourceGroups []SourceGroup `json:"source_groups,omitempty"`
	Bandwidth    []Bandwidth   `json:"bandwidth,omitempty"`
	PacketTime   uint16        `json:"ptime,omitempty"`    // milliseconds
	MaxPacket    uint16        `json:"maxptime,omitempty"` // milliseconds
	RTCPMux      bool          `json:"rtcp_mux,omitempty"`
	Crypto       []Crypto      `json:"crypto,omitempty"`
	Transport    Transport     `json:"transport,omitzero"`
	Extra        []string      `json:"extra,omitempty"` // SDP lines that the model has no field for

	// Fault says why a reader has left out a payload type, or has refused the whole of the media. It is not stored.
	Fault string `json:"-"`
}

// refuse marks the media as unusable because of a fault.
func (m *Media) refuse(fault error) {
	m.Refused = true
	m.Fault = fault.Error()
}

// refuseApplication marks a content whose description is not of sound or video over RTP.
func (m *Media) refuseApplication() {
	m.Kind = otherApplication
	m.Refused = true
}

// codec returns the codec with that payload type, or nil.
func (m *Media) codec(id uint8) *Codec {
	if i := slices.IndexFunc(m.Codecs, func(c Codec) bool { return c.ID == id }); i >= 0 {
		return &m.Codecs[i]
	}
	return nil
}

// Supports reports whether the author takes a kind of RTCP feedback, such as "nack pli", for any of its codecs.
func (m Media) Supports(feedback string) bool {
	return slices.Contains(m.Feedback, feedback) ||
		slices.ContainsFunc(m.Codecs, func(c Codec) bool { return slices.Contains(c.Feedback, feedback) })
}

// Profile is an RTP profile as SDP spells it, or the protocol of a section that is not RTP.
type Profile string

// The profiles that the gateway offers.
const (
	AVP       Profile = "RTP/AVP"
	SAVP      Profile = "RTP/SAVP"
	DTLSSAVPF Profile = "UDP/TLS/RTP/SAVPF"
)

// RTP reports whether the profile is one of RTP over UDP.
func (p Profile) RTP() bool {
	return strings.HasPrefix(string(p), "RTP/") || strings.HasPrefix(string(p), "UDP/TLS/RTP/")
}

// DTLS reports whether the profile demands keys from DTLS.
func (p Profile) DTLS() bool { return strings.Contains(string(p), "/TLS/") }

// Secure reports whether the profile forbids media in the clear.
func (p Profile) Secure() bool { return p.DTLS() || strings.Contains(string(p), "SAVP") }

// Direction says which way media flows, as the author of a description sees it. The zero value is both ways.
type Direction uint8

// The directions of RFC 3264.
const (
	SendRecv Direction = iota
	SendOnly
	RecvOnly
	Inactive
)

// Sends reports whether the author sends media.
func (d Direction) Sends() bool { return d == SendRecv || d == SendOnly }

// Receives reports whether the author takes media.
func (d Direction) Receives() bool { return d == SendRecv || d == RecvOnly }

// Reverse is the same flow as the other party sees it.
func (d Direction) Reverse() Direction { return Flow(d.Receives(), d.Sends()) }

// String is the direction's SDP attribute.
func (d Direction) String() string {
	switch d {
	case SendOnly:
		return "sendonly"
	case RecvOnly:
		return "recvonly"
	case Inactive:
		return "inactive"
	}
	return "sendrecv"
}

// Flow is the direction of a party that sends and receives as given.
func Flow(sends, receives bool) Direction {
	switch {
	case sends && receives:
		return SendRecv
	case sends:
		return SendOnly
	case receives:
		return RecvOnly
	}
	return Inactive
}

// Extension is an RTP header extension (RFC 8285).
type Extension struct {
	ID         uint8     `json:"id"`
	URI        string    `json:"uri"`
	Direction  Direction `json:"direction,omitempty"`
	Attributes string    `json:"attributes,omitempty"`
}

// Source describes one SSRC (RFC 5576).
type Source struct {
	SSRC   uint32  `json:"ssrc"`
	Params []Param `json:"params,omitempty"`
}

// SourceGroup ties SSRCs together, such as a stream and its retransmissions.
type SourceGroup struct {
	Semantics string   `json:"semantics"`
	SSRCs     []uint32 `json:"ssrcs"`
}

// Bandwidth is a b= line.
type Bandwidth struct {
	Type  string `json:"type"`
	Value uint64 `json:"value"`
}

// bitsPerSecond is 0 for a type that does not limit the media, such as RTCP's own.
func (b Bandwidth) bitsPerSecond() int {
	const ceiling = 1 << 30 // It keeps any value within an int.
	value := min(b.Value, ceiling)
	switch b.Type {
	case "AS", "CT":
		return int(min(value*1000, ceiling))
	case "TIAS":
		return int(value)
	}
	return 0
}

// BitrateLimit is the most bits per second that the author of the session wants to receive on m, or 0 for no limit.
func (s Session) BitrateLimit(m Media) int {
	var limits []int
	for _, b := range slices.Concat(m.Bandwidth, s.Bandwidth) {
		if limit := b.bitsPerSecond(); limit > 0 {
			limits = append(limits, limit)
		}
	}
	if len(limits) == 0 {
		return 0
	}
	return slices.Min(limits)
}
