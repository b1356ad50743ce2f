// Command jinglesip lets XMPP users and SIP phones video-call each other.
package main

import (
	"fmt"
	"os"
	"runtime/debug"

	"github.com/alecthomas/kong"

	"jinglesip/internal/config"
)

// version is set by the linker.
var version string

// fullVersion falls back on what the go command has recorded, as after "go install".
func fullVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		return info.Main.Version
	}
	return ""
}

type cli struct {
	Config string `short:"c" placeholder:"FILE" default:"${config}" env:"JINGLESIP_CONFIG" help:"The config file (default: ${config})."`

	Serve     serveCommand     `cmd:"" help:"Run the gateway."`
	Init      initCommand      `cmd:"" help:"Write a config file, and print what the XMPP server needs."`
	Doctor    doctorCommand    `cmd:"" help:"Check the installation, and say how to mend each fault."`
	Calls     callsCommand     `cmd:"" help:"List, show and end calls."`
	Phones    phonesCommand    `cmd:"" help:"List the phones and their registrations."`
	Drain     drainCommand     `cmd:"" help:"Refuse new calls, and wait for the others to end."`
	Translate translateCommand `cmd:"" help:"Translate a captured message between Jingle and SDP."`
	Version   versionCommand   `cmd:"" help:"Print the version."`
}

func (c *cli) load() (*config.Config, error) { return config.Load(c.Config, os.Environ()) }

type versionCommand struct{}

func (versionCommand) Run() error {
	_, err := fmt.Println("jinglesip", fullVersion())
	return err
}

func main() {
	if len(os.Args) == 1 {
		os.Args = append(os.Args, "--help")
	}
	var c cli
	command := kong.Parse(&c,
		kong.Name("jinglesip"),
		kong.Description("Video calls between XMPP and SIP."),
		kong.Vars{"config": config.DefaultPath},
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}))
	if err := command.Run(&c); err != nil {
		fmt.Fprintln(os.Stderr, "jinglesip:", err)
		os.Exit(1)
	}
}
