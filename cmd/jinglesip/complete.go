package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// completeCommand serves the scripts in deploy/completions, so that they never fall behind the commands.
type completeCommand struct {
	Words []string `arg:"" optional:""`
}

func (c completeCommand) Run(parsed *kong.Context) error {
	_, err := fmt.Println(strings.Join(completions(parsed.Model.Node, c.Words), "\n"))
	return err
}

// completions lists what may follow the words that stand before the cursor. It lists nothing where a file name may.
func completions(node *kong.Node, words []string) (next []string) {
	for _, word := range words {
		if i := slices.IndexFunc(node.Children, func(child *kong.Node) bool { return child.Name == word }); i >= 0 {
			node = node.Children[i]
		}
	}
	flags := slices.Concat(node.AllFlags(true)...)
	if node.DefaultCmd != nil {
		flags = append(flags, node.DefaultCmd.Flags...)
	}
	if flag := flagBefore(flags, words); flag != nil {
		return strings.FieldsFunc(flag.Enum, func(r rune) bool { return r == ',' || r == ' ' })
	}
	for _, child := range node.Children {
		if !child.Hidden {
			next = append(next, child.Name)
		}
	}
	for _, flag := range flags {
		next = append(next, "--"+flag.Name)
	}
	return next
}

// flagBefore returns the flag that is the last word and still lacks its value, or nil.
func flagBefore(flags []*kong.Flag, words []string) *kong.Flag {
	if len(words) == 0 {
		return nil
	}
	last := words[len(words)-1]
	for _, flag := range flags {
		isNamed := last == "--"+flag.Name || last == "-"+string(flag.Short)
		if isNamed && !flag.IsBool() {
			return flag
		}
	}
	return nil
}
