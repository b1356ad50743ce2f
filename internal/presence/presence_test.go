package presence

import (
	"fmt"
	"image/color"
	"image/png"
	"strings"
	"testing"
	"time"

	"jinglesip/component"
	"jinglesip/internal/call"
	"jinglesip/internal/config"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/sipside"
	"jinglesip/store"
)

const (
	alice = "alice@example.test"
	bob   = "bob@example.test"
	door  = "door@sip.example.test"
	desk  = "desk@sip.example.test"
)

func routes() *routing.Table {
	s := &config.Config{Extensions: map[string][]string{"100": {alice, bob}}}
	s.XMPP.Domain = "sip.example.test"
	s.XMPP.UserDomains = []string{"example.test"}
	s.Calls.Echo = true
	s.SIP.Phones = []config.Phone{{User: "Door", Name: "Front door", Peer: config.Peer{Users: []string{alice}}}, {User: "desk"}}
	return routing.New(s)
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %+v, not %+v", what, got, want)
	}
}

func registration(phone string, lasts time.Duration) []sipside.Registration {
	return []sipside.Registration{{User: phone, Expires: time.Now().Add(lasts)}}
}

func TestPhoneIsHiddenFromUsersWhoMayNotCallIt(t *testing.T) {
	p := NewPhones(routes, nil, nil)
	expect(t, "the name", p.Describe(alice, door).Name, "Front door")
	for _, contact := range []string{door, "200@sip.example.test", "sip.example.test"} {
		expect(t, "the card of "+contact, p.Describe(bob, contact), component.Card{})
	}
}

func TestAvatarIsAKeypad(t *testing.T) {
	picture, err := png.Decode(strings.NewReader(NewPhones(routes, nil, nil).Describe(bob, desk).Avatar))
	if err != nil {
		t.Fatal(err)
	}
	isWhite := func(x, y int) bool { return color.GrayModel.Convert(picture.At(x, y)) == color.Gray{Y: 0xff} }
	expect(t, "the first key, the last, the gap and the corner being white", fmt.Sprint(isWhite(32, 24), isWhite(64, 72), isWhite(40, 24), isWhite(0, 0)), "true true false false")
}

func TestPhoneShowsWhetherItIsOfflineOrInACall(t *testing.T) {
	var refreshed []string
	stored := append(registration("Door", time.Hour), registration("desk", -time.Second)...)
	p := NewPhones(routes, stored, func(contact string) { refreshed = append(refreshed, contact) })
	expectShown := func(doorShows, deskShows string, changed ...string) {
		t.Helper()
		expect(t, "the door's show", p.Describe(alice, door).Show, doorShows)
		expect(t, "the desk's show", p.Describe(alice, desk).Show, deskShows)
		expect(t, "the refreshed contacts", fmt.Sprint(refreshed), fmt.Sprint(changed))
		refreshed = nil
	}
	observe := func(what call.EventType, id, phone string) {
		p.Observe(call.Event{Type: what, Record: store.Record{ID: id}, Peer: sipside.Peer{Phone: phone}})
	}
	expectShown("", "xa")
	p.Registered("desk", registration("desk", time.Hour))
	p.Registered("desk", registration("desk", time.Hour))
	expectShown("", "", desk)

	observe(call.Ringing, "1", "Door")
	expectShown("", "")
	observe(call.Answered, "1", "Door")
	observe(call.Resumed, "2", "Door")
	observe(call.Ended, "2", "Door")
	expectShown("dnd", "", door, door, door)
	observe(call.Transferred, "1", "desk")
	expectShown("", "dnd", door, desk)
	p.Registered("Door", nil)
	observe(call.Ended, "1", "desk")
	expectShown("xa", "", door, desk)
	expect(t, "what is kept of calls", len(p.calls)+len(p.phoneOf), 0)
}

func TestExtensionIsAsReachableAsItsBestUser(t *testing.T) {
	watches := map[string]func(component.Presence){}
	users := Users{Routes: routes, WatchUser: func(user, contact string, notify func(component.Presence)) func() {
		expect(t, "the watching contact", contact, door)
		watches[user] = notify
		return func() { delete(watches, user) }
	}}
	var reports []sipside.Presence
	watch := func(callee string) func() {
		watcher := sipside.Watcher{Peer: sipside.Peer{Phone: "Door"}, Caller: "Door", Callee: mapping.Address{User: callee}}
		return users.Watch(watcher, func(p sipside.Presence) { reports = append(reports, p) })
	}
	expect(t, "the echo being watched", watch("echo") != nil, false)

	stop := watch("100")
	watches[alice](component.Presence{})
	watches[bob](component.Presence{Online: true, Show: "xa", Status: "Out"})
	watches[alice](component.Presence{Online: true, Show: "dnd"})
	watches[bob](component.Presence{})
	watches[bob](component.Presence{Online: true, Show: "chat"})
	watches[alice](component.Presence{})
	watches[bob](component.Presence{})
	expect(t, "the reports", fmt.Sprint(reports), "[{true away Out} {true busy } {true  } {false  }]")
	stop()
	expect(t, "the watches that remain", len(watches), 0)
}
