package call

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"jinglesip/component"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
)

const twoTrunks = `sip.trunks = [{name = "a", uri = "sip:127.0.0.1"}, {name = "b", uri = "sip:127.0.0.2"}]`

var peerIP = netip.MustParseAddr("127.0.0.2")

// working is a leg on which all is well.
var working = relay.Stats{Connected: true, Audio: relay.Quality{Received: 1}, Video: relay.Quality{Received: 1, Pictured: true}}

// scene is one call on synctest's clock. Each of its methods returns when the call has done all that it can.
type scene struct {
	*world
	t       *testing.T
	session *fakeSession
}

func play(t *testing.T, config string, script func(s scene)) {
	r, registry := newRelay(t, "127.0.0.1", 26000)
	settings := settings(t, config)
	synctest.Test(t, func(t *testing.T) {
		s := scene{newWorld(settings, r, registry), t, &fakeSession{stats: [2]relay.Stats{working, working}}}
		s.newSession = func(func(relay.Event)) mediaSession { return s.session }
		defer func() {
			if faults := s.finish(); faults != "" {
				t.Error(faults)
			}
		}()
		script(s)
	})
}

func (s scene) pass(d time.Duration) {
	// A sleep alone does not order what the test has touched before what a timer will do.
	s.settle(s.all())
	time.Sleep(d)
	synctest.Wait()
}

// described is a party with plain RTP, and a line for each codec: the sound, and then the picture.
func described(codecs ...mapping.Codec) (session mapping.Session) {
	for i, c := range codecs {
		session.Media = append(session.Media, mapping.Media{
			Name: string(bothKinds[i]), Kind: bothKinds[i], Profile: mapping.AVP, Codecs: []mapping.Codec{c},
			Transport: mapping.Transport{IP: peerIP, Port: uint16(4000 + 2*i)},
		})
	}
	return session
}

func (s scene) propose(callee string) {
	l := s.addXMPP(new(fakeXMPP))
	l.notify = s.FromXMPP(l, component.Invite{Caller: "alice@example.test/one", Callee: callee, Kinds: bothKinds, Client: anyClient})
	synctest.Wait()
}

func (s scene) stored() {
	s.commit()
	synctest.Wait()
}

func (s scene) invite(callee string, codecs ...mapping.Codec) {
	l := s.addSIP(&fakeSIP{pending: true})
	l.notify = s.FromSIP(l, sipside.Invite{Peer: sipside.Peer{Trunk: "a"}, Source: peerIP, Callee: mapping.Address{User: callee}, Offer: new(described(codecs...))})
	synctest.Wait()
	s.stored()
}

// phone is the newest SIP leg.
func (s scene) phone() *fakeSIP { return s.sip[len(s.sip)-1] }

func (s scene) fromClient(e component.Event) {
	l := s.xmpp[len(s.xmpp)-1]
	l.gone = e.Type == component.Ended
	e.Client = anyClient
	l.notify(e)
	synctest.Wait()
}

func (s scene) fromPhone(e sipside.Event) { s.fromLeg(s.phone(), e) }

func (s scene) fromLeg(l *fakeSIP, e sipside.Event) {
	e.Source = peerIP
	e.Local = l.offer
	if e.Type == sipside.Answered || e.Type == sipside.Refused {
		l.offer = nil
	}
	l.gone = e.Type == sipside.Ended
	l.notify(e)
	synctest.Wait()
}

func (s scene) phoneAnswers(codecs ...mapping.Codec) {
	s.t.Helper()
	if s.phone().offer == nil {
		s.t.Fatal("the phone has no offer to answer")
	}
	s.fromPhone(sipside.Event{Type: sipside.Answered, Remote: new(described(codecs...))})
}

// connect has alice call 200, up to her offer.
func (s scene) connect(phone, client []mapping.Codec) {
	s.propose("200")
	s.stored()
	s.phoneAnswers(phone...)
	s.clientOffers(client...)
}

// expectTold checks what the client has been sent since the last check.
func (s scene) expectTold(want ...string) {
	s.t.Helper()
	l := s.xmpp[len(s.xmpp)-1]
	if !slices.EqualFunc(l.told, want, strings.Contains) {
		s.t.Errorf("the client was sent %q, and not %q", l.told, want)
	}
	l.told = nil
}

func (s scene) expectEnded(outcome, cause string) {
	s.t.Helper()
	if len(s.records) != 1 || s.records[0].Outcome != outcome || !strings.Contains(s.records[0].Cause, cause) {
		s.t.Errorf("wanted a call that is %s (%s), and got %+v", outcome, cause, s.records)
	}
}

func (s scene) expectLive(via string, want phase) {
	s.t.Helper()
	calls := s.all()
	if len(calls) != 1 {
		s.t.Fatalf("the call has ended: %+v", s.records)
	}
	if c := calls[0]; c.record.Via != via || c.phase != want {
		s.t.Errorf("the call is %s via %q, and not %s via %q", c.phase, c.record.Via, want, via)
	}
}

func (s scene) expectSIP(l *fakeSIP, want ...string) {
	s.t.Helper()
	if !slices.Equal(l.told, want) {
		s.t.Errorf("the SIP party was sent %q, and not %q", l.told, want)
	}
}

// pickUp has the user answer a call from SIP with the given codecs, and returns the offer that it got.
func (s scene) pickUp(codecs ...mapping.Codec) mapping.Session {
	s.fromClient(component.Event{Type: component.OfferWanted})
	offer := *s.xmpp[0].offer
	answer := described(codecs...)
	for i, line := range offer.Media {
		answer.Media[i].Name = line.Name
	}
	s.fromClient(component.Event{Type: component.Accepted, Device: "alice@example.test/one", Local: offer, Remote: answer})
	return offer
}

func (s scene) fromRelay(e relay.Event) {
	s.all()[0].relayEvents(e)
	synctest.Wait()
}

func (s scene) clientHangsUp() {
	s.fromClient(component.Event{Type: component.Ended, Text: "the user hung up"})
}

func (s scene) clientOffers(codecs ...mapping.Codec) {
	s.fromClient(component.Event{Type: component.Offered, Remote: described(codecs...)})
}
