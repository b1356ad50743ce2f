package component

import (
	"crypto/sha1"
	"encoding/xml"
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"mellium.im/xmpp/disco"
	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	maxUsersOnline    = 1 << 16
	maxDevicesPerUser = 16
	// maxQueriesPerUser keeps a user who never answers from filling the table of requests.
	maxQueriesPerUser = 4 * maxDevicesPerUser
	maxCapsVersion    = 128 // bytes
	cachedCaps        = 1024
)

// reach is how a device can be rung.
type reach uint8

const (
	reachUnknown    reach = iota // It has not answered discovery, perhaps because it sleeps.
	reachNone                    // It takes no calls.
	reachByProposal              // It speaks XEP-0353.
	reachDirectly                // It needs a session-initiate.
)

// profile is what discovery has shown of a client.
type profile struct {
	reach     reach
	abilities mapping.Abilities
}

// namesMedia reports whether the client has said which media it takes.
func (p profile) namesMedia() bool { return p.abilities.Audio || p.abilities.Video }

// usualClient is assumed of a device that speaks XEP-0353, and of which nothing more is known.
var usualClient = mapping.Abilities{Dialect: mapping.Current, Audio: true, Video: true, ICE: true, DTLS: true}

// onlineDevice is what is known of a device that has sent presence, or has rung.
type onlineDevice struct {
	capsVersion string
	profile     profile
}

// devices keeps track of the users' devices.
type devices struct {
	online  map[address]map[address]*onlineDevice // by user and device
	queries map[address]int                       // how many await an answer, by user
	sharing map[address]bool                      // the users who send their presence, so that it is known when they have no device online
	caps    *simplelru.LRU[string, profile]       // by version
}

func newDevices() devices {
	caps, _ := simplelru.NewLRU[string, profile](cachedCaps, nil) // Only a size below 1 fails.
	return devices{
		online:  map[address]map[address]*onlineDevice{},
		queries: map[address]int{},
		sharing: map[address]bool{},
		caps:    caps,
	}
}

// find returns nil for a device that is not known to be online.
func (d *devices) find(device address) *onlineDevice { return d.online[device.bare()][device] }

// of returns a user's devices, in order.
func (d *devices) of(user address) []address { return slices.Sorted(maps.Keys(d.online[user])) }

func (d *devices) profileOf(device address) profile {
	if known := d.find(device); known != nil {
		return known.profile
	}
	return profile{}
}

// abilitiesOf is for a device that has shown that it speaks XEP-0353.
func (d *devices) abilitiesOf(device address) mapping.Abilities {
	if p := d.profileOf(device); p.namesMedia() {
		return p.abilities
	}
	return usualClient
}

// put records a device, with its profile if the cache has that. It reports false at a limit.
func (d *devices) put(device address, capsVersion string) bool {
	user := device.bare()
	siblings := d.online[user]
	tooManyUsers := siblings == nil && len(d.online) == maxUsersOnline
	tooManyDevices := siblings[device] == nil && len(siblings) == maxDevicesPerUser
	if tooManyUsers || tooManyDevices || len(capsVersion) > maxCapsVersion {
		return false
	}
	if siblings == nil {
		d.online[user] = map[address]*onlineDevice{}
	}
	cached, _ := d.caps.Get(capsVersion)
	d.online[user][device] = &onlineDevice{capsVersion: capsVersion, profile: cached}
	return true
}

// remove forgets a device, or for a bare JID all of that user's.
func (d *devices) remove(device address) {
	user := device.bare()
	delete(d.online[user], device)
	if device == user || len(d.online[user]) == 0 {
		delete(d.online, user)
	}
}

func (d *devices) forgetAll() {
	clear(d.online)
	clear(d.sharing)
}

// isOffline is false for a user of whom that cannot be known.
func (d *devices) isOffline(user address) bool { return d.sharing[user] && len(d.online[user]) == 0 }

