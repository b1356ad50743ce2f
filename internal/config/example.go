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
	_, port, err := net.SplitHostPort(server)
	if err != nil || strings.Trim(port, "0123456789") != "" {
		return Example{}, fmt.Errorf("%q is not a host and a port such as 127.0.0.1:5347", server)
	}
	return Example{
		Server:     server,
		Domain:     "sip." + domain,
		UserDomain: domain,
		Secret:     rand.Text(),
		Phone:      "door",
		Password:   strings.ToLower(rand.Text()[:phonePasswordLength]),
	}, nil
}

// phonePasswordLength is short, since the password may have to be typed on a keypad, and some phones cut it here.
const phonePasswordLength = 16

// File is the commented config.
func (e Example) File() string {
	var text strings.Builder
	_ = exampleTemplate.Execute(&text, e) // it has only strings to fill in
	return text.String()
}

// Prosody is the block for prosody.cfg.lua.
func (e Example) Prosody() string {
	return fmt.Sprintf(`Component %q
    component_secret = %q
    component_conflict_resolve = "kick_old"
`, e.Domain, e.Secret)
}

// Ejabberd is the entry for the list "listen" in ejabberd.yml.
func (e Example) Ejabberd() string {
	_, port, _ := net.SplitHostPort(e.Server) // NewExample has checked it
	return fmt.Sprintf(`  - port: %s
    ip: 127.0.0.1
    module: ejabberd_service
    hosts:
      %q:
        password: %q
`, port, e.Domain, e.Secret)
}

// Upload says what each server must allow, so that the gateway can send snapshots.
func (e Example) Upload() string {
	return fmt.Sprintf(`Prosody:   Component "upload.%[1]s" "http_file_share"
               http_file_share_access = { %[1]q, %[2]q }
ejabberd:  under acl:            jinglesip: {server: %[2]q}
           under access_rules:   upload: [{allow: local}, {allow: jinglesip}]
           under modules:        mod_http_upload: {access: upload}
`, e.UserDomain, e.Domain)
}
