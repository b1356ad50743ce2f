package relay

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay/internal/udpio"
)

// simulation is a whole session on a simulated clock, between a door phone and a viewer behind a simulated link.
type simulation struct {
	t             *testing.T
	session       *Session
	plan          Plan
	start         time.Time
	viewerAddress netip.AddrPort
	door          door
	link          weakLink
	viewer        viewer
	dice          *rand.Rand

	mu        sync.Mutex // for what the session's timers reach
	receivers map[uint16]udpio.Receiver
	sent      []flight
	steps     []time.Duration // when the timeline was told of a change
	broken    bool
}

type flight struct {
	data []byte
	to   netip.AddrPort
	at   time.Duration
}

var (
	viewerAddress = netip.MustParseAddrPort("127.0.0.1:5000")
	doorAddress   = netip.MustParseAddrPort("127.0.0.1:6000")
)

// The simulation is the relay's poller, and each of its sockets.
func (s *simulation) Listen(address netip.AddrPort, _ int, receiver udpio.Receiver) (udpio.Socket, error) {
	s.receivers[address.Port()] = receiver
	return s, nil
}

func (s *simulation) Close() {}

func (s *simulation) Send(data []byte, size int, to netip.AddrPort) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for datagram := range slices.Chunk(data, size) {
		s.sent = append(s.sent, flight{data: bytes.Clone(datagram), to: to})
	}
	return nil
}

func (s *simulation) now() time.Duration { return time.Since(s.start) }

// simulate sets the call up, and lets the test change it before it runs.
func simulate(t *testing.T, test func(*testing.T, *simulation)) {
	synctest.Test(t, func(t *testing.T) {
		s := &simulation{t: t, start: time.Now(), viewerAddress: viewerAddress, receivers: map[uint16]udpio.Receiver{}, dice: rand.New(rand.NewPCG(1, 2))}
		s.door = door{kbits: 2000, keyBytes: 65_000, group: 50}
		s.link = weakLink{delay: 30 * time.Millisecond, queue: 300 * time.Millisecond}
		s.viewer = viewer{transportCC: true, nacks: true, recorder: twcc.NewRecorder(1), packets: map[uint16]*rtp.Packet{}, missing: map[uint16]time.Duration{}}
		relay := newRelayWith(t, Config{FirstPort: 24000, LastPort: 24099, poller: func() udpio.Poller { return s }})
		s.session = relay.NewSession(s.note)
		for side, address := range []netip.AddrPort{viewerAddress, doorAddress} {
			port := Must(s.session.Open(false))(t)
			s.plan.Links = append(s.plan.Links, Link{Port: port, Side: Side(side), RTCPMux: true, Signalling: address.Addr(), Remote: mapping.Transport{IP: address.Addr(), Port: address.Port()}})
			s.plan.Audio.Ends[side] = End{Port: port, SSRC: 10, Accept: []mapping.Codec{PCMU}, Codec: PCMU, Send: true}
			s.plan.Video.Ends[side] = End{Port: port, SSRC: 20, Accept: []mapping.Codec{VP8}, Codec: VP8, Send: true}
		}
		test(t, s)
		s.session.Close()
		expect(t, "the memory that is left in use", relay.memory.Used(), 0)
	})
}

func (s *simulation) note(e Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e.Type == Adapted {
		s.t.Logf("%s: %s", s.now(), e.Text)
		s.steps = append(s.steps, s.now())
	}
	s.broken = s.broken || e.Type == Broken
}

func (s *simulation) deliver(side Side, data []byte) {
	batch := udpio.Borrow()
	defer udpio.Return(batch)
	from := [2]netip.AddrPort{s.viewerAddress, doorAddress}[side]
	s.receivers[s.plan.Links[side].Port].Receive([]udpio.Datagram{{Data: data, From: from}}, batch)
}

// run passes time, and returns what the viewer got in it.
func (s *simulation) run(length time.Duration) outcome {
	const step = 2 * time.Millisecond
	viewerEnd := &s.plan.Video.Ends[XMPP]
	viewerEnd.Feedback, viewerEnd.TransportCC = []string{feedbackPLI}, 0
	if s.viewer.nacks {
		viewerEnd.Feedback = append(viewerEnd.Feedback, feedbackNACK)
	}
	if s.viewer.transportCC {
		viewerEnd.TransportCC = 3
	}
	Check(s.t, s.session.Apply(s.plan))
	s.viewer.outcome = outcome{from: s.now(), shownAt: s.now()}
	for end := s.now() + length; s.now() < end; time.Sleep(step) {
		synctest.Wait()
		s.door.play(s)
		s.mu.Lock()
		sent := s.sent
		s.sent = nil
		s.mu.Unlock()
		for _, f := range sent {
			if f.to == doorAddress {
				s.door.hear(f.data)
			} else {
				s.link.carry(s, f.data)
			}
		}
		s.link.arrive(s)
		s.viewer.report(s)
	}
	o := s.viewer.outcome
	o.longestStop = max(o.longestStop, s.now()-o.shownAt)
	s.t.Logf("until %s: %+v", s.now(), o)
	return o
}

