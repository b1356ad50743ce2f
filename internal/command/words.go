package command

import (
	"maps"
	"slices"
	"strings"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"jinglesip/component"
	"jinglesip/internal/config"
	"jinglesip/internal/routing"
)

const (
	helpWord = "help"
	// longestMessage spares the work of folding a text that cannot be a word.
	longestMessage = 256
)

// HandleChat takes a message that is one of the contact's words, or asks for them. It leaves every other message alone,
// and all from users who may not call the contact.
func (w *Words) HandleChat(chat *component.Chat) (taken bool) {
	return w.handle(chat.User, chat.Contact, chat.Text, chat.Stale, func(reply string) {
		chat.Delivered()
		chat.Reply(reply)
	})
}

func (w *Words) handle(user, contact, text string, stale bool, reply func(string)) (taken bool) {
	target, permitted := w.config.Routes().Behind(user, contact)
	commands := target.Options.Commands
	if len(commands) == 0 || len(text) > longestMessage {
		return false
	}
	word, found := findWord(commands, text)
	use := Use{User: user, Contact: contact, Peer: target.Peer, Word: word}
	switch {
	case !permitted:
		if found && w.allow(use) {
			w.record(use, outcome{result: resultForbidden, cause: "the user is not among its users"})
		}
		return false
	case found && stale:
		w.refuseStale(use, reply)
	case found:
		w.run(use, commands[word], func(_ bool, text string) { reply(text) })
	case spelling(text) == helpWord:
		reply(Help(commands))
	default:
		return false
	}
	return true
}

// findWord prefers the word that is written just so, in case two differ only in what spelling ignores.
func findWord(commands map[string]config.Command, text string) (string, bool) {
	exact := strings.ToLower(strings.TrimSpace(text))
	if _, found := commands[exact]; found {
		return exact, true
	}
	typed := spelling(text)
	for _, word := range sortedWords(commands) {
		if spelling(word) == typed {
			return word, true
		}
	}
	return "", false
}

// spelling ignores letter case, and what keyboards add by themselves: spaces, a full stop, and the mark that makes an
// emoji colourful. It keeps a question mark, since "open?" is no order.
func spelling(text string) string {
	const emojiStyle = "\ufe0f"
	text = strings.ReplaceAll(text, emojiStyle, "")
	text = strings.Join(strings.Fields(text), " ")
	text = strings.TrimRight(text, ".! ")
	return norm.NFC.String(cases.Fold().String(text))
}

func sortedWords(commands map[string]config.Command) []string {
	return slices.Sorted(maps.Keys(commands))
}

// Help lists the words for a user, and says when each works.
func Help(commands map[string]config.Command) string {
	lines := []string{"Send one of these words:"}
	for _, word := range sortedWords(commands) {
		when := "at any time"
		if commands[word].Keys != "" {
			when = "during a call"
		}
		lines = append(lines, "• "+word+" ("+when+")")
	}
	return strings.Join(append(lines, "• "+helpWord+" (shows this list)"), "\n")
}

// List is the words of a contact that a user may use, as ad-hoc commands.
func (w *Words) List(user, contact string) []component.Command {
	target, permitted := w.config.Routes().Behind(user, contact)
	if !permitted {
		return nil
	}
	var list []component.Command
	for _, word := range sortedWords(target.Options.Commands) {
		list = append(list, w.adHoc(user, contact, target, word))
	}
	return list
}

func (w *Words) adHoc(user, contact string, target routing.Target, word string) component.Command {
	return component.Command{Name: word, Run: func(_ string, done func(ok bool, note string)) {
		w.run(Use{User: user, Contact: contact, Peer: target.Peer, Word: word}, target.Options.Commands[word], done)
	}}
}
