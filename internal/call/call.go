package call

import (
	"crypto/rand"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/netguard"
	"jinglesip/internal/call/internal/negotiate"
	"jinglesip/internal/config"
	"jinglesip/mapping"
	"jinglesip/relay"
	"jinglesip/sipside"
	"jinglesip/store"
)

// The directions of a call.
const (
	fromXMPP = "xmpp_to_sip"
	fromSIP  = "sip_to_xmpp"
)

// call is one call in either direction. Events only note what has happened; advance then takes whichever steps have
// become possible. The way out is end, unless the call was never admitted or is handed over.
type call struct {
	manager  *Manager
	settings *config.Config
	loop     *mailbox.Loop
	log      *slog.Logger
	record   store.Record
	state    state
	over     bool

	xmpp    XMPPLeg // nil until it is dialled, and for an echo of SIP
	sip     SIPLeg
	session *relay.Session
	media   *negotiate.Media // in state

	conversion             conversionShare
	releaseCodecConversion func() // nil unless the call converts because its ends share no codec

	setup    setup
	offering bool   // an offer to SIP is under way, or waits to be tried again
	adding   string // the name of a content that the client has added, and that awaits an answer
	dormant  bool   // resumed, and not yet saved again
	stages   map[string]bool
	told     map[mapping.Kind]string // what the timeline last said of each medium
	watch    watch

	deadline, retry, asking, saving mailbox.Timer
}

// state is what a call keeps beside its record. Its JSON form is stored, so a field's name and meaning are for good.
type state struct {
	Version int             `json:"version"`
	Quotas  []string        `json:"quotas,omitempty"`
	Media   negotiate.Media `json:"media"`
	// TonesByInfo says that the SIP peer takes keys only by INFO.
	TonesByInfo bool `json:"tones_by_info,omitempty"`
	// Connected says that media could flow on both legs, so that the call can be resumed.
	Connected bool `json:"connected,omitempty"`
	Muted     bool `json:"muted,omitempty"`
	HoldShown bool `json:"hold_shown,omitempty"` // the client has been told that the SIP end holds

	Session *component.Session `json:"session,omitempty"`
	Dialog  *sipside.Dialog    `json:"dialog,omitempty"`
	Relay   relay.Snapshot     `json:"relay"`
}

const stateVersion = 1

func (m *Manager) newCall(record store.Record) *call {
	if record.ID == "" {
		record.ID, record.Started = strings.ToLower(rand.Text()[:12]), time.Now()
	}
	c := &call{
		manager: m, settings: m.settings.Load(), record: record, log: m.config.Logger.With("call", record.ID),
		stages: map[string]bool{}, told: map[mapping.Kind]string{},
	}
	c.state = state{Version: stateVersion, Media: negotiate.New(resources{c})}
	c.conversion.manager = m
	c.media = &c.state.Media
	c.media.RequireEncryption = c.settings.Media.RequireEncryption
	c.loop = mailbox.Start(func(stack string) {
		c.log.Error("a fault in a call; please report it", "stack", stack)
		c.end(failure(mapping.GeneralError, "the gateway had an internal fault"))
	})
	return c
}

// post handles an event on the call's goroutine.
func (c *call) post(handle func()) { c.loop.Post(func() { c.handle(handle) }) }

func (c *call) handle(event func()) {
	if !c.over {
		event()
	}
	if c.over || c.dormant {
		return
	}
	if err := c.advance(); err != nil {
		c.end(mediaFailure(err))
	}
}

func (c *call) after(timer *mailbox.Timer, delay time.Duration, event func()) {
	timer.Set(c.loop, delay, func() { c.handle(event) })
}

func (c *call) xmppEvents(e component.Event) { c.post(func() { c.onXMPP(e) }) }

func (c *call) relayEvents(e relay.Event) { c.post(func() { c.onMedia(e) }) }

// sipEvents drops those of a leg that has been replaced by one to another trunk.
func (c *call) sipEvents() func(sipside.Event) {
	attempt := c.setup.attempts
	return func(e sipside.Event) {
		c.post(func() {
			if attempt == c.setup.attempts {
				c.onSIP(e)
			}
		})
	}
}

// advance takes each step whose time has come, and then has the relay follow.
func (c *call) advance() error {
	for _, step := range []func() error{c.offerToClient, c.answerCaller, c.acceptClient} {
		if err := step(); err != nil || c.over {
			return err
		}
	}
	// No change in mid-call can cost the call.
	c.answerAdded()
	c.addContent()
	c.offerToSIP()
	if c.answered() && !c.media.Converts() {
		c.stopConvertingCodecs()
	}
	if err := c.session.Apply(c.media.Plan()); err != nil {
		return err
	}
	c.noteAnswer()
	c.noteStreams()
	c.showHold()
	return nil
}

func (c *call) answered() bool { return !c.record.Answered.IsZero() }

// note adds a line to the timeline. A long call keeps its beginning and its latest events.
func (c *call) note(source, format string, args ...any) {
	const mostEntries, keptFirst = 200, 100
	text := fmt.Sprintf("%.400s", mapping.Printable(fmt.Sprintf(format, args...)))
	c.log.Debug(text, "source", source)
	if len(c.record.Timeline) == mostEntries {
		c.record.Timeline = append(c.record.Timeline[:keptFirst], c.record.Timeline[keptFirst+1:]...)
	}
	c.record.Timeline = append(c.record.Timeline, store.Entry{At: time.Now(), Source: source, Text: text})
}

// resources is the gateway as the call's negotiation sees it.
type resources struct{ *call }

func (r resources) Open(rtcp bool) (uint16, error)   { return r.session.Open(rtcp) }
func (r resources) Fingerprint() mapping.Fingerprint { return r.session.Fingerprint() }

func (r resources) AddressFor(peer netip.Addr) netip.Addr {
	if addressFor := r.manager.config.AddressFor; addressFor != nil {
		return addressFor(peer)
	}
	return netguard.SameFamily(r.manager.config.Relay.Addresses(), peer)
}

func (r resources) Candidates(port uint16, rtcp bool) []mapping.Candidate {
	return r.manager.config.Relay.Candidates(port, rtcp)
}

func (r resources) CheckTarget(target netip.AddrPort, signalling netip.Addr) error {
	return r.manager.config.Relay.CheckTarget(target, signalling)
}

func (r resources) CanConvert(reserve bool) error {
	if !reserve || r.releaseCodecConversion != nil {
		return r.conversion.check()
	}
	var err error
	r.releaseCodecConversion, err = r.conversion.reserve()
	return err
}
