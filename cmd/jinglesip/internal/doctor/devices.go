package doctor

import (
	"context"
	"sync"
	"time"

	"jinglesip/internal/camera"
	"jinglesip/internal/config"
	"jinglesip/internal/snapshot"
)

const (
	maxDevicesAtOnce = 16
	cameraTimeout    = 12 * time.Second
	// promptPicture is how soon after a ring its picture should be in the chat.
	promptPicture = 2 * time.Second
)

// devices asks each snapshot URL and each camera for a picture. It never tries a command, which would open a door.
func (d doctor) devices(ctx context.Context) {
	var tries []func(doctor)
	for _, peer := range d.allPeers() {
		isFromVideo := peer.Snapshot == config.SnapshotFromEarlyVideo || peer.Snapshot == config.SnapshotFromCamera
		if peer.Snapshot != "" && !isFromVideo {
			tries = append(tries, func(d doctor) { d.snapshotURL(ctx, peer) })
		}
		if peer.Camera != "" {
			tries = append(tries, func(d doctor) { d.camera(ctx, peer) })
		}
	}

	// The devices are asked side by side, and reported in the order of the config.
	findings := make([]Finding, len(tries))
	turns := make(chan struct{}, maxDevicesAtOnce)
	var running sync.WaitGroup
	for i, try := range tries {
		turns <- struct{}{}
		running.Go(func() {
			quiet := d
			quiet.found = func(f Finding) { findings[i] = f }
			try(quiet)
			<-turns
		})
	}
	running.Wait()
	for _, finding := range findings {
		d.found(finding)
	}
}

func (d doctor) snapshotURL(ctx context.Context, peer namedPeer) {
	began := time.Now()
	picture, err := snapshot.Download(ctx, peer.Snapshot)
	took := time.Since(began)
	switch {
	case err != nil:
		d.say(Warning, peer.subject, "its snapshot URL gives no picture: %v", err)
	case took > promptPicture:
		d.say(Warning, peer.subject, "its snapshot takes %.1f s: try a lower resolution", took.Seconds())
	default:
		d.say(OK, peer.subject, "its snapshot URL gives a picture of %d kB", len(picture)/1000)
	}
}

func (d doctor) camera(ctx context.Context, peer namedPeer) {
	ctx, cancel := context.WithTimeout(ctx, cameraTimeout)
	defer cancel()
	began := time.Now()
	stream, err := camera.Probe(ctx, peer.Camera)
	took := time.Since(began)
	switch {
	case err != nil:
		d.say(Warning, peer.subject, "its camera gives no picture: %v", err)
	case took > promptPicture:
		d.say(Warning, peer.subject, "its camera's first picture takes %.1f s: set the keyframe interval to 1 second", took.Seconds())
	default:
		d.say(OK, peer.subject, "its camera sends %s", stream)
	}
}
