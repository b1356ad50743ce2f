package call

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"jinglesip/component"
	. "jinglesip/internal/testpeer"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

// player picks among the events that each leg's protocol allows at the moment.
type player struct {
	*world
	t     *rapid.T
	media *Media
	all   []*call
	// transfers are the user's, each of which must get one result.
	transfers sync.WaitGroup
}

func pick[V any](t *rapid.T, choices ...V) V { return rapid.SampledFrom(choices).Draw(t, "choice") }

var anyClient = mapping.Abilities{Dialect: mapping.Current, Audio: true, Video: true, DTMF: true}

func (p *player) offer() (s mapping.Session) {
	s.Media = []mapping.Media{p.media.Line(mapping.Audio, pick(p.t, PCMU, PCMU, Opus, mapping.Codec{ID: 18, Name: "G729", ClockRate: 8000}), Tones)}
	if pick(p.t, true, false) {
		s.Media = append(s.Media, p.media.Line(mapping.Video, pick(p.t, VP8, H264)))
	}
	s.Media[0].Direction = pick(p.t, mapping.SendRecv, mapping.SendRecv, mapping.SendOnly, mapping.Inactive)
	return s
}

func (p *player) answer(offer mapping.Session) (s mapping.Session) {
	for _, offered := range offer.Media {
		line := p.media.Answer(offered, pick(p.t, append(slices.Clone(offered.Codecs), PCMA)...))
		line.Refused = offered.Refused || rapid.IntRange(0, 9).Draw(p.t, "refusal") == 9
		s.Media = append(s.Media, line)
	}
	return s
}

type moves map[string]func()

func (m moves) add(name string, possible bool, move func()) {
	if possible {
		m[name] = move
	}
}

func (p *player) xmppMoves(m moves, l *fakeXMPP) {
	m.add("client proceeds", l.ringing, func() {
		l.ringing = false
		l.notify(component.Event{Type: component.OfferWanted, Client: anyClient, Direct: pick(p.t, false, true)})
	})
	m.add("client offers", l.proceeded && l.remote.Media == nil, func() {
		l.remote = p.offer()
		l.notify(component.Event{Type: component.Offered, Client: anyClient, Remote: l.remote})
	})
	m.add("client accepts", l.offer != nil && !l.up, func() {
		l.remote, l.up = p.answer(*l.offer), true
		l.notify(component.Event{Type: component.Accepted, Device: "alice@example.test/one", Client: anyClient, Local: *l.offer, Remote: l.remote})
	})
	m.add("client informs", l.remote.Media != nil, func() {
		info := mapping.Info{Name: pick(p.t, mapping.InfoHold, mapping.InfoUnhold, mapping.InfoMute, mapping.InfoDTMF), Tone: mapping.Tone{Key: '1'}}
		l.notify(component.Event{Type: component.Informed, Info: info})
	})
	m.add("client adds or removes video", l.up, func() {
		if len(l.remote.Media) > 1 {
			l.remote.Media = l.remote.Media[:1:1]
			l.notify(component.Event{Type: component.Changed, Remote: l.remote})
		} else {
			l.remote.Media = append(slices.Clone(l.remote.Media), p.media.Line(mapping.Video, VP8))
			l.notify(component.Event{Type: component.Added, Remote: l.remote, Content: "video"})
		}
	})
	m.add("client refuses video", l.adding != "", func() {
		l.notify(component.Event{Type: component.Refused, Content: l.adding})
		l.adding = ""
	})
}

