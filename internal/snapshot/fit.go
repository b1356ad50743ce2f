package snapshot

import (
	"bytes"
	"errors"
	"fmt"
	"image"
	"image/jpeg"
	_ "image/png" // Some devices give a PNG.

	"golang.org/x/image/draw"
)

const (
	// inlineBytes stays below the 512 KiB up to which Conversations fetches a picture unasked.
	inlineBytes = 500 << 10
	// maxPixels bounds the memory that decoding takes. It lets a camera of 12 megapixels through.
	maxPixels = 13 << 20
	// longestSide and quality are those of a picture that has to be made smaller.
	longestSide = 1280
	quality     = 80
)

var errNotAPicture = errors.New("what it sends is neither a JPEG nor a PNG")

func isJPEG(data []byte) bool { return bytes.HasPrefix(data, []byte("\xff\xd8\xff")) }

func isPNG(data []byte) bool { return bytes.HasPrefix(data, []byte("\x89PNG")) }

// fit makes a JPEG of at most inlineBytes from a JPEG or a PNG.
func fit(data []byte) ([]byte, error) {
	if isJPEG(data) && len(data) <= inlineBytes {
		return data, nil
	}
	size, _, err := image.DecodeConfig(bytes.NewReader(data))
	if err == nil && int64(size.Width)*int64(size.Height) > maxPixels {
		return nil, fmt.Errorf("a picture of %dx%d is too large: set the device to a lower resolution", size.Width, size.Height)
	}
	original, _, err := image.Decode(bytes.NewReader(data))
	if err != nil {
		return nil, fmt.Errorf("the picture cannot be read (%w)", err)
	}
	for side := longestSide; ; side /= 2 {
		var encoded bytes.Buffer
		if err := jpeg.Encode(&encoded, shrink(original, side), &jpeg.Options{Quality: quality}); err != nil {
			return nil, err
		}
		if encoded.Len() <= inlineBytes {
			return encoded.Bytes(), nil
		}
	}
}

// shrink keeps the shape of a picture, and never enlarges it.
func shrink(original image.Image, side int) image.Image {
	size := original.Bounds().Size()
	longest := max(size.X, size.Y)
	if longest <= side {
		return original
	}
	smaller := image.NewRGBA(image.Rect(0, 0, max(size.X*side/longest, 1), max(size.Y*side/longest, 1)))
	draw.ApproxBiLinear.Scale(smaller, smaller.Bounds(), original, original.Bounds(), draw.Src, nil)
	return smaller
}
