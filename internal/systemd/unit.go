package systemd

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

const unitName = "jinglesip.service"

// unitFolders are where units are installed. One in an earlier folder hides one of the same name in a later.
var unitFolders = []string{"/etc/systemd/system", "/run/systemd/system", "/usr/local/lib/systemd/system", "/lib/systemd/system", "/usr/lib/systemd/system"}

// setting is one line of a unit.
type setting struct{ key, value string }

// Unit is the [Service] section of the gateway's unit, with those of its drop-in files.
type Unit struct{ settings []setting }

// InstalledUnit reads the gateway's unit, and reports whether there is one.
func InstalledUnit() (Unit, bool) { return readUnit(unitFolders) }

func readUnit(folders []string) (Unit, bool) {
	var main []byte
	dropIns := map[string][]byte{}
	for _, folder := range slices.Backward(folders) {
		if text, err := os.ReadFile(filepath.Join(folder, unitName)); err == nil {
			main = text
		}
		paths, _ := filepath.Glob(filepath.Join(folder, unitName+".d", "*.conf")) // the pattern is valid
		for _, path := range paths {
			dropIns[filepath.Base(path)], _ = os.ReadFile(path) // one that cannot be read counts as empty
		}
	}
	var u Unit
	u.read(string(main))
	for _, name := range slices.Sorted(maps.Keys(dropIns)) {
		u.read(string(dropIns[name]))
	}
	return u, u.Program() != ""
}

func (u *Unit) read(text string) {
	var section string
	for line := range strings.Lines(strings.ReplaceAll(text, "\\\n", " ")) {
		line = strings.TrimSpace(line)
		key, value, isSetting := strings.Cut(line, "=")
		switch {
		case strings.HasPrefix(line, "#"), strings.HasPrefix(line, ";"):
		case strings.HasPrefix(line, "["):
			section = line
		case isSetting && section == "[Service]":
			u.settings = append(u.settings, setting{strings.TrimSpace(key), strings.TrimSpace(value)})
		}
	}
}

// value is the last one of a key.
func (u Unit) value(key string) string {
	for _, s := range slices.Backward(u.settings) {
		if s.key == key {
			return s.value
		}
	}
	return ""
}

// words lists the words of all of a key's lines. An empty line forgets those before it.
func (u Unit) words(key string) (words []string) {
	for _, s := range u.settings {
		if s.key == key && s.value == "" {
			words = nil
		} else if s.key == key {
			words = append(words, strings.Fields(strings.ReplaceAll(s.value, `"`, ""))...)
		}
	}
	return words
}

func (u Unit) isOn(key string) bool {
	return !slices.Contains([]string{"", "no", "false", "off", "0"}, u.value(key))
}

// User is the user that the service runs as, or "" for root.
func (u Unit) User() string { return u.value("User") }

// Program is the path of the service's binary.
func (u Unit) Program() string {
	if words := u.words("ExecStart"); len(words) > 0 {
		return words[0]
	}
	return ""
}

// isWithin reports whether a path is one of the folders, or lies below one.
func isWithin(path string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool {
		folder = filepath.Clean(strings.TrimLeft(folder, "-+"))
		return strings.HasPrefix(filepath.Clean(path)+"/", folder+"/")
	})
}

// Hides reports whether the sandbox keeps the service from seeing a path.
func (u Unit) Hides(path string) bool {
	hidesHomes := u.isOn("ProtectHome") && u.value("ProtectHome") != "read-only"
	return (hidesHomes && isWithin(path, "/home", "/root", "/run/user")) || (u.isOn("PrivateTmp") && isWithin(path, "/tmp", "/var/tmp"))
}

// LetsWrite reports whether the sandbox lets the service write to a path, and keeps what is written.
func (u Unit) LetsWrite(path string) bool {
	if u.Hides(path) {
		return false
	}
	writable := u.words("ReadWritePaths")
	for _, name := range u.words("StateDirectory") {
		writable = append(writable, "/var/lib/"+name)
	}
	return u.value("ProtectSystem") != "strict" || isWithin(path, writable...)
}

// lifeCycle has the starts of the keys that say when the service starts and stops, rather than what it may do.
var lifeCycle = []string{"Exec", "Type", "Restart", "Kill", "Runtime", "Timeout", "Notify", "Watchdog", "Standard", "Success", "RemoveIPC"}

// Command runs the service's program with other arguments, as the service's user and with one more variable. That needs
// root. Where systemd is running, the command is also within the service's sandbox.
func (u Unit) Command(variable string, args ...string) (*exec.Cmd, error) {
	if canRunCommands() {
		return exec.Command("systemd-run", u.runArguments(variable, args)...), nil
	}
	command := exec.Command(u.Program(), args...)
	command.Dir = "/"
	command.Env = append(u.words("Environment"), variable, "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")
	if names := u.words("StateDirectory"); len(names) > 0 {
		command.Env = append(command.Env, "STATE_DIRECTORY=/var/lib/"+names[0])
	}
	return command, runAs(command, u.User(), u.words("SupplementaryGroups"))
}

func (u Unit) runArguments(variable string, args []string) []string {
	list := []string{"--quiet", "--pipe", "--wait", "--collect"}
	for _, s := range u.settings {
		if !slices.ContainsFunc(lifeCycle, func(start string) bool { return strings.HasPrefix(s.key, start) }) {
			list = append(list, "--property="+s.key+"="+s.value)
		}
	}
	return append(append(list, "--setenv="+variable, u.Program()), args...)
}
