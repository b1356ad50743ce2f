package relay

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtp"

	"jinglesip/mapping"
)

// link is one transport to one party: a port for RTP, and often one for RTCP.
type link struct {
	session *Session
	// sound and video are the ends that use this link, or nil.
	sound, video *end
	// These repeat what every packet needs of spec, which is spread over many cache lines.
	side             Side
	known, encrypted bool
	rtp              path // the first of paths

	spec  Link
	paths []*path // RTP, and RTCP where its port is open
	up    bool    // Connected has been reported for the present address and keys

	upAt netip.AddrPort // the address of the last report

	arrivals       *twcc.Recorder
	arrivalsSentAt instant
}

func (s *Session) openLink(port uint16, rtcp bool) (*link, error) {
	l := &link{session: s, spec: Link{Port: port}}
	l.paths = []*path{&l.rtp}
	if rtcp {
		l.paths = append(l.paths, &path{rtcp: true})
	}
	for component, p := range l.paths {
		p.link, p.session, p.port = l, s, port+uint16(component)
		for _, ip := range s.relay.bind {
			socket, err := s.relay.poller.Listen(netip.AddrPortFrom(ip, p.port), s.shard, p)
			if err != nil {
				l.close()
				return nil, fmt.Errorf("opening media port %d: %w", p.port, err)
			}
			p.sockets[family(ip)] = socket
		}
	}
	s.links = append(s.links, l)
	return l, nil
}

func (l *link) close() {
	for _, p := range l.paths {
		p.close()
	}
	l.session.relay.ports.release(l.spec.Port)
}

// known reports whether the party has described its transport.
func (spec *Link) known() bool {
	if spec.Ufrag != "" {
		return spec.Remote.Ufrag != "" && spec.Remote.Pwd != ""
	}
	return spec.Remote.Port != 0
}

func (l *link) setSpec(spec Link) {
	l.spec, l.side = spec, spec.Side
	l.known = spec.known()
	l.encrypted = spec.Setup != "" || spec.SendKey != mapping.Crypto{}
}

func (l *link) apply(spec Link) error {
	if spec.known() && !l.known {
		l.session.sides[spec.Side].heardAt = l.session.now
	}
	before := l.spec
	l.setSpec(spec)
	l.sound, l.video = nil, nil
	for _, p := range l.paths {
		if p.rtcp && spec.RTCPMux {
			p.stopAgents()
		} else if err := p.apply(&before); err != nil {
			return err
		}
	}
	return nil
}

// needed is false for the link of a medium that the party has refused, or holds by naming no address.
func (l *link) needed() bool {
	hasCodec := func(e *end) bool { return e != nil && e.spec.Codec.ClockRate != 0 }
	hasAddress := l.spec.Ufrag != "" || !l.spec.Remote.IP.IsUnspecified()
	return hasAddress && (hasCodec(l.sound) || hasCodec(l.video))
}

// control is the path for RTCP.
func (l *link) control() *path {
	if l.spec.RTCPMux {
		return &l.rtp
	}
	return l.paths[len(l.paths)-1]
}

// ends are those that use the link. Either may be nil.
func (l *link) ends() [2]*end { return [2]*end{l.sound, l.video} }

func (l *link) attach(e *end) {
	if e.kind == mapping.Video {
		l.video = e
	} else {
		l.sound = e
	}
}

func (l *link) settle() {
	ready := l.rtp.ready()
	connected := ready && !l.up
	l.up = ready
	if connected {
		l.session.notify(Event{Type: Connected, Side: l.side, Text: l.rtp.String()})
		if l.video != nil && l.video.sending {
			l.video.videoOut.reconnected(l.rtp.peer != l.upAt)
		}
		l.upAt = l.rtp.peer
	}
	for _, p := range l.paths {
		p.aimCopies()
		p.releaseEarly()
	}
}

// recordArrival tells a browser when its packets came, which is what lets its sending rate climb
// (draft-holmer-rmcat-transport-wide-cc-extensions-01).
func (l *link) recordArrival(e *end, header *rtp.Header) {
	const interval = 80 * time.Millisecond
	number := header.GetExtension(e.spec.TransportCC)
	if len(number) < 2 {
		return
	}
	if l.arrivals == nil {
		l.arrivals = twcc.NewRecorder(e.spec.SSRC)
	}
	now := l.session.now
	l.arrivals.Record(header.SSRC, binary.BigEndian.Uint16(number), now.Microseconds())
	if now-l.arrivalsSentAt >= interval {
		l.arrivalsSentAt = now
		e.sendFeedback(l.arrivals.BuildFeedbackPacket()...)
	}
}
