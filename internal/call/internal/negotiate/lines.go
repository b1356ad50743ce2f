package negotiate

import (
	"errors"
	"net/netip"
	"slices"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// A line is one m= section of SDP, or one Jingle content. This file finds those that a call uses.

// local is the gateway's line for a medium, or nil.
func (p *Party) local(k medium) *mapping.Media {
	for i := range p.Local.Media {
		if line := &p.Local.Media[i]; line.Kind == k.kind() && !line.Refused {
			return line
		}
	}
	return nil
}

// remote is the party's line that the call uses for a medium, or nil.
func (m *Media) remote(side relay.Side, k medium) *mapping.Media {
	p := m.party(side)
	// Dahua answers with lines that it was not offered.
	if side == relay.SIP && p.RemoteIsAnswer && p.local(k) == nil {
		return nil
	}
	line, _ := m.pick(side, p.Remote, k)
	return line
}

// agreed returns the gateway's line and the party's, if both have the medium.
func (m *Media) agreed(side relay.Side, k medium) (local, remote *mapping.Media, ok bool) {
	local = m.party(side).local(k)
	remote = m.remote(side, k)
	return local, remote, local != nil && remote != nil
}

// Kinds lists the media that a party has described and the call can use.
func (m *Media) Kinds(side relay.Side) []mapping.Kind {
	var kinds []mapping.Kind
	for _, k := range bothMedia {
		if m.remote(side, k) != nil {
			kinds = append(kinds, k.kind())
		}
	}
	return kinds
}

// pick chooses among a description's lines for a medium. If none will do, it says what was wrong with the last.
func (m *Media) pick(side relay.Side, s mapping.Session, k medium) (*mapping.Media, error) {
	var best *mapping.Media
	fault := ErrNoMedia
	for i := range s.Media {
		line := &s.Media[i]
		if line.Kind != k.kind() || !line.Profile.RTP() || len(primary(line.Codecs)) == 0 {
			continue
		}
		if line.Refused {
			if side == relay.XMPP && m.hasUnknownTransport(line) {
				fault = ErrTransport
			}
			continue
		}
		if _, err := m.protection(side, line); err != nil {
			fault = err
			continue
		}
		if best == nil || m.rank(side, line) > m.rank(side, best) {
			best = line
		}
	}
	if best == nil {
		return nil, fault
	}
	return best, nil
}

// hasUnknownTransport tells why a client's content was read as refused. In SDP Content, it may simply have port 0.
func (m *Media) hasUnknownTransport(line *mapping.Media) bool {
	return line.Transport.Port == 0 && !line.Transport.ICE && m.Client.Dialect != mapping.SDPContent
}

// rank prefers the main picture to slides, and then an encrypted line to a plain one.
func (m *Media) rank(side relay.Side, line *mapping.Media) int {
	rank := 0
	if !slices.Contains(line.Extra, "a=content:slides") {
		rank += 2
	}
	if how, _ := m.protection(side, line); how != inClear {
		rank++
	}
	return rank
}

// check says why no call can be made with a party's description.
func (m *Media) check(side relay.Side, s mapping.Session, signalling netip.Addr) error {
	usable := false
	fault := ErrNoMedia
	for _, k := range bothMedia {
		line, err := m.pick(side, s, k)
		if line == nil {
			if !errors.Is(err, ErrNoMedia) {
				fault = err
			}
			continue
		}
		if err := m.checkAddress(side, line, signalling); err != nil {
			return errors.Join(ErrTransport, err)
		}
		usable = true
	}
	if !usable {
		return fault
	}
	return nil
}

// checkAddress says why media may not be sent to a line's address. The relay checks ICE candidates itself.
func (m *Media) checkAddress(side relay.Side, line *mapping.Media, signalling netip.Addr) error {
	t := line.Transport
	usesICE := side == relay.XMPP && t.ICE
	if usesICE || !t.IP.IsValid() || holdsByAddress(line) {
		return nil
	}
	return m.CheckTarget(t.RTP(), signalling)
}

// holdsByAddress reports whether a line has the address 0.0.0.0, which is the old way to hold.
func holdsByAddress(line *mapping.Media) bool { return line.Transport.IP.IsUnspecified() }

// takeSIPDescription makes a description the SIP party's. Video that cannot be reached costs only its own line, so
// that line is kept as refused. Sound that cannot be reached is left for check, which refuses the whole.
func (m *Media) takeSIPDescription(s mapping.Session, from Sender) {
	s.Media = slices.Clone(s.Media)
	m.SIP.Remote = s
	m.SIP.Sender = from
	m.SIP.videoFault = nil

	sound, _ := m.pick(relay.SIP, s, audio)
	if sound == nil {
		return
	}
	for {
		picture, _ := m.pick(relay.SIP, s, video)
		if picture == nil {
			return
		}
		err := m.checkAddress(relay.SIP, picture, from.Signalling)
		if err == nil {
			return
		}
		picture.Refused = true
		m.SIP.videoFault = err
	}
}

// refusal is a line with port 0, to stand in the place of the given one.
func refusal(line mapping.Media) mapping.Media {
	refused := mapping.Media{Name: line.Name, Kind: line.Kind, Profile: line.Profile, Refused: true, Formats: line.Formats}
	if len(line.Codecs) > 0 {
		refused.Codecs = []mapping.Codec{{ID: line.Codecs[0].ID, Implied: true}}
	}
	return refused
}

// without returns a description less the content of that name. Descriptions share their slices with the legs, which
// run on other goroutines, so none is changed in place.
func without(s mapping.Session, name string) mapping.Session {
	s.Media = slices.DeleteFunc(slices.Clone(s.Media), func(line mapping.Media) bool { return line.Name == name })
	s.Bundle = slices.DeleteFunc(slices.Clone(s.Bundle), func(member string) bool { return member == name })
	return s
}

// with returns a description with one more line, which may be part of its bundle.
func with(s mapping.Session, line mapping.Media, bundled bool) mapping.Session {
	s.Media = append(slices.Clip(s.Media), line)
	if bundled {
		s.Bundle = append(slices.Clip(s.Bundle), line.Name)
	}
	return s
}
