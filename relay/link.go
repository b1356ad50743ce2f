package relay

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtp"

	"jinglesip/mapping"
)

type link struct {
	session *Session
	ends    [2]*end // sound and picture, where they use this link
	// These repeat what every packet needs of spec, which is spread over many cache lines.
	side             Side
	known, encrypted bool
	rtp              path // the first of paths

	spec  Link
	paths []*path // RTP, and RTCP where its port is open
	up    bool    // Connected has been reported for the present address and keys

	arrivals       *twcc.Recorder
	arrivalsSentAt instant
}

func (s *Session) openLink(port uint16, rtcp bool) (*link, error) {
	l := &link{session: s, spec: Link{Port: port}}
	if l.paths = []*path{&l.rtp}; rtcp {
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
	l.spec, l.side, l.known, l.encrypted = spec, spec.Side, spec.known(), spec.Setup != "" || spec.SendKey != mapping.Crypto{}
}

func (l *link) apply(spec Link) error {
	if side := &l.session.sides[spec.Side]; spec.known() && !l.known {
		side.heardAt = l.session.now
	}
	before := l.spec
	l.setSpec(spec)
	l.ends = [2]*end{}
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
	return slices.ContainsFunc(l.ends[:], func(e *end) bool { return e != nil && e.spec.Codec.ClockRate != 0 }) &&
		(l.spec.Ufrag != "" || !l.spec.Remote.IP.IsUnspecified())
}

// control is the path for RTCP.
func (l *link) control() *path {
	if l.spec.RTCPMux {
		return &l.rtp
	}
	return l.paths[len(l.paths)-1]
}

func (l *link) settle() {
	ready := l.rtp.ready()
	if ready && !l.up {
		l.session.notify(Event{Type: Connected, Side: l.side, Text: l.rtp.String()})
		if e := l.ends[1]; e != nil && e.sending { // what went to the last address may have reached nobody
			e.peer.wantKeyframeSoon()
		}
	}
	l.up = ready
	for _, p := range l.paths {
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
	l.arrivals.Record(header.SSRC, uint16(number[0])<<8|uint16(number[1]), now.Microseconds())
	if now-l.arrivalsSentAt >= interval {
		l.arrivalsSentAt = now
		e.sendFeedback(l.arrivals.BuildFeedbackPacket()...)
	}
}
