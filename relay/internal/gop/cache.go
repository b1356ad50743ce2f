// Package gop follows a sender's groups of pictures. It keeps the present one, so that a receiver need not wait for the
// next keyframe, and it measures how much of a link the sender needs. Times are on any one monotonic clock.
package gop

import (
	"iter"
	"time"

	"jinglesip/relay/internal/buffer"
	"jinglesip/relay/internal/packet"
)

// Oldest is the age at which a group is given up. Door phones often send a keyframe every 10 s.
const Oldest = 15 * time.Second

// Cache holds a keyframe and all packets since.
type Cache struct {
	packets buffer.Queue[packet.Header]
	bytes   int
	since   time.Duration
	// keyTimestamp is that of the keyframe, and newest that of the last packet.
	keyTimestamp, newest uint32
	damaged              bool
}

// NewCache makes an empty cache. Its owner must Clear it in the end.
func NewCache(account *buffer.Account) Cache {
	return Cache{packets: buffer.NewQueue[packet.Header](account, buffer.Optional)}
}

// Add takes the next packet.
func (c *Cache) Add(now time.Duration, p packet.Packet) {
	switch {
	case p.Key:
		c.Clear()
		c.since, c.keyTimestamp = now, p.Timestamp
		p.Lost, p.Fresh = 0, false
	case c.Empty() || p.Late():
		return
	case p.Fresh || now-c.since > Oldest:
		c.Clear()
		return
	}
	if !c.packets.Push(p.Header, p.Payload) {
		c.Clear()
		return
	}
	c.bytes += p.WireSize()
	c.newest = p.Timestamp
	c.damaged = c.damaged || p.Lost > 0
}

// Expire gives up a group that has become too old.
func (c *Cache) Expire(now time.Duration) {
	if now-c.since > Oldest {
		c.Clear()
	}
}

// Clear empties the cache until the next keyframe.
func (c *Cache) Clear() {
	c.packets.Clear()
	c.bytes, c.damaged = 0, false
}

// Empty reports whether there is no keyframe.
func (c *Cache) Empty() bool { return c.packets.Len() == 0 }

// Whole reports whether there is a keyframe, and nothing was lost since.
func (c *Cache) Whole() bool { return !c.Empty() && !c.damaged }

// Bytes is how much of a link the group takes.
func (c *Cache) Bytes() int { return c.bytes }

// Age is the time since the keyframe came.
func (c *Cache) Age(now time.Duration) time.Duration { return now - c.since }

// Timestamps returns those of the keyframe and of the newest picture.
func (c *Cache) Timestamps() (key, newest uint32) { return c.keyTimestamp, c.newest }

// PayloadType is that of the keyframe, which must be there.
func (c *Cache) PayloadType() uint8 {
	header, _ := c.packets.At(0)
	return header.PayloadType
}

// All yields the packets in order. The cache must not change meanwhile.
func (c *Cache) All() iter.Seq[packet.Packet] {
	return func(yield func(packet.Packet) bool) {
		for i := range c.packets.Len() {
			header, payload := c.packets.At(i)
			if !yield(packet.Packet{Header: *header, Payload: payload}) {
				return
			}
		}
	}
}
