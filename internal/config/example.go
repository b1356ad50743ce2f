package config

import (
	"crypto/rand"
	_ "embed"
	"fmt"
	"net"
	"strconv"
	"strings"
	"text/template"
)

//go:embed example.toml
var exampleText string

var exampleTemplate = template.Must(template.New("").Funcs(template.FuncMap{"quote": strconv.Quote}).Parse(exampleText))

// Example is what a new config file is filled in with.
type Example struct {
	Server, Domain, UserDomain, Secret string
	Phone, Password                    string
	DataDir                            string
}

// NewExample makes fresh secrets for a gateway that serves the users of a domain.
func NewExample(userDomain, server string) (Example, error) {
	domain := normalise(userDomain)
	if domain == "" || strings.ContainsAny(domain, `@"'\`) {
		return Example{}, fmt.Errorf("%q is not a domain such as example.org", userDomain)
	}
	if _, port, err := net.SplitHostPort(server); err != nil || strings.Trim(port, "0123456789") != "" {
		return Example{}, fmt.Errorf("%q is not a host and a port such as 127.0.0.1:5347", server)
	}
	// The phone's password is shorter, since it may have to be typed on a keypad, and some phones cut it at 16.
	return Example{Server: server, Domain: "sip." + domain, UserDomain: domain, Secret: rand.Text(), Phone: "door", Password: strings.ToLower(rand.Text()[:16])}, nil
}

// File is the commented config.
func (e Example) File() string {
	var text strings.Builder
	_ = exampleTemplate.Execute(&text, e) // it has only strings to fill in
	return text.String()
}

// Prosody is the block for prosody.cfg.lua.
func (e Example) Prosody() string {
	return fmt.Sprintf("Component %q\n    component_secret = %q\n    component_conflict_resolve = \"kick_old\"\n", e.Domain, e.Secret)
}

// Ejabberd is the entry for the list "listen" in ejabberd.yml.
func (e Example) Ejabberd() string {
	_, port, _ := net.SplitHostPort(e.Server)
	return fmt.Sprintf("  - port: %s\n    ip: 127.0.0.1\n    module: ejabberd_service\n    hosts:\n      %q:\n        password: %q\n", port, e.Domain, e.Secret)
}
