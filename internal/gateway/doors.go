package gateway

import (
	"context"
	"time"

	"jinglesip/component"
	"jinglesip/internal/call"
	"jinglesip/internal/command"
	"jinglesip/internal/config"
	"jinglesip/internal/greeting"
	"jinglesip/internal/snapshot"
	"jinglesip/internal/webhook"
	"jinglesip/sipside"
	"jinglesip/store"
)

// This file wires what door phones need beside calls: snapshots, command words, the greeting and the webhook.

// doors are those parts of a term.
type doors struct {
	webhook   *webhook.Sender
	follower  *webhook.Follower
	snapshots *snapshot.Taker
	words     *command.Words
}

// newWebhook must come before the SIP side, which reports phones as soon as it exists.
func (g *gateway) newWebhook(t *term, settings *config.Config, registrations []store.Registration) {
	t.doors.webhook = webhook.New(webhook.Config{
		URL:      settings.Events.Webhook,
		Secret:   settings.Events.Secret,
		Snapshot: func(ctx context.Context, callID string) string { return t.doors.snapshots.URL(ctx, callID) },
		Logger:   g.Logger,
		Metrics:  t.registry,
	})
	stored := convert(registrations, func(r store.Registration) sipside.Registration { return sipside.Registration(r) })
	t.doors.follower = webhook.NewFollower(t.doors.webhook.Post, stored)
}

// newDoors needs the XMPP side and the manager of calls, and must come before either starts.
func (g *gateway) newDoors(t *term, settings *config.Config) {
	t.doors.snapshots = snapshot.New(snapshot.Config{
		XMPP:     t.xmpp,
		Service:  settings.XMPP.Upload,
		FFmpeg:   g.ffmpeg,
		Uploaded: t.snapshotUploaded,
		Logger:   g.Logger,
		Metrics:  t.registry,
	})
	t.doors.words = command.New(command.Config{
		Routes:   t.calls.Routes,
		Answered: func(user, contact string) (command.Call, bool) { return t.calls.Find(user, contact) },
		Used:     t.commandUsed,
		Logger:   g.Logger,
		Metrics:  t.registry,
	})
}

func (t *term) observeAtDoors(e call.Event) {
	t.doors.follower.Observe(e)
	t.doors.words.Observe(e)

	source := t.calls.Routes().Options(e.Peer).Snapshot
	ringsUsers := e.Type == call.Ringing && e.Record.Direction == "sip_to_xmpp" && len(e.Users) > 0
	if ringsUsers && source != "" {
		t.doors.snapshots.Take(snapshot.Ring{ID: e.Record.ID, Call: e.Call, Peer: e.Peer, Source: source, Contact: e.Contact, Users: e.Users})
	}
}

func (t *term) snapshotUploaded(ring snapshot.Ring, url string) {
	t.doors.webhook.Post(webhook.Event{
		Name:     webhook.SnapshotTaken,
		Phone:    ring.Peer.Phone,
		Trunk:    ring.Peer.Trunk,
		Contact:  ring.Contact,
		Call:     ring.ID,
		Snapshot: url,
		Note:     ring.Call.Note,
	})
}

func (t *term) commandUsed(use command.Use) {
	t.store.AddCommandUse(store.CommandUse{At: time.Now(), User: use.User, Contact: use.Contact, Word: use.Word, Result: string(use.Result)})
	t.doors.webhook.Post(webhook.Event{
		Name:    webhook.CommandUsed,
		Phone:   use.Peer.Phone,
		Trunk:   use.Peer.Trunk,
		Contact: use.Contact,
		User:    use.User,
		Word:    use.Word,
		Result:  string(use.Result),
	})
}

func (t *term) greet(s component.Subscription) {
	if text, ok := greeting.For(t.calls.Routes(), s.User, s.Contact); ok {
		t.xmpp.Send(component.Message{Contact: s.Contact, User: s.User, Text: text}, nil)
	}
}

// close comes once the calls have stopped and the XMPP side is closed, so that nothing new can start.
func (d *doors) close(how call.Ending) {
	d.snapshots.Close()
	d.words.Close()
	if how == call.HangUp {
		within(byeTimeout, d.webhook.Close)
	} else {
		within(handOverTimeout, d.webhook.Close)
	}
}
