package sipside

import (
	"encoding/xml"
	"maps"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	peer "jinglesip/internal/testpeer"
)

const presenceHeader = "Event: presence"

// presentity is the XMPP side and the store, as subscriptions see them.
type presentity struct {
	mu       sync.Mutex
	presence Presence
	watches  map[*Watcher]func(Presence)
	stored   map[string]string
}

func newPresentity() *presentity {
	return &presentity{presence: Presence{Open: true}, watches: map[*Watcher]func(Presence){}, stored: map[string]string{}}
}

func (p *presentity) configure(c *Config) {
	c.Watch = func(w Watcher, notify func(Presence)) func() {
		if w.Callee.User != "alice" {
			return nil
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		p.watches[&w] = notify
		notify(p.presence)
		return func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			delete(p.watches, &w)
		}
	}
	c.SaveSubscription = func(id, state string) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.stored[id] = state
		maps.DeleteFunc(p.stored, func(_, state string) bool { return state == "" })
	}
}

func (p *presentity) change(to Presence) {
	p.mu.Lock()
	p.presence = to
	for _, notify := range p.watches {
		notify(to)
	}
	p.mu.Unlock()
	synctest.Wait()
}

func (p *presentity) expectKept(t *testing.T, want int) {
	t.Helper()
	synctest.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	expectEqual(t, "the number of watches", len(p.watches), want)
	expectEqual(t, "the number of stored subscriptions", len(p.stored), want)
}

func withPresentity(t *testing.T, test func(*testing.T, *rig, *presentity)) {
	p := newPresentity()
	simulate(t, func(t *testing.T, s *rig) { test(t, s, p) }, p.configure)
}

// subscribe returns the trunk's subscription to alice, whose first NOTIFY is waiting.
func (s *rig) subscribe(headers ...string) *peer.Dialog {
	s.t.Helper()
	d := s.trunk.Dial(s.t, aliceURI)
	response := d.Ask("SUBSCRIBE", "", append([]string{presenceHeader}, headers...)...)
	expectStatus(s.t, response, 200)
	d.Remote = response.Header("To")
	return d
}

func expectNotify(t *testing.T, d *peer.Dialog, state, basic string) peer.Message {
	t.Helper()
	notify := d.Accept("NOTIFY", "")
	expectHeader(t, notify, "Subscription-State", state)
	expectText(t, notify.Body(), "<basic>"+basic+"</basic>")
	return notify
}

func TestPhoneSubscribesRefreshesAndUnsubscribes(t *testing.T) {
	withPresentity(t, func(t *testing.T, s *rig, p *presentity) {
		d := s.phoneAt("10.0.0.7:5060").Dial(t, aliceURI)
		const event = "Event: presence;id=7"
		response := d.Final(d.SendLoggedIn("SUBSCRIBE", "", event, "Expires: 3600", "Accept: application/xpidf+xml, Application/PIDF+XML;q=0.5"))
		expectHeader(t, response, "Expires", "600")
		d.Remote = response.Header("To")
		first := expectNotify(t, d, "active;expires=600", "open")
		expectHeader(t, first, "Event", "presence;id=7")
		expectHeader(t, first, "From", response.Header("To"))
		for w := range p.watches {
			expectEqual(t, "the watcher", w.Peer.Phone+" "+w.Caller, "door door")
		}

		time.Sleep(9 * time.Minute)
		expectHeader(t, d.Ask("SUBSCRIBE", "", event, "Expires: 120"), "Expires", "120")
		expectNotify(t, d, "active;expires=120", "open")
		expectStatus(t, d.Ask("SUBSCRIBE", "", presenceHeader), 481)
		expectStatus(t, d.Ask("SUBSCRIBE", "", event, "CSeq: 1 SUBSCRIBE"), 500)
		time.Sleep(110 * time.Second)
		p.expectKept(t, 1)

		expectStatus(t, d.Ask("SUBSCRIBE", "", event, "Expires: 0"), 200)
		expectNotify(t, d, "terminated", "open")
		p.expectKept(t, 0)
		expectStatus(t, d.Ask("SUBSCRIBE", "", event), 481)
	})
}

