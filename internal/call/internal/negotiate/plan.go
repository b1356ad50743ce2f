package negotiate

import (
	"slices"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// discardedRate is what a client is told to spend on video that nobody takes, in bit/s.
const discardedRate = 50_000

// Plan is what the relay is to do now.
func (m *Media) Plan() relay.Plan {
	plan := relay.Plan{Audio: m.stream(audio), Video: m.stream(video)}
	addLink := func(link relay.Link) {
		listed := slices.ContainsFunc(plan.Links, func(l relay.Link) bool { return l.Port == link.Port })
		if link.Port != 0 && !listed {
			plan.Links = append(plan.Links, link)
		}
	}
	for _, k := range bothMedia {
		addLink(m.link(relay.XMPP, k))
		addLink(m.link(relay.SIP, k))
		// A successor's ports are kept open, and carry nothing yet.
		if m.Successor != nil {
			addLink(m.withSIP(*m.Successor).link(relay.SIP, k))
		}
	}
	return plan
}

func (m *Media) stream(k medium) relay.Stream {
	stream := relay.Stream{Convert: m.Streams[k].Convert}
	switch m.Streams[k].Source {
	case SameLeg:
		stream.Source = relay.FromSameSide
	case FromCamera:
		stream.Source = relay.FromCamera
	}
	for _, side := range bothSides {
		stream.Ends[side] = m.end(side, k)
	}
	return stream
}

// link describes the transport of one medium.
func (m *Media) link(side relay.Side, k medium) relay.Link {
	if side == relay.XMPP {
		return m.clientLink(k)
	}
	p := &m.SIP
	link := relay.Link{Port: p.Ports[k], Side: side, Early: !p.Live, Signalling: p.Signalling, Origin: p.Device, Exchanges: p.Exchange.Finished}
	if local := p.local(k); local != nil {
		describeLink(&link, local, m.remote(side, k))
	}
	return link
}

func (m *Media) sipLinks() [2]relay.Link {
	return [2]relay.Link{audio: m.link(relay.SIP, audio), video: m.link(relay.SIP, video)}
}

func (m *Media) clientLink(k medium) relay.Link {
	link := relay.Link{Port: m.XMPP.Ports[k], Side: relay.XMPP, Early: !m.XMPP.Live}
	if m.sharesPort() {
		k = m.bundleCarrier()
	}
	local := m.XMPP.local(k)
	if local == nil {
		return link
	}
	link.Ufrag = local.Transport.Ufrag
	link.Pwd = local.Transport.Pwd
	link.Controlling = m.controls(local)
	// The content is found by its name, since its transport may come before its description.
	remote := m.XMPP.Remote.Named(local.Name)
	describeLink(&link, local, remote)
	mayTakeKeys := remote != nil && remote.Kind == "" && link.Setup == "" && len(local.Crypto) > 0
	if mayTakeKeys {
		// Nothing is sent until the description says whether it does.
		link.Remote = mapping.Transport{}
	}
	return link
}

// bundleCarrier is the medium whose content describes a shared transport: the bundle's tag, while both sides have that.
func (m *Media) bundleCarrier() medium {
	tag, _ := m.bundleTag()
	local := m.XMPP.local(tag)
	if local == nil {
		return tag.other()
	}
	if m.XMPP.Remote.Named(local.Name) == nil && m.XMPP.local(tag.other()) != nil {
		return tag.other()
	}
	return tag
}

// controls reports whether the gateway is the controlling ICE agent of a content. Dino controls each that it has offered.
func (m *Media) controls(content *mapping.Media) bool {
	if !m.sharesPort() && content.Creator == mapping.Responder {
		return !m.Initiator
	}
	return m.Initiator
}

// describeLink fills in what the two lines say. The party's may be nil, or lack its description.
func describeLink(link *relay.Link, local, remote *mapping.Media) {
	link.RTCPMux = local.RTCPMux
	if remote != nil {
		link.Remote = remote.Transport
		link.RTCPMux = local.RTCPMux && (remote.RTCPMux || remote.Kind == "")
	}
	keyLink(link, local, remote)
}

// end describes a party's part in the stream of one medium.
func (m *Media) end(side relay.Side, k medium) relay.End {
	p := m.party(side)
	local, remote, agreed := m.agreed(side, k)
	if local == nil {
		return relay.End{MaxBitrate: discardedRate}
	}
	if !agreed {
		return relay.End{Port: p.Ports[k], SSRC: p.SSRCs[k], Accept: local.Codecs, MaxBitrate: discardedRate}
	}
	end := relay.End{
		Port:       p.Ports[k],
		SSRC:       p.SSRCs[k],
		Accept:     m.accepted(side, k, local, remote),
		Codec:      p.Codecs[k],
		Send:       m.sendsTo(side, local, remote),
		Feedback:   common(common(slices.Concat(clientFeedback, sipFeedback), remote), local),
		MaxBitrate: p.Remote.BitrateLimit(*remote),
	}
	if tones, found := tonesFor(end.Codec, remote.Codecs); found && matchesAny(tones, local.Codecs) {
		end.Tones = tones
	}
	if extensionID(local, transportCC) != 0 && slices.Contains(end.Feedback, "transport-cc") {
		end.TransportCC = extensionID(remote, transportCC)
	}
	return end
}

// accepted lists the payload types that may arrive. A party should send with the gateway's numbers, and some send with
// their own. The codecs that it has dropped come last, since it may use one of their numbers for another.
func (m *Media) accepted(side relay.Side, k medium, local, remote *mapping.Media) []mapping.Codec {
	kept := slices.DeleteFunc(slices.Clone(local.Codecs), func(c mapping.Codec) bool { return !matchesAny(c, remote.Codecs) })
	codecs := slices.Concat(kept, remote.Codecs, local.Codecs)
	if side == relay.SIP || k == video || !m.sharesPort() {
		return codecs
	}
	// In a bundle the numbers alone tell the media apart.
	ofVideo := numberingOf(m.XMPP.local(video))
	return slices.DeleteFunc(codecs, func(c mapping.Codec) bool { return ofVideo[c.ID].Name != "" })
}

func (m *Media) sendsTo(side relay.Side, local, remote *mapping.Media) bool {
	switch {
	case !m.party(side).Live || !remote.Direction.Receives():
		return false
	case side == relay.XMPP:
		return !m.Held
	}
	return local.Direction.Sends() && !holdsByAddress(remote) && !m.SIP.hungUp
}

// Converts reports whether any medium is converted.
func (m *Media) Converts() bool { return m.Streams[audio].Convert || m.Streams[video].Convert }

// Expects reports whether a party has said that it sends media, and been told that it may.
func (m *Media) Expects(side relay.Side) bool { return m.sends(side, audio) || m.sends(side, video) }

// ExpectsSound is Expects for sound alone.
func (m *Media) ExpectsSound(side relay.Side) bool { return m.sends(side, audio) }

func (m *Media) sends(side relay.Side, k medium) bool {
	paused := m.HeldBySIP() || m.SIP.hungUp || (m.Held && side == relay.XMPP)
	local, remote, agreed := m.agreed(side, k)
	return agreed && !paused && remote.Direction.Sends() && local.Direction.Receives()
}

// OwesPicture reports whether a party takes a picture, and its source should be supplying one.
func (m *Media) OwesPicture(side relay.Side) bool {
	stream := m.Streams[video]
	local, remote, agreed := m.agreed(side, video)
	switch {
	case stream.Obstructed:
		return side == relay.XMPP
	case !stream.Joined || !agreed || !m.sendsTo(side, local, remote):
		return false
	}
	return stream.Source == FromCamera || m.sends(m.partner(side, video), video)
}

// Picture says what becomes of the video.
func (m *Media) Picture() Stream { return m.Streams[video] }

// Summary is what has become of one medium, for the call's record.
type Summary struct {
	Kind mapping.Kind
	Stream
	Codecs, Protection [2]string // by side
}

// Summaries lists the media that either party has asked for.
func (m *Media) Summaries() []Summary {
	var list []Summary
	for _, k := range bothMedia {
		if m.Streams[k].Why == "" {
			continue
		}
		summary := Summary{Kind: k.kind(), Stream: m.Streams[k]}
		for _, side := range bothSides {
			if p := m.party(side); p.hasCodec(k) {
				summary.Codecs[side] = p.Codecs[k].Name
				summary.Protection[side] = string(protectionOf(m.link(side, k)))
			}
		}
		list = append(list, summary)
	}
	return list
}
