package component

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"jinglesip/mapping"
)

const (
	maxContents   = 16
	maxCandidates = 64
)

// exchange gathers one device's description from the pieces in which Jingle sends it. Descriptions that it has handed
// out are never changed.
type exchange struct {
	local  mapping.Session // the gateway's offer, with any content that it is adding
	remote mapping.Session
}

// describe merges contents that have a description, or that accept the offered one by leaving it empty.
func (x *exchange) describe(s mapping.Session) {
	x.remote.Media = slices.Clone(x.remote.Media)
	if len(s.Bundle) > 0 {
		x.remote.Bundle = s.Bundle
	}
	if len(s.Bandwidth) > 0 {
		x.remote.Bandwidth = s.Bandwidth
	}
	for _, m := range s.Media {
		if x.remote.Named(m.Name) == nil && len(x.remote.Media) < maxContents {
			x.remote.Media = append(x.remote.Media, mapping.Media{Name: m.Name})
		}
		known := x.remote.Named(m.Name)
		if known == nil {
			continue
		}
		if offered := x.local.Named(m.Name); len(m.Codecs) == 0 && offered != nil && !m.Refused {
			if m.Kind, m.Codecs = offered.Kind, known.Codecs; len(m.Codecs) == 0 {
				m.Codecs = offered.Codecs
			}
		}
		transport := x.merge(known.Transport, m.Transport)
		*known = m
		known.Transport = transport
	}
}

// expect returns a content that either side has described, or nil. Dino trickles and modifies before it accepts.
func (x *exchange) expect(name string) *mapping.Media {
	if x.remote.Named(name) == nil && x.local.Named(name) != nil {
		x.remote.Media = append(x.remote.Media, mapping.Media{Name: name})
	}
	return x.remote.Named(name)
}

// trickle merges a transport-info.
func (x *exchange) trickle(s mapping.Session) error {
	x.remote.Media = slices.Clone(x.remote.Media)
	for _, m := range s.Media {
		known := x.expect(m.Name)
		// With one transport in all, a wrong name can mean only that one.
		if all := x.remote.Media; known == nil && len(all) > 0 && len(all) == max(len(x.remote.Bundle), 1) {
			known = cmp.Or(x.remote.Named(cmp.Or(x.remote.Bundle...)), &all[0])
		}
		if known == nil {
			return fmt.Errorf("the session has no content named %.60q", m.Name)
		}
		known.Transport = x.merge(known.Transport, m.Transport)
	}
	return nil
}

func (x *exchange) merge(known, news mapping.Transport) mapping.Transport {
	switch own := len(x.local.Media) > 0 && news.Ufrag != "" && news.Ufrag == x.local.Media[0].Transport.Ufrag; {
	case own: // in 2008 a client confirmed a pair by sending the other party's candidate back
		news = mapping.Transport{Fingerprint: news.Fingerprint}
	case news.Ufrag == known.Pwd && news.Pwd == known.Ufrag: // swapped, as in the example of Jingle SDP Content
	case news.Ufrag != "" && news.Pwd != "" && known.Ufrag != "" && news.Ufrag != known.Ufrag: // an ICE restart
		known.Ufrag, known.Pwd, known.Candidates = news.Ufrag, news.Pwd, nil
	default:
		known.Ufrag, known.Pwd = cmp.Or(known.Ufrag, news.Ufrag), cmp.Or(known.Pwd, news.Pwd)
	}
	known.ICE, known.Candidates = known.ICE || news.ICE, slices.Clip(known.Candidates)
	for _, c := range news.Candidates {
		same := func(k mapping.Candidate) bool {
			return k.Address == c.Address && k.Port == c.Port && k.Component == c.Component
		}
		if c.Protocol == "udp" && len(known.Candidates) < maxCandidates && !slices.ContainsFunc(known.Candidates, same) {
			known.Candidates = append(known.Candidates, c)
		}
	}
	if news.Port != 0 {
		known.IP, known.Port = news.IP, news.Port
	}
	if news.RTCPPort != 0 {
		known.RTCPIP, known.RTCPPort = news.RTCPIP, news.RTCPPort
	}
	if known.Fingerprint.Value == "" {
		known.Fingerprint = news.Fingerprint
	}
	known.Fingerprint.Setup = cmp.Or(known.Fingerprint.Setup, news.Fingerprint.Setup)
	return known
}

// add merges a content-add.
func (x *exchange) add(s mapping.Session) error {
	for _, m := range s.Media {
		if x.remote.Named(m.Name) != nil {
			return fmt.Errorf("the session already has a content named %.60q", m.Name)
		}
	}
	if len(s.Media) == 0 || len(x.remote.Media)+len(s.Media) > maxContents {
		return errors.New("there is no content to add, or there are too many")
	}
	x.describe(s)
	return nil
}

func (x *exchange) modify(s mapping.Session) {
	x.remote.Media = slices.Clone(x.remote.Media)
	for _, m := range s.Media {
		if known := x.expect(m.Name); known != nil {
			known.Direction = m.Direction
		}
	}
}

func (x *exchange) remove(name string) {
	named := func(m mapping.Media) bool { return m.Name == name }
	x.remote.Media, x.local.Media = slices.DeleteFunc(slices.Clone(x.remote.Media), named), slices.DeleteFunc(slices.Clone(x.local.Media), named)
}
