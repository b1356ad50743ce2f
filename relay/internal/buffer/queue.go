package buffer

// smallestRecord is what even an empty packet counts for, so that the bounds hold for the entries too.
const smallestRecord = 128

// Queue holds copies of packets, first in and first out, each with a note of type N. Its owner must Clear it in the
// end. Once it has reached its usual length it allocates nothing.
type Queue[N any] struct {
	account  *Account
	priority Priority

	entries      []entry[N] // a ring, whose length is a power of two
	first, count int
	newest       *block
	filled       int // bytes of newest
}

type entry[N any] struct {
	note          N
	block         *block
	start, length uint16
}

// NewQueue makes an empty queue.
func NewQueue[N any](account *Account, priority Priority) Queue[N] {
	return Queue[N]{account: account, priority: priority}
}

// Len is the number of packets.
func (q *Queue[N]) Len() int { return q.count }

// Push adds a packet, or reports false because a bound has been reached.
func (q *Queue[N]) Push(note N, data []byte) bool {
	size := max(len(data), smallestRecord)
	if q.newest == nil || q.filled+size > BlockSize {
		b := q.account.take(q.priority)
		if b == nil {
			return false
		}
		q.newest, q.filled = b, 0
	}
	if q.count == len(q.entries) {
		q.grow()
	}
	copy(q.newest[q.filled:], data)
	*q.entry(q.count) = entry[N]{note: note, block: q.newest, start: uint16(q.filled), length: uint16(len(data))}
	q.filled += size
	q.count++
	return true
}

func (q *Queue[N]) entry(i int) *entry[N] { return &q.entries[(q.first+i)&(len(q.entries)-1)] }

func (q *Queue[N]) grow() {
	const smallest = 32
	entries := make([]entry[N], max(2*len(q.entries), smallest))
	for i := range q.count {
		entries[i] = *q.entry(i)
	}
	q.entries, q.first = entries, 0
}

// At returns a packet by its place, where 0 is the oldest. Both results are valid until the queue changes.
func (q *Queue[N]) At(i int) (*N, []byte) {
	e := q.entry(i)
	return &e.note, e.block[e.start:][:e.length:e.length]
}

// Pop removes the oldest packet.
func (q *Queue[N]) Pop() {
	oldest := q.entry(0)
	b := oldest.block
	oldest.block = nil
	q.first++
	q.count--
	if q.count == 0 {
		q.newest = nil
	}
	if q.count == 0 || q.entry(0).block != b {
		q.account.give(b)
	}
}

// Clear removes all packets, and gives their memory back.
func (q *Queue[N]) Clear() {
	for q.count > 0 {
		q.Pop()
	}
}
