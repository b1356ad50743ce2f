package snapshot

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"time"

	"jinglesip/internal/base/fetch"
	"jinglesip/internal/base/transcode"
	"jinglesip/internal/config"
	"jinglesip/relay"
)

const (
	downloadTimeout  = 5 * time.Second
	maxDownloadBytes = 8 << 20
	// keyframeTimeout leaves room for a camera with a long keyframe interval.
	keyframeTimeout = 10 * time.Second
	keyframePoll    = 25 * time.Millisecond
	decodeTimeout   = 10 * time.Second
)

// picture gets a JPEG that clients show unasked.
func (t *Taker) picture(ring Ring) ([]byte, error) {
	if ring.Source != config.SnapshotFromCamera && ring.Source != config.SnapshotFromEarlyVideo {
		image, err := Download(t.ctx, ring.Source)
		if err != nil {
			return nil, fmt.Errorf("the device's URL gives none: %w", err)
		}
		return t.decode(func(context.Context) ([]byte, error) { return fit(image) })
	}

	keyframe, found := t.awaitKeyframe(ring.Call)
	switch {
	case !found && ring.Source == config.SnapshotFromCamera:
		return nil, errors.New("the camera has sent no keyframe")
	case !found:
		return nil, errors.New("the phone has sent no keyframe of H.264 or VP8 after the 183")
	}
	return t.decode(func(ctx context.Context) ([]byte, error) { return t.still(ctx, keyframe) })
}

func (t *Taker) awaitKeyframe(call Call) (relay.Picture, bool) {
	ctx, cancel := context.WithTimeout(t.ctx, keyframeTimeout)
	defer cancel()
	for {
		if keyframe, found := call.Keyframe(); found {
			return keyframe, true
		}
		select {
		case <-ctx.Done():
			return relay.Picture{}, false
		case <-time.After(keyframePoll):
		}
	}
}

// decode runs work that takes a core, once it is its turn.
func (t *Taker) decode(work func(context.Context) ([]byte, error)) ([]byte, error) {
	ctx, cancel := context.WithTimeout(t.ctx, decodeTimeout)
	defer cancel()
	select {
	case t.decoders <- struct{}{}:
		defer func() { <-t.decoders }()
		return work(ctx)
	case <-ctx.Done():
		return nil, errLimited
	}
}

func (t *Taker) still(ctx context.Context, keyframe relay.Picture) ([]byte, error) {
	if keyframe.Codec.Is("JPEG") {
		return fit(keyframe.Data)
	}
	if t.config.FFmpeg == "" {
		return nil, errors.New("a picture from video needs FFmpeg, and media.max_conversions above 0")
	}
	jpeg, err := transcode.Still(ctx, t.config.FFmpeg, keyframe.Codec, keyframe.Data)
	if err != nil {
		return nil, err
	}
	return fit(jpeg)
}

// Download gets a JPEG or a PNG from a device. Of an MJPEG stream it takes the first picture. No error quotes the URL.
func Download(ctx context.Context, url string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, downloadTimeout)
	defer cancel()
	response, err := fetch.Do(ctx, fetch.Request{Method: http.MethodGet, URL: url})
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()

	body := &io.LimitedReader{R: response.Body, N: maxDownloadBytes + 1}
	image, err := readFirstPart(body, response.Header.Get("Content-Type"))
	switch {
	case body.N == 0:
		return nil, fmt.Errorf("it sends more than %d MB", maxDownloadBytes>>20)
	case err != nil:
		return nil, fetch.Explain(err)
	case !isJPEG(image) && !isPNG(image):
		return nil, errNotAPicture
	}
	return image, nil
}

// readFirstPart reads all of a body that has no parts.
func readFirstPart(body io.Reader, contentType string) ([]byte, error) {
	mediaType, params, _ := mime.ParseMediaType(contentType) // Devices get it wrong, so the bytes decide what a picture is.
	if !strings.HasPrefix(mediaType, "multipart/") {
		return io.ReadAll(body)
	}
	buffered := bufio.NewReader(body)
	delimiter, err := findDelimiter(buffered, params["boundary"])
	if err != nil {
		return nil, err
	}
	parts := io.MultiReader(strings.NewReader(delimiter), buffered)
	part, err := multipart.NewReader(parts, strings.TrimSpace(delimiter[len(dashes):])).NextPart()
	if err != nil {
		return nil, err
	}
	return io.ReadAll(part)
}

// dashes go before the boundary on the line that begins a part (RFC 2046, section 5.1.1).
const dashes = "--"

// findDelimiter reads up to the line that begins the first part, and returns it. Many cameras state the boundary
// together with its dashes, and others have a boundary that begins with dashes of its own.
func findDelimiter(body *bufio.Reader, boundary string) (string, error) {
	for {
		line, err := body.ReadString('\n')
		if err != nil {
			return "", err
		}
		text := strings.TrimSpace(line)
		isDelimiter := text == dashes+boundary || text == boundary
		if isDelimiter && strings.HasPrefix(line, dashes) {
			return line, nil
		}
	}
}
