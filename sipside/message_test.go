package sipside

import (
	"testing"
	"testing/synctest"
	"time"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

const plainText = "Content-Type: text/plain"

// takeMessages accepts every text but those for the absent user, which get no response.
func takeMessages(messages *peer.Inbox[Message]) func(*Config) {
	return func(config *Config) {
		config.Message = func(m Message, respond func(int, string)) {
			messages.Put(m)
			if m.Callee.User != absent {
				respond(200, "")
			}
		}
	}
}

func TestMessageArrivesOnceAndFromWhomTheGatewayKnows(t *testing.T) {
	var messages peer.Inbox[Message]
	simulate(t, func(t *testing.T, s *rig) {
		phone := s.phoneAt(phoneHost)
		d := phone.Dial(t, aliceURI)
		const wrapped = "From: <sip:boss@pbx.test>\r\n\r\nContent-Type: text/plain\r\n\r\nhello"
		sent := d.SendLoggedIn("MESSAGE", wrapped, "Content-Type: message/cpim", "s: Parcel", "Content-Language: de-CH, en")
		expectStatus(t, d.Final(sent), 200)
		phone.Write(string(sent))
		expectStatus(t, d.Final(sent), 200)
		expectEqual(t, "the message", messages.Take(t, "a message", nil), Message{
			Peer: Peer{Phone: "door"}, Caller: "door", Callee: mapping.Address{User: "alice", Host: "gateway.test"},
			Text: "hello", Subject: "Parcel", Language: "de-CH",
		})

		forked := s.trunk.Dial(t, aliceURI)
		expectStatus(t, forked.Ask("MESSAGE", "once", plainText), 200)
		expectStatus(t, forked.Ask("MESSAGE", "once", plainText, "CSeq: 1 MESSAGE"), 482)
		expectEqual(t, "the trunk's text", messages.Take(t, "a message", nil).Text, "once")

		expectStatus(t, s.phoneAt("203.0.113.9:5060").Dial(t, aliceURI).Ask("MESSAGE", "spam", plainText), 401)
		expectStatus(t, s.trunk.Dial(t, aliceURI).Ask("MESSAGE", "<a/>", "Content-Type: application/im-iscomposing+xml"), 200)
		expectHeader(t, s.trunk.Dial(t, aliceURI).Ask("MESSAGE", "GIF", "Content-Type: image/gif"), "Accept", "text/plain")
		expectEqual(t, "further messages", len(messages.Drain()), 0)
	}, takeMessages(&messages))
}

func TestMessageWithinACallIsForTheCallsUser(t *testing.T) {
	var messages peer.Inbox[Message]
	simulate(t, func(t *testing.T, s *rig) {
		s.setTrunk(account("sip:" + trunkHost))
		acceptRegistration(t, s.trunk)
		_, d := s.upWithTrunk()
		expectStatus(t, d.Ask("MESSAGE", "hello", plainText), 200)
		m := messages.Take(t, "a message", nil)
		expectEqual(t, "the parties", m.Caller+" "+m.Callee.User+" "+m.Account, "200 alice ")
	}, takeMessages(&messages))
}

func TestMessageThatNobodyTakesIsRefusedInTime(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		d := s.trunk.Dial(t, "sip:"+absent+"@gateway.test")
		sent := d.Send("MESSAGE", "hello", plainText)
		time.Sleep(respondTimeout)
		expectStatus(t, d.Final(sent), 504)
		s.expectNothingLeft()
	}, takeMessages(new(peer.Inbox[Message])))
}

// sendText returns where the statuses of a text go.
func (s *rig) sendText(to Peer, text string) *peer.Inbox[int] {
	statuses := new(peer.Inbox[int])
	m := Message{Peer: to, Caller: "alice", Callee: mapping.Address{User: "200"}, Text: text, Language: "en\r\nEvil: 1"}
	s.SendMessage(m, func(status int, _ string) { statuses.Put(status) })
	return statuses
}

func expectOneStatus(t *testing.T, statuses *peer.Inbox[int], want int) {
	t.Helper()
	time.Sleep(3 * transactionTimeout)
	if got := statuses.Drain(); len(got) != 1 || got[0] != want {
		t.Errorf("the statuses are %v, not %d alone", got, want)
	}
}

func TestMessageGoesToEveryRegistrationOfAPhone(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		expectOneStatus(t, s.sendText(Peer{Phone: "door"}, "hello"), 480)
		phones := []*peer.Phone{s.phoneAt(phoneHost), s.phoneAt(phoneNewPort)}
		for _, phone := range phones {
			phone.Register()
		}
		for answers, want := range map[[2]string]int{
			{"415 No", "200 OK"}: 200, {"200 OK", "200 OK"}: 200, {"202 Stored", "486 Busy"}: 202, {"500 Fault", "415 No"}: 415,
		} {
			statuses := s.sendText(Peer{Phone: "door"}, "Grüße\nSubject: more")
			for i, phone := range phones {
				d := phone.Called(t, "MESSAGE sip:door@")
				expectEqual(t, "the body", d.Invite.Body(), "Grüße\r\nSubject: more")
				expectEqual(t, "headers of the user's", d.Invite.Header("Subject")+d.Invite.Header("Content-Language"), "")
				d.Reply(d.Invite, answers[i], "")
			}
			expectOneStatus(t, statuses, want)
		}
	})
}

func TestMessageGoesToASecondServerOnlyIfTheFirstHasRefusedIt(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		second := s.phoneAt(otherServer)
		s.network.setName("provider.test", trunkIP, "10.0.0.6")
		s.setTrunk(Trunk{Name: "pbx", URI: "sip:provider.test", Username: "office", Password: peer.Password})

		statuses := s.sendText(Peer{Trunk: "pbx"}, "hello")
		s.trunk.Called(t, "MESSAGE")
		expectOneStatus(t, statuses, 408)
		expectNone(t, &second.Inbox, "MESSAGE")

		statuses = s.sendText(Peer{Trunk: "pbx"}, "hello")
		d := s.trunk.Called(t, "MESSAGE sip:200@provider.test")
		d.Reply(d.Invite, "503 Service Unavailable", "")
		d = second.Called(t, "MESSAGE")
		d.Reply(d.Invite, "401 Unauthorized", "", challenge)
		synctest.Wait()
		expectEqual(t, "a status before the 200", statuses.Has(nil), false)
		expectHeader(t, d.Accept("MESSAGE", ""), "Authorization", `username="office"`)
		expectOneStatus(t, statuses, 200)
	})
}

func TestMessageWhoseConnectionClosesIsNotSentAgain(t *testing.T) {
	simulate(t, func(t *testing.T, s *rig) {
		s.network.setName("provider.test", "10.0.0.9", trunkIP, "10.0.0.6") // the first takes no connection
		second, third := s.listenTCP(trunkHost), s.listenTCP(otherServer)
		s.setTrunk(Trunk{Name: "pbx", URI: "sip:provider.test;transport=tcp"})
		statuses := s.sendText(Peer{Trunk: "pbx"}, "hello")
		c := second.Take(t, "a connection", nil)
		c.Called(t, "MESSAGE")
		peer.Check(t, c.conn.Close())
		expectOneStatus(t, statuses, 408)
		expectEqual(t, "a connection to the third server", third.Has(nil), false)
	})
}
