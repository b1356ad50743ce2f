package e2e

import (
	"encoding/binary"
	"fmt"
	"testing"
	"time"

	"github.com/pion/rtp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func press(m *Media, payloadType uint8, event byte, timestamp uint32, duration uint16) {
	for i, flags := range []byte{10, 10, 0x8a, 0x8a, 0x8a} {
		m.Send(m.Packet(payloadType, timestamp, i == 0, binary.BigEndian.AppendUint16([]byte{event, flags}, duration)))
	}
}

// heardKeys takes RFC 4733 events until the given number of presses have ended, and returns their keys and one's length.
func heardKeys(t *testing.T, m *Media, payloadType uint8, presses int) (keys string, duration uint16) {
	t.Helper()
	for last := uint32(0); len(keys) < presses; {
		p := m.RTP.Take(t, "the end of a tone", func(p *rtp.Packet) bool { return p.PayloadType == payloadType && p.Payload[1]&0x80 != 0 })
		if p.Timestamp != last {
			last, keys, duration = p.Timestamp, keys+string(mapping.Keys[p.Payload[0]]), binary.BigEndian.Uint16(p.Payload[2:])
		}
	}
	m.RTP.Drain()
	return keys, duration
}

func TestKeysInEveryForm(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		wide := mapping.Codec{ID: 110, Name: mapping.TelephoneEvent, ClockRate: 48000}
		c := r.fromXMPP(webClient(t).with(codecs{Opus, Tones, wide}, nil), plainPhone(t).with(codecs{Opus, Tones}, nil))
		client, phone := c.client.media[audio], c.phone.media[audio]
		c.expectMedia(audio)
		press(client, wide.ID, 5, 48000, 9600)
		expectEqual(t, "200 ms at 48 kHz, heard at 8 kHz", fmt.Sprint(heardKeys(t, phone, Tones.ID, 1)), "51600")
		press(phone, Tones.ID, 11, 8000, 1600)
		expectEqual(t, "200 ms at 8 kHz, heard at 48 kHz", fmt.Sprint(heardKeys(t, client, wide.ID, 1)), "#9600")
		c.expectMedia(audio)
		c.hangUp()

		c = r.fromXMPP(webClient(t).with(codecs{PCMU, Tones}, nil), plainPhone(t))
		c.expectMedia(audio)
		r.alice.Send("message", number, "type='chat'", "<body>11*#</body>")
		c.jingle.Inform(mapping.Info{Name: mapping.InfoDTMF, Tone: mapping.Tone{Key: '9', Duration: 100 * time.Millisecond}})
		keys, _ := heardKeys(t, c.phone.media[audio], Tones.ID, 5)
		expectEqual(t, "the keys of a chat message and of XEP-0181", keys, "11*#9")
		expectStatus(t, c.dialog.Ask("INFO", "Signal=3\r\nDuration=100\r\n", "Content-Type: application/dtmf-relay"), 200)
		expectStatus(t, c.dialog.Ask("INFO", "10", "Content-Type: application/dtmf"), 200)
		keys, _ = heardKeys(t, c.client.media[audio], Tones.ID, 2)
		expectEqual(t, "the keys of INFO", keys, "3*")
		expectStatus(t, c.dialog.Ask("INFO", "Signal=x", "Content-Type: application/dtmf-relay"), 400)
		expectStatus(t, c.dialog.Ask("INFO", "x", "Content-Type: text/plain"), 415)
		expectNoText(t, fmt.Sprint(r.Call().Timeline)+r.Output(), "11*#")
		c.hangUp()

		// Ends without RFC 4733 get signalling.
		user := r.xmpp.User(t, bob+"/one", append([]string{"urn:xmpp:jingle:dtmf:0"}, todaysFeatures...)...)
		user.Introduce()
		c = place(t, user, number, r.trunk, webClient(t).with(codecs{PCMU}, nil), plainPhone(t).with(codecs{PCMU}, nil))
		c.expectMedia(audio)
		user.Send("message", number, "type='chat'", "<body>12</body>")
		expectText(t, c.dialog.Accept("INFO", "").Body()+c.dialog.Accept("INFO", "").Body(), "Signal=1\r\nDuration=160\r\nSignal=2")
		c.dialog.Ask("INFO", "Signal=#", "Content-Type: application/dtmf-relay")
		expectEqual(t, "the key of XEP-0181", c.jingle.Expect(mapping.SessionInfo).Info.Tone.Key, '#')
		c.hangUp()
	})
}

func TestKeysByInfoAsASetting(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.fromXMPP(webClient(t), plainPhone(t))
		c.expectMedia(audio)
		press(c.client.media[audio], Tones.ID, 7, 8000, 800)
		expectText(t, c.dialog.Accept("INFO", ""), "Signal=7\r\nDuration=100")
		c.hangUp()
	}, oneTrunk(`, dtmf = "info"`))
}
