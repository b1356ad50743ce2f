package main

import (
	"fmt"
	"io"
	"os"

	"jinglesip/cmd/jinglesip/internal/translate"
)

type translateCommand struct {
	File string `arg:"" optional:"" default:"-" help:"A stanza, a <jingle/> element, a SIP message or SDP. Standard input by default."`
	To   string `enum:",sdp,xep0167,sdp-content,xep0180-0.13,xep0180-0.9" default:"" placeholder:"FORM" help:"sdp, xep0167, sdp-content, xep0180-0.13 or xep0180-0.9. By default Jingle becomes sdp, and SDP becomes xep0167."`
}

func (t translateCommand) Run() (err error) {
	const mostBytes = 8 << 20
	file := os.Stdin
	if t.File != "-" {
		if file, err = os.Open(t.File); err != nil {
			return err
		}
		defer file.Close()
	}
	input, err := io.ReadAll(io.LimitReader(file, mostBytes))
	if err != nil {
		return err
	}
	output, notes, err := translate.Text(input, t.To)
	for _, note := range notes {
		fmt.Fprintln(os.Stderr, "note:", note)
	}
	if err == nil {
		_, err = fmt.Print(output)
	}
	return err
}
