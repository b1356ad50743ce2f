package text

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"jinglesip/component"
	"jinglesip/internal/config"
	"jinglesip/internal/routing"
	"jinglesip/mapping"
	"jinglesip/sipside"
)

const (
	alice  = "alice@example.test"
	bob    = "bob@example.test"
	domain = "sip.example.test"
)

var door = sipside.Peer{Phone: "door"}

func routes() *routing.Table {
	s := &config.Config{Extensions: map[string][]string{"100": {alice, bob}}}
	s.XMPP.Domain = domain
	s.XMPP.UserDomains = []string{"example.test"}
	s.Calls.Echo = true
	s.SIP.Phones = []config.Phone{
		{User: "door", Peer: config.Peer{Users: []string{alice}}},
		{User: "bell", Peer: config.Peer{DefaultCallee: "100"}},
	}
	s.SIP.Trunks = []config.Trunk{
		{Name: "first", URI: "sip:192.0.2.5", Patterns: []string{"2*"}},
		{Name: "second", URI: "sip:192.0.2.6", Patterns: []string{"2*"}},
	}
	return routing.New(s)
}

type sentToSIP struct {
	sipside.Message
	done func(status int, why string)
}

type sentToXMPP struct {
	component.Message
	done func(error)
}

// scene is a bridge whose two networks are lists.
type scene struct {
	*Bridge
	t      *testing.T
	toSIP  []sentToSIP
	toXMPP []sentToXMPP
	told   []string // what the senders have been told
	log    strings.Builder
}

func play(t *testing.T, test func(s *scene)) {
	synctest.Test(t, func(t *testing.T) {
		s, table := &scene{t: t}, routes()
		s.Bridge = New(Config{
			Routes:   func() *routing.Table { return table },
			SendSIP:  func(m sipside.Message, done func(int, string)) { s.toSIP = append(s.toSIP, sentToSIP{m, done}) },
			SendXMPP: func(m component.Message, done func(error)) { s.toXMPP = append(s.toXMPP, sentToXMPP{m, done}) },
			Logger:   slog.New(slog.NewTextHandler(&s.log, &slog.HandlerOptions{Level: slog.LevelDebug})),
		})
		test(s)
		if strings.Contains(s.log.String(), "secret") {
			t.Errorf("a body has reached the log:\n%s", &s.log)
		}
	})
}

func (s *scene) Delivered()               { s.told = append(s.told, "receipt") }
func (s *scene) Bounce(why string)        { s.told = append(s.told, "bounce: "+why) }
func (s *scene) BounceTooLong(why string) { s.told = append(s.told, "too long: "+why) }
func (s *scene) Reply(text string)        { s.told = append(s.told, "reply: "+text) }

func (s *scene) write(user, name, text string) {
	s.fromUser(&component.Chat{User: user, Contact: name + "@" + domain, Text: text}, s)
}

func (s *scene) message(from sipside.Peer, caller, to, text string) {
	m := sipside.Message{Peer: from, Caller: caller, Callee: mapping.Address{User: to}, Text: text}
	s.FromSIP(m, func(status int, why string) { s.told = append(s.told, fmt.Sprint(status, " ", why)) })
}

// answer responds to the oldest MESSAGE, and returns it.
func (s *scene) answer(status int) sipside.Message {
	s.t.Helper()
	if len(s.toSIP) == 0 {
		s.t.Fatalf("no MESSAGE was sent, and the senders were told %q", s.told)
	}
	m := s.toSIP[0]
	s.toSIP = s.toSIP[1:]
	m.done(status, fmt.Sprint(status, " Reason"))
	return m.Message
}

// settle gives each message to XMPP its result, and returns who has written to whom.
func (s *scene) settle(results ...error) string {
	s.t.Helper()
	sent := s.toXMPP
	s.toXMPP = nil
	if len(sent) != len(results) {
		s.t.Fatalf("these were sent: %+v", sent)
	}
	var parties []string
	for i, m := range sent {
		parties = append(parties, m.Contact+" to "+m.User)
		m.done(results[i])
	}
	return strings.Join(parties, ", ")
}