func (p *player) sipMoves(m moves, l *fakeSIP) {
	m.add("phone rings", l.offer != nil && !l.up && !l.wantsOffer, func() {
		l.notify(sipside.Event{Type: sipside.Ringing, Local: l.offer, Remote: pick(p.t, nil, new(p.answer(*l.offer))), Source: p.media.Address().Addr()})
	})
	m.add("phone answers", l.offer != nil, func() {
		l.notify(sipside.Event{Type: sipside.Answered, Local: l.offer, Remote: new(p.answer(*l.offer)), Source: p.media.Address().Addr()})
		l.offer, l.up, l.wantsOffer = nil, true, false
	})
	m.add("phone refuses the offer", l.offer != nil && l.up && !l.wantsOffer, func() {
		l.offer = nil
		l.notify(sipside.Event{Type: sipside.Refused, Status: 488, Retry: pick(p.t, 0, time.Nanosecond)})
	})
	m.add("phone acknowledges", l.unacknowledged, func() {
		l.unacknowledged, l.up = false, true
		l.notify(sipside.Event{Type: sipside.Confirmed})
	})
	m.add("phone offers", l.up && !l.pending && l.offer == nil, func() {
		remote := pick(p.t, new(p.offer()), nil)
		l.pending, l.wantsOffer = true, remote == nil
		l.notify(sipside.Event{Type: sipside.Offered, Remote: remote, Source: p.media.Address().Addr()})
	})
	m.add("phone transfers", l.up, func() {
		l.notify(sipside.Event{Type: sipside.Referred, Target: mapping.Address{User: "300", Host: pick(p.t, "", "", "elsewhere.test")}})
	})
	m.add("phone reports on a transfer", l.referred, func() {
		l.referred = false
		l.notify(sipside.Event{Type: sipside.ReferEnded, Status: pick(p.t, 200, 486)})
	})
	m.add("phone sends INFO", l.up, func() {
		l.notify(sipside.Event{Type: pick(p.t, sipside.ToneReceived, sipside.KeyframeRequested), Tone: mapping.Tone{Key: '#'}})
	})
}

// endings may come at any moment, also from a leg that the gateway has just ended.
func (p *player) endings(m moves) {
	for _, l := range p.xmpp {
		m.add("client hangs up", !l.gone, func() {
			l.gone = true
			l.notify(component.Event{Type: component.Ended, Reason: mapping.Reason{Condition: pick(p.t, mapping.Success, mapping.Busy, mapping.FailedTransport)}})
		})
	}
	for _, l := range p.sip {
		m.add("phone hangs up", !l.gone, func() {
			l.gone = true
			l.notify(sipside.Event{Type: sipside.Ended, Status: pick(p.t, 200, 503, 486, 302), Redirects: pick(p.t, nil, []mapping.Address{{User: "300"}})})
		})
	}
	c := p.current()
	m["media fails"] = func() { c.relayEvents(relay.Event{Type: relay.Failed, Side: pick(p.t, relay.XMPP, relay.SIP)}) }
}

func (p *player) begin() {
	offer := pick(p.t, new(p.offer()), nil)
	if callee := pick(p.t, "200", "200", "200", "echo"); pick(p.t, true, false) {
		l := p.addXMPP(new(fakeXMPP))
		if offer != nil {
			l.remote = *offer
		}
		l.notify = p.FromXMPP(l, component.Invite{Caller: "alice@example.test/one", Callee: callee, Kinds: bothKinds, Offer: offer, Client: anyClient})
	} else {
		l := p.addSIP(&fakeSIP{pending: true, wantsOffer: offer == nil})
		l.notify = p.FromSIP(l, sipside.Invite{Peer: sipside.Peer{Trunk: "a"}, Source: p.media.Address().Addr(), Caller: "7", Callee: mapping.Address{User: callee}, Offer: offer})
	}
	for ended := false; !ended && len(p.all) == 0; { // it is admitted on its own goroutine
		p.all = p.Manager.all()
		p.locked(func() { ended = len(p.records) > 0 })
	}
}

// restart hands the call over to a new manager.
func (p *player) restart() {
	p.Stop(context.Background(), HandOver)
	var saved []store.LiveCall
	for id, state := range p.live {
		saved = append(saved, store.LiveCall{Record: p.all[0].record, State: state})
		delete(p.live, id)
	}
	p.Manager = NewManager(p.config)
	p.Resume(saved)
	p.all = append(p.all, p.Manager.all()...)
}

func (p *player) current() *call { return p.all[len(p.all)-1] }

// replace sends an INVITE with Replaces, for any leg that the call has had.
func (p *player) replace() {
	if len(p.sip) == 0 {
		return
	}
	replaced := pick(p.t, p.sip...)
	offer := pick(p.t, new(p.offer()), nil)
	l := p.addSIP(&fakeSIP{pending: true, wantsOffer: offer == nil})
	l.notify = p.takeOver(l, sipside.Invite{Peer: sipside.Peer{Trunk: pick(p.t, "a", "a", "b")}, Source: p.media.Address().Addr(), Offer: offer}, replaced)
	p.settle(p.all)
	for settled := false; !settled; { // a call that has ended refuses it from another goroutine
		p.locked(func() { settled = l.ends > 0 || len(p.records) == 0 })
	}
}

