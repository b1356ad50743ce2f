package main

import (
	"os"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
)

func model(t *testing.T) *kong.Node {
	parser, err := kong.New(new(cli), parserOptions()...)
	if err != nil {
		t.Fatal(err)
	}
	return parser.Model.Node
}

func TestEveryCommandAndFlagIsDescribed(t *testing.T) {
	for _, path := range []string{"../../deploy/jinglesip.1", "../../docs/commands.md"} {
		page, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		text := strings.ReplaceAll(string(page), `\-`, "-")
		for _, command := range model(t).Leaves(true) {
			wanted := []string{strings.TrimSuffix(command.Path(), " list")}
			for _, flag := range command.Flags {
				wanted = append(wanted, "--"+flag.Name)
			}
			for _, word := range wanted {
				if !strings.Contains(text, word) {
					t.Errorf("%s lacks %s", path, word)
				}
			}
		}
	}
}

func TestCompletions(t *testing.T) {
	for words, want := range map[string]string{
		"calls trace abc --format": "text pcap json",
		"-c x calls --format":      "table json csv",
		"drain --cancel":           "--help --config --cancel --timeout",
		"phones -c":                "",
	} {
		if got := strings.Join(completions(model(t), strings.Fields(words)), " "); got != want {
			t.Errorf("after %q come %q, not %q", words, got, want)
		}
	}
}
