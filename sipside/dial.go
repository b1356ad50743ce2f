package sipside

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
)

// Call is a call to place.
type Call struct {
	// Peer is the phone or trunk to call. With neither, Callee's host is called.
	Peer   Peer
	Callee mapping.Address
	// Caller is the user of the From URI, at the gateway's own address.
	Caller      string
	DisplayName string
	// Offer gets the gateway's address in the peer's family, unless it has one.
	Offer mapping.Session
	// Impatient gives a silent server up after a few seconds, since there is another way to try.
	Impatient bool
}

// dialling is the first INVITE of a dialled call, to each of the callee's contacts at once.
type dialling struct {
	leg      *Leg
	call     Call
	trunk    *trunk
	branches []*branch
	forks    map[string]*fork // by To tag
	open     int              // contacts that have no final outcome yet
	best     Event
}

// destination is one contact, and the ways to it that are left.
type destination struct {
	uri    string
	routes []string
	flows  []flow
	login  login
}

// branch is one INVITE transaction.
type branch struct {
	destination
	dialog    dialog // as the INVITE began it
	invite    draft
	tx        *clientTransaction
	patience  mailbox.Timer
	cancelled bool // it is no longer wanted
	cancelWhy []string
	cancelOut bool
}

// Dial places a call. notify must not block.
func (s *Server) Dial(call Call, notify func(Event)) *Leg {
	l := s.newLeg(dialog{Peer: call.Peer, Caller: true, CallID: newToken(), LocalTag: newToken(), User: call.Caller, LocalSeq: rand.Uint32N(1 << 16)})
	l.notify, l.inviteKey = notify, inviteKey(l.dialog.CallID, l.dialog.LocalTag, call.Callee.User)
	l.do(func() {
		l.dialling = &dialling{leg: l, call: call, trunk: s.trunkNamed(call.Peer.Trunk), forks: map[string]*fork{}}
		l.register()
		s.invites[l.inviteKey] = l
		l.dialling.start()
	})
	return l
}

func (d *dialling) start() {
	l, s := d.leg, d.leg.server
	if d.call.Peer.Phone != "" {
		s.expireBindings()
		bindings := s.bindings[d.call.Peer.Phone]
		if d.open = len(bindings); d.open == 0 {
			l.fail(sip.StatusTemporarilyUnavailable, fmt.Sprintf("the phone %s is not registered", d.call.Peer.Phone))
		}
		for _, b := range bindings {
			d.try(destination{uri: b.Contact, routes: strings.FieldsFunc(b.Path, func(r rune) bool { return r == '\n' }), flows: []flow{s.flowOf(b)}})
		}
		return
	}
	to := destination{uri: "sip:" + mapping.EscapeUser(d.call.Callee.User) + "@" + d.call.Callee.Host}
	resolve := func(then func([]flow, error)) { s.resolveHost(uriOf(to.uri), then) }
	if d.trunk != nil {
		to, resolve = destination{uri: d.trunk.uriFor(d.call.Callee.User), login: d.trunk.login()}, d.trunk.resolve
	}
	resolve(func(flows []flow, err error) {
		switch {
		case l.ended:
		case err != nil:
			l.fail(sip.StatusServiceUnavailable, err.Error())
		default:
			d.open, to.flows = 1, d.preferTCP(to.uri, flows)
			d.try(to)
		}
	})
}

// resolveHost finds a host that a user has dialled. A name in DNS must not get around the rules of a trunk or a phone.
func (s *Server) resolveHost(uri sip.Uri, then func([]flow, error)) {
	literal := socketOf(uri, udp).IsValid() // the operator has listed it
	s.resolve(uri, literal, func(flows []flow, err error) {
		if !literal && slices.ContainsFunc(flows, func(f flow) bool { return s.hasPeerAt(f.Remote.Addr()) }) {
			err = fmt.Errorf("%s leads to a trunk or a phone, which can be dialled only by its own name", uri.Host)
		}
		then(flows, err)
	})
}

