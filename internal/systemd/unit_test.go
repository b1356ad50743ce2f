package systemd

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	peer "jinglesip/internal/testpeer"
)

func shippedUnit(t *testing.T, dropIn string) Unit {
	etc := t.TempDir()
	folder := filepath.Join(etc, unitName+".d")
	peer.Check(t, os.Mkdir(folder, 0o755))
	peer.WriteFile(t, folder, "override.conf", dropIn)
	unit, found := readUnit([]string{etc, "../../deploy"})
	if !found {
		t.Fatal("the unit is not found")
	}
	return unit
}

func TestWhereTheServiceMayWrite(t *testing.T) {
	unit := shippedUnit(t, "[Service]\nReadWritePaths=/gone\nReadWritePaths=\nReadWritePaths=-/srv/calls/ \\\n /home/al\n#ProtectHome=no\n[Unit]\nPrivateTmp=no\n")
	for path, want := range map[string]bool{
		"/var/lib/jinglesip": true, "/var/lib/jinglesip/db": true, "/srv/calls": true,
		"/var/lib/jinglesip2": false, "/var/lib/jinglesip/../x": false, "/gone": false, "/home/al": false, "/tmp/db": false, "/etc/jinglesip/data": false,
	} {
		if got := unit.LetsWrite(path); got != want {
			t.Errorf("the service may write to %s: %t", path, got)
		}
	}
}

func TestCommandGetsTheSandboxAndNotTheLifeCycle(t *testing.T) {
	line := strings.Join(shippedUnit(t, "[Service]\nSupplementaryGroups=ssl-cert").runArguments("A=1", []string{"doctor"}), " ")
	for _, wanted := range []string{"=User=jinglesip ", "=ProtectSystem=strict ", "=RestrictNamespaces=", "=SupplementaryGroups=ssl-cert --setenv=A=1 /usr/bin/jinglesip doctor"} {
		if !strings.Contains(line, wanted) {
			t.Errorf("%q is missing from %s", wanted, line)
		}
	}
	for _, unwanted := range []string{"=Exec", "=Restart", "=RuntimeDirectory", "=Type"} {
		if strings.Contains(line, unwanted) {
			t.Errorf("%q is in %s", unwanted, line)
		}
	}
}
