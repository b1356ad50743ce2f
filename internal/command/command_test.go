package command

import (
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"jinglesip/internal/config"
	"jinglesip/internal/routing"
	. "jinglesip/internal/testpeer"
	"jinglesip/sipside"
)

const (
	alice = "alice@" + UserDomain
	bob   = "bob@" + UserDomain
	door  = "door@" + Domain
	code  = "7391#"
)

// scene is a door that only Alice may use, and stands in for her call with it.
type scene struct {
	*Words
	t      *testing.T
	device *Site
	inCall bool

	replies, keys Inbox[string]
	records       Inbox[string] // the log and the timeline
	uses          Inbox[Use]
}

func newScene(t *testing.T, answer http.HandlerFunc) *scene {
	s := &scene{t: t, device: StartSite(t, DigestLogin, answer)}
	routes := routing.New(&config.Config{SIP: config.SIP{Phones: []config.Phone{{User: "desk"}, {User: "door", Peer: config.Peer{
		Users: []string{alice},
		Commands: map[string]config.Command{
			"open":       {Method: http.MethodGet, URL: s.device.URL + "/unlatch"},
			"großes tor": {Method: http.MethodPut, URL: s.device.URL + "/unlatch/2", Body: "<cmd>open</cmd>"},
			"light":      {Keys: code},
		},
	}}}}})
	s.Words = New(Config{
		Routes:   func() *routing.Table { return routes },
		Answered: func(user, _ string) (Call, bool) { return s, s.inCall && user == alice },
		Used:     s.uses.Put,
		Logger:   slog.New(slog.NewTextHandler(s, nil)),
	})
	t.Cleanup(s.Close)
	return s
}

func (s *scene) Write(line []byte) (int, error) {
	s.records.Put(string(line))
	return len(line), nil
}

func (s *scene) Note(text string) { s.records.Put(text) }

func (s *scene) PressKeys(peer sipside.Peer, keys string, done func(error)) {
	s.keys.Put(peer.Phone + " " + keys)
	done(nil)
}

func (s *scene) say(user, text string) bool { return s.handle(user, door, text, false, s.replies.Put) }

func (s *scene) expect(reply string, result Result) {
	s.t.Helper()
	if got := s.replies.Take(s.t, "a reply", nil); !strings.Contains(got, reply) {
		s.t.Errorf("the reply is %q, which lacks %q", got, reply)
	}
	if use := s.uses.Take(s.t, "a use", nil); use.Result != result {
		s.t.Errorf("the use is %+v, not %s", use, result)
	}
}

func TestWordIsFoundHoweverItIsTyped(t *testing.T) {
	for text, want := range map[string]string{
		"open": "GET /unlatch", " OPEN\n": "GET /unlatch", "Open.": "GET /unlatch",
		"GROSSES  Tor!": "PUT /unlatch/2 <cmd>open</cmd> application/xml",
	} {
		s := newScene(t, nil)
		s.say(alice, text)
		s.expect(": done.", resultDone)
		r := s.device.Requests.Take(t, "the request", nil)
		if got := strings.TrimSpace(strings.Join([]string{r.Method, r.URI, r.Body, r.Header.Get("Content-Type")}, " ")); got != want {
			t.Errorf("%q makes the request %s", text, got)
		}
	}
}

func TestOtherTextIsLeftForThePhone(t *testing.T) {
	s := newScene(t, nil)
	for _, text := range []string{"do not open", "open?", "> open", "opened", "", "."} {
		if s.say(alice, text) {
			t.Errorf("%q was taken for a word", text)
		}
	}
	if s.handle(alice, "desk@"+Domain, "help", false, s.replies.Put) {
		t.Error("help was taken for a phone without words")
	}
}

func TestKeysNeedACall(t *testing.T) {
	s := newScene(t, nil)
	s.say(alice, "light")
	s.expect("only during a call", resultNoCall)
	s.inCall = true
	s.say(alice, "light")
	s.expect("the keys are sent", resultDone)
	if keys := fmt.Sprint(s.keys.Drain()); keys != "[door "+code+"]" {
		t.Errorf("the keys are %s", keys)
	}
}

func TestStrangerAndStaleMessageOpenNothing(t *testing.T) {
	s := newScene(t, nil)
	s.inCall = true
	if s.say(bob, "open") || s.say(bob, "help") || s.List(bob, door) != nil || s.replies.Has(nil) {
		t.Error("Bob has learnt that the door has words")
	}
	if use := s.uses.Take(t, "Bob's try", nil); use.Result != resultForbidden || use.User != bob {
		t.Errorf("Bob's try is recorded as %+v", use)
	}
	for _, word := range []string{"open", "light"} {
		s.handle(alice, door, word, true, s.replies.Put)
		s.expect("delayed or forwarded", resultStale)
	}
	s.requests.Wait()
	if s.device.Requests.Has(nil) || s.keys.Has(nil) {
		t.Error("the door has opened")
	}
}

func TestFailedRequestIsNotRepeated(t *testing.T) {
	for reply, answer := range map[string]http.HandlerFunc{
		"the status 503":            func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) },
		"may or may not have acted": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		s := newScene(t, answer)
		s.say(alice, "open")
		s.expect(reply, resultFailed)
		if requests := s.device.Requests.Drain(); len(requests) != 1 {
			t.Errorf("the device got %d requests", len(requests))
		}
	}
}

func TestImpatienceIsLimited(t *testing.T) {
	s := newScene(t, Hang)
	s.inCall = true
	s.say(alice, "open")
	s.say(alice, "open")
	if reply := s.replies.Take(t, "the second's reply", nil); !strings.Contains(reply, "too soon") {
		t.Errorf("a word that is under way gets %q", reply)
	}
	for range 50 {
		s.say(alice, "light")
	}
	if pressed := len(s.keys.Drain()); pressed < burst-2 || pressed > burst {
		t.Errorf("the keys were pressed %d times", pressed)
	}
}

func TestRecordsHaveWhoAndWhatButNoSecret(t *testing.T) {
	s := newScene(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNotFound) })
	s.inCall = true
	s.say(alice, "Help")
	for _, command := range s.List(alice, door) {
		command.Run("", func(ok bool, note string) { s.replies.Put(fmt.Sprint(ok, " ", note)) })
	}
	s.requests.Wait()
	all := fmt.Sprint(s.replies.Drain(), s.records.Drain(), s.uses.Drain())
	for _, wanted := range []string{
		"• light (during a call)\n• open (at any time)", "true light: ", "false open: ",
		alice + ` used the word "light"`, "user=" + alice + " contact=" + door + " word=open result=failed",
	} {
		if !strings.Contains(all, wanted) {
			t.Errorf("%q is missing from:\n%s", wanted, all)
		}
	}
	for _, secret := range []string{code, Password, "unlatch", "<cmd>"} {
		if strings.Contains(all, secret) {
			t.Errorf("%q is in:\n%s", secret, all)
		}
	}
}
