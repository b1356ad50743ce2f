package transcode

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/pion/rtp"

	"jinglesip/mapping"
)

// child is one run of FFmpeg.
type child struct {
	format string
	kbits  int

	command  *exec.Cmd
	input    *os.File
	output   net.Conn
	read     chan struct{} // closed when the output is no longer read
	errors   lastWords
	timeline timeline
}

func startChild(ctx context.Context, config Config, format string, kbits int) (*child, error) {
	c := &child{format: format, kbits: kbits, read: make(chan struct{}), timeline: timeline{rate: int64(config.From.ClockRate)}}
	output, theirOutput, err := datagramPair()
	if err != nil {
		return nil, err
	}
	defer theirOutput.Close()
	theirInput, input, err := os.Pipe()
	if err != nil {
		_ = output.Close()
		return nil, err
	}
	defer theirInput.Close()
	c.input, c.output = input, output
	c.command = exec.CommandContext(ctx, config.Program, arguments(config.To, kbits)...)
	c.command.Stdin, c.command.Stderr, c.command.ExtraFiles = theirInput, &c.errors, []*os.File{theirOutput}
	c.command.Env = []string{} // ours may hold secrets
	c.command.SysProcAttr, c.command.WaitDelay = childAttributes(), time.Second
	if _, err = input.Write(streamHeader(config.From)); err == nil {
		err = c.command.Start()
	}
	if err != nil {
		_, _ = input.Close(), output.Close()
		return nil, err
	}
	go c.pass(config)
	return c, nil
}

func (c *child) write(f frame, source int64) error {
	const hung = 5 * time.Second
	_ = c.input.SetWriteDeadline(time.Now().Add(hung))
	_, err := c.input.Write(cluster(c.timeline.place(source), f))
	return err
}

// pass hands the child's RTP packets on, with timestamps that follow the source's.
func (c *child) pass(config Config) {
	defer close(c.read)
	var (
		buffer   = make([]byte, 2048)
		rate     = int64(config.To.ClockRate)
		packet   rtp.Packet
		previous uint32
		ticks    int64
	)
	for started := false; ; {
		n, err := c.output.Read(buffer)
		if err != nil {
			return
		}
		if packet.Unmarshal(buffer[:n]) != nil {
			continue
		}
		if started {
			ticks += int64(int32(packet.Timestamp - previous))
		}
		started, previous = true, packet.Timestamp
		source := c.timeline.source(ticks, rate)
		config.Output(Packet{
			Payload: packet.Payload, Marker: packet.Marker && config.To.Is(mapping.VP8, mapping.H264),
			Timestamp: uint32(source * rate / c.timeline.rate), Source: uint32(source),
		})
	}
}

// stop ends the child, and says how it ended.
func (c *child) stop() error {
	_ = c.command.Process.Kill()
	_ = c.command.Wait() // ProcessState has the result
	_, _ = c.input.Close(), c.output.Close()
	<-c.read
	return fmt.Errorf("FFmpeg ended (%s): %s", c.command.ProcessState, mapping.Printable(strings.TrimSpace(string(c.errors))))
}

// lastWords keeps the end of what is written to it.
type lastWords []byte

func (w *lastWords) Write(p []byte) (int, error) {
	*w = append(*w, p...)
	*w = (*w)[max(len(*w)-300, 0):]
	return len(p), nil
}
