package config

import (
	"errors"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// The values of Peer.Snapshot that are not URLs.
const (
	SnapshotFromEarlyVideo = "early-video"
	SnapshotFromCamera     = "camera"
)

// Command is what a chat word does: it presses keys during a call, or makes an HTTP request. All of it is secret.
type Command struct {
	Keys string
	// Method, URL and Body are the request, if there are no keys. The URL may hold a password.
	Method, URL, Body string
}

var (
	keysForm    = regexp.MustCompile(`^[0-9A-D*#]{1,32}$`)
	requestForm = regexp.MustCompile(`(?s)^(?:((?i)GET|POST|PUT)\s+)?(\S+)(?:\s+(.*))?$`)
)

// parseCommand reads keys, a URL, or a method and a URL that a body may follow. Its error does not quote the text.
func parseCommand(text string) (Command, error) {
	if keys := strings.ToUpper(strings.ReplaceAll(text, " ", "")); keysForm.MatchString(keys) {
		return Command{Keys: keys}, nil
	}
	parts := requestForm.FindStringSubmatch(text)
	if parts == nil || !isURL(parts[2], "http", "https") {
		return Command{}, errors.New(`must be keys such as "77#", or a URL such as "http://192.0.2.7/open"` + escapeAdvice)
	}
	command := Command{Method: strings.ToUpper(parts[1]), URL: parts[2], Body: parts[3]}
	if command.Method == "" {
		command.Method = http.MethodGet
	}
	if command.Method == http.MethodGet && command.Body != "" {
		return Command{}, errors.New("has text after its URL: write a space in a URL as %20, or put POST or PUT before a URL with a body")
	}
	return command, nil
}

// escapeAdvice names the usual reason why a URL that looks right cannot be read.
const escapeAdvice = "; in its password, write # as %23, / as %2F, ? as %3F and % as %25"

// isURL refuses a fragment, and an @ in the path of a URL without a user. Either comes of a password that is not escaped,
// and would send a part of that to the wrong place.
func isURL(text string, schemes ...string) bool {
	u, err := url.Parse(text)
	if err != nil || !slices.Contains(schemes, u.Scheme) || u.Hostname() == "" {
		return false
	}
	cutInItsPassword := u.User == nil && strings.Contains(u.Path, "@") && strings.Contains(u.Host, ":")
	return !cutInItsPassword && u.Fragment == "" && !strings.ContainsFunc(text, unicode.IsSpace)
}

// door checks the settings that make a peer a door phone. No error quotes a value, since those hold passwords.
func (c *checker) door(key string, p *Peer) {
	p.Camera = strings.TrimSpace(p.Camera)
	c.require(p.Camera == "" || isURL(p.Camera, "rtsp", "rtsps"),
		key+".camera", `must be a URL such as "rtsp://user:password@192.0.2.7/main"%s`, escapeAdvice)

	p.Snapshot = strings.TrimSpace(p.Snapshot)
	switch word := strings.ToLower(p.Snapshot); word {
	case "", SnapshotFromEarlyVideo:
		p.Snapshot = word
	case SnapshotFromCamera:
		p.Snapshot = word
		c.require(p.Camera != "", key+".snapshot", `is "camera", which needs the setting camera`)
	default:
		c.require(isURL(p.Snapshot, "http", "https"),
			key+".snapshot", `must be "early-video", "camera" or a URL such as "http://user:password@192.0.2.7/picture.jpg"%s`, escapeAdvice)
	}

	if p.Commands != nil {
		p.Commands = c.commands(key+".commands", p.Commands)
	}
}

// reservedWords have a meaning of their own in the chat.
var reservedWords = []string{"help", "transfer"}

// commands returns the commands under their words in lower case.
func (c *checker) commands(table string, written map[string]Command) map[string]Command {
	commands := map[string]Command{}
	for _, text := range slices.Sorted(maps.Keys(written)) {
		key := table + "." + text
		word := norm.NFC.String(folded(text))
		_, taken := commands[word]
		c.require(!taken && !slices.Contains(reservedWords, word), key, "is taken: choose another word")
		c.require(strings.ContainsFunc(word, isWordLike) && !strings.ContainsFunc(word, unicode.IsControl),
			key, "must be a word, since digits in the chat are pressed as keys")
		commands[word] = written[text]
	}
	return commands
}

// isWordLike takes letters and pictures, such as that of a door.
func isWordLike(r rune) bool { return unicode.IsLetter(r) || unicode.Is(unicode.So, r) }

func (c *checker) events(e *Events) {
	e.Webhook = strings.TrimSpace(e.Webhook)
	c.require(e.Webhook == "" || isURL(e.Webhook, "http", "https"),
		"events.webhook", `must be a URL such as "http://127.0.0.1:8123/api/webhook/door"%s`, escapeAdvice)
	c.require(e.Secret == "" || e.Webhook != "", "events.secret", "needs events.webhook")
}
