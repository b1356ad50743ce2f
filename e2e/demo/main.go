// Command demo places a video call through the gateway, between a throw-away Prosody and baresip, and has the phone ring
// with a snapshot. At a terminal it then stays up, so that a real client and a real phone can join.
package main

import (
	"flag"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/pion/rtcp"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// These keep clear of the ports of servers that the machine may already run.
const (
	clientPort = 15222
	sipPort    = "15060"
	phonePort  = "15070"
)

func main() {
	program := flag.String("gateway", "bin/jinglesip", "the program to show")
	picture := flag.String("picture", "demo.png", "where to save a picture that has crossed the gateway")
	snapshot := flag.String("snapshot", "bin/demo-snapshot.jpg", "where to save the picture that a ring has brought")
	address := flag.String("address", "127.0.0.1", "the address of this machine at which clients and phones may join")
	flag.Parse()
	r := newRun()
	defer r.finish()

	fmt.Println("Starting Prosody, jinglesip and the SIP video phone baresip.")
	sip := net.JoinHostPort(*address, sipPort)
	options := peer.ProsodyOptions{ClientPort: clientPort, Component: peer.ProsodyUpload(*address, peer.UserDomain, peer.Domain)}
	if *address != "127.0.0.1" {
		options.Interface = *address
	}
	server := peer.StartProsody(r, options)
	gateway := peer.NewGateway(r, peer.Must(filepath.Abs(*program))(r),
		fmt.Sprintf("xmpp.server = %q", server.Component), fmt.Sprintf("media.address = %q", *address), `log.level = "info"`,
		fmt.Sprintf(`sip.listen = ["udp://%s", "tcp://%[1]s"]`, sip),
		fmt.Sprintf(`sip.phones = [{user = "door", password = %q, snapshot = %q}, {user = "desk", password = %[1]q}]`,
			peer.Password, startDoorCamera(r)))
	gateway.Start()
	phone := peer.StartBaresip(r, peer.BaresipOptions{
		Listen: net.JoinHostPort(*address, phonePort), Account: "<sip:door@" + sip + ">;regint=600;auth_pass=" + peer.Password,
	})

	fmt.Printf("bob@%s calls door@%s, and sends the phone's picture and sound back to it.\n", peer.UserDomain, peer.Domain)
	bob := peer.Login(r, server, "bob@"+peer.UserDomain+"/demo")
	hangUp := call(r, bob, *address)
	phone.Await("CALL_ESTABLISHED")
	phone.AwaitFrames(30)
	peer.Until(r, "sound at the phone", func() bool { return phone.Loudest() > 3000 })
	path := peer.Must(filepath.Abs(*picture))(r)
	phone.Snapshot(path)
	fmt.Printf("\nThe phone has decoded %d frames, and heard its tone.\nA picture that crossed the gateway both ways: %s\n\n", phone.Frames(), path)
	hangUp()
	record, _ := gateway.Run("calls", "show", gateway.Ended().ID)
	fmt.Print(record)

	phone.Await("CALL_CLOSED")
	fmt.Println("\nThe door rings bob, who does not answer.")
	path = peer.Must(filepath.Abs(*snapshot))(r)
	took := ring(r, phone, "sip:bob@"+sip, bob, path)
	fmt.Printf("A snapshot was in his chat after %d ms: %s\n", took.Milliseconds(), path)
	gateway.Ended()

	if info, err := os.Stdin.Stat(); err == nil && isTerminal(info) {
		fmt.Printf(invitation, peer.UserDomain, peer.Password, *address, clientPort, peer.Domain, sip, gateway.HTTP)
		ringOnEnter(r, phone, "sip:alice@"+sip)
	}
	gateway.Stop(syscall.SIGTERM)
}

func isTerminal(input os.FileInfo) bool {
	null, err := os.Stat(os.DevNull)
	return input.Mode()&os.ModeCharDevice != 0 && err == nil && !os.SameFile(input, null)
}

const invitation = `
The demo stays up until Ctrl-C. To join from another device, start it with: make demo ADDRESS=<this machine's address>

  XMPP client   alice@%[1]s, password %[2]s, host %[3]s, port %[4]d (its certificate is self-signed)
                call door@%[5]s for the test card, desk@%[5]s for your phone, or echo@%[5]s
  SIP phone     user desk, password %[2]s, server %[6]s
                dial alice, or echo
  Status page   http://%[7]s/

Press Enter to have the door ring alice. Add it as a contact first, and its snapshot shows in the chat.
`

// call is a client that calls as Conversations does, with ICE and DTLS-SRTP, and is a mirror once connected.
func call(t peer.T, user *peer.User, address string) (hangUp func()) {
	media, session := peer.NewMedia(t, address, peer.WebRTC), user.Propose("door@"+peer.Domain, "audio", "video")
	user.Expect("message", "proceed")
	session.Send(mapping.SessionInitiate, mapping.Session{
		Bundle: []string{"audio", "video"}, Media: []mapping.Media{media.Line(mapping.Audio, peer.Opus), media.Line(mapping.Video, peer.VP8)},
	})
	media.Connect(session.Expect(mapping.SessionAccept).Session.Media[0], true)
	over := make(chan struct{})
	go mirror(media, over)
	return func() {
		close(over)
		session.Terminate(mapping.Success)
	}
}

func mirror(media *peer.Media, over <-chan struct{}) {
	for {
		select {
		case <-over:
			return
		default:
		}
		if packet, found := media.RTP.Poll(100*time.Millisecond, nil); found {
			packet.SSRC++
			media.Send(packet)
		}
		for _, message := range media.RTCP.Drain() {
			if request, ok := message.(*rtcp.PictureLossIndication); ok {
				media.SendRTCP(&rtcp.PictureLossIndication{MediaSSRC: request.SenderSSRC})
			}
		}
	}
}
