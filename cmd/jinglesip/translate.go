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

func (t translateCommand) Run() error {
	input, err := t.read()
	if err != nil {
		return err
	}
	output, notes, err := translate.Text(input, t.To)
	for _, note := range notes {
		fmt.Fprintln(os.Stderr, "note:", note)
	}
	if err != nil {
		return err
	}
	_, err = fmt.Print(output)
	return err
}

func (t translateCommand) read() ([]byte, error) {
	const mostBytes = 8 << 20
	if t.File == "-" {
		return io.ReadAll(io.LimitReader(os.Stdin, mostBytes))
	}
	file, err := os.Open(t.File)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, mostBytes))
}
