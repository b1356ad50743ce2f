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
// out are never changed: each method works on a copy of the list of media.
type exchange struct {
	local  mapping.Session // the gateway's offer or answer, with any content that it is adding
	remote mapping.Session
}

// describe merges the contents of an offer or an answer.
func (x *exchange) describe(s mapping.Session) {
	x.remote.Media = slices.Clone(x.remote.Media)
	if len(s.Bundle) > 0 {
		x.remote.Bundle = s.Bundle
	}
	if len(s.Bandwidth) > 0 {
		x.remote.Bandwidth = s.Bandwidth
	}
	for _, m := range s.Media {
		known := x.remote.Named(m.Name)
		if known == nil && len(x.remote.Media) < maxContents {
			known = x.addPlaceholder(m.Name)
		}
		if known != nil {
			*known = x.mergeContent(*known, m)
		}
	}
}

// addPlaceholder adds a content that has no description yet.
func (x *exchange) addPlaceholder(name string) *mapping.Media {
	x.remote.Media = append(x.remote.Media, mapping.Media{Name: name})
	return x.remote.Named(name)
}

// dropUndescribed removes the placeholders for contents that the answer has left out.
func (x *exchange) dropUndescribed() {
	x.remote.Media = slices.DeleteFunc(slices.Clone(x.remote.Media), func(m mapping.Media) bool { return m.Kind == "" })
}

// mergeContent replaces a description, and adds to its transport. A content without codecs accepts those that it has
// named before, or else all that were offered.
func (x *exchange) mergeContent(known, news mapping.Media) mapping.Media {
	offered := x.local.Named(news.Name)
	acceptsAsItIs := len(news.Codecs) == 0 && offered != nil && !news.Refused
	if acceptsAsItIs {
		news.Kind = offered.Kind
		news.Codecs = offered.Codecs
		if len(known.Codecs) > 0 {
			news.Codecs = known.Codecs
		}
	}
	news.Transport = x.mergeTransport(known.Transport, news.Transport)
	return news
}

// acceptAdded merges the answer to a content-add. Dino narrows the direction first, and then accepts with the old one.
func (x *exchange) acceptAdded(answer mapping.Session) {
	for i, m := range answer.Media {
		if known := x.remote.Named(m.Name); known != nil && known.Direction != mapping.SendRecv {
			answer.Media[i].Direction = known.Direction
		}
	}
	x.describe(answer)
}

// content returns a content that either side has described, or nil. Dino trickles and modifies before it accepts.
func (x *exchange) content(name string) *mapping.Media {
	if known := x.remote.Named(name); known != nil || x.local.Named(name) == nil {
		return known
	}
	return x.addPlaceholder(name)
}

// soleTransportOwner returns the content that carries all media, or nil if there are several transports.
func (x *exchange) soleTransportOwner() *mapping.Media {
	media, bundle := x.remote.Media, x.remote.Bundle
	allBundled := len(bundle) > 0 && len(media) == len(bundle)
	switch {
	case allBundled:
		return cmp.Or(x.remote.Named(bundle[0]), &media[0])
	case len(bundle) == 0 && len(media) == 1:
		return &media[0]
	}
	return nil
}

// trickle merges a transport-info.
func (x *exchange) trickle(s mapping.Session) error {
	x.remote.Media = slices.Clone(x.remote.Media)
	for _, m := range s.Media {
		known := x.content(m.Name)
		if known == nil { // With one transport in all, a wrong name can mean only that one.
			known = x.soleTransportOwner()
		}
		if known == nil {
			return fmt.Errorf("the session has no content named %.60q", m.Name)
		}
		known.Transport = x.mergeTransport(known.Transport, m.Transport)
	}
	return nil
}

func (x *exchange) mergeTransport(known, news mapping.Transport) mapping.Transport {
	if x.isOwn(news) {
		news = mapping.Transport{Fingerprint: news.Fingerprint}
	}
	known = mergeCredentials(known, news)
	known.ICE = known.ICE || news.ICE
	known.Candidates = mergeCandidates(known.Candidates, news.Candidates)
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

// isOwn recognises the gateway's own transport. In 2008 a client confirmed a pair by sending the other party's candidate back.
func (x *exchange) isOwn(t mapping.Transport) bool {
	return t.Ufrag != "" && len(x.local.Media) > 0 && t.Ufrag == x.local.Media[0].Transport.Ufrag
}

// mergeCredentials keeps the first ICE credentials. Only an ICE restart replaces them, and that voids the candidates.
func mergeCredentials(known, news mapping.Transport) mapping.Transport {
	swapped := news.Ufrag == known.Pwd && news.Pwd == known.Ufrag // The example of Jingle SDP Content has them so.
	complete := news.Ufrag != "" && news.Pwd != ""
	differ := known.Ufrag != "" && news.Ufrag != known.Ufrag
	switch {
	case swapped:
	case complete && differ:
		known.Ufrag, known.Pwd = news.Ufrag, news.Pwd
		known.Candidates = nil
	default:
		known.Ufrag = cmp.Or(known.Ufrag, news.Ufrag)
		known.Pwd = cmp.Or(known.Pwd, news.Pwd)
	}
	return known
}

// mergeCandidates adds the new UDP candidates. At the limit, one for RTP takes the place of one for RTCP, which
// rtcp-mux makes needless: the relayed candidates come last, and may be the only ones that work.
func mergeCandidates(known, news []mapping.Candidate) []mapping.Candidate {
	merged := slices.Clone(known)
	for _, c := range news {
		isRepeat := slices.ContainsFunc(merged, func(other mapping.Candidate) bool {
			return other.Address == c.Address && other.Port == c.Port && other.Component == c.Component
		})
		if c.Protocol != "udp" || isRepeat {
			continue
		}
		if len(merged) < maxCandidates {
			merged = append(merged, c)
		} else if i := slices.IndexFunc(merged, isForRTCP); i >= 0 && !isForRTCP(c) {
			merged[i] = c
		}
	}
	return merged
}

func isForRTCP(c mapping.Candidate) bool { return c.Component != 1 }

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

// modify merges a content-modify.
func (x *exchange) modify(s mapping.Session) {
	x.remote.Media = slices.Clone(x.remote.Media)
	for _, m := range s.Media {
		if known := x.content(m.Name); known != nil {
			known.Direction = m.Direction
		}
	}
}

// remove takes a content out of both descriptions.
func (x *exchange) remove(name string) {
	hasName := func(m mapping.Media) bool { return m.Name == name }
	x.remote.Media = slices.DeleteFunc(slices.Clone(x.remote.Media), hasName)
	x.local.Media = slices.DeleteFunc(slices.Clone(x.local.Media), hasName)
}
