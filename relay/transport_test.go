package relay

import (
	"bytes"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay/internal/packet"
	"jinglesip/relay/internal/udpio"
)

var transports = map[string]MediaOptions{
	"plain": {}, "plain with rtcp-mux": {Mux: true}, "ICE": {ICE: true}, "WebRTC": WebRTC, "DTLS without ICE": {DTLS: true},
	"DTLS with AES-CM": {ICE: true, Mux: true, DTLS: true, Suite: mapping.SuiteCM80},
	"AES-CM 80":        {Suite: mapping.SuiteCM80}, "AES-CM 32": {Suite: mapping.SuiteCM32},
	"GCM 128": {Suite: mapping.SuiteGCM128}, "GCM 256": {Suite: mapping.SuiteGCM256, Mux: true},
}

func TestEveryTransportCarriesRTPAndRTCP(t *testing.T) {
	renumbered := VP8
	renumbered.ID = 117
	for name, options := range transports {
		t.Run(name, func(t *testing.T) {
			each(t, setup{client: options, clientCodec: VP8, phoneCodec: renumbered}, func(t *testing.T, r *rig) {
				// A frame's packets, of which some have one size, and which have all that a header can have.
				var sent []*rtp.Packet
				for i, size := range []int{1150, 1150, 1150, 700, 1150, 1151, 11, 1163} {
					p := r.client.Packet(VP8.ID, 0, i == 7, append(Keyframe(), bytes.Repeat([]byte{byte(i)}, size)...))
					if i > 0 {
						p.Payload[0] = 0 // The picture goes on.
					}
					p.CSRC, p.Padding, p.Header.PaddingSize = []uint32{9}, true, 5
					Check(t, p.SetExtension(1, []byte{7}))
					sent = append(sent, p)
				}
				r.client.Send(sent...)
				got := take(r.phone, len(sent))
				expectUnbroken(t, got)
				for i, p := range got {
					if !bytes.Equal(p.Payload, sent[i].Payload) || p.Marker != sent[i].Marker || p.PayloadType != 117 || p.SSRC != 1001 || p.Extension || len(p.CSRC) > 0 {
						t.Errorf("packet %d arrives as %v", i, p)
					}
				}
				expect(t, "the type towards the client", r.phone.Reaches(r.client, renumbered).PayloadType, VP8.ID)
				r.client.SendRTCP(&rtcp.PictureLossIndication{})
				expect(t, "the PLI's stream", Feedback[*rtcp.PictureLossIndication](r.phone).MediaSSRC, r.phone.SSRC)
				expect(t, "the report's stream", Feedback[*rtcp.SenderReport](r.client).SSRC, 1000)
			})
		})
	}
}

func TestGCMIsPreferred(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{client: WebRTC, clientCodec: PCMU})
	text := r.events.Take(t, "the client's link", func(e Event) bool { return e.Type == Connected && e.Side == XMPP }).Text
	expect(t, "GCM in "+text, strings.Contains(text, "AES_128_GCM"), true)
}

func TestWrongFingerprintFailsTheLink(t *testing.T) {
	relay := newRelay(t, false)
	var events [2]Inbox[Event]
	sessions := [2]*Session{relay.NewSession(events[0].Put), newRelayAt(t, 25000, false).NewSession(events[1].Put)}
	ports := [2]uint16{Must(sessions[0].Open(false))(t), Must(sessions[1].Open(false))(t)}
	for i, setup := range []mapping.Setup{mapping.Passive, mapping.Active} {
		remote := mapping.Transport{IP: netip.MustParseAddr(loopback), Port: ports[1-i], Fingerprint: sessions[0].Fingerprint()} // right only for the second
		Check(t, sessions[i].Apply(Plan{Links: []Link{{Port: ports[i], Remote: remote, RTCPMux: true, Setup: setup}}}))
	}
	first := events[0].Take(t, "the result", nil)
	expect(t, "the failure in "+first.Text, first.Type == Failed && strings.Contains(first.Text, "fingerprint"), true)
	expect(t, "being connected", sessions[0].Stats()[XMPP].Connected, false)
}

func TestBadPacketsAreDroppedAndCounted(t *testing.T) {
	each(t, setup{client: MediaOptions{Suite: mapping.SuiteGCM128}, clientCodec: PCMU}, func(t *testing.T, r *rig) {
		good := r.client.Seal(r.client.Packet(PCMU.ID, 0, false, []byte("once")))
		forged := r.client.Seal(r.client.Packet(PCMU.ID, 160, false, []byte("forged")))
		forged[14] ^= 1
		for _, data := range [][]byte{good, good, forged, {0x80}, bytes.Repeat([]byte{0xff}, 40)} {
			r.client.Write(data)
		}
		r.client.Send(r.client.Packet(77+30, 320, false, []byte("unknown")))
		twice := r.phone.Packet(PCMU.ID, 0, false, []byte("twice"))
		r.phone.Send(twice, twice)
		r.phone.Write([]byte{0x9f, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0})
		for cause, n := range map[dropCause]float64{dropUnauthentic: 2, dropMalformed: 3, dropUnknownType: 1, dropDuplicate: 1} {
			r.awaitDrops(cause, n)
		}
		expect(t, "the first packet", string(r.phone.Next().Payload), "once")
		expect(t, "anything else at the phone", r.phone.RTP.Has(nil), false)
	})
}