func TestRefreshFromAnotherAddressNeedsALogin(t *testing.T) {
	withPresentity(t, func(t *testing.T, s *rig, p *presentity) {
		// move gives a dialog to a peer at another address.
		move := func(d *peer.Dialog, address string) *peer.Dialog {
			to := s.phoneAt(address)
			to.Inbox.Put(expectNotify(t, d, "active", "open"))
			moved := to.Called(t, "NOTIFY")
			moved.Local, moved.Seq = d.Local, d.Seq
			return moved
		}
		ofTrunk := move(s.subscribe(), "10.0.0.66:5060")
		expectStatus(t, ofTrunk.Ask("SUBSCRIBE", "", presenceHeader), 481)

		d := s.phoneAt("10.0.0.7:5060").Dial(t, aliceURI)
		expectStatus(t, d.Final(d.SendLoggedIn("SUBSCRIBE", "", presenceHeader)), 200)
		ofPhone := move(d, "10.0.0.67:5060")
		expectStatus(t, ofPhone.Ask("SUBSCRIBE", "", presenceHeader), 401)
		p.change(Presence{})
		expectNotify(t, d, "active", "closed")
		expectNone(t, ofTrunk.Inbox, "NOTIFY")
		expectNone(t, ofPhone.Inbox, "NOTIFY")

		expectStatus(t, ofPhone.Final(ofPhone.SendLoggedIn("SUBSCRIBE", "", presenceHeader)), 200)
		expectNotify(t, ofPhone, "active", "closed")
	})
}

func TestNotifiesAreSpacedAndCarryTheLatestState(t *testing.T) {
	withPresentity(t, func(t *testing.T, s *rig, p *presentity) {
		d := s.subscribe()
		expectNotify(t, d, "active", "open")
		p.change(Presence{})
		p.change(Presence{Open: true, Activity: "busy", Note: `</note>&"` + "\x00"})
		expectNone(t, d.Inbox, "NOTIFY")

		var document struct {
			Entity string    `xml:"entity,attr"`
			Note   string    `xml:"tuple>note"`
			Busy   *struct{} `xml:"person>activities>busy"`
		}
		peer.Check(t, xml.Unmarshal([]byte(expectNotify(t, d, "active", "open").Body()), &document))
		expectEqual(t, "the document", document.Entity+" "+document.Note, aliceURI+` </note>&" `)
		expectEqual(t, "being busy", document.Busy != nil, true)
		time.Sleep(time.Minute)
		expectNone(t, d.Inbox, "NOTIFY")
	})
}

func TestSubscriptionsEnd(t *testing.T) {
	withPresentity(t, func(t *testing.T, s *rig, p *presentity) {
		expiring := s.subscribe("Expires: 5")
		expectNotify(t, expiring, "active;expires=5", "open")
		expectNotify(t, expiring, "terminated;reason=timeout", "open")

		expectNotify(t, s.subscribe("Expires: 0"), "terminated", "open")

		forgotten := s.subscribe()
		forgotten.Reply(forgotten.Expect("NOTIFY"), "481 Subscription Does Not Exist", "")
		p.expectKept(t, 0)

		s.subscribe() // Nobody answers its NOTIFY.
		time.Sleep(transactionTimeout + time.Second)
		p.expectKept(t, 0)

		removed := s.subscribe()
		expectNotify(t, removed, "active", "open")
		s.SetPeers(Peers{})
		p.change(Presence{Open: true, Note: "private"})
		expectEqual(t, "the note being told", strings.Contains(expectNotify(t, removed, "terminated;reason=rejected", "closed").Body(), "private"), false)
		p.expectKept(t, 0)
	})
}

func TestSubscriptionOutlastsAWatcherThatIsBusy(t *testing.T) {
	withPresentity(t, func(t *testing.T, s *rig, p *presentity) {
		d := s.subscribe()
		d.Reply(d.Expect("NOTIFY"), "503 Service Unavailable", "", "Retry-After: 5")
		time.Sleep(4 * time.Second)
		expectNone(t, d.Inbox, "NOTIFY")
		d.Reply(d.Expect("NOTIFY"), "500 Server Internal Error", "")
		time.Sleep(time.Minute)
		expectNone(t, d.Inbox, "NOTIFY")

		p.change(Presence{})
		expectNotify(t, d, "active", "closed")
	})
}

