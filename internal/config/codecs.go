package config

import (
	"regexp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// codecNames are the usual codecs, as SDP spells them.
var codecNames = []string{
	"opus", "G722", "PCMU", "PCMA", "speex", "GSM", "iLBC", "AMR", "AMR-WB", "L16", "G723", "G729", "G7221", "SILK",
	"G726-16", "G726-24", "G726-32", "G726-40", "AAL2-G726-32", "telephone-event", "CN",
	"H264", "H265", "VP8", "VP9", "AV1", "H261", "H263", "H263-1998", "H263-2000", "MP4V-ES", "JPEG", "theora",
}

// codecAliases are the names that the menus of phones and PBXs use, in lower case and without dots.
var codecAliases = map[string]string{
	"ulaw": "PCMU", "g711u": "PCMU", "alaw": "PCMA", "g711a": "PCMA", "g726": "G726-32", "g729a": "G729", "hevc": "H265",
	"mulaw": "PCMU",
}

// codecForm is a media subtype, which a clock rate and a number of channels may follow, as in an rtpmap.
var codecForm = regexp.MustCompile(`^([A-Za-z0-9][\w.+-]*)(/\d+)?(/\d+)?$`)

// plainCodec is a name in lower case and without dots.
func plainCodec(name string) string { return strings.ToLower(strings.ReplaceAll(name, ".", "")) }

// usualCodec returns SDP's spelling of a name such as "h.264", or "" for a codec that is not a usual one.
func usualCodec(name string) string {
	for _, usual := range codecNames {
		if plainCodec(usual) == plainCodec(name) {
			return usual
		}
	}
	return codecAliases[plainCodec(name)]
}

// misspelledCodec returns the usual codec from which a name differs by one letter, or "". A name that differs by a digit
// is more likely another codec of the same series.
func misspelledCodec(name string) string {
	digitsOf := func(text string) string { return notADigit.ReplaceAllString(text, "") }
	for _, usual := range codecNames {
		if levenshtein.ComputeDistance(plainCodec(usual), plainCodec(name)) == 1 && digitsOf(usual) == digitsOf(name) {
			return usual
		}
	}
	return ""
}

var notADigit = regexp.MustCompile(`\D`)

// codecs brings the names into SDP's spelling. It takes a codec that it does not know, since the gateway can pass any on,
// but not what looks like a slip, which would cost calls their sound or their picture.
func (c *checker) codecs(key string, codecs []string) {
	c.require(!isEmptyList(codecs), key, "is empty: list some, or leave it out for the usual offer")
	for i, text := range codecs {
		parts := codecForm.FindStringSubmatch(strings.TrimSpace(text))
		if parts == nil {
			c.require(false, key, `has %q, which is not one codec: write a list such as ["PCMA", "speex/16000", "H264"]`, text)
			return
		}
		name, clockRate := parts[1], parts[2]
		if usual := usualCodec(name); usual != "" {
			name = usual
		} else {
			meant := misspelledCodec(name)
			c.require(meant == "", key, "has %q; did you mean %q?", name, meant)
		}
		codecs[i] = name + clockRate
		c.require(!slices.Contains(codecs[:i], codecs[i]), key, "has %s twice", codecs[i])
	}
}
