package testpeer

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

// Process is a program with its output in a file, of which a failed test shows the end.
type Process struct {
	*exec.Cmd
	t    T
	log  string
	done chan struct{}
}

// progress matches the status lines that a program writes over one another.
var progress = regexp.MustCompile(`\[\d+:\d\d:\d\d\] audio=[^\r]*\r`)

// Command finds a program, or fails: a missing peer is never skipped.
func Command(t T, name string, args ...string) *exec.Cmd {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return exec.Command(path, args...)
		}
	}
	t.Fatalf("%s is not installed: scripts/install-peers installs it, or says how", name)
	return nil
}

// Run runs a program to its end, and returns its output.
func Run(t T, name string, args ...string) string {
	t.Helper()
	output, err := Command(t, name, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", name, strings.Join(args, " "), err, output)
	}
	return string(output)
}

// Start starts a command in a process group of its own.
func Start(t T, command *exec.Cmd) *Process {
	t.Helper()
	p := &Process{Cmd: command, t: t, log: filepath.Join(t.TempDir(), "output"), done: make(chan struct{})}
	file := Must(os.Create(p.log))(t)
	defer file.Close()
	if command.Stderr = file; command.Stdout == nil {
		command.Stdout = file
	}
	if command.SysProcAttr == nil {
		command.SysProcAttr = new(syscall.SysProcAttr)
	}
	command.SysProcAttr.Setpgid = true
	Check(t, command.Start())
	go func() {
		_ = command.Wait()
		close(p.done)
	}()
	t.Cleanup(func() {
		_ = syscall.Kill(-command.Process.Pid, syscall.SIGKILL)
		<-p.done
		if output := progress.ReplaceAllString(p.Output(), ""); t.Failed() {
			t.Logf("the output of %s ends with:\n%s", filepath.Base(command.Path), output[max(len(output)-6000, 0):])
		}
	})
	return p
}

// Output is what the program has written so far.
func (p *Process) Output() string {
	data, _ := os.ReadFile(p.log)
	return string(data)
}

// AwaitOutput waits for a text in the output.
func (p *Process) AwaitOutput(text string) {
	p.t.Helper()
	Until(p.t, strconv.Quote(text)+" from "+filepath.Base(p.Path), func() bool { return strings.Contains(p.Output(), text) })
}

// Exited reports whether the program has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait waits for the program to end, and returns its exit code.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(2 * Patience):
		p.t.Fatalf("%s does not end", p.Path)
	}
	return p.ProcessState.ExitCode()
}

// Signal sends a signal to the program alone.
func (p *Process) Signal(signal syscall.Signal) { _ = p.Process.Signal(signal) }

// Stop sends a signal, and waits.
func (p *Process) Stop(signal syscall.Signal) int {
	p.t.Helper()
	p.Signal(signal)
	return p.Wait()
}

// AwaitPort waits until the program takes connections.
func (p *Process) AwaitPort(address string) {
	p.t.Helper()
	UntilWithin(p.t, 3*Patience, filepath.Base(p.Path)+" at "+address, func() bool {
		conn, err := net.DialTimeout("tcp", address, time.Second)
		if err == nil {
			_ = conn.Close()
		} else if p.Exited() {
			p.t.Fatalf("%s has ended", p.Path)
		}
		return err == nil
	})
}

var portsTried atomic.Int32

// FreePort returns a TCP port that is free on loopback. The ports are taken in turn, from below the kernel's ephemeral
// range, so that nothing else gets the same one before its program listens.
func FreePort(t T) int {
	const first, count = 30000, 2700
	for range count {
		port := first + (101*os.Getpid()+int(portsTried.Add(1)))%count // test binaries run side by side
		if l, err := net.Listen("tcp", loopback(port)); err == nil {
			Check(t, l.Close())
			return port
		}
	}
	t.Fatalf("no port from %d on is free", first)
	return 0
}

// WriteFile writes a file into a folder, and returns its path.
func WriteFile(t T, dir, name, text string) string {
	path := filepath.Join(dir, name)
	Check(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// Root is the top folder of the source.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Dir(filepath.Dir(filepath.Dir(file)))
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
