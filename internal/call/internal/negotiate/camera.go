package negotiate

import (
	"errors"
	"fmt"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// Where the SIP peer has a camera beside it, the client's picture comes from there. The peer itself is offered no
// video, and what the client sends is thrown away.

// Camera is what a camera sends. The zero value stands for one that has sent nothing yet.
type Camera struct {
	Codec mapping.Codec `json:"codec"`
	// Reordered says that the stream has B-frames, which clients do not take.
	Reordered bool `json:"reordered,omitempty"`
}

// UsesCamera reports whether the call has, or may yet have, a use for the camera's picture.
func (m *Media) UsesCamera() bool {
	return m.Streams[video].Source == FromCamera && !m.Streams[video].Declined
}

// TakeCamera notes what the camera sends. The client's codec follows that if it is yet to be chosen.
func (m *Media) TakeCamera(camera Camera) {
	m.Camera = camera
	if m.UsesCamera() && m.XMPP.hasCodec(video) {
		m.chooseForCamera()
	}
}

// followPolicy takes the picture from where the SIP party's policy says.
func (m *Media) followPolicy() {
	stream := &m.Streams[video]
	switch {
	case stream.Source == SameLeg:
	case m.SIP.Policy.Camera:
		stream.Source = FromCamera
	default:
		stream.Source = OtherLeg
	}
	m.Camera = Camera{}
}

// cameraCodecs is the codec in which the camera's picture can pass as it is, if there is one. Until the camera has
// spoken, it is taken to have H.264 Baseline.
func (m *Media) cameraCodecs() []mapping.Codec {
	codec := m.Camera.Codec
	switch {
	case codec.Name == "":
		return []mapping.Codec{baseline}
	case codec.Is(mapping.H264) && !m.Camera.Reordered:
		codec.ID = baseline.ID
		return []mapping.Codec{codec.ForClients()}
	}
	return nil
}

// chooseForCamera picks the client's video codec. The relay takes the call's conversion by itself if it needs one.
func (m *Media) chooseForCamera() {
	clients := m.clientCandidates(video)
	stream := &m.Streams[video]
	*stream = Stream{Source: FromCamera, Declined: stream.Declined}
	m.SIP.Codecs[video] = mapping.Codec{}
	if len(clients) == 0 {
		return
	}
	for _, c := range m.cameraCodecs() {
		if match, found := c.Match(clients); found {
			m.XMPP.Codecs[video] = match
			stream.Joined = true
			stream.Why = "the picture is the camera's"
			return
		}
	}

	target, _, found := conversionBetween(clients, []mapping.Codec{baseline})
	obstacle := m.CheckConversion()
	if !found {
		target = clients[0]
		obstacle = errors.New("the gateway cannot convert to that")
	}
	m.XMPP.Codecs[video] = target
	why := fmt.Sprintf("the XMPP end has %s, and cannot take the camera's picture as it is", target.Name)
	if obstacle != nil {
		stream.Obstructed = true
		stream.Why = fmt.Sprintf("%s, and %v", why, obstacle)
		return
	}
	stream.Joined = true
	stream.Convert = true
	stream.Why = why + ", so the gateway converts"
}

// KindsForClient lists the media that a client is offered when the SIP party calls.
func (m *Media) KindsForClient() []mapping.Kind {
	var kinds []mapping.Kind
	for _, k := range bothMedia {
		if !m.SIP.Described() || m.remote(relay.SIP, k) != nil || m.Streams[k].Source == FromCamera {
			kinds = append(kinds, k.kind())
		}
	}
	return kinds
}
