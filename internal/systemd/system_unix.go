//go:build unix

package systemd

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"
)

// IsJournal reports whether journald reads a stream. A child of a service inherits the variable, but maybe not the stream.
func IsJournal(stream *os.File) bool {
	info, err := stream.Stat()
	if err != nil {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && os.Getenv("JOURNAL_STREAM") == fmt.Sprintf("%d:%d", stat.Dev, stat.Ino)
}

// runAs makes a command run as a user, with that user's groups and the named further ones.
func runAs(command *exec.Cmd, name string, moreGroups []string) error {
	account, err := user.Lookup(name)
	if err != nil {
		return err
	}
	groups, _ := account.GroupIds() // without the list, only the primary group counts
	for _, name := range moreGroups {
		group, err := user.LookupGroup(name)
		if err != nil {
			return err
		}
		groups = append(groups, group.Gid)
	}
	credential := &syscall.Credential{Uid: numericID(account.Uid), Gid: numericID(account.Gid)}
	for _, id := range groups {
		credential.Groups = append(credential.Groups, numericID(id))
	}
	command.SysProcAttr = &syscall.SysProcAttr{Credential: credential}
	command.Env = append(command.Env, "USER="+account.Username, "HOME="+account.HomeDir)
	return nil
}

func numericID(text string) uint32 {
	id, _ := strconv.ParseUint(text, 10, 32) // on Unix, package user has only numbers
	return uint32(id)
}