func (s *Server) hasPeerAt(ip netip.Addr) bool {
	for _, bindings := range s.bindings {
		if slices.ContainsFunc(bindings, func(b Registration) bool {
			return s.flowOf(b).Remote.Addr() == ip || socketOf(uriOf(b.Contact), udp).Addr() == ip
		}) {
			return true
		}
	}
	return s.findTrunk(func(t *trunk) bool { return t.owns(ip) || slices.Contains(t.seenAt, ip) }) != nil
}

// preferTCP puts TCP before each UDP server when the INVITE would be fragmented, unless the URI has chosen UDP.
func (d *dialling) preferTCP(uri string, flows []flow) (ordered []flow) {
	const usualHeaders = 550
	if len(d.call.Offer.SDP())+usualHeaders <= largestUDPRequest || transportOf(uriOf(uri)) != "" || d.trunk != nil && time.Now().Before(d.trunk.udpOnlyUntil) {
		return flows
	}
	for _, f := range flows {
		if trial := (flow{Transport: tcp, Remote: f.Remote, Trial: true}); f.Transport == udp && d.leg.server.transport.listenerFor(trial) != nil {
			ordered = append(ordered, trial)
		}
		ordered = append(ordered, f)
	}
	return ordered
}

// identify fills in From and To, and returns the headers that go with them.
func (d *dialling) identify(b *branch) []string {
	user, host := d.call.Caller, d.leg.server.transport.announced(b.flows[0]).String()
	b.dialog.Remote = "<sip:" + mapping.EscapeUser(d.call.Callee.User) + "@" + host + ">"
	if d.call.Peer.Phone == "" {
		b.dialog.Remote = "<sip:" + mapping.EscapeUser(d.call.Callee.User) + "@" + hostPort(uriOf(b.uri)) + ">"
	}
	if t := d.trunk; t != nil {
		if user = cmp.Or(t.CallerID, t.Username, user); t.Username != "" {
			host = bracketed(hostOf(t.uri))
		}
	}
	b.dialog.Local = fmt.Sprintf("%s <sip:%s@%s>", quote(d.call.DisplayName), mapping.EscapeUser(user), host)
	if d.trunk == nil {
		return nil
	}
	return []string{"P-Asserted-Identity: " + b.dialog.Local}
}

// try sends the INVITE over the first of a destination's flows.
func (d *dialling) try(to destination) {
	l, s, f := d.leg, d.leg.server, to.flows[0]
	b := &branch{destination: to, dialog: l.dialog}
	b.dialog.Target, b.dialog.Routes, b.dialog.Flow = to.uri, to.routes, f
	identity := d.identify(b)
	b.invite = b.dialog.draft(sip.INVITE)
	b.invite.headers = slices.Concat(b.invite.headers, s.capabilities(f, &b.dialog), identity, l.sessionTimerRequest(), to.login.lines())
	if l.dialog.Interval > 0 {
		b.invite.headers = append(b.invite.headers, fmt.Sprint("Min-SE: ", l.dialog.Interval))
	}
	b.invite.cseq, b.invite.body = l.dialog.nextSeq(), s.describe(&b.dialog, d.call.Offer, f)
	b.dialog.LocalSeq, b.dialog.Description = b.invite.cseq, b.dialog.Sent
	d.branches = append(d.branches, b)
	b.tx = s.send(b.invite, f, func(o outcome) { d.handle(b, o) })
	l.note("INVITE to %.200s at %s, Call-ID %s", to.uri, f, l.dialog.CallID)
	if len(to.flows) > 1 || d.call.Impatient {
		b.patience.Set(s.loop, hopPatience, func() {
			d.refused(b, outcome{status: sip.StatusRequestTimeout, text: f.String() + " does not answer"})
			d.cancelBranch(b, nil)
		})
	}
}

func (d *dialling) handle(b *branch, o outcome) {
	if !b.cancelOut || o.status >= 200 {
		b.patience.Stop()
	}
	switch {
	case o.status < 200 && b.cancelled:
		d.cancelBranch(b, b.cancelWhy)
	case (o.status < 200 || o.status < 300 && (d.leg.up || d.leg.ended || b.cancelled)) && !d.leg.requests.Allow(): // each may start a PRACK or a BYE
		d.leg.server.metrics.refuse(refusedRate)
	case o.status < 200:
		d.progress(b, o)
	case o.status < 300:
		d.accepted(b, o)
	case !b.cancelled:
		d.refused(b, o)
	}
}