func (p *player) step() {
	switch n := rapid.IntRange(0, 60).Draw(p.t, "kind of step"); n {
	case 37:
		p.HangUp(p.all[0].record.ID)
	case 30, 31:
		p.replace()
	case 32:
		p.transfers.Add(1)
		Control{p.current()}.Transfer(mapping.Address{User: "300"}, func(error) { p.transfers.Done() })
	case 33, 34, 35:
		p.current().relayEvents(relay.Event{Type: relay.MediaStarted, Side: relay.SIP, Kind: mapping.Audio})
	case 38, 39:
		p.restart()
	default:
		m := moves{}
		p.locked(func() {
			m.add("the store commits", len(p.commits) > 0, p.commit)
			for _, l := range p.xmpp {
				if !l.gone && l.ends == 0 {
					p.xmppMoves(m, l)
				}
			}
			for _, l := range p.sip {
				if !l.gone && l.ends == 0 {
					p.sipMoves(m, l)
				}
			}
			if n >= 40 && n < 44 || len(m) == 0 {
				clear(m)
				p.endings(m)
			}
		})
		if name := pick(p.t, slices.Sorted(maps.Keys(m))...); name == "the store commits" {
			p.commit()
		} else {
			p.locked(m[name])
		}
	}
	p.settle(p.all)
}

func TestBothLegsEndOnceWhateverTheOrderOfEvents(t *testing.T) {
	s := settings(t, `sip.trunks = [{name = "a", uri = "sip:127.0.0.1", early_media = true}, {name = "b", uri = "sip:127.0.0.2"}]`)
	r, registry := newRelay(t, "127.0.0.1", 26000)
	media, outcomes := NewMedia(t, "127.0.0.1", MediaOptions{}), map[string]int{}
	turns := []string{"early media", "has taken the call over", "the transfer has failed", "the user transfers"}
	rapid.Check(t, func(t *rapid.T) {
		p := &player{world: newWorld(s, r, registry), t: t, media: media}
		defer func() { p.Stop(context.Background(), Abandon) }()
		p.begin()
		p.settle(p.all)
		for steps := rapid.IntRange(0, 40).Draw(t, "steps"); steps > 0 && len(p.all) > 0; steps-- {
			p.step()
		}
		if faults := p.finish(); faults != "" {
			t.Fatal(faults)
		}
		p.transfers.Wait()
		outcomes[p.records[0].Outcome]++
		for _, entry := range p.records[0].Timeline {
			for _, turn := range turns {
				if strings.Contains(entry.Text, turn) {
					outcomes[turn]++
				}
			}
		}
	})
	for _, outcome := range append(turns, outcomeCompleted, outcomeDropped, outcomeCancelled, outcomeBusy, outcomeFailed) {
		if outcomes[outcome] == 0 {
			t.Errorf("no call had %q, so the events do not reach far enough: %v", outcome, outcomes)
		}
	}
}

func TestMediaThatDoesNotConnectEndsNoCallThatRings(t *testing.T) {
	r, registry := newRelay(t, "127.0.0.1", 26000)
	w := newWorld(settings(t, `sip.trunks = [{name = "a", uri = "sip:127.0.0.1"}]`), r, registry)
	w.FromXMPP(w.addXMPP(new(fakeXMPP)), component.Invite{Caller: "alice@example.test/one", Callee: "200", Kinds: bothKinds, Client: anyClient})
	Until(t, "the call", func() bool { return len(w.Live()) == 1 })
	w.commit()
	for _, side := range []relay.Side{relay.XMPP, relay.SIP} {
		w.all()[0].relayEvents(relay.Event{Type: relay.Failed, Side: side})
		if len(w.Live()) != 1 {
			t.Fatalf("a failure on the %s leg has ended the call", side)
		}
	}
	if faults := w.finish(); faults != "" {
		t.Error(faults)
	}
}
