package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	. "jinglesip/internal/testpeer"
)

// These addresses exist only in a test's own network.
const (
	gatewayIP  = "10.99.0.1"
	trunkIP    = "10.99.0.2"
	phoneIP    = "10.99.0.3"
	clientIP   = "10.99.0.4"
	strangerIP = "10.99.0.5"
	gatewayIP6 = "fd99::1"
	peerIP6    = "fd99::2"

	gatewaySIP = gatewayIP + ":5060"
)

const (
	binaryVariable = "E2E_BINARY" // names a gateway that is already built
	insideVariable = "E2E_INSIDE"
)

func program() string { return os.Getenv(binaryVariable) }

func TestMain(m *testing.M) {
	if program() == "" {
		dir, err := os.MkdirTemp("", "jinglesip-e2e")
		if err != nil {
			panic(err)
		}
		defer os.RemoveAll(dir)
		path := filepath.Join(dir, "jinglesip")
		if output, err := exec.Command("go", "build", "-race", "-o", path, "../cmd/jinglesip").CombinedOutput(); err != nil {
			panic(fmt.Sprintf("building the gateway: %v\n%s", err, output))
		}
		_ = os.Setenv(binaryVariable, path)
	}
	m.Run()
}

// scenario runs a test in a network of its own, beside other tests.
func scenario(t *testing.T, test func(t *testing.T)) {
	if os.Getenv(insideVariable) == "" {
		t.Parallel()
	}
	alone(t, test)
}

// alone is scenario for a test that needs the machine's cores to itself. It runs the test binary again, in namespaces
// whose end also ends every process that the test has started.
func alone(t *testing.T, test func(t *testing.T)) {
	if os.Getenv(insideVariable) != "" {
		closeNetwork(t)
		test(t)
		return
	}
	args := []string{"--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-root-user")
	}
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	command := Command(t, "unshare", append(args, os.Args[0], "-test.run", pattern, "-test.v", "-test.timeout=20m")...)
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); !strings.HasSuffix(strings.ToLower(name), "_proxy") {
			command.Env = append(command.Env, variable)
		}
	}
	command.Env = append(command.Env, insideVariable+"=1", "GORACE=atexit_sleep_ms=0", "PATH="+os.Getenv("PATH")+":/usr/sbin")
	output, err := command.CombinedOutput()
	if err != nil || !strings.Contains(string(output), "--- PASS: "+t.Name()+" ") {
		t.Fatalf("%v\n%s", err, output)
	}
	for _, line := range regexp.MustCompile(`(?m)_test\.go:\d+: (.*)$`).FindAllStringSubmatch(string(output), -1) {
		t.Log(line[1])
	}
}

// needRoot is for what a user namespace cannot do, since it has only one user.
func needRoot(t *testing.T, why string) {
	if os.Geteuid() != 0 {
		t.Skip("only root can " + why)
	}
}

func shell(t *testing.T, script string) string {
	t.Helper()
	return Run(t, "sh", "-ec", script)
}

// closeNetwork gives the namespace its addresses. ICE stacks skip loopback, so they are on a veth pair.
func closeNetwork(t *testing.T) {
	dir, host := t.TempDir(), Must(os.Hostname())(t)
	shell(t, fmt.Sprintf(`
		ip link set lo up
		ip link add near type veth peer name far
		for i in near far; do ip link set $i addrgenmode none up; done
		for n in 1 2 3 4 5; do ip addr add 10.99.0.$n/24 dev near; done
		mount --bind %s /etc/hosts
		mount --bind %s /etc/resolv.conf`,
		WriteFile(t, dir, "hosts", "127.0.0.1 localhost "+host+"\n"),
		WriteFile(t, dir, "resolv.conf", "nameserver 127.0.0.1\noptions timeout:1 attempts:1\n")))
}

// host is another machine, joined to the test's network by a link of its own.
type host struct {
	t    *testing.T
	name string
}

// newHost makes a machine whose interface is eth0. The test's end of the link has the host's name.
func newHost(t *testing.T, name string) host {
	shell(t, fmt.Sprintf(`
		[ -e /run/netns/.ours ] || { mount -t tmpfs none /run; mkdir /run/netns; touch /run/netns/.ours; }
		ip netns add %[1]s
		ip link add %[1]s type veth peer name eth0 netns %[1]s
		ip link set %[1]s up
		ip -n %[1]s link set lo up
		ip -n %[1]s link set eth0 up`, name))
	return host{t, name}
}

func (h host) shell(script string) string {
	h.t.Helper()
	return Run(h.t, "ip", "netns", "exec", h.name, "sh", "-ec", script)
}

// do runs a function whose sockets are the host's.
func (h host) do(f func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	own, other := Must(os.Open("/proc/thread-self/ns/net"))(h.t), Must(os.Open("/run/netns/"+h.name))(h.t)
	defer own.Close()
	defer other.Close()
	Check(h.t, unix.Setns(int(other.Fd()), unix.CLONE_NEWNET))
	defer func() { Check(h.t, unix.Setns(int(own.Fd()), unix.CLONE_NEWNET)) }()
	f()
}