func TestSubscriptionsThatAreRefused(t *testing.T) {
	withPresentity(t, func(t *testing.T, s *rig, p *presentity) {
		expectStatus(t, s.phoneAt("10.0.0.66:5060").Dial(t, aliceURI).Ask("SUBSCRIBE", "", presenceHeader), 401)
		expectStatus(t, s.trunk.Dial(t, "sip:echo@gateway.test").Ask("SUBSCRIBE", "", presenceHeader), 404)
		expectHeader(t, s.trunk.Dial(t, aliceURI).Ask("SUBSCRIBE", "", "Event: presence.winfo"), "Allow-Events", "presence")
		for header, status := range map[string]int{"Accept: text/plain": 406, "Contact:": 400, "Require: eventlist": 420} {
			expectStatus(t, s.trunk.Dial(t, aliceURI).Ask("SUBSCRIBE", "", presenceHeader, header), status)
		}
		p.expectKept(t, 0)

		phone := s.phoneAt("10.0.0.7:5060")
		for n := range maxSubscriptionsPerPhone + 1 {
			time.Sleep(time.Second / 10) // This keeps within the rate of requests.
			d := phone.Dial(t, aliceURI)
			response := d.Final(d.SendLoggedIn("SUBSCRIBE", "", presenceHeader))
			expectEqual(t, "being refused", response.Status() == 480, n == maxSubscriptionsPerPhone)
		}
		p.expectKept(t, maxSubscriptionsPerPhone)
	})
}

func TestSubscriptionFollowsAPhoneToItsNewConnection(t *testing.T) {
	withPresentity(t, func(t *testing.T, s *rig, p *presentity) {
		first := s.connectFrom("10.0.0.7")
		expectStatus(t, first.Register(), 200)
		d := first.Dial(t, aliceURI)
		expectStatus(t, d.Final(d.SendLoggedIn("SUBSCRIBE", "", presenceHeader)), 200)
		expectNotify(t, d, "active", "open")
		peer.Check(t, first.conn.Close())
		p.change(Presence{})
		time.Sleep(time.Minute)

		second := s.connectFrom("10.0.0.7")
		expectStatus(t, second.Register(), 200)
		moved := second.Called(t, "NOTIFY")
		expectEqual(t, "the dialog", moved.CallID, d.CallID)
		expectText(t, moved.Invite.Body(), "<basic>closed")
		moved.Reply(moved.Invite, "200 OK", "")

		peer.Check(t, second.conn.Close())
		p.change(Presence{Open: true})
		time.Sleep(longestSubscription)
		p.expectKept(t, 0)
	})
}

func TestSubscriptionSurvivesARestart(t *testing.T) {
	seq := func(m peer.Message) int {
		n, _ := strconv.Atoi(strings.Fields(m.Header("CSeq"))[0])
		return n
	}
	before := newPresentity()
	var old peer.Dialog
	var lastSeq int
	simulate(t, func(t *testing.T, s *rig) {
		d := s.subscribe()
		expectNotify(t, d, "active", "open")
		before.change(Presence{})
		lastSeq = seq(expectNotify(t, d, "active", "closed"))
		expectNotify(t, s.subscribe("Expires: 30"), "active", "closed")
		old = *d
	}, before.configure)

	withPresentity(t, func(t *testing.T, s *rig, p *presentity) {
		time.Sleep(time.Minute)
		before.stored["damaged"] = "{"
		p.stored = maps.Clone(before.stored)
		s.ResumeSubscriptions(before.stored)
		d := s.trunk.Called(t, "NOTIFY")
		d.Local, d.Seq = old.Local, old.Seq
		expectEqual(t, "the dialog", d.CallID+d.Remote, old.CallID+old.Remote)
		expectEqual(t, "the CSeq rising", seq(d.Invite) > lastSeq, true)
		expectText(t, d.Invite.Body(), "<basic>open")
		d.Reply(d.Invite, "200 OK", "")
		p.expectKept(t, 1)

		p.change(Presence{})
		expectNotify(t, d, "active", "closed")
		expectStatus(t, d.Ask("SUBSCRIBE", "", presenceHeader), 200)
	})
}
