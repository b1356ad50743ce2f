package config

import (
	"slices"
	"strings"
)

// codecNames are the names that "codecs" takes, as SDP spells them. The list is there to catch a misspelled name, which
// would otherwise cost a call its sound or its picture.
var codecNames = []string{
	"opus", "G722", "PCMU", "PCMA", "speex", "GSM", "iLBC", "AMR", "AMR-WB", "L16", "G723", "G729", "G7221", "SILK",
	"G726-16", "G726-24", "G726-32", "G726-40", "AAL2-G726-32", "telephone-event", "CN",
	"H264", "H265", "VP8", "VP9", "AV1", "H261", "H263", "H263-1998", "H263-2000", "MP4V-ES", "JPEG", "theora",
}

// codecAliases are the names that the menus of phones and PBXs use, in lower case and without dots.
var codecAliases = map[string]string{
	"ulaw": "PCMU", "g711u": "PCMU", "alaw": "PCMA", "g711a": "PCMA", "g726": "G726-32", "g729a": "G729", "hevc": "H265",
}

// codecName returns SDP's spelling of a name such as "h.264", or "" for an unknown one.
func codecName(text string) string {
	plain := strings.ToLower(strings.ReplaceAll(strings.TrimSpace(text), ".", ""))
	for _, name := range codecNames {
		if strings.EqualFold(name, plain) {
			return name
		}
	}
	return codecAliases[plain]
}

// codecs brings the names into SDP's spelling.
func (c *checker) codecs(key string, names []string) {
	c.require(names == nil || len(names) > 0, key, "is empty: list some, or leave it out for the usual offer")
	for i, text := range names {
		name := codecName(text)
		c.require(name != "", key, "has %q, which is none of %s", text, strings.Join(codecNames, ", "))
		c.require(!slices.Contains(names[:i], name), key, "has %s twice", name)
		names[i] = name
	}
}
