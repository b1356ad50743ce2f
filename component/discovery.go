package component

import (
	"crypto/sha1"
	"slices"
	"sync"

	"mellium.im/xmpp/disco"
	"mellium.im/xmpp/disco/info"
	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
	"jinglesip/mapping"
)

const (
	nsGateway = "jabber:iq:gateway"
	capsNode  = "urn:jinglesip"
)

func newInfo(identity info.Identity, features ...string) disco.Info {
	i := disco.Info{Identity: []info.Identity{identity}}
	for _, feature := range slices.Sorted(slices.Values(append(features, disco.NSInfo, nsPing))) {
		i.Features = append(i.Features, info.Feature{Var: feature})
	}
	return i
}

var (
	domainInfo  = newInfo(info.Identity{Category: "gateway", Type: "sip", Name: "SIP gateway"}, nsGateway, disco.NSItems, `jid\20escaping`)
	contactInfo = newInfo(info.Identity{Category: "client", Type: "phone", Name: "jinglesip"}, append(mapping.Features(), nsMessageInitiation, disco.NSCaps)...)
	capsVersion = sync.OnceValue(func() string {
		copied := contactInfo
		copied.Features = slices.Clone(copied.Features) // Hash sorts in place
		return copied.Hash(sha1.New())
	})
)

func (c *Component) handleQuery(s received, query *xmltree.Element) {
	switch get := s.kind == "get"; {
	case get && query.Space == nsPing:
		c.result(s)
	case get && query.Space == disco.NSInfo:
		c.describe(s, query.Attr("node"))
	case get && query.Space == disco.NSItems:
		c.result(s, xmltree.New(disco.NSItems, "query", "node", query.Attr("node")))
	case get && query.Space == nsGateway:
		c.result(s, xmltree.New(nsGateway, "query").Add(
			xmltree.New("", "desc").WithText("Enter a phone's name, a number or a SIP address."),
			xmltree.New("", "prompt").WithText("Phone")))
	case query.Space == nsGateway:
		c.translateAddress(s, query.Child("prompt").Content())
	default:
		c.fail(s, failure{condition: stanza.ServiceUnavailable})
	}
}

func (c *Component) describe(s received, node string) {
	described := contactInfo
	if s.to.local() == "" {
		described = domainInfo
	}
	if node != "" && (s.to.local() == "" || node != capsNode+"#"+capsVersion()) {
		c.fail(s, failure{condition: stanza.ItemNotFound})
		return
	}
	query, identity := xmltree.New(disco.NSInfo, "query", "node", node), described.Identity[0]
	query.Add(xmltree.New("", "identity", "category", identity.Category, "type", identity.Type, "name", identity.Name))
	if s.to.local() == "" && c.pstn {
		query.Add(xmltree.New("", "identity", "category", "gateway", "type", "pstn", "name", identity.Name))
	}
	for _, feature := range described.Features {
		query.Add(xmltree.New("", "feature", "var", feature.Var))
	}
	c.result(s, query)
}

// translateAddress is section 6.3 of XEP-0100.
func (c *Component) translateAddress(s received, typed string) {
	parsed, err := mapping.ParseAddress(typed)
	var contact string
	if err == nil {
		contact, err = parsed.JID(c.config.Domain)
	}
	if err != nil {
		c.fail(s, failure{condition: stanza.BadRequest, text: err.Error()})
		return
	}
	c.result(s, xmltree.New(nsGateway, "query").Add(xmltree.New("", "jid").WithText(contact), xmltree.New("", "prompt").WithText(contact)))
}
