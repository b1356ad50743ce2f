package testpeer

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"image"
	"image/png"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// Baresip is a real SIP video phone. It answers by itself, plays a tone, and shows a test card with a red square.
type Baresip struct {
	*Process
	t       T
	dir     string
	control net.Conn
	inbox   Inbox[baresipMessage]
}

type baresipMessage struct {
	Response          bool
	Type, Data, Param string
}

// BaresipOptions describe a phone.
type BaresipOptions struct {
	// Listen is its SIP address.
	Listen string
	// Account is a line of its accounts file, which it registers unless that has regint=0.
	Account string
	// Config has more lines for its config file.
	Config string
	// Contacts is its contacts file, which contact.so reads.
	Contacts string
}

// StartBaresip starts a phone, and waits for any registration.
func StartBaresip(t T, options BaresipOptions) *Baresip {
	t.Helper()
	b, control := &Baresip{t: t, dir: t.TempDir()}, loopback(FreePort(t))
	host, _, _ := net.SplitHostPort(options.Listen)
	card := filepath.Join(b.dir, "card.y4m")
	Run(t, "ffmpeg", "-v", "error", "-f", "lavfi", "-i", "testsrc2=s=320x240:r=15:d=30,drawbox=x=0:y=120:w=160:h=120:c=red:t=fill", "-pix_fmt", "yuv420p", card)
	config := options.Config + fmt.Sprintf(`
sip_listen %s
net_interface %s
dns_server 127.0.0.1:53
rtp_ports 10000-11000
audio_source ausine,440
ausrc_srate 48000
ausrc_channels 2
audio_player aubridge,out
audio_alert aubridge,alert
snd_path %s
video_source avformat,%s
video_display fakevideo,nil
video_size 320x240
video_fps 15
video_bitrate 300000
ctrl_tcp_listen %s
module_path /usr/lib/baresip/modules
module_tmp account.so
module_app menu.so
module_app debug_cmd.so
module_app ctrl_tcp.so
`, options.Listen, host, b.dir, card, control)
	for module := range strings.FieldsSeq("opus g711 vp8 avcodec ausine aubridge sndfile avformat fakevideo snapshot srtp dtls_srtp") {
		config += "module " + module + ".so\n"
	}
	WriteFile(t, b.dir, "config", config)
	WriteFile(t, b.dir, "accounts", options.Account+";answermode=auto\n")
	WriteFile(t, b.dir, "contacts", options.Contacts)
	b.Process = Start(t, Command(t, "stdbuf", "-oL", Command(t, "baresip").Path, "-4", "-f", b.dir))
	b.AwaitPort(control)
	b.control = Must(net.Dial("tcp", control))(t)
	t.Cleanup(func() { _ = b.control.Close() })
	go b.read()
	if !strings.Contains(options.Account, "regint=0") {
		Until(t, "baresip's registration", func() bool { return strings.Contains(b.Do("reginfo", ""), "OK") })
	}
	return b
}

// read takes netstrings of JSON, in which baresip leaves control characters as they are.
func (b *Baresip) read() {
	for reader := bufio.NewReader(b.control); ; {
		var length int
		if _, err := fmt.Fscanf(reader, "%d:", &length); err != nil {
			return
		}
		data := make([]byte, length+1)
		_, _ = io.ReadFull(reader, data)
		var message baresipMessage
		if json.Unmarshal([]byte(strings.ReplaceAll(string(data[:length]), "\x1b", "")), &message) == nil {
			b.inbox.Put(message)
		}
	}
}

// Do runs one of baresip's commands, and returns its output.
func (b *Baresip) Do(command, params string) string {
	b.t.Helper()
	request := Must(json.Marshal(map[string]string{"command": command, "params": params}))(b.t)
	_, _ = fmt.Fprintf(b.control, "%d:%s,", len(request), request)
	return b.inbox.Take(b.t, "baresip's answer to "+command, func(m baresipMessage) bool { return m.Response }).Data
}

// Await takes an event such as CALL_ESTABLISHED, and returns its parameter.
func (b *Baresip) Await(event string) string {
	b.t.Helper()
	return b.inbox.Take(b.t, event+" at baresip", func(m baresipMessage) bool { return m.Type == event }).Param
}

var shownFrames = regexp.MustCompile(`vidisp:.*frames=(\d+)`)

// Frames is how many frames it has decoded in the present call.
func (b *Baresip) Frames() int {
	b.t.Helper()
	n, _ := strconv.Atoi(append(shownFrames.FindStringSubmatch(b.Do("video_debug", "")), "", "")[1])
	return n
}

// AwaitFrames waits until it has decoded that many more.
func (b *Baresip) AwaitFrames(n int) {
	b.t.Helper()
	goal := b.Frames() + n
	Until(b.t, fmt.Sprint(n, " more frames at baresip"), func() bool { return b.Frames() >= goal })
}

// Snapshot saves the next decoded frame as a PNG, and returns it.
func (b *Baresip) Snapshot(path string) (picture image.Image) {
	b.t.Helper()
	_ = os.Remove(path)
	b.Do("snapshot_recv", path)
	Until(b.t, "baresip's snapshot", func() bool {
		file, err := os.Open(path)
		if err == nil {
			defer file.Close()
			picture, err = png.Decode(file)
		}
		return err == nil
	})
	return picture
}

// Loudest is the peak of the sound that it has decoded, out of 32767.
func (b *Baresip) Loudest() (peak int) {
	const header = 44
	files, _ := filepath.Glob(filepath.Join(b.dir, "*dec.wav"))
	for _, file := range files {
		data, _ := os.ReadFile(file)
		for i := header; i+2 <= len(data); i += 2 {
			peak = max(peak, int(int16(binary.LittleEndian.Uint16(data[i:]))))
		}
	}
	return peak
}
