package packet

// VP8Start is the bit of a VP8 payload's first byte that says that a partition starts in it.
const VP8Start = 0x10

// VP8DescriptorSize is the length of the payload descriptor (RFC 7741, section 4.2). It may exceed a damaged payload's.
func VP8DescriptorSize(payload []byte) int {
	const extended = 0x80
	const hasPictureID, hasLayerZeroIndex, hasLayerOrKeyIndex = 0x80, 0x40, 0x30
	const longPictureID = 0x80
	if payload[0]&extended == 0 {
		return 1
	}
	size := 2
	if len(payload) <= size {
		return size
	}
	flags := payload[1]
	if flags&hasPictureID != 0 {
		size++
		if payload[2]&longPictureID != 0 {
			size++
		}
	}
	if flags&hasLayerZeroIndex != 0 {
		size++
	}
	if flags&hasLayerOrKeyIndex != 0 {
		size++
	}
	return size
}

// StartsVP8Picture reports whether the first partition of a picture starts in a payload.
func StartsVP8Picture(payload []byte) bool {
	const partitionIndex = 0x07
	return payload[0]&(VP8Start|partitionIndex) == VP8Start
}

func startsVP8Keyframe(payload []byte) bool {
	const shortest, predicted = 4, 0x01
	if len(payload) < shortest || !StartsVP8Picture(payload) {
		return false
	}
	tag := VP8DescriptorSize(payload)
	return tag < len(payload) && payload[tag]&predicted == 0
}

// startsVP9Keyframe looks for the beginning of a frame that is not predicted (RFC 9628, section 4.2).
func startsVP9Keyframe(payload []byte) bool {
	const predicted, beginning = 0x40, 0x08
	return payload[0]&(predicted|beginning) == beginning
}
