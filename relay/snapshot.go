package relay

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"jinglesip/mapping"
)

// Snapshot is what a successor needs, beside the Plan, to go on with a session. It holds keys. Its JSON form is part of
// the stored state of a call.
type Snapshot struct{ state sessionState }

// MarshalJSON implements json.Marshaler.
func (s Snapshot) MarshalJSON() ([]byte, error) { return json.Marshal(s.state) }

// UnmarshalJSON implements json.Unmarshaler.
func (s *Snapshot) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &s.state) }

type sessionState struct {
	Taken time.Time `json:"taken"`
	// Final says that the session sent nothing afterwards.
	Final       bool        `json:"final,omitempty"`
	Certificate []byte      `json:"certificate"`
	PrivateKey  []byte      `json:"private_key"`
	Links       []linkState `json:"links"`
	Ends        [4]endState `json:"ends"`
}

type linkState struct {
	Port  uint16      `json:"port"`
	Paths []pathState `json:"paths"`
}

type pathState struct {
	Peer      netip.AddrPort    `json:"peer"`
	Latched   *uint32           `json:"latched,omitempty"` // the SSRC
	Keys      keys              `json:"keys,omitzero"`
	Rollovers map[uint32]uint32 `json:"rollovers,omitempty"` // of what arrives, by SSRC
}

type endState struct {
	Next      uint64        `json:"next"`
	Keyed     bool          `json:"keyed,omitempty"` // Next counts under the path's present key
	RTCPIndex uint32        `json:"rtcp_index"`
	Timestamp uint32        `json:"timestamp"`
	Idle      time.Duration `json:"idle"` // since Timestamp was sent
	Sent      uint64        `json:"sent"`
	SentBytes uint64        `json:"sent_bytes"`
	Received  uint64        `json:"received"`
	Bytes     uint64        `json:"received_bytes"`
	Lost      uint64        `json:"lost"`
	SPS       []byte        `json:"sps,omitempty"`
	PPS       []byte        `json:"pps,omitempty"`
}

// progressState is the part of a sessionState that moves with every packet.
type progressState struct {
	// Base is when the snapshot was taken that has all the rest.
	Base  time.Time   `json:"base"`
	Taken time.Time   `json:"taken"`
	Ends  [4]endState `json:"ends"` // without SPS and PPS
}

// ProgressSince returns what turns an earlier snapshot of the session into this one. That is small and holds no keys,
// and storing it beside the earlier snapshot counts as storing this one. ok is false if more than counters has changed.
func (s Snapshot) ProgressSince(base Snapshot) (progress []byte, ok bool) {
	if s.state.Final != base.state.Final || !reflect.DeepEqual(s.state.Links, base.state.Links) {
		return nil, false
	}
	p := progressState{Base: base.state.Taken, Taken: s.state.Taken}
	for i, e := range s.state.Ends {
		before := base.state.Ends[i]
		if !bytes.Equal(e.SPS, before.SPS) || !bytes.Equal(e.PPS, before.PPS) {
			return nil, false
		}
		e.SPS, e.PPS = nil, nil
		p.Ends[i] = e
	}
	progress, err := json.Marshal(&p)
	return progress, err == nil
}

// WithProgress adds what ProgressSince has returned. It ignores progress since another snapshot, which this one has
// replaced. After an error the snapshot must not be resumed, since its session may have used any SRTP index.
func (s Snapshot) WithProgress(progress []byte) (Snapshot, error) {
	var p progressState
	if err := json.Unmarshal(progress, &p); err != nil {
		return Snapshot{}, fmt.Errorf("reading the progress of its media: %w", err)
	}
	if !p.Base.Equal(s.state.Taken) {
		return s, nil
	}
	s.state.Taken = p.Taken
	for i, e := range p.Ends {
		e.SPS, e.PPS = s.state.Ends[i].SPS, s.state.Ends[i].PPS
		s.state.Ends[i] = e
	}
	return s, nil
}

// Snapshot returns the session's state. From now on the session keeps to the SRTP indexes that a successor with this
// snapshot would skip, until Saved reports a newer one or this one is too old to resume.
func (s *Session) Snapshot() (snapshot Snapshot) {
	s.do(func() {
		snapshot = s.snapshot()
		s.claim(snapshot.state.Taken)
	})
	return snapshot
}

// Detach closes the session without a word to the parties, and returns its last state.
func (s *Session) Detach() (snapshot Snapshot) {
	s.doEvenIfBroken(func() {
		defer s.close()
		s.silenced.Store(true)
		snapshot = s.snapshot()
		snapshot.state.Final = true
	})
	return snapshot
}

func (s *Session) snapshot() Snapshot {
	state := sessionState{Taken: time.Now(), Certificate: s.certificate.Certificate[0], PrivateKey: s.privateKey}
	for _, l := range s.links {
		saved := linkState{Port: l.spec.Port}
		for _, p := range l.paths {
			saved.Paths = append(saved.Paths, p.snapshot())
		}
		state.Links = append(state.Links, saved)
	}
	for i, e := range s.ends {
		out := &e.out
		state.Ends[i] = endState{
			Next: out.next, Keyed: e.presentCipher() == out.cipher, RTCPIndex: out.rtcpIndex,
			Timestamp: out.timestamp, Idle: s.now - out.at,
			Sent: out.packets, SentBytes: out.bytes, Received: e.in.packets, Bytes: e.in.bytes, Lost: e.in.lost,
		}
		if in := e.videoIn; in != nil {
			state.Ends[i].SPS, state.Ends[i].PPS = slices.Clone(in.sets.SPS), slices.Clone(in.sets.PPS)
		}
	}
	return Snapshot{state}
}

