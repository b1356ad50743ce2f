package gateway

import (
	"jinglesip/component"
	"jinglesip/internal/call"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

// These methods make a term a call.Networks.

func (t *term) DialXMPP(c component.Call, notify func(component.Event)) call.XMPPLeg {
	return t.xmpp.Dial(c, notify)
}

func (t *term) ResumeXMPP(s component.Session, remote mapping.Session, notify func(component.Event)) call.XMPPLeg {
	return t.xmpp.Resume(s, remote, notify)
}

func (t *term) XMPPFault() error { return t.xmpp.Fault() }

func (t *term) DialSIP(c sipside.Call, notify func(sipside.Event)) call.SIPLeg {
	return t.sip.Dial(c, notify)
}

func (t *term) ResumeSIP(d sipside.Dialog, notify func(sipside.Event)) call.SIPLeg {
	return t.sip.Resume(d, notify)
}

func (t *term) Trunks() []sipside.TrunkStatus { return t.sip.Trunks() }
