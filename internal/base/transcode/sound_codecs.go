package transcode

import (
	"fmt"
	"slices"

	"jinglesip/mapping"
)

// soundCodec says how FFmpeg reads and writes one codec of sound, in mono.
type soundCodec struct {
	name                  string
	clockRate, sampleRate uint32
	decoder, encoder      string
	options               string
	// rawFormat is for a codec that FFmpeg cannot put into RTP. It then writes bare frames, each of rawTicks.
	rawFormat string
	rawTicks  int64
}

// soundCodecs lacks G.726, because FFmpeg encodes that only in blocks of a quarter of a second.
var soundCodecs = []soundCodec{
	{name: mapping.Opus, clockRate: 48000, sampleRate: 48000, decoder: "opus", encoder: "libopus", options: "-application voip -frame_duration 20 -b:a 32k -compression_level 5"},
	{name: mapping.G722, clockRate: 8000, sampleRate: 16000, decoder: "g722", encoder: "g722"},
	{name: mapping.PCMU, clockRate: 8000, sampleRate: 8000, decoder: "pcm_mulaw", encoder: "pcm_mulaw"},
	{name: mapping.PCMA, clockRate: 8000, sampleRate: 8000, decoder: "pcm_alaw", encoder: "pcm_alaw"},
	{name: "speex", clockRate: 8000, sampleRate: 8000, decoder: "libspeex", encoder: "libspeex"},
	{name: "speex", clockRate: 16000, sampleRate: 16000, decoder: "libspeex", encoder: "libspeex"},
	{name: "speex", clockRate: 32000, sampleRate: 32000, decoder: "libspeex", encoder: "libspeex"},
	{name: "L16", clockRate: 8000, sampleRate: 8000, decoder: "pcm_s16be", encoder: "pcm_s16be"},
	{name: "L16", clockRate: 16000, sampleRate: 16000, decoder: "pcm_s16be", encoder: "pcm_s16be"},
	{name: "GSM", clockRate: 8000, sampleRate: 8000, decoder: "gsm", encoder: "libgsm", rawFormat: "gsm", rawTicks: 160},
	{name: "G723", clockRate: 8000, sampleRate: 8000, decoder: "g723_1", encoder: "g723_1", rawFormat: "g723_1", rawTicks: 240},
}

func soundCodecOf(c mapping.Codec) (soundCodec, bool) {
	i := slices.IndexFunc(soundCodecs, func(known soundCodec) bool { return c.Is(known.name) && c.ClockRate == known.clockRate })
	mono := c.Channels <= 1 || c.Is(mapping.Opus) // Opus always says 2.
	if i < 0 || !mono || !hasEncoder(soundCodecs[i].encoder) {
		return soundCodec{}, false
	}
	return soundCodecs[i], true
}

// soundArguments turns lost packets into silence, so that the sound keeps its place beside the picture.
func soundArguments(from, to soundCodec) []string {
	const packetsPerSecond = 50
	output := rtpOutput
	if to.rawFormat != "" {
		output = "-f " + to.rawFormat
	}
	filters := fmt.Sprintf("aresample=%d:async=1:min_hard_comp=0.01,asetnsamples=%d", to.sampleRate, to.sampleRate/packetsPerSecond)
	return arguments("-flags low_delay -c:a "+from.decoder, fmt.Sprintf("-af %s -ac 1 -c:a %s %s %s", filters, to.encoder, to.options, output))
}
