package relay

import (
	"net/netip"
	"time"

	"jinglesip/mapping"
)

// Side is one of a call's two parties.
type Side uint8

// The sides.
const (
	XMPP Side = iota
	SIP
)

// Other is the opposite side.
func (s Side) Other() Side { return 1 - s }

// String is the side's name in metrics and records.
func (s Side) String() string { return [...]string{"xmpp", "sip"}[s&1] }

// Plan is all that a session should be doing. It may be incomplete while the call is set up.
type Plan struct {
	// Links are the ports to keep open. Those of the session that are not listed are closed.
	Links        []Link
	Audio, Video Stream
	// Echo is short for FromSameSide in both streams.
	Echo bool
}

func (p *Plan) stream(kind mapping.Kind) *Stream {
	if kind == mapping.Video {
		return &p.Video
	}
	return &p.Audio
}

// Link is one transport to one party. Bundled media share a link.
type Link struct {
	Port uint16 // from Session.Open
	Side Side
	// Remote is the party's transport. While it is unknown, the link keeps the first packets for later.
	Remote  mapping.Transport
	RTCPMux bool
	// Early says that the party has not answered yet. It may connect meanwhile, and gets its full time to do so afterwards.
	Early bool
	// Signalling is where the party's signalling comes from, if that is known. Without ICE, media is taken only from
	// there or from the address in Remote.
	Signalling netip.Addr
	// Origin is the party's own address, where a trusted proxy has reported one. Media is taken from there too.
	Origin netip.Addr
	// Exchanges counts the offers and answers that the party has completed. Some parties start DTLS anew after each.
	Exchanges int

	// Ufrag and Pwd are the gateway's credentials, and turn ICE on. New ones on either side restart it.
	Ufrag, Pwd  string
	Controlling bool

	// Setup is the gateway's role in DTLS, and turns DTLS on. The handshake waits while it is ActPass.
	Setup mapping.Setup
	// SendKey and ReceiveKey turn SDES on.
	SendKey, ReceiveKey mapping.Crypto
}

// Stream is one medium of a call.
type Stream struct {
	Ends [2]End // by Side
	// Convert allows packets that the other end cannot take as they are to be converted.
	Convert bool
	Source  Source
}

// Source says where the media that a party is sent comes from.
type Source uint8

// The sources.
const (
	// FromOtherSide is an ordinary call.
	FromOtherSide Source = iota
	// FromSameSide sends each party its own media back.
	FromSameSide
	// FromCamera is for video. The XMPP side is sent what FeedCamera is given, in place of the SIP side's.
	FromCamera
)

// End is one party's part in a stream.
type End struct {
	Port uint16 // of its link; zero where the party has no such medium
	SSRC uint32 // of what the gateway sends
	// Accept are the payload types that may arrive. Of two with the same number, the first counts.
	Accept []mapping.Codec
	// Codec and Tones are what the gateway sends, as the party has described them.
	Codec, Tones mapping.Codec
	Send         bool
	// Feedback lists the kinds of RTCP feedback that were agreed, as in a=rtcp-fb.
	Feedback []string
	// TransportCC is the id of the transport-wide sequence number in both directions' packets, or zero.
	TransportCC uint8
	// MaxBitrate is the most bits per second that the party takes, or zero.
	MaxBitrate int
}

// Event is news from a session.
type Event struct {
	Type EventType
	Side Side
	Kind mapping.Kind
	Tone mapping.Tone // with ToneReceived
	Text string       // for people
}

// EventType says what has happened.
type EventType uint8

// The types of event.
const (
	// Connected says that a link can carry media. Its address and keys may be new, so a snapshot is due.
	Connected EventType = iota
	// Failed says that a link will never carry media, unless it is Early.
	Failed
	// FirstKeyframe says that the side was sent its first keyframe.
	FirstKeyframe
	// KeyframeNeeded says that the side does not obey RTCP, and should be asked by signalling.
	KeyframeNeeded
	// ToneReceived says that the side pressed a key.
	ToneReceived
	// UnexpectedCodec says that the side sends a codec that it may, but that the other side cannot take.
	UnexpectedCodec
	// ConversionFailed says that the converter of what the side sends has stopped, and will be started again.
	ConversionFailed
	// Adapted says that the relay has changed how it sends to the side, to suit the side's link.
	Adapted
	// Broken says that the session can carry no more media, so the call must end.
	Broken
	// MediaStarted says that the side has sent its first RTP of a medium, or its first from a new source.
	MediaStarted
	// SnapshotDue says that a fast stream has used half of the SRTP indexes that the last Snapshot leaves it.
	SnapshotDue
)

// Stats is what a session has measured on one side.
type Stats struct {
	Audio, Video Quality
	// Connected is set when the links of all media that the party has agreed to can carry them.
	Connected bool
	// Silence is the time since the last sign of life from the party, or since it became due to give one.
	Silence time.Duration
	// Heard and Reports say whether the party has ever sent anything, and RTCP.
	Heard, Reports bool
}

// Quality is what was measured of one medium between the gateway and one party.
type Quality struct {
	Received, Sent uint64 // packets
	// Lost counts the party's packets that never arrived, and RemoteLost the gateway's, as the party reports.
	Lost, RemoteLost  uint64
	Jitter, RoundTrip time.Duration
	// ReceivedBytes and SentBytes count payloads.
	ReceivedBytes, SentBytes uint64
	// Width and Height are those of the video that the party is sent, where the relay can read them.
	Width, Height int
	// Pictured says that the party was sent a keyframe, and has then done without another for a while.
	Pictured bool
}
