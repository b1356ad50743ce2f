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

// grammar is what sets one dialect apart: its namespaces, and how it reads and writes the parts that differ.
type grammar struct {
	jingle      string // the namespace of <jingle/>
	errors      string // of Jingle's error conditions
	codecErrors string // of <unsupported-codecs/>
	audio       string // of the <description/> of sound
	video       string // of the <description/> of video
	ice         string // of an ICE <transport/>
	rawUDP      string // of a <transport/> without ICE
	info        string // of the payloads of a session-info
	dtmf        string // of <dtmf/>

	// videoFeatures are the further discovery features by which a client may say that it has video.
	videoFeatures []string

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

// findDialect returns the most preferred dialect whose grammar matches.
func findDialect(matches func(grammar) bool) (Dialect, bool) {
	for _, d := range dialects() {
		if matches(d.grammar()) {
			return d, true
		}
	}
	return "", false
}

// IsJingle reports whether a namespace is that of the <jingle/> element in any dialect.
func IsJingle(namespace string) bool {
	_, found := findDialect(func(g grammar) bool { return g.jingle == namespace })
	return found
}

// ErrorNamespaces returns the namespaces of the dialect's Jingle error conditions and of its <unsupported-codecs/>,
// which only the legacy dialects have.
func (d Dialect) ErrorNamespaces() (jingle, codecs string) {
	g := d.grammar()
	return g.errors, g.codecErrors
}

// Features lists what the gateway advertises in service discovery. It leaves out two features that it has. Dino might
// prefer today's raw UDP to ICE. With urn:ietf:rfc:3264, Conversations would hold its offer back until it has gathered
// its candidates, and would gather none on a network that comes up later.
func Features() []string {
	features := []string{
		nsDTLS, nsOldDTLS, nsFeedback, nsExtensions, nsSources, nsGrouping, nsAudioFeature,
		"urn:ietf:rfc:5576", "urn:ietf:rfc:5888",
	}
	for _, d := range dialects() {
		g := d.grammar()
		features = append(features, g.jingle, g.audio, g.video, g.ice, g.dtmf)
		features = append(features, g.videoFeatures...)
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
	for _, d := range dialects() {
		if a := d.abilities(features); a.Audio || a.Video {
			return a, true
		}
	}
	return Abilities{}, false
}

// abilities is what a client with those features can do in the dialect.
func (d Dialect) abilities(features []string) Abilities {
	hasAny := func(wanted ...string) bool {
		return slices.ContainsFunc(wanted, func(feature string) bool { return slices.Contains(features, feature) })
	}
	g := d.grammar()
	// A client of today that names no transport is taken to have ICE.
	impliesICE := !d.Legacy() && !hasAny(g.rawUDP)
	a := Abilities{
		Dialect:  d,
		Spelling: Spelling{OldDTLS: hasAny(nsOldDTLS) && !hasAny(nsDTLS)},
		Audio:    hasAny(g.audio),
		Video:    hasAny(g.video) || hasAny(g.videoFeatures...),
		ICE:      hasAny(g.ice) || impliesICE,
		DTLS:     hasAny(nsDTLS, nsOldDTLS),
		DTMF:     hasAny(g.dtmf),
	}
	// XEP-0167 has one namespace for both media, and a feature for each. A client that names neither has both.
	if d == Current && hasAny(nsAudioFeature, nsVideoFeature) {
		a.Audio = hasAny(nsAudioFeature)
		a.Video = hasAny(nsVideoFeature)
	}
	return a
}
