package syntax

import (
	"bufio"
	"errors"
	"fmt"
	"io"
)

// MaxMessage is the most that a datagram holds. An INVITE with Theora's configuration has a tenth of it.
const MaxMessage = 65000

// Errors after which the next message on a stream cannot be found.
var (
	ErrTooLarge = fmt.Errorf("the message has more than %d bytes", MaxMessage)
	ErrNoLength = errors.New("the end of the message is unknown, since its Content-Length is not a number")
)

// ReadMessage cuts one message from a stream. It blocks until the message is whole.
func ReadMessage(stream *bufio.Reader) ([]byte, error) {
	head, err := readHead(stream)
	if err != nil {
		return nil, err
	}
	length, err := contentLength(unfold(string(head))[1:], 0)
	if err != nil {
		return nil, ErrNoLength
	}
	if length > MaxMessage-len(head) {
		return nil, ErrTooLarge
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(stream, body); err != nil {
		return nil, err
	}
	return append(head, body...), nil
}

// readHead reads up to and including the first empty line.
func readHead(stream *bufio.Reader) ([]byte, error) {
	var head []byte
	lineStart := 0
	for {
		part, err := stream.ReadSlice('\n')
		head = append(head, part...)
		switch {
		case len(head) > MaxMessage:
			return nil, ErrTooLarge
		case errors.Is(err, bufio.ErrBufferFull): // the line goes on
		case err != nil:
			return nil, err
		case isEmptyLine(head[lineStart:]):
			return head, nil
		default:
			lineStart = len(head)
		}
	}
}
