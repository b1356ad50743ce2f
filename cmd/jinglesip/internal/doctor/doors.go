package doctor

import (
	"context"
	"slices"
	"strings"
	"time"

	"jinglesip/component"
	"jinglesip/internal/admin"
	"jinglesip/internal/config"
	"jinglesip/internal/gateway"
)

// namedPeer is a phone or a trunk, with its subject in findings.
type namedPeer struct {
	subject string
	config.Peer
}

func (d doctor) allPeers() (peers []namedPeer) {
	for _, phone := range d.settings.SIP.Phones {
		peers = append(peers, namedPeer{"phone " + phone.User, phone.Peer})
	}
	for _, trunk := range d.settings.SIP.Trunks {
		peers = append(peers, namedPeer{"trunk " + trunk.Name, trunk.Peer})
	}
	return peers
}

// doors warns of settings that are valid, and will not do what a door's owner expects.
func (d doctor) doors(canConvert bool) {
	for _, peer := range d.allPeers() {
		if domains := d.wholeDomains(peer.Users); len(peer.Commands) > 0 && len(domains) > 0 {
			d.say(Warning, peer.subject, "everyone with an account at %s may use its commands: list who may under users", strings.Join(domains, " or "))
		}
		isFromVideo := peer.Snapshot == config.SnapshotFromEarlyVideo || peer.Snapshot == config.SnapshotFromCamera
		if !canConvert && isFromVideo {
			d.say(Warning, peer.subject, "a snapshot from video needs FFmpeg: install it, and leave media.max_conversions above 0")
		} else if !canConvert && peer.Camera != "" {
			d.say(Warning, peer.subject, "without conversion, its camera is seen only by clients that take its H.264 as it is")
		}
	}
}

// wholeDomains lists the domains of which a peer's users setting lets everyone in.
func (d doctor) wholeDomains(users []string) []string {
	if len(users) == 0 {
		return d.settings.XMPP.UserDomains
	}
	return slices.DeleteFunc(slices.Clone(users), func(user string) bool { return strings.Contains(user, "@") })
}

func (d doctor) needsUpload() bool {
	return slices.ContainsFunc(d.allPeers(), func(peer namedPeer) bool { return peer.Snapshot != "" })
}

// uploadThroughGateway has the running gateway ask for a slot.
func (d doctor) uploadThroughGateway(ctx context.Context) {
	check, err := admin.Ask[admin.Check](ctx, d.settings.HTTP, "POST", "/api/upload/check")
	if err != nil {
		d.say(Warning, "upload", "not tried: %v", err)
		return
	}
	d.upload(check)
}

// uploadOnOwnLink joins the XMPP server for a moment. No gateway may be active.
func (d doctor) uploadOnOwnLink(ctx context.Context, link component.Config) {
	const joinTimeout = 5 * time.Second
	link.UserDomains = nil // so that no user's call is taken
	link.Logger = silent
	link.MayJoin = func() bool { return true }
	xmpp := component.New(link)
	defer xmpp.Close()
	xmpp.Start()
	for began := time.Now(); xmpp.Fault() != nil && time.Since(began) < joinTimeout; {
		time.Sleep(20 * time.Millisecond)
	}
	d.upload(gateway.CheckUpload(ctx, xmpp, d.settings.XMPP))
}

func (d doctor) upload(check admin.Check) {
	switch {
	case check.OK:
		d.say(OK, check.Name, "%s", check.Detail)
	case check.Optional:
		d.say(Warning, check.Name, "%s", check.Detail)
	default:
		d.say(Failure, check.Name, "no snapshot can be sent: %s", check.Detail)
	}
}
