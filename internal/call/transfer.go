package call

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

// A call is transferred in one of three ways. The SIP party sends REFER, and the gateway calls its successor. Or the
// successor calls the gateway, with Replaces. In both the client keeps its call. Or the user has the gateway send REFER,
// and leaves once the SIP party has reached the new one.

// mostTransfers bounds the attempts in one call, each of which may cost an INVITE on a trunk.
const mostTransfers = 20

// The kinds and results of transfers, as the metrics name them.
const (
	transferByRefer    = "refer"
	transferByReplaces = "replaces"
	transferByUser     = "by_user"

	transferDone    = "done"
	transferFailed  = "failed"
	transferRefused = "refused"
)

// transferObstacle says why the SIP leg cannot be replaced just now, in a phase other than the given ones.
func (c *call) transferObstacle(phases ...phase) (status int, why string) {
	switch {
	case c.xmpp == nil || c.sip == nil:
		return statusForbidden, "a call to echo cannot be transferred"
	case c.transfers >= mostTransfers:
		return statusForbidden, fmt.Sprintf("%d transfers have been tried in this call", mostTransfers)
	case !c.phase.is(phases...) || c.referred != nil:
		return statusPending, "the call is being set up or transferred"
	}
	// A transfer is judged by the settings of its own time, which may have taken a right away.
	c.routes = c.manager.Routes()
	return 0, ""
}

// earlyTransfer is a request that has come before the call was up. A PBX that answers and transfers at once does not
// ask a second time.
type earlyTransfer struct {
	take   func()
	refuse func(status int, why string)
}

// earlyTransferPatience is less than the time that sipside leaves for the answer to a REFER.
const earlyTransferPatience = 8 * time.Second

// holdTransfer keeps a request until the call is up, and reports whether it had to.
func (c *call) holdTransfer(request earlyTransfer) bool {
	nearlyUp := c.phase.is(phaseNegotiating, phaseConnecting, phaseResuming)
	if !nearlyUp || c.earlyTransfer != nil {
		return false
	}
	c.earlyTransfer = &request
	c.after(&c.transferWait, earlyTransferPatience, func() { c.dropEarlyTransfer(statusPending, "the call is still being set up") })
	return true
}

func (c *call) takeEarlyTransfer() {
	if request := c.earlyTransfer; request != nil && c.phase == phaseUp {
		c.earlyTransfer = nil
		c.transferWait.Stop()
		request.take()
	}
}

func (c *call) dropEarlyTransfer(status int, why string) {
	if request := c.earlyTransfer; request != nil {
		c.earlyTransfer = nil
		c.transferWait.Stop()
		request.refuse(status, why)
	}
}

// sipReferred takes a REFER (RFC 3515), blind or attended. The present leg goes on until a target has answered.
func (c *call) sipReferred(e sipside.Event) {
	refuse := func(status int, why, told string) {
		c.note("gateway", "the transfer is refused: %s", why)
		c.manager.metrics.transferred(transferByRefer, transferRefused)
		c.sip.RefuseRefer(status, told)
	}
	held := c.holdTransfer(earlyTransfer{
		take:   func() { c.sipReferred(e) },
		refuse: func(status int, why string) { refuse(status, why, why) },
	})
	if held {
		return
	}
	if status, why := c.transferObstacle(phaseUp); status != 0 {
		refuse(status, why, why)
		return
	}
	targets, refusal := c.routes.Transfer(c.sip.peer, c.user(), e.Target)
	if refusal != nil {
		refuse(statusForbidden, refusal.Cause, refusal.ForUser())
		return
	}
	c.transfers++
	c.sip.AcceptRefer()
	c.note("gateway", "the call is being transferred to %s", e.Target)
	c.enter(phaseReplacing)
	c.route = route{targets: c.upFirst(targets), replaces: e.Replaces, referredBy: e.ReferredBy}
	c.kinds = c.media.Kinds(relay.XMPP)
	if err := c.dialSIP(); err != nil {
		c.keepSIPLeg(mediaFailure(err))
	}
}