func TestOneSourceCannotFillTheCiphersTable(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{client: MediaOptions{Suite: mapping.SuiteGCM128}, clientCodec: PCMU})
	for i := range uint32(maxSources + 10) {
		r.client.SSRC = i
		r.client.Send(r.client.Packet(PCMU.ID, 0, false, []byte{1}))
	}
	r.awaitDrops(dropUnauthentic, 10)
}

func TestNewSuiteUnderTheSameKeyIsFollowed(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{phone: MediaOptions{Suite: mapping.SuiteCM32}, clientCodec: PCMU})
	link := &r.plan.Links[SIP]
	right := *link
	link.SendKey, link.ReceiveKey = mapping.NewCrypto(1, mapping.SuiteCM80), mapping.NewCrypto(1, mapping.SuiteCM80)
	r.apply()
	link.ReceiveKey.KeyParams = right.ReceiveKey.KeyParams
	r.apply()
	link.SendKey, link.ReceiveKey = mapping.NewCrypto(1, mapping.SuiteCM32), right.ReceiveKey
	r.apply()
	r.phone.Reaches(r.client, PCMU)
}

func TestFreedPortsRest(t *testing.T) {
	relay := newRelay(t, false)
	first := relay.NewSession(nil)
	port := Must(first.Open(true))(t)
	first.Close()
	expect(t, "the free pairs", relay.ports.available(), 500)
	expect(t, "the same port again", Must(relay.NewSession(nil).Open(true))(t) == port, false)
}

// forwarder returns a function that passes one packet each way, as a worker would.
func forwarder(tb testing.TB, s setup, payload []byte) func() {
	r := newRig(tb, newRelay(tb, false), s)
	handles, batch, header := [2]Handle{r.client.TakeOver(), r.phone.TakeOver()}, new(udpio.Batch), new(rtp.Header)
	buffer, one := make([]byte, 2048), make([]udpio.Datagram, 1)
	packet := rtp.Packet{Header: rtp.Header{Version: 2, PayloadType: s.clientCodec.ID, Marker: true, SSRC: 5}, Payload: payload}
	from := [2]netip.AddrPort{r.client.Address(), r.phone.Address()}
	forward := func() {
		r.relay.uptimeOffset.Add(int64(10 * time.Millisecond))
		packet.SequenceNumber++
		packet.Timestamp += 900
		for side, h := range handles {
			n, _ := packet.MarshalTo(buffer)
			one[0] = udpio.Datagram{Data: buffer[:n], From: from[side]}
			if h.Encrypt != nil {
				one[0].Data, _ = h.Encrypt.EncryptRTP(buffer[:0], buffer[:n], header)
			}
			r.session.links[side].rtp.Receive(one, batch)
		}
	}
	for range 300 { // The buffers reach their length, and the markers are trusted.
		forward()
	}
	return func() {
		before := r.session.Stats()
		forward()
		for side, after := range r.session.Stats() {
			if after.Audio.Sent+after.Video.Sent != before[side].Audio.Sent+before[side].Video.Sent+1 {
				tb.Fatal("the packet was not forwarded")
			}
		}
	}
}

func TestForwardingAllocatesNothing(t *testing.T) {
	for name, options := range transports {
		for _, c := range []mapping.Codec{PCMU, VP8, H264} {
			t.Run(name+"/"+c.Name, func(t *testing.T) {
				payload := append(Keyframe(), make([]byte, 1100)...)
				if c.Is(mapping.H264) {
					payload[0] = packet.IDR
				}
				forward := forwarder(t, setup{client: options, clientCodec: c, feedback: []string{"nack"}}, payload)
				expect(t, "the allocations for a packet each way", testing.AllocsPerRun(600, forward), 0)
			})
		}
	}
}

func BenchmarkForwarding(b *testing.B) {
	for _, name := range []string{"plain", "AES-CM 80", "GCM 128"} {
		b.Run(name, func(b *testing.B) {
			for forward := forwarder(b, setup{client: transports[name], clientCodec: VP8, feedback: []string{"nack"}}, append(Keyframe(), make([]byte, 1150)...)); b.Loop(); {
				forward()
			}
		})
	}
}
