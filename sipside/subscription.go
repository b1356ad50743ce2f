package sipside

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/mapping"
	"jinglesip/sipside/internal/syntax"
)

// This file lets phones subscribe to the presence of users (RFC 6665, RFC 3856).

const (
	// longestSubscription also bounds how long a phone goes without news when its subscription has been lost.
	longestSubscription = 10 * time.Minute
	// notifyInterval is the least time between two NOTIFYs of a subscription, unless the second follows a SUBSCRIBE.
	notifyInterval = time.Second

	maxSubscriptions         = 16384
	maxSubscriptionsPerPhone = 128
	maxSubscriptionsPerTrunk = 4096
)

// Watcher says who wants to see whose presence. The fields are as in Invite.
type Watcher struct {
	Peer   Peer
	Caller string
	Callee mapping.Address
}

// subscription is one dialog in which a watcher is notified.
type subscription struct {
	server *Server
	stored storedSubscription
	stage  subscriptionStage

	stopWatch func()
	// watches counts the times that the watch has been started, so that news from an earlier one is ignored.
	watches  int
	presence Presence
	// notifyOwed says that the watcher has not been sent the present state.
	notifyOwed bool
	// notifying says that a NOTIFY awaits its response. Only one may, or the watcher could get them out of order.
	notifying bool
	pause     mailbox.Timer // runs for notifyInterval after each NOTIFY
	expiry    mailbox.Timer
}

type subscriptionStage uint8

const (
	subscriptionActive subscriptionStage = iota
	subscriptionEnding                   // Its next NOTIFY is the last.
	subscriptionEnded
)

// storedSubscription is what a successor needs. Its JSON form is stored.
type storedSubscription struct {
	Dialog  dialog    `json:"dialog"`
	Event   string    `json:"event"` // the value of the Event header
	Caller  string    `json:"caller"`
	User    string    `json:"user"` // User and Host are the callee's
	Host    string    `json:"host,omitempty"`
	Expires time.Time `json:"expires"`
}

// subscriptions belongs to the loop.
type subscriptions struct {
	byTag  map[string]*subscription // by local tag
	byPeer map[Peer]int
}

func newSubscriptions() subscriptions {
	return subscriptions{byTag: map[string]*subscription{}, byPeer: map[Peer]int{}}
}

func (all subscriptions) hasRoomFor(peer Peer) bool {
	limit := maxSubscriptionsPerPhone
	if peer.Trunk != "" {
		limit = maxSubscriptionsPerTrunk
	}
	return len(all.byTag) < maxSubscriptions && all.byPeer[peer] < limit
}

// handleSubscribe takes a SUBSCRIBE that is not part of a call.
func (s *Server) handleSubscribe(r *incoming) {
	if r.To.Tag() != "" {
		s.handleRefresh(r)
		return
	}
	peer, ok := s.beginTransaction(r)
	if !ok || s.refuseSubscribe(r, peer) {
		return
	}

	parties := s.readInvite(r, peer)
	sub := &subscription{server: s, stored: storedSubscription{
		Dialog: s.incomingDialog(r, parties),
		Event:  presenceEvent(r),
		Caller: parties.Caller,
		User:   parties.Callee.User,
		Host:   parties.Callee.Host,
	}}
	sub.register()
	sub.grant(r)
}

// refuseSubscribe refuses a new subscription that cannot be served, and reports whether it has.
func (s *Server) refuseSubscribe(r *incoming, peer Peer) bool {
	status, why := s.checkTarget(r)
	switch {
	case presenceEvent(r) == "":
		r.reply(statusBadEvent, "Allow-Events: presence")
	case !acceptsPIDF(r):
		r.reply(sip.StatusNotAcceptable, "Accept: "+typePIDF)
	case r.Value("Contact") == "":
		r.refuse(sip.StatusBadRequest, "the SUBSCRIBE has no Contact")
	case status != 0:
		r.refuse(status, why)
	case !s.subscriptions.hasRoomFor(peer):
		s.metrics.refuse(refusedOverload)
		r.refuse(sip.StatusTemporarilyUnavailable, "too many subscriptions", "Retry-After: 600")
	default:
		return false
	}
	return true
}

var eventID = regexp.MustCompile(`(?i);\s*id\s*=\s*([\w.!%*+'~-]{1,64})`)

// presenceEvent is the Event header of the NOTIFYs that answer a SUBSCRIBE, or "" if that asks for another package.
func presenceEvent(r *incoming) string {
	value := r.Value("Event")
	name, _, _ := strings.Cut(value, ";")
	if !strings.EqualFold(strings.TrimSpace(name), "presence") {
		return ""
	}
	if id := eventID.FindStringSubmatch(value); id != nil {
		return "presence;id=" + id[1]
	}
	return "presence"
}

