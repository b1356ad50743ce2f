package testpeer

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
)

// Linphone is a real softphone without video, driven through its console. It answers by itself.
type Linphone struct {
	*Process
	console io.Writer
}

// StartLinphone starts a phone at a SIP address, and waits until it has registered as user, with Password.
func StartLinphone(t T, listen, user, registrar string) *Linphone {
	t.Helper()
	dir := t.TempDir()
	host, port, _ := net.SplitHostPort(listen)
	// It has no STUN server and no account at linphone.org unless its settings name one.
	settings := WriteFile(t, dir, "linphonerc", fmt.Sprintf(`[sip]
sip_port=%s
sip_tcp_port=0
sip_tls_port=0
bind_address=%s
use_ipv6=0
default_proxy=0
[rtp]
bind_address=%[2]s
[auth_info_0]
username=%[3]s
passwd=%[5]s
[proxy_0]
reg_proxy=<sip:%[4]s;transport=udp>
reg_identity=sip:%[3]s@%[4]s
reg_expires=600
reg_sendregister=1
`, port, host, user, registrar, Password))
	// Without this folder it fails to open its database, and ends.
	Check(t, os.MkdirAll(filepath.Join(dir, ".local", "share", "linphone"), 0o700))

	command := Command(t, "stdbuf", "-oL", Command(t, "linphonec").Path, "-a", "-c", settings)
	command.Env = append(os.Environ(), "HOME="+dir)
	l := &Linphone{console: Must(command.StdinPipe())(t)}
	l.Process = Start(t, command)
	l.Do("soundcard use files")
	Until(t, "Linphone's registration", func() bool {
		l.Do("status register")
		return strings.Contains(l.Output(), "registered, identity=")
	})
	return l
}

// Do types one of its commands. What it says in reply goes to its output.
func (l *Linphone) Do(command string) { _, _ = fmt.Fprintln(l.console, command) }
