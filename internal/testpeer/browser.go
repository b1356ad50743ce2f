package testpeer

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// Browser is Chromium. Its first page is an XMPP client made of StanzaJS; see browser/client.js.
type Browser struct {
	t       T
	process *Process
	input   io.WriteCloser
	replies Inbox[browserReply]
}

type browserReply struct {
	Value json.RawMessage
	Error string
}

// StartBrowser starts it, with a camera and a microphone that are Chromium's own fakes.
// A prefix, such as "ip netns exec NAME", is the command that runs it. The variable CAMERA may name a Y4M file to film.
func StartBrowser(t T, prefix ...string) *Browser {
	t.Helper()
	dir := filepath.Join(Root(), "internal", "testpeer", "browser")
	if _, err := os.Stat(filepath.Join(dir, "node_modules", "client.bundle.js")); err != nil {
		t.Fatalf("the browser client is not built: make test builds it")
	}
	words := slices.Concat(prefix, []string{"node", filepath.Join(dir, "driver.mjs"), Command(t, "chromium").Path})
	command := Command(t, words[0], words[1:]...)
	b := &Browser{t: t, input: Must(command.StdinPipe())(t)}
	output := Must(command.StdoutPipe())(t)
	b.process = Start(t, command)
	t.Cleanup(b.Close) // Chromium has a process group of its own
	go func() {
		for decoder := json.NewDecoder(bufio.NewReader(output)); ; {
			var reply browserReply
			if decoder.Decode(&reply) != nil {
				return
			}
			b.replies.Put(reply)
		}
	}()
	return b
}

// Close ends it, and with it its connections.
func (b *Browser) Close() {
	_ = b.input.Close()
	b.process.Wait()
}

// Page calls a method of Playwright's page, such as goto or click, and decodes what it returns into result, if not nil.
func (b *Browser) Page(result any, method string, args ...any) {
	b.t.Helper()
	Check(b.t, json.NewEncoder(b.input).Encode(append([]any{method}, args...)))
	reply, answered := b.replies.Poll(3*Patience, nil)
	if !answered || reply.Error != "" {
		b.t.Fatalf("the browser failed at %s%v: %s", method, args, reply.Error)
	}
	if result != nil {
		Check(b.t, json.Unmarshal(reply.Value, result))
	}
}

// Do calls a function of the XMPP client.
func (b *Browser) Do(function string, args ...any) {
	b.t.Helper()
	b.Page(nil, "evaluate", fmt.Sprintf("client.%s(...%s)", function, Must(json.Marshal(append([]any{}, args...)))(b.t)))
}

// ClientOptions describe the browser's client.
type ClientOptions struct {
	// Proposals turns XEP-0353 on.
	Proposals bool `json:"proposals"`
	// Noise replaces the camera by 640x480 of noise at 30 frames a second, which can use any bit rate.
	Noise bool `json:"noise"`
	// HD asks the camera for 1280x720 at 30 frames a second.
	HD bool `json:"hd"`
	// Codecs are the only video and audio codecs that it has, such as "video/VP8". With none of a kind, it has all.
	Codecs     []string    `json:"codecs"`
	ICEServers []ICEServer `json:"iceServers"`
}

// ICEServer is a STUN or TURN server of the test's own, with a URL such as "turn:198.18.0.1:3478?transport=tcp".
type ICEServer struct {
	URLs       string `json:"urls"`
	Username   string `json:"username"`
	Credential string `json:"credential"`
}

// Login brings the client online. It answers every call.
func (b *Browser) Login(server *Server, jid string, options ClientOptions) {
	b.t.Helper()
	b.Do("login", server.WebSocket, jid, Password, options)
}

// BrowserStats is what the client has of its present call.
type BrowserStats struct {
	Ended        string // the reason
	VideoCodec   string
	AudioCodec   string
	Cipher       string
	Frames       int     // decoded
	Width        int     // of the last frame
	Concealed    float64 // the share of the sound that was made up for lost or late packets
	FirstFrameMS float64
	Red          bool    // the lower left of the picture is red
	Energy       float64 // of the sound
	Lost, NACKs  int
	// LocalAddress is that of the candidate pair in use, and WorkingPairs counts those that have passed their checks.
	LocalAddress string
	WorkingPairs int
	SentBytes    int // of video
	Infos        []string
	At           time.Time `json:"-"`
}

// Stats asks the client.
func (b *Browser) Stats() (s BrowserStats) {
	b.t.Helper()
	b.Page(&s, "evaluate", "client.stats()")
	s.At = time.Now()
	return s
}

// Await waits for the stats to show something.
func (b *Browser) Await(what string, reached func(BrowserStats) bool) (s BrowserStats) {
	b.t.Helper()
	for deadline := time.Now().Add(Patience); ; time.Sleep(100 * time.Millisecond) {
		if s = b.Stats(); reached(s) {
			return s
		} else if s.At.After(deadline) {
			b.t.Fatalf("waited %s in vain for %s in the browser, which has %+v", Patience, what, s)
		}
	}
}

// AwaitFrames waits until it has decoded that many more.
func (b *Browser) AwaitFrames(n int) BrowserStats {
	b.t.Helper()
	goal := b.Stats().Frames + n
	return b.Await(fmt.Sprint(n, " more frames"), func(s BrowserStats) bool { return s.Frames >= goal })
}
