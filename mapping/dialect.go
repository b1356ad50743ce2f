package mapping

import (
	"slices"

	"jinglesip/internal/base/xmltree"
)

// Dialect is one of the ways in which Jingle has described RTP media.
type Dialect string

// The dialects, under the names that the translate command takes.
const (
	Current    Dialect = "xep0167"
	SDPContent Dialect = "sdp-content"
	Video013   Dialect = "xep0180-0.13"
	Video09    Dialect = "xep0180-0.9"
)

// dialects lists them, the most preferred first.
func dialects() []Dialect { return []Dialect{Current, SDPContent, Video013, Video09} }

// Legacy reports whether the dialect is a version of XEP-0180, whose calls have a flow and errors of their own.
func (d Dialect) Legacy() bool { return d == Video013 || d == Video09 }

// grammar is what sets one dialect apart.
type grammar struct {
	jingle, errors string
	audio, video   string // of <description/>
	videoFeatures  []string
	codecErrors    string
	ice, rawUDP    string
	info, dtmf     string

	readDescription  func(content *xmltree.Element, author Role, m *Media) error
	writeDescription func(content *xmltree.Element, j Jingle, m Media)
	writeReason      func(jingle *xmltree.Element, r Reason)
}

func (d Dialect) grammar() grammar {
	switch d {
	case SDPContent:
		return sdpContentGrammar()
	case Video013:
		return video013Grammar()
	case Video09:
		return video09Grammar()
	}
	return currentGrammar()
}

// IsJingle reports whether a namespace is that of the <jingle/> element in any dialect.
func IsJingle(namespace string) bool {
	return slices.ContainsFunc(dialects(), func(d Dialect) bool { return d.grammar().jingle == namespace })
}

// ErrorNamespaces returns the namespaces of the dialect's Jingle error conditions and of its <unsupported-codecs/>,
// which only the legacy dialects have.
func (d Dialect) ErrorNamespaces() (jingle, codecs string) {
	g := d.grammar()
	return g.errors, g.codecErrors
}

// Features lists what the gateway advertises in service discovery. Today's raw UDP is accepted but left out, because
// Dino might prefer it to ICE.
func Features() []string {
	features := []string{nsDTLS, nsOldDTLS, nsFeedback, nsExtensions, nsSources, nsGrouping, nsAudioFeature,
		"urn:ietf:rfc:3264", "urn:ietf:rfc:5576", "urn:ietf:rfc:5888"}
	for _, d := range dialects() {
		g := d.grammar()
		features = append(append(features, g.jingle, g.audio, g.video, g.ice, g.dtmf), g.videoFeatures...)
		if d.Legacy() {
			features = append(features, g.rawUDP)
		}
	}
	slices.Sort(features)
	return slices.Compact(features)
}

// Abilities is how a client can be called.
type Abilities struct {
	Dialect  Dialect  `json:"dialect"`
	Spelling Spelling `json:"spelling,omitzero"`
	Audio    bool     `json:"audio,omitempty"`
	Video    bool     `json:"video,omitempty"`
	ICE      bool     `json:"ice,omitempty"`
	DTLS     bool     `json:"dtls,omitempty"`
	DTMF     bool     `json:"dtmf,omitempty"` // XEP-0181
}

// AbilitiesOf picks the best dialect among a client's discovery features. It fails for a client that takes no calls.
func AbilitiesOf(features []string) (Abilities, bool) {
	has := func(wanted ...string) bool {
		return slices.ContainsFunc(wanted, func(feature string) bool { return slices.Contains(features, feature) })
	}
	for _, d := range dialects() {
		g := d.grammar()
		a := Abilities{
			Dialect: d, Audio: has(g.audio), Video: has(g.video) || has(g.videoFeatures...),
			ICE: has(g.ice) || !has(g.rawUDP) && !d.Legacy(), DTLS: has(nsDTLS, nsOldDTLS), DTMF: has(g.dtmf),
			Spelling: Spelling{OldDTLS: has(nsOldDTLS) && !has(nsDTLS)},
		}
		if d == Current && has(nsAudioFeature, nsVideoFeature) {
			a.Audio, a.Video = has(nsAudioFeature), has(nsVideoFeature)
		}
		if a.Audio || a.Video {
			return a, true
		}
	}
	return Abilities{}, false
}