func acceptsPIDF(r *incoming) bool {
	accepted := r.List("Accept")
	return len(accepted) == 0 || slices.ContainsFunc(accepted, func(item string) bool {
		mediaRange, _, _ := strings.Cut(item, ";")
		return slices.Contains([]string{typePIDF, "application/*", "*/*"}, strings.ToLower(strings.TrimSpace(mediaRange)))
	})
}

// handleRefresh takes a SUBSCRIBE within a subscription's dialog. After a 481 the watcher subscribes anew.
func (s *Server) handleRefresh(r *incoming) {
	sub := s.subscriptions.byTag[r.To.Tag()]
	if sub == nil || !sub.isRefreshedBy(r) {
		r.reply(sip.StatusCallTransactionDoesNotExists)
		return
	}
	d := &sub.stored.Dialog
	if !s.checkPeer(r, d, sip.StatusCallTransactionDoesNotExists) || !r.remember() {
		return
	}
	if r.Seq <= d.RemoteSeq {
		r.refuse(sip.StatusInternalServerError, "the CSeq is out of order")
		return
	}
	d.RemoteSeq = r.Seq
	s.retarget(d, r.Message, r.replyFlow())
	sub.grant(r)
}

func (sub *subscription) isRefreshedBy(r *incoming) bool {
	d := &sub.stored.Dialog
	sameDialog := d.CallID == r.CallID && d.RemoteTag == r.From.Tag()
	return sameDialog && sub.stage == subscriptionActive && presenceEvent(r) == sub.stored.Event
}

func (sub *subscription) register() {
	s, d := sub.server, &sub.stored.Dialog
	s.subscriptions.byTag[d.LocalTag] = sub
	s.subscriptions.byPeer[d.Peer]++
	s.metrics.subscriptions.Inc()
}

// grant answers a first SUBSCRIBE or a refresh. With "Expires: 0" the watcher gets one last NOTIFY.
func (sub *subscription) grant(r *incoming) {
	watching := sub.startWatch()
	if !watching {
		sub.forget()
		r.refuse(sip.StatusNotFound, "that is neither an extension nor a user's name")
		return
	}
	duration := longestSubscription
	if seconds, asked := r.Number("Expires"); asked {
		duration = min(duration, time.Duration(seconds)*time.Second)
	}
	headers := sub.server.capabilities(&sub.stored.Dialog, r.from)
	r.reply(sip.StatusOK, append(headers, fmt.Sprint("Expires: ", int(duration.Seconds())))...)

	sub.stored.Expires = time.Now().Add(duration)
	sub.pause.Stop()
	if duration == 0 {
		sub.stage = subscriptionEnding
		sub.expiry.Set(sub.server.loop, transactionTimeout, sub.forget) // in case the watch never reports
		return
	}
	sub.expiry.Set(sub.server.loop, duration, sub.expire)
	sub.save()
}

// startWatch asks for the presence anew, so that a subscription follows the routes after a reload. The first report
// brings the NOTIFY that must follow each SUBSCRIBE. It fails if the peer is gone, or the callee is nobody.
func (sub *subscription) startWatch() bool {
	s, stored := sub.server, &sub.stored
	sub.endWatch()
	if !s.hasPeer(stored.Dialog.Peer) {
		return false
	}
	watch := sub.watches
	watcher := Watcher{Peer: stored.Dialog.Peer, Caller: stored.Caller, Callee: mapping.Address{User: stored.User, Host: stored.Host}}
	sub.stopWatch = s.config.Watch(watcher, func(p Presence) {
		s.loop.Post(func() {
			if watch == sub.watches {
				sub.presence = p
				sub.oweNotify()
			}
		})
	})
	return sub.stopWatch != nil
}

func (sub *subscription) endWatch() {
	sub.watches++
	if sub.stopWatch != nil {
		sub.stopWatch()
		sub.stopWatch = nil
	}
}

func (s *Server) hasPeer(peer Peer) bool {
	return s.trunkNamed(peer.Trunk) != nil || s.phones.named(peer.Phone).User != ""
}

func (sub *subscription) expire() {
	sub.stage = subscriptionEnding
	sub.oweNotify()
}

func (sub *subscription) oweNotify() {
	sub.notifyOwed = true
	sub.notifyIfDue()
}

func (sub *subscription) notifyIfDue() {
	mustWait := sub.notifying || sub.pause.Running()
	if sub.stage == subscriptionEnded || !sub.notifyOwed || mustWait {
		return
	}
	s := sub.server
	if !s.hasPeer(sub.stored.Dialog.Peer) { // A reload has removed it, so it may see no more.
		sub.presence = Presence{}
		sub.sendNotify("terminated;reason=rejected")
		sub.forget()
		return
	}
	if sub.stage == subscriptionEnding {
		sub.sendNotify("terminated;reason=timeout")
		sub.forget()
		return
	}
	remaining := time.Until(sub.stored.Expires).Round(time.Second)
	sub.sendNotify(fmt.Sprint("active;expires=", max(int(remaining.Seconds()), 1)))
	sub.pause.Set(s.loop, notifyInterval, sub.notifyIfDue)
}

