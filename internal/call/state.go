package call

import (
	"encoding/json"
	"errors"
	"fmt"

	"jinglesip/component"
	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
)

// state is what is stored of a live call beside its record. A field's JSON name and meaning are for good. A change
// that an older reader would get wrong needs a new version, a conversion here, and a fixture in testdata.
type state struct {
	Version int `json:"version"`
	// Connected says that the call was established, so that it can be resumed.
	Connected bool            `json:"connected,omitempty"`
	Quotas    []string        `json:"quotas,omitempty"`
	Media     negotiate.Media `json:"media"`
	Muted     bool            `json:"muted,omitempty"`
	Diverted  bool            `json:"diverted,omitempty"`
	HoldShown bool            `json:"hold_shown,omitempty"`
	Contact   string          `json:"contact,omitempty"`
	Peer      sipside.Peer    `json:"peer,omitzero"`

	Session *component.Session `json:"session,omitempty"`
	Dialog  *sipside.Dialog    `json:"dialog,omitempty"`
	// Successor is the target of a transfer that was ringing, and Left says that the transferor had hung up.
	Successor *sipside.Dialog `json:"successor,omitempty"`
	Left      bool            `json:"left,omitempty"`
	Relay     relay.Snapshot  `json:"relay"`
}

const stateVersion = 2

var errDamaged = errors.New("its stored state is damaged")

// hasItsLegs reports whether a connected call's state has a leg for each party that its media needs.
func (s *state) hasItsLegs() bool {
	hasXMPP, hasSIP := s.Session != nil, s.Dialog != nil
	if s.Media.Echoes() {
		return hasXMPP != hasSIP && hasXMPP == s.Media.XMPP.Described() && hasSIP == s.Media.SIP.Described()
	}
	return hasXMPP && hasSIP
}

// decodeState reads a state of this version or an earlier one.
func decodeState(data []byte) (state, error) {
	if data == nil {
		return state{}, errors.New("its state was stored under another store.key or xmpp.secret")
	}
	var s state
	if err := json.Unmarshal(data, &s); err != nil {
		return state{}, errDamaged
	}
	switch s.Version {
	case stateVersion:
		return s, nil
	case 1:
		var old flagsOfVersion1
		if err := json.Unmarshal(data, &old); err != nil {
			return state{}, errDamaged
		}
		old.convert(&s)
		return s, nil
	}
	return state{}, fmt.Errorf("its state has version %d, which this jinglesip does not know", s.Version)
}

// flagsOfVersion1 is the part of the first format that has since moved or been replaced.
type flagsOfVersion1 struct {
	TonesByInfo bool `json:"tones_by_info"`
	Media       struct {
		Echo   bool `json:"echo"`
		Policy struct {
			Encryption mapping.Encryption `json:"encryption"`
			RTCPMux    bool               `json:"rtcp_mux"`
		} `json:"policy"`
		HeldBefore bool `json:"held_before"`
		// Stale says that an offer to SIP was due or under way.
		Stale bool `json:"stale"`
		Rekey bool `json:"rekey"`
	} `json:"media"`
	// Only the legs knew the parties.
	Session struct {
		Local string `json:"local"`
	} `json:"session"`
	Dialog struct {
		Peer sipside.Peer `json:"peer"`
	} `json:"dialog"`
}

func (old flagsOfVersion1) convert(s *state) {
	s.Version = stateVersion
	s.Contact = routing.Bare(old.Session.Local)
	s.Peer = old.Dialog.Peer
	if old.Media.Echo {
		for _, kind := range bothKinds {
			s.Media.SetSource(kind, negotiate.SameLeg)
		}
	}
	sip := &s.Media.SIP
	sip.Policy = negotiate.Policy{
		Encryption:  old.Media.Policy.Encryption,
		RTCPMux:     old.Media.Policy.RTCPMux,
		TonesByInfo: old.TonesByInfo,
	}
	sip.HeldBefore = old.Media.HeldBefore
	if sip.Live {
		sip.Exchange.State = negotiate.Stable
		sip.Exchange.Next = negotiate.Purpose{Update: old.Media.Stale, NewKeys: old.Media.Rekey}
	}
}
