package transcode

import (
	"sync"
	"time"
)

// freshness is how far a picture may be behind the sender's newest, and still be worth encoding.
const freshness = 250 * time.Millisecond

// packetOverhead is about what IP, UDP, RTP and SRTP add to a payload, in bytes.
const packetOverhead = 60

// selector chooses the pictures that one child encodes. It leaves out those that would be late, pass the frame rate or
// pass the limit, so the converter never falls behind and never sends too much. Its times are those of the frames. It is
// safe for concurrent use.
type selector struct {
	fps int

	mu          sync.Mutex
	at          time.Duration // of the last frame
	chosenAt    time.Duration
	chosen      int64 // how many so far
	skipped     int   // since the last that was chosen
	frameCredit float64
	bitCredit   float64
	// inChild are the chosen pictures that have not come out whole, the oldest first.
	inChild []chosenPicture
	// firstOutAt is the time of the last frame when the first picture came out, or zero.
	firstOutAt time.Duration
	load       load
}

type chosenPicture struct {
	number    int64
	at        time.Duration
	timestamp uint32
}

// load counts the pictures that were due, and those of them that the child had no time for.
type load struct {
	since       time.Duration
	due, missed int
}

// choose returns the timestamp with which the child is to get a frame, and whether it is to be encoded.
func (s *selector) choose(f frame, newest time.Duration, limit int) (order time.Duration, chosen bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.earn(f.at, limit)
	due := !f.past && s.frameCredit >= 1 && s.bitCredit > 0
	late := s.late(f, newest)
	if due {
		s.count(f.at, late)
	}
	if !due || late {
		const lastOrder = time.Second - time.Millisecond
		s.skipped++
		return time.Duration(s.chosen)*time.Second + min(orderSkip+time.Duration(s.skipped)*time.Millisecond, lastOrder), false
	}
	const mostInChild = 64
	s.inChild = append(s.inChild[max(len(s.inChild)-mostInChild, 0):], chosenPicture{number: s.chosen, at: f.at, timestamp: f.timestamp})
	s.chosen++
	s.frameCredit--
	s.chosenAt, s.skipped = f.at, 0
	return time.Duration(s.chosen) * time.Second, true
}

func (s *selector) earn(at time.Duration, limit int) {
	// The tolerance keeps a sender with a little jitter, or a slightly higher rate, from losing pictures.
	const tolerance, mostFrames, mostBits = 1.1, 3, 400 * time.Millisecond
	passed := (at - s.at).Seconds()
	if s.at == 0 {
		passed = 1
	}
	s.at = at
	s.frameCredit = min(s.frameCredit+passed*tolerance*float64(s.fps), mostFrames)
	s.bitCredit = min(s.bitCredit+passed*float64(limit), mostBits.Seconds()*float64(limit))
}

func (s *selector) late(f frame, newest time.Duration) bool {
	// A child that is always behind still gets a picture now and then, since a late one is better than none.
	const longestPause, latest = 500 * time.Millisecond, 800 * time.Millisecond
	if s.chosen > 0 && f.at-s.chosenAt > longestPause && newest-f.at < latest {
		return false
	}
	// A decoder may keep a picture until it has seen the next.
	awaited := len(s.inChild)+s.skipped > 1 && len(s.inChild) > 0
	return newest-f.at > freshness || (awaited && newest-s.inChild[0].at > freshness)
}

// count leaves out the time in which the child starts and catches up.
func (s *selector) count(at time.Duration, missed bool) {
	if s.firstOutAt == 0 || at < s.firstOutAt+freshness {
		return
	}
	if s.load.due == 0 {
		s.load.since = at
	}
	s.load.due++
	if missed {
		s.load.missed++
	}
}

// missedShare returns the share of the pictures that the child had no time for, once in each span.
func (s *selector) missedShare() (share float64, known bool) {
	const span = 1500 * time.Millisecond
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.load.due == 0 || s.at-s.load.since < span {
		return 0, false
	}
	share = float64(s.load.missed) / float64(s.load.due)
	s.load = load{}
	return share, true
}

// came notes a packet of the chosen picture with a number, and returns the sender's timestamp for that.
func (s *selector) came(number int64, size int, last bool) (timestamp uint32, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.bitCredit -= 8 * float64(size+packetOverhead)
	if s.firstOutAt == 0 {
		s.firstOutAt = s.at
	}
	for len(s.inChild) > 1 && s.inChild[0].number < number { // The decoder could make nothing of these.
		s.inChild = s.inChild[1:]
	}
	if len(s.inChild) == 0 {
		return 0, false
	}
	timestamp = s.inChild[0].timestamp
	if last {
		s.inChild = s.inChild[1:]
	}
	return timestamp, true
}