// door sends sound, and VP8 at 25 pictures a second. Each payload names its picture, so that the viewer can tell
// whether it could be decoded.
type door struct {
	kbits, keyBytes, group int
	// obeys says that it follows REMB and PLI.
	obeys, keyAsked          bool
	picture, sinceKey, ticks int
	sequence                 uint16
}

func (d *door) play(s *simulation) {
	if s.now() < time.Duration(d.ticks)*20*time.Millisecond {
		return
	}
	d.ticks++
	sound := rtp.Packet{Header: rtp.Header{Version: 2, SSRC: 1, SequenceNumber: uint16(d.ticks), Timestamp: 160 * uint32(d.ticks)}, Payload: make([]byte, 160)}
	s.deliver(SIP, Must(sound.Marshal())(s.t))
	if d.ticks%2 == 0 {
		return
	}
	key := d.picture == 0 || d.sinceKey == d.group || d.keyAsked
	size := (d.kbits*5*d.group - d.keyBytes) / d.group
	if key {
		size, d.sinceKey, d.keyAsked = d.keyBytes, 0, false
	}
	d.picture, d.sinceKey = d.picture+1, d.sinceKey+1
	for left := size; left > 0; left -= 1200 {
		payload := make([]byte, max(min(left, 1200), 20))
		if left == size {
			payload[0] = 0x10
		}
		if !key {
			payload[1] = 1
		}
		binary.BigEndian.PutUint32(payload[12:], uint32(d.picture))
		d.sequence++
		header := rtp.Header{Version: 2, SSRC: 2, PayloadType: VP8.ID, SequenceNumber: d.sequence, Timestamp: 3600 * uint32(d.picture), Marker: left <= 1200}
		s.deliver(SIP, Must((&rtp.Packet{Header: header, Payload: payload}).Marshal())(s.t))
	}
}

func (d *door) hear(data []byte) {
	messages, _ := rtcp.Unmarshal(data)
	for _, message := range messages {
		switch message := message.(type) {
		case *rtcp.ReceiverEstimatedMaximumBitrate:
			if d.obeys {
				d.kbits = int(message.Bitrate / 1000)
				d.keyBytes = 25 * d.kbits
			}
		case *rtcp.PictureLossIndication:
			d.keyAsked = d.obeys
		}
	}
}

// weakLink has a rate, a queue that drops at its tail, delay, jitter and random loss. The way back has only delay.
type weakLink struct {
	kbits                int
	queue, delay, jitter time.Duration
	loss                 float64
	down                 bool
	freeAt               time.Duration
	forward, back        []flight
}

func (l *weakLink) carry(s *simulation, data []byte) {
	s.viewer.outcome.offeredBytes += len(data) + udpOverhead
	leaves := max(s.now(), l.freeAt)
	if l.down || s.dice.Float64() < l.loss || leaves-s.now() > l.queue {
		if data[1]&0x7f == PCMU.ID {
			s.viewer.outcome.soundLost++
		}
		return
	}
	if l.kbits != 0 {
		leaves += time.Duration(len(data)+udpOverhead) * 8 * time.Millisecond / time.Duration(l.kbits)
		l.freeAt = leaves
	}
	l.forward = append(l.forward, flight{data: data, at: leaves + l.delay + time.Duration(s.dice.Float64()*float64(l.jitter))})
}

func (l *weakLink) sendBack(s *simulation, messages ...rtcp.Packet) {
	if !l.down && len(messages) > 0 {
		l.back = append(l.back, flight{data: Must(rtcp.Marshal(messages))(s.t), at: s.now() + l.delay})
	}
}

func (l *weakLink) arrive(s *simulation) {
	for ; len(l.forward) > 0 && l.forward[0].at <= s.now(); l.forward = l.forward[1:] {
		s.viewer.take(s, l.forward[0].data)
	}
	for ; len(l.back) > 0 && l.back[0].at <= s.now(); l.back = l.back[1:] {
		s.deliver(XMPP, l.back[0].data)
	}
}
