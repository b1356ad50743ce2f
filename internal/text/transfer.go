package text

import (
	"errors"
	"strings"

	"jinglesip/component"
	"jinglesip/mapping"
)

const transferWord = "transfer"

// Call is a call that is up.
type Call interface {
	// Transfer sends the SIP party to another address, and calls done once with the result.
	Transfer(to mapping.Address, done func(error))
}

// Transfers lets a user transfer the SIP party of a call, with a chat word or an ad-hoc command.
type Transfers struct {
	// Find returns the call that is up between a user and a contact.
	Find func(user, contact string) (Call, bool)
}

// HandleChat takes "transfer" and an address, during a call. At any other time that is text like any other.
func (t Transfers) HandleChat(chat *component.Chat) (taken bool) { return t.handleChat(chat, chat) }

func (t Transfers) handleChat(chat *component.Chat, s sender) (taken bool) {
	target, isCommand := transferTarget(chat.Text)
	if !isCommand {
		return false
	}
	call, inCall := t.Find(chat.User, chat.Contact)
	if !inCall {
		return false
	}
	if chat.Stale {
		s.Bounce("The call was not transferred, because the message was delayed or forwarded.")
		return true
	}
	s.Delivered()
	transfer(call, target, chat.Contact, func(_ bool, note string) { s.Reply(note) })
	return true
}

// transferTarget fails for a sentence that only begins with the word. A telephone number may have spaces.
func transferTarget(text string) (target string, isCommand bool) {
	words := strings.Fields(text)
	if len(words) == 0 || !strings.EqualFold(words[0], transferWord) {
		return "", false
	}
	target = strings.Join(words[1:], "")
	isNumber := strings.Trim(target, "+0123456789*#") == ""
	return target, len(words) <= 2 || isNumber
}

// Commands has the command while there is a call to transfer.
func (t Transfers) Commands(user, contact string) []component.Command {
	call, inCall := t.Find(user, contact)
	if !inCall {
		return nil
	}
	return []component.Command{{
		Name:   transferWord,
		Label:  "Transfer the call",
		Prompt: "Number or address",
		Run:    func(target string, done func(bool, string)) { transfer(call, target, contact, done) },
	}}
}

func transfer(call Call, typed, contact string, done func(ok bool, note string)) {
	report := func(err error) {
		if err != nil {
			done(false, "The call was not transferred: "+err.Error()+".")
		} else {
			done(true, "The call was transferred.")
		}
	}
	to, err := parseTarget(typed, contact)
	if err != nil {
		report(err)
		return
	}
	call.Transfer(to, report)
}

// parseTarget also takes the JID of another of the gateway's contacts.
func parseTarget(typed, contact string) (mapping.Address, error) {
	typed = strings.TrimSpace(typed)
	if typed == "" {
		return mapping.Address{}, errors.New(`say where to, as in "transfer 200"`)
	}
	_, domain, _ := strings.Cut(contact, "@")
	local, isContact := strings.CutSuffix(typed, "@"+domain)
	if isContact && !strings.Contains(local, ":") {
		return mapping.AddressOf(local)
	}
	return mapping.ParseAddress(typed)
}
