package negotiate

import (
	"slices"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// discardedRate is what a client is told to spend on video that nobody takes, in bit/s.
const discardedRate = 50_000

// link describes the transport of one medium.
func (m *Media) link(side relay.Side, k int) relay.Link {
	p := m.party(side)
	link := relay.Link{Port: p.Ports[k], Side: side, Early: !p.Live, Signalling: p.Source}
	if side == relay.XMPP && p.Ports[0] == p.Ports[1] {
		if k, _ = m.bundleTag(); p.local(k) == nil || p.Remote.Named(p.local(k).Name) == nil && p.local(1-k) != nil {
			k = 1 - k
		}
	}
	local, remote := p.local(k), m.remote(side, k)
	if local == nil {
		return link
	}
	if side == relay.XMPP { // its transport may come before its description
		remote = p.Remote.Named(local.Name)
		link.Ufrag, link.Pwd, link.Controlling = local.Transport.Ufrag, local.Transport.Pwd, m.controls(k)
	}
	if link.RTCPMux = local.RTCPMux; remote != nil {
		link.Remote, link.RTCPMux = remote.Transport, local.RTCPMux && (remote.RTCPMux || remote.Kind == "")
	}
	if keyLink(&link, local, remote); remote != nil && remote.Kind == "" && link.Setup == "" && len(local.Crypto) > 0 {
		link.Remote = mapping.Transport{} // whether it takes the keys is not known yet
	}
	return link
}

// controls reports whether the gateway is the controlling ICE agent. Dino controls each content that it has offered.
func (m *Media) controls(k int) bool {
	if m.XMPP.Ports[0] == m.XMPP.Ports[1] {
		return m.Initiator
	}
	return (m.XMPP.local(k).Creator != mapping.Responder) == m.Initiator
}

func (m *Media) end(side relay.Side, k int) relay.End {
	p := m.party(side)
	local, remote := p.local(k), m.remote(side, k)
	if local == nil {
		return relay.End{MaxBitrate: discardedRate}
	}
	// A party should send with the gateway's numbers, and some send with their own.
	end := relay.End{Port: p.Ports[k], SSRC: p.SSRCs[k], Accept: local.Codecs}
	if remote == nil {
		end.MaxBitrate = discardedRate
		return end
	}
	// The number of a codec that the party has dropped may be one that it uses for another.
	kept := slices.DeleteFunc(slices.Clone(local.Codecs), func(c mapping.Codec) bool { return !matchesAny(c, remote.Codecs) })
	end.Accept, end.Codec, end.MaxBitrate = slices.Concat(kept, remote.Codecs, local.Codecs), p.Codecs[k], p.Remote.BitrateLimit(*remote)
	if side == relay.XMPP && p.Ports[0] == p.Ports[1] && k == 0 && p.local(1) != nil { // the numbers alone tell the media apart
		taken := numberingOf(p.local(1))
		end.Accept = slices.DeleteFunc(end.Accept, func(c mapping.Codec) bool { return taken[c.ID].Name != "" })
	}
	end.Send = p.Live && remote.Direction.Receives() && (side == relay.XMPP && !m.Held || side == relay.SIP && local.Direction.Sends() && !remote.Transport.IP.IsUnspecified())
	if tones, found := tonesFor(end.Codec, remote.Codecs); found && matchesAny(tones, local.Codecs) {
		end.Tones = tones
	}
	end.Feedback = slices.DeleteFunc(common(slices.Concat(clientFeedback, sipFeedback), remote), func(f string) bool { return !local.Supports(f) })
	for _, e := range remote.Extensions {
		if e.URI == transportCC && len(local.Extensions) > 0 && slices.Contains(end.Feedback, "transport-cc") {
			end.TransportCC = e.ID
		}
	}
	return end
}

// Plan is what the relay is to do now.
func (m *Media) Plan() relay.Plan {
	plan := relay.Plan{Echo: m.Echo}
	for k, stream := range []*relay.Stream{&plan.Audio, &plan.Video} {
		stream.Convert = m.Streams[k].Convert
		for _, side := range []relay.Side{relay.XMPP, relay.SIP} {
			stream.Ends[side] = m.end(side, k)
			if port := m.party(side).Ports[k]; port != 0 && !slices.ContainsFunc(plan.Links, func(l relay.Link) bool { return l.Port == port }) {
				plan.Links = append(plan.Links, m.link(side, k))
			}
		}
	}
	return plan
}

// Converts reports whether any medium is converted.
func (m *Media) Converts() bool { return m.Streams[0].Convert || m.Streams[1].Convert }

// Expects reports whether a party has said that it sends media, and been told that it may.
func (m *Media) Expects(side relay.Side) bool {
	for k := range kinds {
		if local, remote := m.party(side).local(k), m.remote(side, k); local != nil && remote != nil && remote.Direction.Sends() && local.Direction.Receives() {
			return !m.HeldBySIP() && (!m.Held || side == relay.SIP)
		}
	}
	return false
}

// Summary is what has become of one medium, for the call's record.
type Summary struct {
	Kind mapping.Kind
	Stream
	Codecs, Protection [2]string // by side
}

// Summaries lists the media that either party has asked for.
func (m *Media) Summaries() (list []Summary) {
	for k, kind := range kinds {
		s := Summary{Kind: kind, Stream: m.Streams[k]}
		for _, side := range []relay.Side{relay.XMPP, relay.SIP} {
			if s.Codecs[side] = m.party(side).Codecs[k].Name; s.Codecs[side] == "" {
				continue
			}
			switch link := m.link(side, k); {
			case link.Setup != "":
				s.Protection[side] = string(byDTLS)
			case link.SendKey.Suite != "":
				s.Protection[side] = string(bySDES)
			default:
				s.Protection[side] = string(inClear)
			}
		}
		if s.Why != "" {
			list = append(list, s)
		}
	}
	return list
}
