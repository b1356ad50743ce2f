package transcode

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"jinglesip/mapping"
)

// child is one run of FFmpeg.
type child struct {
	command *exec.Cmd
	input   *os.File
	output  net.Conn
	errors  lastWords
	stop    func() // kills it, and waits for it

	read     chan struct{} // closed when the output is no longer read
	panicked any           // what the reader of the output has panicked with
}

func newCommand(ctx context.Context, program string, arguments []string) *exec.Cmd {
	command := exec.CommandContext(ctx, program, arguments...)
	command.Env = []string{} // Ours may hold secrets.
	command.SysProcAttr = childAttributes()
	command.WaitDelay = time.Second
	return command
}

// startChild calls take, on another goroutine, with each datagram that the child puts out.
func startChild(ctx context.Context, program string, arguments []string, header []byte, take func([]byte)) (*child, error) {
	output, theirOutput, err := datagramPair()
	if err != nil {
		return nil, err
	}
	defer theirOutput.Close()
	theirInput, input, err := os.Pipe()
	if err != nil {
		return nil, errors.Join(err, output.Close())
	}
	defer theirInput.Close()
	c := &child{command: newCommand(ctx, program, arguments), input: input, output: output, read: make(chan struct{})}
	c.command.Stdin = theirInput
	c.command.Stderr = &c.errors
	c.command.ExtraFiles = []*os.File{theirOutput}
	if _, err = input.Write(header); err == nil {
		err = c.command.Start()
	}
	if err != nil {
		return nil, errors.Join(err, input.Close(), output.Close())
	}
	c.stop = sync.OnceFunc(c.kill)
	go c.pass(take)
	return c, nil
}

// write gives the child a frame. After an error the child has been stopped.
func (c *child) write(at time.Duration, f frame) error {
	const hung = 5 * time.Second
	_ = c.input.SetWriteDeadline(time.Now().Add(hung))
	_, err := c.input.Write(cluster(at.Milliseconds(), f))
	if err == nil {
		return nil
	}
	c.stop()
	ended := fmt.Errorf("FFmpeg ended (%s): %s", c.command.ProcessState, c.errors)
	switch {
	case c.panicked != nil:
		return fmt.Errorf("the gateway had an internal fault with FFmpeg's output: %v", c.panicked)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("FFmpeg took no more input, and was stopped: %w", ended)
	}
	return ended
}

func (c *child) pass(take func([]byte)) {
	defer close(c.read)
	defer func() {
		c.panicked = recover()
		_ = c.command.Process.Kill()
	}()
	buffer := make([]byte, 2048)
	for {
		n, err := c.output.Read(buffer)
		if err != nil {
			return
		}
		take(buffer[:n])
	}
}

func (c *child) kill() {
	_ = c.command.Process.Kill()
	_ = c.command.Wait() // ProcessState has the result.
	_ = c.input.Close()
	_ = c.output.Close()
	<-c.read
}

// lastWords keeps the end of what is written to it.
type lastWords []byte

func (w *lastWords) Write(p []byte) (int, error) {
	const kept = 300
	*w = append(*w, p...)
	*w = (*w)[max(len(*w)-kept, 0):]
	return len(p), nil
}

func (w lastWords) String() string { return mapping.Printable(strings.TrimSpace(string(w))) }

// rtpClock counts the ticks since a child's first packet, whose timestamp is random.
type rtpClock struct {
	started  bool
	previous uint32
	ticks    int64
}

func (c *rtpClock) elapsed(timestamp uint32) int64 {
	if c.started {
		c.ticks += int64(int32(timestamp - c.previous))
	}
	c.started, c.previous = true, timestamp
	return c.ticks
}