func (d *dialling) refused(b *branch, o outcome) {
	const mostBranches = 4 * maxHops
	l, to := d.leg, b.destination
	again := len(d.branches) < mostBranches
	switch {
	case again && (to.login.answer(o, b.invite) || l.raiseInterval(o)):
		d.try(to)
		return
	case again && len(to.flows) > 1 && (o.response == nil || o.status == sip.StatusServiceUnavailable):
		if to.flows[0].Trial && o.response == nil && d.trunk != nil {
			d.trunk.udpOnlyUntil = time.Now().Add(tcpRefusalLasts)
		}
		l.note("%s", o.text)
		to.flows, to.login.headers = to.flows[1:], nil
		d.try(to)
		return
	}
	if d.best.Status == 0 || rank(o) > rank(outcome{status: d.best.Status}) {
		d.best = Event{Type: Ended, Status: o.status, Text: o.text}
		if o.response != nil {
			d.best.Text = "the SIP peer answered " + o.text
			if warning := value(o.response, "Warning"); warning != "" {
				d.best.Text += fmt.Sprintf(" (%.200s)", mapping.Printable(warning))
			}
			d.best.Redirects = d.redirects(b, o)
		}
	}
	if d.open--; d.open == 0 || o.status >= 600 {
		l.emit(d.best)
		l.end(o.status, "")
	}
}

// rank orders the refusals of several contacts: a person's word counts for more than a fault.
func rank(o outcome) int {
	switch {
	case o.status >= 600:
		return 4
	case o.status < 400:
		return 3
	case o.status == sip.StatusBusyHere:
		return 2
	case o.status < 500 && o.status != sip.StatusRequestTimeout:
		return 1
	}
	return 0
}

func (d *dialling) redirects(b *branch, o outcome) (list []mapping.Address) {
	if o.status >= 400 || o.status == sip.StatusUseProxy {
		return nil
	}
	s, f := d.leg.server, b.flows[0]
	targets := contacts(o.response)
	slices.SortStableFunc(targets, func(x, y *sip.ContactHeader) int {
		return cmp.Compare(cmp.Or(param(y.Params, "q"), "1"), cmp.Or(param(x.Params, "q"), "1"))
	})
	for _, c := range targets[:min(len(targets), maxHops)] {
		a, at := addressOf(c.Address), socketOf(c.Address, f.Transport)
		switch {
		case at == s.transport.announced(f) || hostOf(c.Address) == s.config.Realm:
			a.Host = ""
		case d.trunk != nil && (at == f.Remote || a.Host == hostPort(d.trunk.uri)):
			a.Host = d.trunk.Name
		}
		if checked, err := mapping.ParseAddress(a.String()); err == nil && checked == a {
			list = append(list, a)
		}
	}
	return list
}

// cancel gives up every branch but the winner's.
func (d *dialling) cancel(winner *branch) {
	var why []string
	if winner != nil {
		why = []string{`Reason: SIP;cause=200;text="Call completed elsewhere"`}
	}
	for _, b := range d.branches {
		if b != winner {
			d.cancelBranch(b, why)
		}
	}
}

// cancelBranch sends the CANCEL once the branch has had a response (RFC 3261, section 9.1).
func (d *dialling) cancelBranch(b *branch, why []string) {
	if b.cancelOut {
		return
	}
	b.patience.Stop()
	b.cancelled, b.cancelWhy = true, why
	if b.tx.answered && !b.tx.final {
		b.cancelOut = true
		d.leg.server.cancelInvite(b.tx.request, b.tx.flow, why...)
		b.patience.Set(d.leg.server.loop, 64*sip.T1, b.tx.abandon)
	}
}

func (s *Server) cancelInvite(invite *sip.Request, f flow, headers ...string) {
	for _, name := range []string{"From", "To", "Call-ID", "Route"} {
		for _, text := range values(invite, name) {
			headers = append(headers, name+": "+text)
		}
	}
	cancel := draft{method: sip.CANCEL, uri: invite.Recipient.String(), cseq: invite.CSeq().SeqNo, headers: headers}
	s.sendVia(cancel, f, invite.Via().Value(), func(outcome) {})
}
