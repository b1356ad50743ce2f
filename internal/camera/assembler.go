package camera

import (
	"errors"
	"fmt"

	"github.com/pion/rtp"

	"jinglesip/relay"
)

// These bound one picture.
const (
	maxPictureBytes = 4 << 20
	maxPictureUnits = 1024
)

var (
	errTooLarge  = fmt.Errorf("it sends a picture of more than %d MB: use its smaller stream", maxPictureBytes>>20)
	errMalformed = errors.New("it sends video that cannot be read")
)

// assembler gathers packets into pictures. It emits only those that can be decoded, so after a loss it waits for a keyframe.
type assembler struct {
	codec codec
	// lossy says that a gap in the sequence numbers is a loss. Over TCP it is only a camera that counts badly.
	lossy bool
	emit  func(relay.Picture)

	started   bool
	sequence  uint16 // of the last packet
	decodable bool   // Nothing has been lost since the last keyframe.

	// These are of the picture in hand.
	timestamp uint32
	units     [][]byte
	bytes     int
	damaged   bool
}

// add takes the next packet. Its error means that the stream is of no use.
func (a *assembler) add(packet *rtp.Packet) (err error) {
	defer func() {
		// This runs on a goroutine of the library's, where a parser that trips over a camera's bytes would end every call.
		if recover() != nil {
			err = errMalformed
		}
	}()

	afterLoss := a.lossy && a.started && packet.SequenceNumber != a.sequence+1
	a.started = true
	a.sequence = packet.SequenceNumber
	a.damaged = a.damaged || afterLoss
	if packet.Timestamp != a.timestamp { // Some cameras never set the marker.
		a.finish()
		a.timestamp = packet.Timestamp
		a.damaged = afterLoss // The lost packets may have been of either picture.
	}

	a.bytes += len(packet.Payload)
	if a.bytes > maxPictureBytes || len(a.units) > maxPictureUnits {
		return errTooLarge
	}
	units, ok := a.codec.unpack(packet)
	a.units = append(a.units, units...)
	a.damaged = a.damaged || !ok
	if packet.Marker {
		a.finish()
	}
	return nil
}

func (a *assembler) finish() {
	picture, isPicture := a.codec.picture(a.units)
	switch {
	case a.damaged:
		a.decodable = false
	case isPicture && (picture.Key || a.decodable):
		a.decodable = true
		picture.Timestamp = a.timestamp
		a.emit(picture)
	}
	a.units = nil
	a.bytes = 0
	a.damaged = false
}