// noteSharing learns from a presence whether its user shares presence with the gateway.
func (c *Component) noteSharing(s received) {
	user := s.from.bare()
	switch stanza.PresenceType(s.kind) {
	case stanza.AvailablePresence, stanza.UnavailablePresence, stanza.SubscribedPresence:
		if c.roster.has(user, s.to.bare()) {
			c.devices.sharing[user] = true
		}
	case stanza.UnsubscribedPresence, stanza.UnsubscribePresence:
		delete(c.devices.sharing, user)
	}
}

func (d *devices) queryEnded(user address) {
	d.queries[user]--
	if d.queries[user] == 0 {
		delete(d.queries, user)
	}
}

// handleAvailable takes the presence of a device, which may have logged in, or changed its caps or only its status.
func (c *Component) handleAvailable(s received) {
	device, caps := s.from, s.In(disco.NSCaps)
	known := c.devices.find(device)
	loggedIn := known == nil
	capsChanged := !loggedIn && caps != nil && caps.Attr("ver") != known.capsVersion
	if device.isBare() || (!loggedIn && !capsChanged) {
		return
	}
	recorded := c.devices.put(device, caps.Attr("ver"))
	if !recorded {
		c.metrics.refused(refusedLimit)
		return
	}

	var node string
	if caps.Attr("hash") != "" {
		node = caps.Attr("node") + "#" + caps.Attr("ver")
	}
	c.discover(device, s.to.withResource(), node)
	if loggedIn {
		for _, l := range c.legs.ofUser(device.bare()) {
			l.deviceLoggedIn(device)
		}
	}
}

func (c *Component) handleUnavailable(s received) {
	c.devices.remove(s.from)
	for _, l := range c.legs.between(s.from, s.to) {
		l.deviceWentOffline(s.from)
	}
}

// discoverAgain asks a device that has slept through discovery, or has never sent its presence.
func (c *Component) discoverAgain(device, contact address) {
	if c.devices.find(device) == nil {
		recorded := c.devices.put(device, "")
		if !recorded {
			c.metrics.refused(refusedLimit)
			return
		}
	}
	c.discover(device, contact, "")
}

// discover asks a recorded device what it can do, unless that is known. No call waits for the answer.
func (c *Component) discover(device, contact address, node string) {
	user, asked := device.bare(), c.devices.find(device)
	if asked.profile.reach != reachUnknown {
		return
	}
	if c.devices.queries[user] == maxQueriesPerUser {
		c.metrics.refused(refusedLimit)
		return
	}
	c.devices.queries[user]++
	query := xmltree.New(disco.NSInfo, "query", "node", node)
	c.ask(&request{kind: "get", from: contact, to: device, payload: query, onReply: func(reply *xmltree.Element) {
		c.devices.queryEnded(user)
		answer := reply.In(disco.NSInfo)
		if answer == nil || !isResult(reply) {
			return
		}
		asked.profile = profileFrom(answer)
		if hashesTo(answer, asked.capsVersion) {
			c.devices.caps.Add(asked.capsVersion, asked.profile)
		}
		for _, l := range c.legs.ofUser(user) {
			l.ringDirectlyIfNeeded(device)
		}
	}})
}

func featuresIn(answer *xmltree.Element) (features []string) {
	for feature := range answer.All("feature") {
		features = append(features, feature.Attr("var"))
	}
	return features
}

func profileFrom(answer *xmltree.Element) profile {
	features := featuresIn(answer)
	abilities, takesCalls := mapping.AbilitiesOf(features)
	abilities.Spelling.Monal = strings.HasPrefix(answer.Child("identity").Attr("name"), "Monal")

	p := profile{reach: reachNone, abilities: abilities}
	switch {
	case slices.Contains(features, nsMessageInitiation):
		p.reach = reachByProposal
	case takesCalls:
		p.reach = reachDirectly
	}
	return p
}

// hashesTo keeps one user from telling the cache what other users' clients can do (XEP-0115, section 5.4).
func hashesTo(answer *xmltree.Element, version string) bool {
	for form := range answer.All("x") {
		if form.Child("field") == nil { // mellium panics on a form without fields.
			return false
		}
	}
	var info disco.Info
	if err := xml.NewTokenDecoder(answer.TokenReader()).Decode(&info); err != nil {
		return false
	}
	return info.Hash(sha1.New()) == version
}