func (p *path) snapshot() pathState {
	state := pathState{Peer: p.peer, Keys: p.keys}
	if p.latch.set {
		state.Latched = new(p.latch.ssrc)
	}
	if p.decrypt != nil {
		state.Rollovers = map[uint32]uint32{}
		for _, s := range p.decrypt.sources {
			state.Rollovers[s.ssrc] = uint32(s.newest >> 16)
		}
	}
	return state
}

// Resume rebuilds a session on its old ports. It sends nothing until its first Apply. The caller must store a new
// Snapshot before that, or another crash would have a third process use the same SRTP indexes as this one.
func (r *Relay) Resume(snapshot Snapshot, plan Plan, notify func(Event)) (*Session, error) {
	state := snapshot.state
	if age := time.Since(state.Taken); age > ResumeWindow || age < -clockSkew {
		return nil, fmt.Errorf("its media was last saved %s ago, and the limit is %s", age.Round(time.Second), ResumeWindow)
	}
	key, err := x509.ParsePKCS8PrivateKey(state.PrivateKey)
	if err != nil {
		return nil, fmt.Errorf("reading its DTLS key: %w", err)
	}
	s := r.NewSession(notify)
	s.do(func() {
		s.certificate = tls.Certificate{Certificate: [][]byte{state.Certificate}, PrivateKey: key}
		s.privateKey = state.PrivateKey
		for _, saved := range state.Links {
			i := slices.IndexFunc(plan.Links, func(l Link) bool { return l.Port == saved.Port })
			if i >= 0 && err == nil {
				err = s.resumeLink(saved, plan.Links[i])
			}
		}
		for _, e := range s.ends {
			e.link = s.link(plan.stream(e.kind).Ends[e.side].Port)
		}
		for i, e := range s.ends {
			e.resume(state.Ends[i], state)
		}
		s.state = dormant
	})
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Session) resumeLink(saved linkState, spec Link) error {
	if !s.relay.ports.claim(saved.Port) {
		return fmt.Errorf("its port %d is taken, or no longer in the range", saved.Port)
	}
	l, err := s.openLink(saved.Port, len(saved.Paths) > 1)
	if err != nil {
		return err
	}
	l.setSpec(spec)
	s.sides[l.side].heardAt = s.now
	for i, p := range l.paths[:min(len(l.paths), len(saved.Paths))] {
		state := saved.Paths[i]
		if err := p.setKeys(state.Keys); err != nil {
			return fmt.Errorf("reading its SRTP keys: %w", err)
		}
		if p.allowed(state.Peer) {
			p.peer = state.Peer
		}
		if state.Latched != nil {
			p.latch = latch{set: true, ssrc: *state.Latched, at: s.now}
		}
		for ssrc, roc := range state.Rollovers {
			if c := p.decrypt; c != nil && len(c.sources) < maxSources {
				c.sources = append(c.sources, indexes{ssrc: ssrc, newest: uint64(roc) << 16})
			}
		}
	}
	return nil
}

// presentCipher is the one that the end sends with. A medium that was removed would come back to its bundle's.
func (e *end) presentCipher() *cipher {
	sound, video := e.session.end(mapping.Audio, e.side), e.session.end(mapping.Video, e.side)
	if l := cmp.Or(e.link, sound.link, video.link); l != nil {
		return l.rtp.encrypt
	}
	return nil
}

func (e *end) resume(saved endState, state sessionState) {
	out := &e.out
	out.next, out.rtcpIndex = saved.Next, saved.RTCPIndex
	out.cipher = e.presentCipher()
	if !saved.Keyed {
		out.next &= 0xffff
	}
	if !state.Final {
		out.next += claimedIndexes
		out.rtcpIndex += claimedRTCPIndexes
		out.resumed = true
	}
	out.started, out.interrupted = saved.Sent > 0, true
	out.timestamp = saved.Timestamp
	out.at = e.session.now - time.Since(state.Taken) - saved.Idle
	out.packets, out.bytes = saved.Sent, saved.SentBytes
	e.in.packets, e.in.bytes, e.in.lost = saved.Received, saved.Bytes, saved.Lost
	if saved.Received > 0 {
		e.session.sides[e.side].heard = true
	}
	// What was counted and reported before is not to be again.
	e.counted = e.counters()
	e.reports.packets, e.reports.sent = e.in.packets, out.packets
	if e.kind == mapping.Video {
		e.videoIn.sets.SPS, e.videoIn.sets.PPS = saved.SPS, saved.PPS
		e.videoIn.rate.bytes = e.in.bytes
		e.videoOut.recovery.sawKeyframe = saved.Sent > 0
	}
}