// expectTold takes what the senders have been told. Each line must hold its part.
func (s *scene) expectTold(parts ...string) {
	s.t.Helper()
	told := s.told
	s.told = nil
	matches := len(told) == len(parts)
	for i := 0; matches && i < len(parts); i++ {
		matches = strings.Contains(told[i], parts[i])
	}
	if !matches {
		s.t.Errorf("the senders were told %q, not %q", told, parts)
	}
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %+v, not %+v", what, got, want)
	}
}

func TestUserLearnsWhatBecameOfAMessage(t *testing.T) {
	play(t, func(s *scene) {
		s.fromUser(&component.Chat{User: alice, Contact: "door@" + domain, Text: "secret", Subject: "s", Language: "de"}, s)
		s.expectTold()
		want := sipside.Message{Peer: door, Callee: mapping.Address{User: "door"}, Caller: "alice", DisplayName: alice, Text: "secret", Subject: "s", Language: "de"}
		expect(t, "the MESSAGE", s.answer(200), want)
		s.expectTold("receipt")

		for status, told := range map[int][]string{
			202: nil, 405: {"no text"}, 408: {"may not have arrived"}, 480: {"not delivered: 480 Reason."}, 503: {"503 Reason"},
		} {
			s.write(alice, "door", "secret")
			s.answer(status)
			s.expectTold(told...)
		}
		expect(t, "the failures", testutil.ToFloat64(s.messages.WithLabelValues(fromXMPP, outcomeFailed)), 4)
	})
}

func TestTextFollowsTheRoutesAndPermissionsOfCalls(t *testing.T) {
	play(t, func(s *scene) {
		s.write(bob, "door", "secret")
		s.write(bob, "nobody", "secret")
		s.write(bob, `x\40example.net`, "secret")
		s.write(bob, "echo", "secret")
		s.write(bob, "200", " ")
		s.fromUser(&component.Chat{User: bob, Contact: domain, Text: "secret"}, s)
		s.expectTold(`"door" is no phone or number`, `"nobody" is no phone or number`, "sip.allowed_hosts", "only calls", "no text", "not to the domain")
		expect(t, "the MESSAGEs", len(s.toSIP), 0)
	})
}

func TestOnlyARefusalLeadsToTheNextTrunk(t *testing.T) {
	play(t, func(s *scene) {
		s.write(bob, "200", "secret")
		expect(t, "the trunks", s.answer(503).Peer.Trunk+" "+s.answer(200).Peer.Trunk, "first second")
		s.expectTold("receipt")
		for _, status := range []int{408, 404, 502, 504} {
			s.write(bob, "200", "secret")
			s.answer(status)
			s.expectTold("bounce")
		}
		expect(t, "the further MESSAGEs", len(s.toSIP), 0)
	})
}

func TestMessagesToAContactGoOneAtATime(t *testing.T) {
	play(t, func(s *scene) {
		for _, text := range []string{"1", "2", "3"} {
			s.write(alice, "door", text)
		}
		s.write(alice, "200", "other")
		expect(t, "the MESSAGEs under way", len(s.toSIP), 2)
		expect(t, "the order", s.answer(200).Text+s.answer(200).Text+s.answer(486).Text+s.answer(200).Text, "1other23")
		s.expectTold("receipt", "receipt", "bounce", "receipt")

		s.write(alice, "door", "slow")
		s.write(alice, "door", "old")
		time.Sleep(longestWait)
		s.write(alice, "door", "new")
		expect(t, "what is sent", s.answer(408).Text+" "+s.answer(200).Text, "slow new")
		s.expectTold("may not have arrived", "too slow", "receipt")
		expect(t, "what is kept", s.waiting+len(s.queues), 0)
	})
}

func TestClosingBouncesWhatWaits(t *testing.T) {
	play(t, func(s *scene) {
		s.write(alice, "door", "1")
		s.write(alice, "door", "2")
		s.Close()
		s.answer(200)
		s.write(alice, "door", "3")
		s.expectTold("may not have arrived", "is stopping", "is stopping")
	})
}

