package component

import (
	"crypto/sha1"
	"slices"

	"mellium.im/xmpp/disco"
	"mellium.im/xmpp/disco/info"
	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	nsPing    = "urn:xmpp:ping"
	nsGateway = "jabber:iq:gateway"
	capsNode  = "urn:jinglesip"
)

// entity is what service discovery (XEP-0030) shows of one kind of the gateway's addresses. It never changes.
type entity struct {
	info    disco.Info
	version string // the hash of XEP-0115
}

func newEntity(identities []info.Identity, features ...string) *entity {
	e := &entity{info: disco.Info{Identity: identities}}
	for _, feature := range slices.Concat(features, []string{disco.NSInfo, disco.NSCaps, nsPing}) {
		e.info.Features = append(e.info.Features, info.Feature{Var: feature})
	}
	e.version = e.info.Hash(sha1.New()) // It also sorts the identities and the features.
	return e
}

var (
	phoneIdentity = info.Identity{Category: "client", Type: "phone", Name: "jinglesip"}
	sipIdentity   = info.Identity{Category: "gateway", Type: "sip", Name: "SIP gateway"}
	pstnIdentity  = info.Identity{Category: "gateway", Type: "pstn", Name: "SIP gateway"}

	gatewayFeatures = []string{nsGateway, disco.NSItems, `jid\20escaping`}

	// Every contact is a phone. The domain is one of the two gateways.
	phone       = newEntity([]info.Identity{phoneIdentity}, append(mapping.Features(), nsMessageInitiation, nsReceipts, nsCommands, nsVCard)...)
	sipGateway  = newEntity([]info.Identity{sipIdentity}, gatewayFeatures...)
	pstnGateway = newEntity([]info.Identity{sipIdentity, pstnIdentity}, gatewayFeatures...)
)

// capsElement stands for the entity in its presence.
func (e *entity) capsElement() *xmltree.Element {
	return xmltree.New(disco.NSCaps, "c", "hash", "sha-1", "node", capsNode, "ver", e.version)
}

func (e *entity) infoElement(node string) *xmltree.Element {
	query := xmltree.New(disco.NSInfo, "query", "node", node)
	for _, identity := range e.info.Identity {
		query.Add(xmltree.New("", "identity", "category", identity.Category, "type", identity.Type, "name", identity.Name))
	}
	for _, feature := range e.info.Features {
		query.Add(xmltree.New("", "feature", "var", feature.Var))
	}
	return query
}

func (c *Component) entityAt(contact address) *entity {
	if contact.local() == "" {
		return c.domain
	}
	return phone
}

// SetPSTN says whether a trunk takes telephone numbers. The domain then shows itself as a gateway to the telephone
// network, which Cheogram's dialler looks for. It may be called at any time, also before Start, and does not wait.
func (c *Component) SetPSTN(takesNumbers bool) {
	domain := sipGateway
	if takesNumbers {
		domain = pstnGateway
	}
	c.loop.Post(func() {
		if c.domain != domain {
			c.domain = domain
			c.forEachSubscriber(address(c.config.Domain), func(user, contact address) {
				c.sendAvailable(contact.withResource(), user)
			})
		}
	})
}

// handleQuery answers every IQ request that is not Jingle.
func (c *Component) handleQuery(s received, query *xmltree.Element) {
	type operation struct{ kind, namespace string }
	switch (operation{s.kind, query.Space}) {
	case operation{"get", nsPing}:
		c.sendResult(s)
	case operation{"get", disco.NSInfo}:
		c.describe(s, query.Attr("node"))
	case operation{"get", disco.NSItems}:
		c.listItems(s, query.Attr("node"))
	case operation{"set", nsCommands}:
		c.handleCommand(s, query)
	case operation{"get", nsVCard}:
		c.sendResult(s, c.cardOf(s.to, s.from).vCard())
	case operation{"get", nsPubSub}:
		c.handlePubSub(s, query)
	case operation{"get", nsGateway}:
		c.promptForAddress(s)
	case operation{"set", nsGateway}:
		c.translateAddress(s, query.Child("prompt").Content())
	default:
		c.sendError(s, stanzaError{condition: stanza.ServiceUnavailable})
	}
}

func (c *Component) describe(s received, node string) {
	described := c.entityAt(s.to)
	if node == "" || node == capsNode+"#"+described.version {
		c.sendResult(s, described.infoElement(node))
	} else if command, found := c.findCommand(s, node); found {
		c.sendResult(s, command.infoElement())
	} else {
		c.sendError(s, stanzaError{condition: stanza.ItemNotFound})
	}
}

// promptForAddress and translateAddress let a client ask for the JID of a SIP address (XEP-0100, section 6.3).
func (c *Component) promptForAddress(s received) {
	c.sendResult(s, xmltree.New(nsGateway, "query").Add(
		xmltree.New("", "desc").WithText("Enter a phone's name, a number or a SIP address."),
		xmltree.New("", "prompt").WithText("Phone")))
}

func (c *Component) translateAddress(s received, typed string) {
	contact, err := c.contactFor(typed)
	if err != nil {
		c.sendError(s, stanzaError{condition: stanza.BadRequest, text: err.Error()})
		return
	}
	c.sendResult(s, xmltree.New(nsGateway, "query").Add(
		xmltree.New("", "jid").WithText(contact),
		xmltree.New("", "prompt").WithText(contact))) // Older clients look for it here.
}

func (c *Component) contactFor(typed string) (string, error) {
	parsed, err := mapping.ParseAddress(typed)
	if err != nil {
		return "", err
	}
	return parsed.JID(c.config.Domain)
}
