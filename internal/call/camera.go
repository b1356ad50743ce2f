package call

import (
	"context"
	"sync"
	"sync/atomic"

	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/relay"
)

// CameraFunc watches the camera at a URL until ctx ends, and connects again whenever it must. feed takes each picture,
// and note a line for the call's timeline. Neither blocks.
type CameraFunc func(ctx context.Context, url string, feed func(relay.Picture), note func(string))

// cameraFeed brings the pictures of one SIP party's camera to the relay. They never pass through the call's goroutine.
type cameraFeed struct {
	leg  *sipLeg
	stop context.CancelFunc

	mu       sync.Mutex
	format   negotiate.Camera
	keyframe relay.Picture
}

// pictures is what Keyframe may read from any goroutine.
type pictures struct {
	camera  atomic.Pointer[cameraFeed]
	session atomic.Pointer[mediaSession]
}

// followCamera watches the camera of the present SIP party, from the ring on and for as long as the call has a use for it.
func (c *call) followCamera() {
	wanted := c.sip != nil && c.phase != phaseStoring && c.media.UsesCamera()
	running := c.pictures.camera.Load()
	if wanted && running != nil && running.leg == c.sip {
		return
	}
	c.stopCamera()
	c.pictures.camera.Store(nil)
	if wanted {
		c.startCamera()
	}
}

func (c *call) startCamera() {
	ctx, stop := context.WithCancel(context.Background())
	camera := &cameraFeed{leg: c.sip, stop: stop}
	c.pictures.camera.Store(camera)
	url := c.routes.Options(c.sip.peer).Camera
	watch := c.manager.config.Camera
	if url == "" || watch == nil {
		c.note("gateway", "%s no longer has a camera", c.sip.via)
		return
	}

	session := c.session
	feed := func(p relay.Picture) {
		if ctx.Err() != nil {
			return
		}
		session.FeedCamera(p)
		format, changed := camera.take(p)
		if changed {
			c.post(func() { c.cameraDescribed(camera, format) })
		}
	}
	go watch(ctx, url, feed, Control{c}.Note)
}

// take keeps a keyframe, and reports whether the picture's format is new.
func (f *cameraFeed) take(p relay.Picture) (format negotiate.Camera, changed bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if p.Key {
		f.keyframe = p
	}
	changed = !p.Codec.Matches(f.format.Codec) || p.Reordered != f.format.Reordered
	f.format = negotiate.Camera{Codec: p.Codec, Reordered: p.Reordered}
	return f.format, changed
}

func (c *call) cameraDescribed(camera *cameraFeed, format negotiate.Camera) {
	if camera == c.pictures.camera.Load() {
		c.media.TakeCamera(format)
	}
}

// stopCamera leaves the last keyframe, for a snapshot of a call that has ended at once.
func (c *call) stopCamera() {
	if camera := c.pictures.camera.Load(); camera != nil {
		camera.stop()
	}
}

// Keyframe returns the last whole keyframe of the call's camera, or without a camera that of the SIP party.
func (ctl Control) Keyframe() (relay.Picture, bool) {
	pictures := &ctl.call.pictures
	if camera := pictures.camera.Load(); camera != nil {
		camera.mu.Lock()
		defer camera.mu.Unlock()
		return camera.keyframe, camera.keyframe.Key
	}
	if session := pictures.session.Load(); session != nil {
		return (*session).Keyframe(relay.SIP)
	}
	return relay.Picture{}, false
}