func TestLimits(t *testing.T) {
	play(t, func(s *scene) {
		s.write(alice, "door", strings.Repeat("ü", maxBytesToSIP/2)+"x")
		s.message(door, "door", "alice", strings.Repeat("x", maxBytesToXMPP+1))
		s.expectTold("too long: The message has 1001 bytes", "413")

		for range personAllowance.burst {
			s.write(alice, "200", "secret")
			s.message(door, "door", "alice", "secret")
		}
		s.expectTold("too many messages", "486")
		time.Sleep(time.Second)
		s.write(alice, "200", "secret")
		s.expectTold()

		for range maxPerContact - personAllowance.burst + 1 {
			s.write(bob, "200", "secret")
		}
		s.expectTold("too many others are waiting")
	})
}

func TestMessageComesFromTheContactThatWouldAnswerIt(t *testing.T) {
	play(t, func(s *scene) {
		s.message(door, "door", "alice", "secret")
		s.expectTold()
		expect(t, "the parties", s.settle(nil), "door@"+domain+" to "+alice)
		s.message(sipside.Peer{Trunk: "second"}, "door", "alice", "secret")
		expect(t, "the parties", s.settle(nil), `door\40second@`+domain+" to "+alice)
		s.expectTold("200", "200")
	})
}

func TestPeerLearnsWhatBecameOfAMessage(t *testing.T) {
	refused := errors.New("the server refused it")
	play(t, func(s *scene) {
		s.message(door, "door", "100", "secret")
		s.settle(refused, nil)
		s.message(door, "door", "100", "secret")
		s.settle(nil, nil)
		s.message(door, "door", "nobody", "secret")
		s.settle(refused)
		s.message(door, "door", "alice", "secret")
		s.settle(component.ErrLinkDown)
		s.message(door, "door", "", "secret")
		s.message(door, "door", "echo", "secret")
		s.expectTold("200", "200", "404 the server refused it", "480", "404", "404 the echo")

		s.message(sipside.Peer{Phone: "bell"}, "bell", "nobody", "secret")
		s.settle(refused)
		expect(t, "the stand-ins", s.settle(nil, nil), fmt.Sprintf("bell@%s to %s, bell@%[1]s to %[3]s", domain, alice, bob))
		s.expectTold("200")
	})
}

// transferable is a call that notes where it is sent, and fails for one number.
type transferable struct{ targets *[]string }

func (c transferable) Transfer(to mapping.Address, done func(error)) {
	*c.targets = append(*c.targets, to.String())
	if to.User == "486" {
		done(errors.New("the number is busy"))
	} else {
		done(nil)
	}
}

func TestTransferWordAndCommand(t *testing.T) {
	play(t, func(s *scene) {
		var targets []string
		transfers := Transfers{Find: func(user, _ string) (Call, bool) { return transferable{&targets}, user == alice }}
		say := func(chat component.Chat) bool {
			chat.Contact = "door@" + domain
			return transfers.handleChat(&chat, s)
		}
		for _, text := range []string{"Transfer 200", " transfer +49 30 123 ", "transfer sip:bob@example.net", `transfer 7\40pbx@` + domain} {
			expect(t, text+" being taken", say(component.Chat{User: alice, Text: text}), true)
			s.expectTold("receipt", "reply: The call was transferred.")
		}
		say(component.Chat{User: alice, Text: "transfer 486"})
		say(component.Chat{User: alice, Text: "transfer"})
		say(component.Chat{User: alice, Text: "transfer 201", Stale: true})
		s.expectTold("receipt", "not transferred: the number is busy.", "receipt", "say where to", "bounce")
		for _, chat := range []component.Chat{{User: bob, Text: "transfer 200"}, {User: alice, Text: "transfer the money"}, {User: alice, Text: "transfers"}} {
			expect(t, chat.Text+" being taken", say(chat), false)
		}

		expect(t, "the commands outside a call", len(transfers.Commands(bob, "door@"+domain)), 0)
		transfers.Commands(alice, "door@"+domain)[0].Run("202", func(ok bool, _ string) { expect(t, "the success", ok, true) })
		expect(t, "the targets", strings.Join(targets, " "), "200 +4930123 bob@example.net 7@pbx 486 202")
	})
}
