// Package greeting writes the first message of a contact that a user has added. Most clients encrypt by default, and then
// refuse to send anything to a contact without keys, so the user must be told before the first try.
package greeting

import (
	"strings"

	"jinglesip/internal/command"
	"jinglesip/internal/routing"
)

const encryptionAdvice = "Please turn encryption (OMEMO) off for this chat, with the padlock. " +
	"This contact cannot read encrypted messages, so your app would refuse to send them."

// For returns the greeting of a contact to a user, both bare JIDs. There is none from a contact that the user may not
// call, which must not give away that it exists, and none from the echo or the gateway itself.
func For(routes *routing.Table, user, contact string) (text string, ok bool) {
	target, permitted := routes.Behind(user, contact)
	if !permitted {
		return "", false
	}
	name := target.Address.String()
	if phone := routes.Phone(target.Peer.Phone); phone != nil && phone.Name != "" {
		name = phone.Name
	}

	introduction := "This is " + name + ". You can call it, and it can call you."
	if target.Options.Snapshot != "" {
		introduction += " When it rings, a picture appears here."
	}
	introduction += " During a call, a message of digits, * and # presses those keys."

	paragraphs := []string{introduction}
	if len(target.Options.Commands) > 0 {
		paragraphs = append(paragraphs, command.Help(target.Options.Commands))
	}
	return strings.Join(append(paragraphs, encryptionAdvice), "\n\n"), true
}
