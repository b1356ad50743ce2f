package main

import (
	"bufio"
	"fmt"
	"image/jpeg"
	"os"
	"path/filepath"
	"strings"
	"time"

	peer "jinglesip/internal/testpeer"
)

// startDoorCamera plays the door phone's web server, which gives a test card to those who log in. It returns the URL.
func startDoorCamera(t peer.T) string {
	path := filepath.Join(t.TempDir(), "card.jpg")
	peer.Run(t, "ffmpeg", "-v", "error", "-f", "lavfi", "-i", "testsrc2=s=640x480", "-frames:v", "1", path)
	card := peer.Must(os.ReadFile(path))(t)
	return peer.StartSite(t, peer.DigestLogin, peer.Serve(card)).URL + "/picture.jpg"
}

// ring makes a missed call, saves the picture that it leaves in the user's chat, and says how soon that was there.
func ring(t peer.T, phone *peer.Baresip, uri string, user *peer.User, path string) time.Duration {
	began := time.Now()
	phone.Do("dial", uri)
	link := user.Expect("message", "x").Child("x").Child("url").Content()
	took := time.Since(began)
	phone.Do("hangup", "")

	_, picture := peer.Get(link)
	peer.Must(jpeg.Decode(strings.NewReader(picture)))(t)
	peer.Check(t, os.WriteFile(path, []byte(picture), 0o644))
	return took
}

// ringOnEnter has the phone dial for each line that is typed, until the user leaves.
func ringOnEnter(r *run, phone *peer.Baresip, uri string) {
	lines := make(chan struct{})
	go func() {
		for input := bufio.NewScanner(os.Stdin); input.Scan(); {
			lines <- struct{}{}
		}
	}()
	for {
		select {
		case <-r.interrupted:
			return
		case <-lines:
			phone.Do("hangup", "")
			phone.Do("dial", uri)
			fmt.Println("The door is ringing.")
		}
	}
}
