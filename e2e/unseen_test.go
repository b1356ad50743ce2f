package e2e

import (
	"testing"

	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

// expectVideoUnconverted has a party send a clip, and shows that no converter takes it.
func (r *rig) expectVideoUnconverted(from *party, clip Clip) {
	r.t.Helper()
	received := func() float64 {
		return r.Metric("jinglesip_rtp_packets_total", `media="video"`, `direction="received"`)
	}
	wanted := received()
	clip.Codec = from.codec(video)
	for frame := range clip.Frames {
		packets := clip.Packets(from.media[video], frame)
		from.media[video].Send(packets...)
		wanted += float64(len(packets))
	}
	Until(r.t, "the gateway to have read the clip", func() bool { return received() >= wanted })
	expectEqual(r.t, "the converters of video that nobody sees", r.Metric("jinglesip_conversions_active"), 0)
}

// expectVideoConverted has a party play a clip, and decodes what the other gets.
func (r *rig) expectVideoConverted(from, to *party, clip Clip) {
	r.t.Helper()
	clip.Codec = from.codec(video)
	stop := clip.Play(from.media[video])
	defer stop()
	arrived := Clip{Codec: to.codec(video)}
	arrived.Record(to.media[video])
	if psnr := arrived.PSNR(r.t); psnr < 25 {
		r.t.Errorf("the first picture has a PSNR of %.1f dB", psnr)
	}
}

// videoDirection has a party describe its video with a direction.
func videoDirection(p *party, d mapping.Direction) *party {
	p.edit = func(s *mapping.Session) { s.Media[video].Direction = d }
	return p
}

func TestVideoThatNobodySeesIsNotConverted(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		vp8, h264 := NewClip(t, VP8, 1), NewClip(t, H264, 1)
		end := func(c *call) {
			c.hangUp()
			r.AwaitMetric(0, "jinglesip_conversions_active")
		}

		t.Log("a door that only sends, and later takes a picture too")
		c := r.fromSIP(webClient(t), videoDirection(h264Phone(t), mapping.SendOnly))
		r.expectVideoUnconverted(c.client, vp8)
		c.reoffer("INVITE", videoDirection(c.phone, mapping.SendRecv).offer())
		r.expectVideoConverted(c.client, c.phone, vp8)

		t.Log("a phone that holds the call")
		c.reoffer("INVITE", withDirection(c.phone.offer(), mapping.Inactive))
		r.AwaitMetric(0, "jinglesip_conversions_active")
		r.expectVideoUnconverted(c.client, vp8)
		end(c)

		t.Log("a client that only sends")
		c = r.fromXMPP(videoDirection(webClient(t), mapping.SendOnly), h264Phone(t))
		r.expectVideoUnconverted(c.phone, h264)
		end(c)

		t.Log("a client that holds the call")
		c = r.fromXMPP(webClient(t), h264Phone(t))
		r.expectVideoConverted(c.phone, c.client, h264)
		c.jingle.Inform(mapping.Info{Name: mapping.InfoHold})
		c.reinvited()
		r.AwaitMetric(0, "jinglesip_conversions_active")
		r.expectVideoUnconverted(c.phone, h264)
		end(c)
	}, `media.max_conversions = 2`)
}

func TestDoorWithoutAScreenIsSentNoVideo(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		vp8, h264 := NewClip(t, VP8, 1), NewClip(t, H264, 1)
		for _, connect := range []func(client, phone *party) *call{r.fromSIP, r.fromXMPP} {
			c := connect(webClient(t), videoDirection(h264Phone(t), mapping.SendRecv)) // as doors claim, whatever they are offered
			expectEqual(t, "the gateway's direction", c.phone.line(video).Direction, mapping.RecvOnly)
			c.expectMedia(audio)
			r.expectVideoUnconverted(c.client, vp8)
			r.expectVideoConverted(c.phone, c.client, h264)
			c.hangUp()
			r.AwaitMetric(0, "jinglesip_conversions_active")
		}
	}, `media.max_conversions = 2`, oneTrunk(", screen = false"))
}
