package component

import (
	"crypto/sha1"
	"encoding/xml"
	"slices"
	"strings"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"mellium.im/xmpp/disco"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	maxUsersOnline    = 1 << 16
	maxDevicesPerUser = 16
	// maxQueriesPerUser keeps a user who never answers from filling the table of requests.
	maxQueriesPerUser = 4 * maxDevicesPerUser
	cachedCaps        = 1024
)

// profile is what discovery has shown of a client.
type profile struct {
	mapping.Abilities
	callable  bool
	proposals bool // it speaks XEP-0353
}

// usualClient is assumed of a device that speaks XEP-0353, and of which nothing more is known.
var usualClient = mapping.Abilities{Dialect: mapping.Current, Audio: true, Video: true, ICE: true, DTLS: true}

type device struct {
	version string // of its caps
	profile profile
}

type devices struct {
	online  map[address]map[address]*device // by bare and full JID
	queries map[address]int                 // that await an answer, by bare JID
	caps    *simplelru.LRU[string, profile]
}

func newDevices() devices {
	caps, _ := simplelru.NewLRU[string, profile](cachedCaps, nil) // the size is positive
	return devices{online: map[address]map[address]*device{}, queries: map[address]int{}, caps: caps}
}

func (d *devices) profileOf(j address) profile {
	if known := d.online[j.bare()][j]; known != nil {
		return known.profile
	}
	return profile{}
}

func (c *Component) deviceOnline(s received) {
	caps := s.In(disco.NSCaps)
	if known := c.devices.online[s.from.bare()][s.from]; known == nil || caps != nil && known.version != caps.Attr("ver") {
		c.discover(s.from, s.to.device(), caps)
	}
}

// discover learns what a device can do, from the cache or by asking it. No call waits for that.
func (c *Component) discover(j, contact address, caps *xmltree.Element) {
	const longestVersion = 128
	online, version := c.devices.online, caps.Attr("ver")
	siblings := online[j.bare()]
	if j == j.bare() {
		return
	}
	if len(version) > longestVersion || siblings == nil && len(online) == maxUsersOnline || siblings[j] == nil && len(siblings) == maxDevicesPerUser ||
		c.devices.queries[j.bare()] == maxQueriesPerUser {
		c.countLimit()
		return
	}
	if siblings == nil {
		online[j.bare()] = map[address]*device{}
	}
	d := &device{version: version}
	online[j.bare()][j] = d
	var cached bool
	if d.profile, cached = c.devices.caps.Get(version); cached {
		return
	}
	query := xmltree.New(disco.NSInfo, "query")
	if caps.Attr("hash") != "" {
		query.Set("node", caps.Attr("node")+"#"+version)
	}
	c.devices.queries[j.bare()]++
	c.ask("get", contact, j, query, func(reply *xmltree.Element) {
		if c.devices.queries[j.bare()]--; c.devices.queries[j.bare()] == 0 {
			delete(c.devices.queries, j.bare())
		}
		if answer := reply.In(disco.NSInfo); answer != nil && reply.Attr("type") == "result" {
			if d.profile = profileFrom(answer); hashesTo(answer, version) {
				c.devices.caps.Add(version, d.profile)
			}
		}
	})
}

func profileFrom(answer *xmltree.Element) (p profile) {
	var features []string
	for feature := range answer.All("feature") {
		features = append(features, feature.Attr("var"))
	}
	p.Abilities, p.callable = mapping.AbilitiesOf(features)
	p.proposals, p.Spelling.Monal = slices.Contains(features, nsMessageInitiation), strings.HasPrefix(answer.Child("identity").Attr("name"), "Monal")
	return p
}

// hashesTo keeps one user from telling the cache what other users' clients can do (XEP-0115, section 5.4).
func hashesTo(answer *xmltree.Element, version string) bool {
	for form := range answer.All("x") {
		if form.Child("field") == nil { // mellium panics on a form without fields
			return false
		}
	}
	var info disco.Info
	return xml.NewTokenDecoder(answer.TokenReader()).Decode(&info) == nil && info.Hash(sha1.New()) == version
}

// deviceOffline ends a call that the device had only begun. One that is up may well outlive its XMPP connection.
func (c *Component) deviceOffline(s received) {
	user := s.from.bare()
	if delete(c.devices.online[user], s.from); len(c.devices.online[user]) == 0 || s.from == user {
		delete(c.devices.online, user)
	}
	for _, l := range slices.Clone(c.legs[pair{user, s.to.bare()}]) {
		gone := mapping.Reason{Condition: mapping.Gone, Text: "the XMPP device went offline"}
		if _, ringing := l.state.Direct[s.from]; ringing {
			l.deviceOut(s.from, gone)
		} else if l.state.Peer == s.from && l.state.Phase != active {
			l.fail(gone)
		}
	}
}
