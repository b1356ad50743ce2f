package relay

import (
	"net/netip"
	"testing"
	"time"

	"github.com/pion/rtcp"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// behindNAT has the phone signal an address that only it believes in.
func (r *rig) behindNAT(port uint16) {
	r.plan.Links[SIP].Remote = mapping.Transport{IP: netip.MustParseAddr("127.0.0.77"), Port: port}
	r.apply()
}

// newSource is another port of the phone's NAT.
func (r *rig) newSource() *Media {
	m := NewMedia(r.t, loopback, MediaOptions{})
	m.Connect(mapping.Media{Transport: mapping.Transport{IP: netip.MustParseAddr(loopback), Port: r.plan.Links[SIP].Port}}, false)
	return m
}

// settleLatch is as if the phone had been sending for a while.
func (r *rig) settleLatch() {
	r.phone.Reaches(r.client, PCMU)
	r.client.Reaches(r.phone, PCMU)
	r.session.do(func() { r.session.links[SIP].rtp.latch.openedAt -= openFor })
}

func TestLatchMovesOnlyWithItsSource(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{clientCodec: PCMU})
	r.behindNAT(4000)
	r.settleLatch()
	r.session.do(func() { r.session.links[SIP].rtp.latch.at -= time.Minute }) // the phone falls silent

	rebound, neighbour := r.newSource(), r.newSource()
	rebound.SSRC = r.phone.SSRC
	neighbour.Send(neighbour.Packet(PCMU.ID, 0, false, []byte{1}))
	r.awaitDrops(dropStranger, 1)
	rebound.Reaches(r.client, PCMU)
	r.client.Reaches(rebound, PCMU)
}

func TestLatchFollowsWhatSignallingAnnounces(t *testing.T) {
	for name, change := range map[string]func(*rig){
		"a transfer, after which the old stream runs on": func(r *rig) {
			r.behindNAT(4002)
			r.phone.Reaches(r.client, PCMU)
		},
		"a hold": func(r *rig) {
			for _, r.stream.Ends[SIP].Send = range []bool{false, true} {
				r.apply()
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, newRelay(t, false), setup{clientCodec: PCMU})
			r.behindNAT(4000)
			r.settleLatch()
			change(r)
			next := r.newSource()
			next.Reaches(r.client, PCMU)
			r.client.Reaches(next, PCMU)
		})
	}
}

func TestPhoneThatOnlyReceivesIsFoundByItsKeepAliveAndGetsAKeyframe(t *testing.T) {
	for name, keepAlive := range map[string][]byte{
		"empty":          {},
		"STUN":           append([]byte{0, 0x11, 0, 0, 0x21, 0x12, 0xa4, 0x42}, make([]byte, 12)...),
		"an unused type": append([]byte{0x80, 20}, make([]byte, 10)...),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, newRelay(t, false), setup{clientCodec: VP8})
			r.behindNAT(4000)
			r.client.Send(frames(r.client, 1)...)
			r.event(FirstKeyframe) // which has reached nobody
			r.phone.Write(keepAlive)
			Feedback[*rtcp.PictureLossIndication](r.client)
			r.client.Reaches(r.phone, VP8)
		})
	}
}

func TestJunkMovesNoEncryptedStream(t *testing.T) {
	r := newRig(t, newRelay(t, false), setup{phone: MediaOptions{Suite: mapping.SuiteCM80}, clientCodec: PCMU})
	r.plan.Links[SIP].Signalling = netip.MustParseAddr("127.0.0.78")
	r.apply()
	proxy := NewMedia(t, "127.0.0.78", MediaOptions{})
	proxy.Connect(mapping.Media{Transport: mapping.Transport{IP: netip.MustParseAddr(loopback), Port: r.plan.Links[SIP].Port}}, false)
	proxy.Write(nil)
	r.awaitDrops(dropMalformed, 1)
	r.client.Reaches(r.phone, PCMU)
}