// onSuccessor handles the leg that is being called while the call is up.
func (c *call) onSuccessor(e sipside.Event) {
	if e.Text != "" {
		c.note("sip", "%s: %s", c.successor.via, e.Text)
	}
	c.noteFaults(e.Remote)
	switch e.Type {
	case sipside.Ringing:
		if !c.successor.rang {
			c.sip.ReportRefer(statusRinging)
		}
		c.successor.rang = true
	case sipside.Offered:
		c.successor.Refuse(statusPending, "the call is yet to be answered")
	case sipside.Answered:
		c.successorAnswered(e)
	case sipside.Ended:
		c.successorEnded(e)
	}
}

func (c *call) successorAnswered(e sipside.Event) {
	if err := c.media.PromoteWithAnswer(*e.Local, *e.Remote, senderOf(e)); err != nil {
		c.keepSIPLeg(unusableAnswer(err))
		return
	}
	c.sip.ReportRefer(statusOK)
	c.enter(phaseUp)
	c.handOverTo(transferByRefer)
}

func (c *call) successorEnded(e sipside.Event) {
	if !c.reroute(c.successor, e) {
		why := c.endedBySIP(c.successor, e)
		why.status = e.Status
		c.keepSIPLeg(why)
		return
	}
	if err := c.dialSIP(); err != nil {
		c.keepSIPLeg(mediaFailure(err))
	}
}

// transferorLeft keeps the call while its successor rings. After a blind transfer most phones hang up at once.
func (c *call) transferorLeft() {
	c.sip.left = true
	c.media.SIPHungUp()
	c.saveSoon()
}

// keepSIPLeg gives a transfer up. The call goes on as it was, unless the SIP party has left meanwhile.
func (c *call) keepSIPLeg(why ending) {
	c.dropSuccessor(why)
	c.sip.ReportRefer(why.sipStatus())
	c.manager.metrics.transferred(transferByRefer, transferFailed)
	if !c.sip.left {
		c.note("gateway", "the transfer has failed, and the call goes on as it was: %s", why.cause)
		c.enter(phaseUp)
		c.saveSoon()
		return
	}
	c.xmpp.Say(fmt.Sprintf("The transfer has failed: %s.", why.forUser()))
	c.end(ending{condition: mapping.Success, orderly: true, cause: "the SIP peer hung up, and its transfer failed: " + why.cause})
}

// handOverTo promotes a successor that the caller has not dialled, and puts it into the record.
func (c *call) handOverTo(kind string) {
	r := &c.record
	if len(r.Parties) == 0 {
		first := r.Callee
		if r.Direction == fromSIP {
			first = r.Caller
		}
		r.Parties = []store.Party{{Name: first, Via: r.Via, Since: cmp.Or(r.Answered, r.Started)}}
	}
	c.promote()
	r.Parties = append(r.Parties, store.Party{Name: c.sip.name, Via: c.sip.via, Since: time.Now()})
	c.note("gateway", "%s has taken the call over, via %s", c.sip.name, c.sip.via)
	c.watch.excused[relay.SIP] = time.Now()
	c.dues.restart(relay.SIP, c.session.Stats()[relay.SIP])
	c.manager.metrics.transferred(kind, transferDone)
	c.tell(Transferred)
}

// takeOver hands an INVITE with Replaces (RFC 3891) to the call of the leg that it names.
func (m *Manager) takeOver(newLeg SIPLeg, invite sipside.Invite, replaced SIPLeg) func(sipside.Event) {
	c := m.callOf(replaced)
	if c == nil {
		newLeg.End(statusDecline, replacedIsGone)
		return func(sipside.Event) {}
	}
	leg := newCallerLeg(newLeg, invite)
	Control{c}.request(func() error {
		c.traceSIP(leg)
		c.takeOver(leg, invite, replaced)
		return nil
	}, func(err error) {
		if err != nil {
			newLeg.End(statusDecline, replacedIsGone)
		}
	})
	return c.sipEvents(leg)
}

