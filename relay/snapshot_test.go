package relay

import (
	"encoding/binary"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

var secure = setup{client: WebRTC, phone: MediaOptions{Suite: mapping.SuiteCM80}, clientCodec: PCMU}

// resume goes on from a snapshot that has been through the store.
func (r *rig) resume(snapshot Snapshot) {
	var stored Snapshot
	Check(r.t, json.Unmarshal(Must(json.Marshal(snapshot))(r.t), &stored))
	r.session = Must(r.relay.Resume(stored, r.plan, r.events.Put))(r.t)
	r.apply()
}

func TestNoIndexIsUsedTwiceAcrossCrashesAndRollovers(t *testing.T) {
	each(t, secure, func(t *testing.T, r *rig) {
		var last uint16
		var index, total uint64
		sequence, rtcpIndex := uint16(65530), uint32(0)
		pass := func(n int) {
			for range n {
				sequence++
				r.client.Send(&rtp.Packet{Header: rtp.Header{Version: 2, SSRC: 5, SequenceNumber: sequence}, Payload: []byte{1}})
				p := r.phone.RTP.Take(t, "a packet that the phone can decrypt", func(p *rtp.Packet) bool { return len(p.Payload) > 0 })
				if step := p.SequenceNumber - last; total > 0 && (step == 0 || step >= 1<<15) {
					t.Fatalf("%d follows %d", p.SequenceNumber, last)
				}
				index, last, total = index+uint64(p.SequenceNumber-last), p.SequenceNumber, total+1
			}
		}
		pass(2)
		for range 6 {
			snapshot := r.session.Snapshot()
			pass(5) // which the snapshot knows nothing of. The client's own numbers roll over here.
			r.session.do(func() {
				e := r.session.ends[SIP]
				expect(t, "the SRTCP index having risen", e.out.rtcpIndex >= rtcpIndex, true)
				e.sendFeedback(&rtcp.PictureLossIndication{})
				rtcpIndex = e.out.rtcpIndex
			})
			Feedback[*rtcp.PictureLossIndication](r.phone)
			r.session.Detach()
			r.resume(snapshot)
			pass(2)
			r.phone.Reaches(r.client, PCMU)
		}
		expect(t, "the gateway's numbers having rolled over", index > 1<<16, true)
	})
}

func TestHandOverLeavesNoGap(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	r.client.Send(r.client.Packet(PCMU.ID, 0, false, []byte{1}))
	before := r.phone.Next()
	r.resume(r.session.Detach())
	r.client.Send(r.client.Packet(PCMU.ID, 160, false, []byte{2}))
	expectUnbroken(t, []*rtp.Packet{before, r.phone.Next()})
	expect(t, "the packets counted", r.session.Stats()[SIP].Audio.Sent, 2)
}

func TestIdleStreamFollowsManyCrashes(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	r.client.Reaches(r.phone, PCMU)
	for range 4 {
		snapshot := r.session.Snapshot()
		r.session.Detach()
		r.phone.RTP.Drain()
		r.resume(snapshot)
		r.phone.RTP.Take(t, "padding", func(p *rtp.Packet) bool { return len(p.Payload) == 0 })
	}
	r.client.Reaches(r.phone, PCMU)
}

func TestSessionKeepsBelowWhatASuccessorWouldUse(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	r.phone.Tap()
	stored := r.session.Snapshot()
	r.session.do(func() { r.session.ends[SIP].out.next += claimedIndexes - 2 })
	send := func() { r.client.Send(r.client.Packet(PCMU.ID, 0, false, []byte{1})) }
	for range 5 {
		send()
	}
	r.awaitDrops(dropLate, 3)
	r.event(SnapshotDue)
	take(r.phone, 2)
	expect(t, "the last index", binary.BigEndian.Uint16(r.phone.Wire.Drain()[1][2:]), uint16(stored.state.Ends[SIP].Next+claimedIndexes-1))

	// A newer snapshot frees it only once that is known to be stored.
	newer := r.session.Snapshot()
	send()
	r.awaitDrops(dropLate, 4)
	r.session.Saved(newer)
	r.client.Reaches(r.phone, PCMU)

	// So does the passing of the time in which any could be resumed.
	r.session.do(func() {
		r.session.ends[SIP].out.next += claimedIndexes
		r.session.claims[0].taken = time.Now().Add(-ResumeWindow - clockSkew)
	})
	r.client.Reaches(r.phone, PCMU)
}

func TestOldSnapshotIsRefused(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	snapshot := r.session.Detach()
	snapshot.state.Taken = time.Now().Add(-ResumeWindow - time.Second)
	_, err := r.relay.Resume(snapshot, r.plan, nil)
	expect(t, "the refusal", err != nil && strings.Contains(err.Error(), "last saved 41s ago"), true)
}

func TestHeldStreamFollowsManyCrashes(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	r.client.Reaches(r.phone, PCMU)
	r.stream.Ends[SIP].Send = false
	for range 4 {
		snapshot := r.session.Snapshot()
		r.session.Detach()
		r.phone.RTP.Drain()
		r.resume(snapshot)
		r.client.Send(r.client.Packet(PCMU.ID, 0, false, []byte{1}))
		r.phone.RTP.Take(t, "padding", HasPayload(nil))
	}
}

func TestRemovedVideoKeepsItsIndexesAcrossARestart(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	for side, sound := range r.plan.Audio.Ends {
		r.plan.Video.Ends[side] = End{Port: sound.Port, SSRC: sound.SSRC + 10, Accept: []mapping.Codec{VP8}, Codec: VP8, Send: true}
	}
	r.apply()
	r.phone.Reaches(r.client, VP8)
	r.session.do(func() { r.video(XMPP).out.next += 1 << 16 })
	video := r.plan.Video
	r.plan.Video = Stream{}
	r.apply()
	r.resume(r.session.Detach())
	r.plan.Video = video
	r.apply()
	expect(t, "the roll-over count", r.session.Snapshot().state.Ends[2+XMPP].Next>>16, 1)
}

func TestSourceThatTheSnapshotMissedMayHaveRolledOver(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	snapshot := r.session.Snapshot()
	r.client.Seal(&rtp.Packet{Header: rtp.Header{Version: 2, SSRC: 5, SequenceNumber: 65535}})
	r.session.Detach()
	r.resume(snapshot)
	r.client.Send(&rtp.Packet{Header: rtp.Header{Version: 2, SSRC: 5, SequenceNumber: 3}, Payload: []byte{7}})
	r.phone.RTP.Take(t, "the packet", HasPayload([]byte{7}))
}

// throughProgress is what a successor makes of a whole snapshot, and of the progress from that to a later one.
func (r *rig) throughProgress(whole, later Snapshot) Snapshot {
	progress, ok := later.ProgressSince(whole)
	expect(r.t, "only counters having changed", ok, true)
	var stored Snapshot
	Check(r.t, json.Unmarshal(Must(json.Marshal(whole))(r.t), &stored))
	return Must(stored.WithProgress(progress))(r.t)
}

func TestProgressTakesTheIndexesBeyondTheWholeSnapshot(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	r.client.Reaches(r.phone, PCMU)
	r.session.do(func() { r.video(SIP).videoIn.sets.SPS = []byte{0x67} })
	whole := r.session.Snapshot()
	r.session.do(func() { r.session.ends[SIP].out.next += claimedIndexes - 100 })
	later := r.session.Snapshot()
	r.session.Saved(later)
	r.session.do(func() { r.session.ends[SIP].out.next += 200 })
	r.client.Reaches(r.phone, PCMU)
	used := r.session.Detach().state.Ends[SIP].Next

	stored := r.throughProgress(whole, later)
	expect(t, "the snapshot", string(Must(json.Marshal(stored))(t)), string(Must(json.Marshal(later))(t)))
	r.resume(stored)
	expect(t, "the next index being unused", r.session.Snapshot().state.Ends[SIP].Next >= used, true)
	r.client.Reaches(r.phone, PCMU)
}

func TestProgressSinceAnotherSnapshotIsIgnored(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	older := r.session.Snapshot()
	progress, ok := r.session.Snapshot().ProgressSince(older)
	expect(t, "only counters having changed", ok, true)
	r.client.Reaches(r.phone, PCMU)
	newer := r.session.Detach()
	stored := Must(newer.WithProgress(progress))(t)
	expect(t, "the snapshot", string(Must(json.Marshal(stored))(t)), string(Must(json.Marshal(newer))(t)))
}

func TestProgressHoldsOnlyCounters(t *testing.T) {
	r := newRig(t, newRelay(t, false), secure)
	r.client.Reaches(r.phone, PCMU)
	for what, change := range map[string]func(*sessionState){
		"a roll-over":    func(s *sessionState) { s.Links[0].Paths[0].Rollovers[5]++ },
		"a new key":      func(s *sessionState) { s.Links[0].Paths[0].Keys = keys{} },
		"a new latch":    func(s *sessionState) { s.Links[0].Paths[0].Latched = new(uint32(77)) },
		"a closed port":  func(s *sessionState) { s.Links = s.Links[1:] },
		"a new SPS":      func(s *sessionState) { s.Ends[2].SPS = []byte{0x67} },
		"a new PPS":      func(s *sessionState) { s.Ends[3].PPS = []byte{0x68} },
		"a handing over": func(s *sessionState) { s.Final = true },
	} {
		whole := r.session.Snapshot()
		later := r.session.Snapshot()
		change(&later.state)
		_, ok := later.ProgressSince(whole)
		expect(t, what+" counting as progress", ok, false)
	}
}
