package component

import (
	"cmp"
	"slices"

	"mellium.im/xmpp/disco"
	"mellium.im/xmpp/stanza"

	"jinglesip/internal/base/xmltree"
)

const (
	nsCommands = "http://jabber.org/protocol/commands"
	nsForms    = "jabber:x:data"
	// argumentField names the one field of a command's form.
	argumentField = "argument"
)

// Command is an ad-hoc command (XEP-0050) that a contact offers to a user.
type Command struct {
	Name  string // its node
	Label string // what clients show; unset: Name
	// Prompt, if set, asks the user for one line of text, which Run gets as its argument.
	Prompt string
	// Run must not block. It calls done once, from any goroutine, with what the user is to be told.
	Run func(argument string, done func(ok bool, note string))
}

func (c *Component) commandsFor(s received) []Command {
	if c.config.Commands == nil || !c.isUser(s.from) {
		return nil
	}
	return c.config.Commands(string(s.from.bare()), string(s.to.bare()))
}

func (c *Component) findCommand(s received, name string) (Command, bool) {
	commands := c.commandsFor(s)
	i := slices.IndexFunc(commands, func(command Command) bool { return command.Name == name })
	if i < 0 {
		return Command{}, false
	}
	return commands[i], true
}

// listItems answers disco#items. Only the node of the commands has any.
func (c *Component) listItems(s received, node string) {
	query := xmltree.New(disco.NSItems, "query", "node", node)
	if node == nsCommands {
		for _, command := range c.commandsFor(s) {
			query.Add(xmltree.New("", "item", "jid", string(s.to), "node", command.Name, "name", cmp.Or(command.Label, command.Name)))
		}
	}
	c.sendResult(s, query)
}

// infoElement answers disco#info for the command's node.
func (command Command) infoElement() *xmltree.Element {
	return xmltree.New(disco.NSInfo, "query", "node", command.Name).Add(
		xmltree.New("", "identity", "category", "automation", "type", "command-node", "name", cmp.Or(command.Label, command.Name)),
		xmltree.New("", "feature", "var", nsCommands),
		xmltree.New("", "feature", "var", nsForms))
}

// handleCommand keeps no state between the two steps of a command with a prompt: the second brings all that it needs.
func (c *Component) handleCommand(s received, payload *xmltree.Element) {
	if !c.isUser(s.from) {
		c.refuseStranger(s)
		return
	}
	command, found := c.findCommand(s, payload.Attr("node"))
	if !found {
		c.sendError(s, stanzaError{condition: stanza.ItemNotFound, text: "this contact has no such command for you now"})
		return
	}
	reply := xmltree.New(nsCommands, "command", "node", command.Name, "sessionid", cmp.Or(payload.Attr("sessionid"), newID()))
	form := payload.In(nsForms)
	switch {
	case payload.Attr("action") == "cancel" || form.Attr("type") == "cancel":
		c.sendResult(s, reply.Set("status", "canceled"))
	case command.Prompt != "" && form == nil:
		actions := xmltree.New("", "actions", "execute", "complete").Add(xmltree.New("", "complete"))
		c.sendResult(s, reply.Set("status", "executing").Add(actions, command.form()))
	default:
		c.runCommand(s, command, submittedArgument(form), reply)
	}
}

func (command Command) form() *xmltree.Element {
	field := xmltree.New("", "field", "var", argumentField, "type", "text-single", "label", command.Prompt)
	field.Add(xmltree.New("", "required"))
	title := xmltree.New("", "title").WithText(cmp.Or(command.Label, command.Name))
	return xmltree.New(nsForms, "x", "type", "form").Add(title, field)
}

func submittedArgument(form *xmltree.Element) string {
	for field := range form.All("field") {
		if field.Attr("var") == argumentField {
			return field.Child("value").Content()
		}
	}
	return ""
}

// runCommand runs nothing for a request that was delayed or is a repeat, since a command may open a door.
func (c *Component) runCommand(s received, command Command, argument string, reply *xmltree.Element) {
	key := repeatKeyOf(s, command.Name+" "+argument)
	_, isRepeat := c.repeats.find(key)
	isDelayed := hasChildIn(s.Element, nsDelay, nsOldDelay) || hasChildIn(s.In(nsCommands), nsDelay, nsOldDelay)
	if isRepeat || isDelayed {
		c.sendError(s, stanzaError{condition: stanza.UnexpectedRequest, text: "the request was delayed or repeated, and has not been carried out"})
		return
	}
	c.repeats.add(key)

	request := s.withoutChildren()
	command.Run(argument, func(ok bool, note string) {
		kind := "info"
		if !ok {
			kind = "error"
		}
		c.loop.Post(func() {
			c.sendResult(request, reply.Set("status", "completed").Add(xmltree.New("", "note", "type", kind).WithText(note)))
		})
	})
}