const replacedIsGone = "the call to be replaced has ended"

// takeOver answers or refuses the new leg.
func (c *call) takeOver(leg *sipLeg, invite sipside.Invite, replaced SIPLeg) {
	refuse := func(status int, why string) {
		c.note("gateway", "%s may not take the call over: %s", leg.via, why)
		c.manager.metrics.transferred(transferByReplaces, transferRefused)
		leg.End(status, why)
	}
	held := c.holdTransfer(earlyTransfer{take: func() { c.takeOver(leg, invite, replaced) }, refuse: refuse})
	if held || leg.left {
		return
	}
	if status, why := c.takeOverObstacle(leg, replaced); status != 0 {
		refuse(status, why)
		return
	}
	c.noteFaults(invite.Offer)
	from := negotiate.Sender{Signalling: invite.Source, Device: invite.Device}
	reply, err := c.media.PromoteCaller(c.policyOf(leg.peer), invite.Offer, from)
	if err != nil {
		e := mediaFailure(err)
		refuse(e.sipStatus(), e.cause)
		return
	}
	c.transfers++
	c.successor = leg
	leg.answer(reply)
	c.handOverTo(transferByReplaces)
	c.calleePickedUp()
}

func (c *call) takeOverObstacle(leg *sipLeg, replaced SIPLeg) (status int, why string) {
	if c.sip.SIPLeg != replaced {
		return statusDecline, replacedIsGone
	}
	phases := []phase{phaseUp}
	if c.record.Direction == fromXMPP {
		// Another phone may pick up a call that rings.
		phases = append(phases, phaseRinging, phaseEarlyMedia)
	}
	if status, why := c.transferObstacle(phases...); status != 0 {
		return status, why
	}
	if refusal := c.routes.MayReplace(leg.peer, c.sip.peer, c.user()); refusal != nil {
		return statusForbidden, refusal.Cause
	}
	return 0, ""
}

// referral is a transfer that the user has asked for, and whose result is awaited.
type referral struct {
	to   mapping.Address
	done func(error)
}

// Transfer has the SIP party call another address, and ends the user's call once that has answered. done is called
// once, from another goroutine, with the final result. An error's text is fit for the user.
func (ctl Control) Transfer(to mapping.Address, done func(error)) {
	ctl.request(func() error { return ctl.call.refer(referral{to, done}) }, func(err error) {
		if err != nil {
			done(err)
		}
	})
}

func (c *call) refer(r referral) error {
	refuse := func(why, told string) error {
		c.note("gateway", "the user's transfer is refused: %s", why)
		c.manager.metrics.transferred(transferByUser, transferRefused)
		return errors.New(told)
	}
	if status, why := c.transferObstacle(phaseUp); status != 0 {
		return refuse(why, why)
	}
	address, refusal := c.routes.ReferTo(c.sip.peer, c.user(), r.to)
	if refusal != nil {
		return refuse(refusal.Cause, refusal.ForUser())
	}
	c.note("xmpp", "the user transfers the SIP party to %s", r.to)
	c.transfers++
	c.referred = &r
	c.sip.Refer(address)
	return nil
}

// referEnded takes the result of the gateway's own REFER.
func (c *call) referEnded(e sipside.Event) {
	if c.referred == nil {
		return
	}
	if e.Status/100 != 2 {
		c.settleReferral(errors.New(c.endedBySIP(c.sip, e).forUser()))
		return
	}
	to := c.referred.to
	c.settleReferral(nil)
	c.end(ending{condition: mapping.Success, orderly: true, cause: fmt.Sprintf("the user transferred the SIP party to %s", to)})
}

// settleReferral tells the user how its transfer has ended, if one is awaited.
func (c *call) settleReferral(err error) {
	if c.referred == nil {
		return
	}
	result := transferDone
	if err != nil {
		result = transferFailed
	}
	c.manager.metrics.transferred(transferByUser, result)
	go c.referred.done(err)
	c.referred = nil
}
