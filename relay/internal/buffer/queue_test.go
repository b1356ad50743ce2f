package buffer

import (
	"bytes"
	"flag"
	"testing"

	"pgregory.net/rapid"
)

func TestQueueKeepsItsPacketsWithinItsBound(t *testing.T) {
	_ = flag.Set("rapid.seed", "4585")
	rapid.Check(t, func(t *rapid.T) {
		pool := NewPool(1 << 30)
		q := NewQueue[int](pool.NewAccount(4*BlockSize), Essential)
		var model [][]byte
		for i, size := range rapid.SliceOfN(rapid.IntRange(-5000, 16<<10), 1, 100).Draw(t, "sizes") {
			if size < 0 && len(model) > 0 {
				q.Pop()
				model = model[1:]
			} else if data := bytes.Repeat([]byte{byte(i)}, max(size, 0)); q.Push(len(data), data) {
				model = append(model, data)
			}
			if q.Len() != len(model) || pool.Used() > 4*BlockSize {
				t.Fatalf("it has %d of %d packets, in %d bytes", q.Len(), len(model), pool.Used())
			}
			for place, want := range model {
				if note, got := q.At(place); *note != len(want) || !bytes.Equal(got, want) {
					t.Fatalf("packet %d has changed", place)
				}
			}
		}
		if q.Clear(); pool.Used() != 0 {
			t.Fatalf("%d bytes are left in use", pool.Used())
		}
	})
}

func TestBlocksAreKeptOnlyWhileTheyAreNeeded(t *testing.T) {
	pool := NewPool(1 << 30)
	q := NewQueue[int](pool.NewAccount(1<<30), Essential)
	for _, c := range []struct{ used, idle int }{{5, 5}, {2, 2}, {0, 0}} {
		for range 2 * c.used {
			q.Push(0, make([]byte, BlockSize/2))
		}
		q.Clear()
		if pool.Trim(); len(pool.idle) != c.idle {
			t.Errorf("after the use of %d blocks, %d are idle", c.used, len(pool.idle))
		}
	}
}

func TestOptionalQueuesOfOtherCallsLeaveRoom(t *testing.T) {
	pool := NewPool(8 * BlockSize)
	for _, c := range []struct {
		priority Priority
		blocks   int
	}{{Optional, 6}, {Optional, 0}, {Essential, 2}} {
		q := NewQueue[int](pool.NewAccount(1<<30), c.priority)
		for q.Push(0, make([]byte, BlockSize/2)) {
		}
		if q.Len() != 2*c.blocks {
			t.Errorf("a queue of priority %d got %d blocks, not %d", c.priority, q.Len()/2, c.blocks)
		}
	}
}
