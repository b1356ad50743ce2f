package repack

import "jinglesip/relay/internal/packet"

// Clock keeps timestamps rising where a receiver is sent pictures from the past. It puts those a short step apart, so
// that the receiver hurries through them, and it leaves the timestamps alone again as soon as they have caught up.
type Clock struct {
	started   bool
	squeezing bool
	// inPicture says that packets with the timestamp source belong to the picture that was given last.
	inPicture    bool
	source, last uint32
}

// Rewind says that the next pictures may be no newer than those before.
func (c *Clock) Rewind() { c.squeezing, c.inPicture = c.started, false }

// Stamp sets a packet's timestamps.
func (c *Clock) Stamp(h *packet.Header) {
	if c.inPicture && h.Timestamp == c.source {
		h.Timestamp, h.Source = c.last, c.last
		return
	}
	if h.Late() {
		return
	}
	// The step is about the time that such a picture takes to send. With a much shorter one, a browser misjudges the
	// speed of the sender's clock, and holds the next picture back for seconds.
	const second, step = 90000, 90000 / 250
	behind := int32(c.last - h.Timestamp)
	c.squeezing = c.squeezing && !h.Fresh && behind >= 0 && behind < 60*second
	c.started, c.inPicture, c.source = true, true, h.Timestamp
	if c.squeezing {
		c.last += step
	} else {
		c.last = h.Timestamp
	}
	h.Timestamp, h.Source = c.last, c.last
}
