//go:build bench

package e2e

import (
	"fmt"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// measured is a relay on a core of its own, with calls that are up.
type measured struct {
	*Process
	flows  []*flow // two for each call
	idleMB float64
}

// pinGenerator leaves the second core to the relay.
func pinGenerator(t *testing.T) { Run(t, "taskset", "-a", "-p", "-c", "0", strconv.Itoa(os.Getpid())) }

// benchParties are an encrypted end that takes retransmissions, and a plain one.
func benchParties(t *testing.T, options MediaOptions, kind int) (client, phone *party) {
	var offered [2]codecs
	offered[kind] = codecs{[2]mapping.Codec{PCMU, VP8}[kind]}
	if kind == video {
		offered[kind][0].Feedback = []string{"nack", "nack pli"}
	}
	client, phone = newParty(t, clientIP, options, offered[audio], offered[video]), newParty(t, trunkIP, MediaOptions{}, offered[audio], offered[video])
	client.media[1-kind].Close()
	phone.media[1-kind].Close()
	return client, phone
}

// release is the first release's binary, which make bench builds.
func release(t *testing.T) string {
	path := os.Getenv("E2E_RELEASE")
	if path == "" {
		t.Fatal("E2E_RELEASE must name the binary of the first release")
	}
	return path
}

// newMeasuredRig runs the given command as the gateway. It may be the first release, so nothing is checked at the end.
func newMeasuredRig(t *testing.T, command []string, setting string) *rig {
	r := newPeers(t)
	r.Gateway = newGateway(t, r.xmpp.Address, append(measuredSettings, setting)...)
	r.Program = command
	r.Start()
	return r
}

func measuredGateway(t *testing.T, calls int, options MediaOptions, kind int) *measured {
	return measuredProgram(t, program(), calls, options, kind)
}

func measuredRelease(t *testing.T, calls int, options MediaOptions, kind int) *measured {
	return measuredProgram(t, release(t), calls, options, kind)
}

func measuredProgram(t *testing.T, binary string, calls int, options MediaOptions, kind int) *measured {
	r := newMeasuredRig(t, []string{"taskset", "-c", "1", binary}, `calls.max_per_source = 5000`)
	m := &measured{Process: r.Process, idleMB: residentMB(t, r.Process.Process.Pid)}
	for i := range calls {
		client, phone := benchParties(t, options, kind)
		place(t, r.xmpp.User(t, fmt.Sprintf("u%d@%s/one", i, UserDomain)), number, r.trunk, client, phone)
		m.flows = append(m.flows, newFlows(t, client.media[kind], phone.media[kind])...)
	}
	return m
}

func measuredRtpengine(t *testing.T, calls int, options MediaOptions, kind int) *measured {
	const control = "127.0.0.1:2223"
	m := &measured{Process: Start(t, Command(t, "taskset", "-c", "1", Command(t, "rtpengine").Path, "--config-file=none", "--table=-1",
		"--interface="+gatewayIP, "--listen-ng="+control, "--port-min=20000", "--port-max=29999", "--num-threads=1", "--timeout=1800",
		"--foreground", "--log-stderr", "--log-level=4"))}
	conn := Must(net.Dial("udp", control))(t)
	defer conn.Close()
	Until(t, "rtpengine", func() bool { return strings.Contains(askRtpengine(conn, "up", "command", "ping"), "pong") })
	description := regexp.MustCompile(`(?s)3:sdp\d+:(v=0.*\r\n)`)
	for i := range calls {
		negotiate := func(command string, s mapping.Session, more ...string) mapping.Session {
			reply := askRtpengine(conn, fmt.Sprint(command, i),
				append(more, "command", command, "call-id", strconv.Itoa(i), "from-tag", "a", "ICE", "remove", "DTLS", "off", "sdp", s.SDP())...)
			return Must(mapping.ParseSDP(append(description.FindStringSubmatch(reply), "", reply)[1]))(t)
		}
		client, phone := benchParties(t, options, kind)
		client.gateway = negotiate("answer", phone.answer(negotiate("offer", client.offer(), "transport-protocol", "RTP/AVP")), "to-tag", "b")
		client.connect(false)
		phone.connect(false)
		m.flows = append(m.flows, newFlows(t, client.media[kind], phone.media[kind])...)
	}
	return m
}

// askRtpengine sends a command of its control protocol, given as keys and values, and returns the reply or "".
func askRtpengine(conn net.Conn, cookie string, pairs ...string) string {
	request := cookie + " d"
	for _, text := range pairs {
		request += fmt.Sprintf("%d:%s", len(text), text)
	}
	_, _ = conn.Write([]byte(request + "e"))
	_ = conn.SetReadDeadline(time.Now().Add(Patience))
	reply := make([]byte, 1<<14)
	n, _ := conn.Read(reply)
	return string(reply[:n])
}

func (m *measured) drive(t *testing.T, calls int, s shape, length time.Duration) result {
	return drive(t, m.Process.Process.Pid, m.flows[:2*calls], s, length)
}

// carry is drive for a load that the relay must bear.
func (m *measured) carry(t *testing.T, calls int, s shape, length time.Duration) result {
	r := m.drive(t, calls, s, length)
	if r.loss > 0.5 {
		t.Fatalf("%.0f%% of the packets have not crossed the relay", 100*r.loss)
	}
	return r
}

func (m *measured) mbPerCall(t *testing.T) float64 {
	return (residentMB(t, m.Process.Process.Pid) - m.idleMB) / float64(len(m.flows)/2)
}
