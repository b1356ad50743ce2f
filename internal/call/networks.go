package call

import (
	"net/netip"

	"jinglesip/component"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

// These interfaces are what a call uses of the other packages, so that tests can play the parties.

// XMPPLeg is a component.Leg.
type XMPPLeg interface {
	Ring()
	Proceed()
	Initiate(device string, offer mapping.Session)
	Accept(answer mapping.Session)
	Connected()
	Restart(local mapping.Session)
	AddContent(local mapping.Session, name string)
	AcceptContent(local mapping.Session, name string)
	RejectContent(name string)
	Inform(mapping.Info)
	Probe()
	End(mapping.Reason)
	EndAnsweredElsewhere()
	Say(line string)
	Offline() bool
	Tap(func(component.Stanza))
	Session() component.Session
	Detach() component.Session
}

// SIPLeg is a sipside.Leg.
type SIPLeg interface {
	Ring()
	Progress(mapping.Session)
	Answer(mapping.Session)
	Refuse(status int, why string)
	Offer(mapping.Session)
	SendTone(mapping.Tone)
	RequestKeyframe()
	Probe()
	AcceptRefer()
	RefuseRefer(status int, why string)
	ReportRefer(status int)
	Refer(to mapping.Address)
	Announced() netip.AddrPort
	End(status int, why string)
	Tap(func(sipside.Packet))
	Dialog() sipside.Dialog
	Detach() sipside.Dialog
}

// mediaSession is a relay.Session.
type mediaSession interface {
	Open(rtcp bool) (port uint16, err error)
	Fingerprint() mapping.Fingerprint
	Apply(relay.Plan) error
	AllowConversion(reserve func() (release func(), err error))
	RequestKeyframe(relay.Side)
	SendTone(relay.Side, mapping.Tone) bool
	FeedCamera(relay.Picture)
	Keyframe(relay.Side) (relay.Picture, bool)
	Stats() [2]relay.Stats
	Snapshot() relay.Snapshot
	Saved(relay.Snapshot)
	Detach() relay.Snapshot
	Close()
}

// Networks makes legs, and knows the state of the two sides.
type Networks interface {
	DialXMPP(component.Call, func(component.Event)) XMPPLeg
	ResumeXMPP(component.Session, mapping.Session, func(component.Event)) XMPPLeg
	XMPPFault() error
	DialSIP(sipside.Call, func(sipside.Event)) SIPLeg
	ResumeSIP(sipside.Dialog, func(sipside.Event)) SIPLeg
	Trunks() []sipside.TrunkStatus
}

// Store is a store.Store.
type Store interface {
	SaveCall(r store.Record, state []byte, committed func())
	SaveProgress(id string, streams []store.Stream, progress []byte, committed func())
	EndCall(store.Record)
	Fault() error
}
