package component

import (
	"crypto/sha1"
	"encoding/base64"
	"encoding/hex"
	"image/png"
	"strconv"
	"strings"

	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
)

// Clients disagree about where they look for a contact's name and avatar, so both are given in every form.
const (
	nsVCard       = "vcard-temp"
	nsVCardUpdate = "vcard-temp:x:update"
	nsPubSub      = "http://jabber.org/protocol/pubsub"
	nsPubSubEvent = nsPubSub + "#event"
	nsNick        = "http://jabber.org/protocol/nick"
	nsAvatarInfo  = "urn:xmpp:avatar:metadata"
	nsAvatarData  = "urn:xmpp:avatar:data"
	nsOldOMEMO    = "eu.siacs.conversations.axolotl"
	nsOMEMO       = "urn:xmpp:omemo:2"
)

// Card is how a contact looks to a user. The zero value is a contact that is available, and has no name or avatar.
type Card struct {
	Name   string
	Avatar string // the bytes of a PNG
	// Show is "", "away", "xa" or "dnd" (RFC 6121, section 4.7.2.1), and Status says the same in words.
	Show, Status string
}

// cardOf is the zero Card for a stranger.
func (c *Component) cardOf(contact, user address) Card {
	if c.config.Describe == nil || !c.isUser(user) {
		return Card{}
	}
	return c.config.Describe(string(user.bare()), string(contact.bare()))
}

func (card Card) looksLike(other Card) bool {
	return card.Name == other.Name && card.Avatar == other.Avatar
}

// avatarID is the hash by which XEP-0084 and XEP-0153 name a picture.
func (card Card) avatarID() string {
	hash := sha1.Sum([]byte(card.Avatar))
	return hex.EncodeToString(hash[:])
}

func (card Card) avatarBase64() string {
	return base64.StdEncoding.EncodeToString([]byte(card.Avatar))
}

// textElement is nil for an empty text.
func textElement(namespace, name, text string) *xmltree.Element {
	if text == "" {
		return nil
	}
	return xmltree.New(namespace, name).WithText(text)
}

// presenceElements are the card's part of a presence.
func (card Card) presenceElements() []*xmltree.Element {
	elements := []*xmltree.Element{
		textElement("", "show", card.Show),
		textElement("", "status", card.Status),
		textElement(nsNick, "nick", card.Name),
	}
	if card.Avatar != "" {
		elements = append(elements, xmltree.New(nsVCardUpdate, "x").Add(textElement("", "photo", card.avatarID())))
	}
	return elements
}

// vCard is the form of XEP-0054.
func (card Card) vCard() *xmltree.Element {
	e := xmltree.New(nsVCard, "vCard").Add(textElement("", "FN", card.Name), textElement("", "NICKNAME", card.Name))
	if card.Avatar != "" {
		e.Add(xmltree.New("", "PHOTO").Add(textElement("", "TYPE", "image/png"), textElement("", "BINVAL", card.avatarBase64())))
	}
	return e
}

// item is what the card has published at a node of personal eventing (XEP-0163), or nil.
func (card Card) item(node string) *xmltree.Element {
	switch {
	case node == nsNick && card.Name != "":
		return xmltree.New("", "item", "id", "current").Add(textElement(nsNick, "nick", card.Name))
	case node == nsAvatarInfo && card.Avatar != "":
		return xmltree.New("", "item", "id", card.avatarID()).Add(xmltree.New(nsAvatarInfo, "metadata").Add(card.avatarInfo()))
	case node == nsAvatarData && card.Avatar != "":
		return xmltree.New("", "item", "id", card.avatarID()).Add(textElement(nsAvatarData, "data", card.avatarBase64()))
	}
	return nil
}

func (card Card) avatarInfo() *xmltree.Element {
	size, _ := png.DecodeConfig(strings.NewReader(card.Avatar)) // The size may be left out.
	info := xmltree.New("", "info", "id", card.avatarID(), "type", "image/png", "bytes", strconv.Itoa(len(card.Avatar)))
	info.SetNumber("width", uint64(size.Width))
	info.SetNumber("height", uint64(size.Height))
	return info
}

// sendCardEvents publishes the name and the avatar, as a user's server would. Conversations and Monal read only these.
func (c *Component) sendCardEvents(contact, to address, card Card) {
	for _, node := range []string{nsNick, nsAvatarInfo} {
		if item := card.item(node); item != nil {
			event := xmltree.New(nsPubSubEvent, "event").Add(xmltree.New("", "items", "node", node).Add(item))
			c.send(newStanza("message", "headline", contact.bare(), to, event))
		}
	}
}

// handlePubSub answers a request for the items of a node. Any other node does not exist, which also tells a client at
// once that the contact has no OMEMO devices.
func (c *Component) handlePubSub(s received, payload *xmltree.Element) {
	node := payload.Child("items").Attr("node")
	item := c.cardOf(s.to, s.from).item(node)
	if item == nil {
		c.sendError(s, stanzaError{condition: stanza.ItemNotFound})
		return
	}
	c.sendResult(s, xmltree.New(nsPubSub, "pubsub").Add(xmltree.New("", "items", "node", node).Add(item)))
}
