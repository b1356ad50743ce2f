package testpeer

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// Users are the accounts on a real XMPP server, each with Password.
var Users = []string{"alice", "bob"}

// Server is a real XMPP server for UserDomain, with the component Domain.
type Server struct {
	// Component and Client are addresses, and WebSocket is a URL.
	Component, Client, WebSocket string

	process *Process
	start   func() *Process
}

func newServer(t T) *Server {
	return &Server{Component: loopback(FreePort(t)), Client: loopback(FreePort(t)), WebSocket: "ws://" + loopback(FreePort(t)) + "/xmpp-websocket"}
}

func portOf(address string) string {
	port, _, _ := strings.Cut(address[strings.LastIndex(address, ":")+1:], "/")
	return port
}

// Start starts the server, again after Kill.
func (s *Server) Start() {
	s.process = s.start()
	s.process.AwaitPort(s.Component)
	s.process.AwaitPort(s.Client)
}

// Kill ends the server as a crash would.
func (s *Server) Kill() { s.process.Stop(syscall.SIGKILL) }

// ProsodyOptions are for the demo and for tests that need more than loopback.
type ProsodyOptions struct {
	// Interface is where clients and components connect, beside 127.0.0.1.
	Interface string
	// Component replaces the block for Domain.
	Component string
	// ClientPort and ComponentPort replace free ones.
	ClientPort, ComponentPort int
}

// StartProsody starts Prosody.
func StartProsody(t T, options ProsodyOptions) *Server {
	t.Helper()
	s, dir, interfaces := newServer(t), t.TempDir(), `"127.0.0.1"`
	if options.Interface != "" {
		interfaces += fmt.Sprintf(", %q", options.Interface)
	}
	if options.ClientPort != 0 {
		s.Client = loopback(options.ClientPort)
	}
	if options.ComponentPort != 0 {
		s.Component = loopback(options.ComponentPort)
	}
	if options.Component == "" {
		options.Component = fmt.Sprintf("Component %q\ncomponent_secret = %q\ncomponent_conflict_resolve = \"kick_old\"\n", Domain, Secret)
	}
	WriteCertificate(t, dir, UserDomain)
	config := WriteFile(t, dir, "prosody.cfg.lua", fmt.Sprintf(`
		run_as_root = true
		data_path = %[1]q
		certificates = %[1]q
		log = { info = "*console" }
		modules_enabled = { "roster", "saslauth", "tls", "disco", "ping", "carbons", "pep", "websocket" }
		modules_disabled = { "s2s", "offline" }
		authentication = "internal_plain"
		interfaces = { %[2]s }
		component_interfaces = { %[2]s }
		c2s_ports = { %s }
		component_ports = { %s }
		http_interfaces = { %[2]s }
		http_ports = { %[5]s }
		https_ports = { }
		consider_websocket_secure = true
		c2s_require_encryption = false
		allow_unencrypted_plain_auth = true
		VirtualHost %q
		%s`, dir, interfaces, portOf(s.Client), portOf(s.Component), portOf(s.WebSocket), UserDomain, options.Component))
	accounts := filepath.Join(dir, strings.ReplaceAll(UserDomain, ".", "%2e"), "accounts")
	Check(t, os.MkdirAll(accounts, 0o755))
	for _, user := range Users {
		WriteFile(t, accounts, user+".dat", fmt.Sprintf("return { password = %q };\n", Password))
	}
	s.start = func() *Process { return Start(t, Command(t, "prosody", "--config", config, "-F")) }
	s.Start()
	return s
}

// StartEjabberd starts ejabberd, without Erlang's distribution. listen is its entry for the component.
func StartEjabberd(t T, listen func(address string) string) *Server {
	t.Helper()
	s, dir := newServer(t), t.TempDir()
	config := WriteFile(t, dir, "ejabberd.yml", fmt.Sprintf(`hosts: [%s]
acme: {auto: false}
s2s_access: none
modules: {mod_roster: {}, mod_disco: {}, mod_ping: {}}
listen:
  - {port: %s, ip: 127.0.0.1, module: ejabberd_c2s}
  - {port: %s, ip: 127.0.0.1, module: ejabberd_http, request_handlers: {/xmpp-websocket: ejabberd_http_ws}}
%s`, UserDomain, portOf(s.Client), portOf(s.WebSocket), listen(s.Component)))
	libraries, _ := filepath.Glob("/usr/lib/*/ejabberd-*")
	if len(libraries) == 0 {
		t.Fatalf("ejabberd is not installed: scripts/install-peers installs it, or says how")
	}
	s.start = func() *Process {
		command := Command(t, "erl", "-noinput", "+sbwt", "none", "-mnesia", "dir", fmt.Sprintf("%q", dir+"/db"), "-s", "ejabberd", "-eval", fmt.Sprintf(
			`[ejabberd_auth:try_register(list_to_binary(U), <<%q>>, <<%q>>) || U <- ["%s"]], io:format("accounts made~n")`,
			UserDomain, Password, strings.Join(Users, `", "`)))
		command.Dir, command.Env = dir, append(os.Environ(),
			"HOME="+dir, "ERL_LIBS="+filepath.Dir(libraries[0]), "EJABBERD_CONFIG_PATH="+config, "EJABBERD_LOG_PATH="+dir+"/log")
		return Start(t, command)
	}
	s.Start()
	s.process.AwaitOutput("accounts made")
	return s
}

// StartKamailio runs a configuration, and waits until it takes TCP at an address.
func StartKamailio(t T, config, address string, args ...string) *Process {
	t.Helper()
	dir := t.TempDir()
	p := Start(t, Command(t, "kamailio", append([]string{"-f", config, "-DD", "-E", "-m", "32", "-M", "8", "-Y", dir, "-w", dir}, args...)...))
	p.AwaitPort(address)
	return p
}