func (sub *subscription) sendNotify(state string) {
	s, d := sub.server, &sub.stored.Dialog
	request := d.request(sip.NOTIFY).With("Event: "+sub.stored.Event, "Subscription-State: "+state)
	request = request.With(s.capabilities(d, d.nextHop())...)
	request.Body = sub.presence.pidf(strings.Trim(d.Local, "<>"))
	sub.notifyOwed = false
	sub.notifying = true
	s.askInDialog(d, request, func(_ syntax.Request, o outcome) {
		sub.notifying = false
		lostConnection := o.isTransportFailure() && d.Flow.IsStream() && d.Peer.Phone != ""
		switch {
		case o.isSuccess():
			sub.notifyIfDue()
		case lostConnection:
			sub.awaitReconnection()
		case endsSubscription(o):
			sub.forget()
		default:
			sub.notifyAfterRefusal(o)
		}
	})
}

// endsSubscription reports whether a NOTIFY has failed in a way that RFC 6665, section 4.2.2, takes for the end.
func endsSubscription(o outcome) bool {
	final := []int{404, 405, 408, 410, 416, 480, 481, 482, 483, 484, 485, 489, 501, 604}
	return o.response == nil || slices.Contains(final, o.status)
}

// notifyAfterRefusal sends the state again if the watcher has said when. Otherwise it gets the next change.
func (sub *subscription) notifyAfterRefusal(o outcome) {
	const longestWait = time.Minute
	wait, asked := o.retryAfter()
	if !asked || sub.stage != subscriptionActive {
		sub.notifyIfDue()
		return
	}
	sub.notifyOwed = true
	sub.pause.Set(sub.server.loop, min(max(wait, notifyInterval), longestWait), sub.notifyIfDue)
}

// awaitReconnection keeps a subscription whose connection has gone, as all do in a restart. Phones then register
// again on a new one, but few subscribe again.
func (sub *subscription) awaitReconnection() {
	if sub.stage != subscriptionActive {
		sub.forget()
		return
	}
	s, d := sub.server, &sub.stored.Dialog
	for _, b := range slices.Backward(s.registrar.live(d.Peer.Phone)) {
		flow := s.registrar.flowOf(b)
		if flow.Transport != d.Flow.Transport || flow.Remote.Addr() != d.Flow.Remote.Addr() {
			continue
		}
		if flow.Remote != d.Flow.Remote {
			d.Flow = flow
			sub.save()
			sub.oweNotify()
			return
		}
		break // Its newest registration is still that on the lost connection.
	}
	sub.pause.Set(s.loop, notifyInterval, sub.awaitReconnection)
}

// forget ends the subscription without a word to the watcher.
func (sub *subscription) forget() {
	if sub.stage == subscriptionEnded {
		return
	}
	sub.stop()
	s, d := sub.server, &sub.stored.Dialog
	delete(s.subscriptions.byTag, d.LocalTag)
	s.subscriptions.byPeer[d.Peer]--
	if s.subscriptions.byPeer[d.Peer] == 0 {
		delete(s.subscriptions.byPeer, d.Peer)
	}
	s.metrics.subscriptions.Dec()
	s.saveSubscription(d.LocalTag, "")
}

// stop leaves what is stored, for a successor.
func (sub *subscription) stop() {
	sub.stage = subscriptionEnded
	sub.endWatch()
	sub.pause.Stop()
	sub.expiry.Stop()
}

func (sub *subscription) save() {
	stored := sub.stored
	stored.Dialog = stored.Dialog.stored()
	state, _ := json.Marshal(stored) // All its types can be written.
	sub.server.saveSubscription(stored.Dialog.LocalTag, string(state))
}

func (s *Server) saveSubscription(id, state string) {
	if s.config.SaveSubscription != nil {
		s.config.SaveSubscription(id, state)
	}
}

// ResumeSubscriptions takes over those that Config.SaveSubscription has stored, and notifies each watcher. It waits
// for the server's goroutine, and should be called before Serve.
func (s *Server) ResumeSubscriptions(states map[string]string) {
	s.loop.Wait(func() {
		for id, state := range states {
			s.resumeSubscription(id, state)
		}
	})
}

func (s *Server) resumeSubscription(id, state string) {
	// This many NOTIFYs cannot have been sent since the last refresh. A CSeq may skip ahead, but never go back.
	const unsavedRequests = uint32(2 * longestSubscription / notifyInterval)
	sub := &subscription{server: s}
	err := json.Unmarshal([]byte(state), &sub.stored)
	remaining := time.Until(sub.stored.Expires)
	if err != nil || remaining <= 0 || s.config.Watch == nil {
		s.saveSubscription(id, "")
		return
	}
	sub.stored.Dialog.LocalSeq += unsavedRequests
	sub.register()
	watching := sub.startWatch()
	if !watching {
		sub.forget()
		return
	}
	sub.expiry.Set(s.loop, remaining, sub.expire)
	sub.save()
}
