package testpeer

import (
	"database/sql"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"

	_ "github.com/jackc/pgx/v5/stdlib" // for the test's own queries
)

// Postgres is a throw-away server.
type Postgres struct {
	// DB is the test's own connection.
	DB   *sql.DB
	Port int

	t        T
	programs string
	dir      string
	listen   string
	process  *Process
}

// StartPostgres makes a cluster that takes the user postgres with Password, and starts it on the given addresses.
func StartPostgres(t T, listen string) *Postgres {
	t.Helper()
	p := &Postgres{t: t, Port: FreePort(t), dir: filepath.Join(t.TempDir(), "data"), listen: listen}
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin"); len(found) > 0 {
		p.programs = found[len(found)-1]
	}
	password := WriteFile(t, t.TempDir(), "password", Password)
	if output, err := p.command("initdb", "-N", "-A", "scram-sha-256", "--pwfile", password, "-U", "postgres", "-E", "UTF8", "--no-locale", p.dir).CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v\n%s", err, output)
	}
	WriteFile(t, p.dir, "pg_hba.conf", "host all all all scram-sha-256\n")
	p.DB = Must(sql.Open("pgx", p.URL("127.0.0.1")))(t)
	p.Start()
	t.Cleanup(func() { _ = p.DB.Close() })
	return p
}

// command hides root in a user namespace, since Postgres refuses to run as root.
func (p *Postgres) command(name string, args ...string) *exec.Cmd {
	if name = filepath.Join(p.programs, name); os.Geteuid() == 0 {
		return Command(p.t, "unshare", append([]string{"--map-user=1000", "--map-group=1000", name}, args...)...)
	}
	return Command(p.t, name, args...)
}

// Start starts the server, again after Stop.
func (p *Postgres) Start() {
	p.t.Helper()
	process := Start(p.t, p.command("postgres", "-D", p.dir, "-p", strconv.Itoa(p.Port), "-k", "", "-h", p.listen, "-c", "shared_buffers=32MB"))
	p.process = process
	p.t.Cleanup(func() { process.Stop(syscall.SIGQUIT) }) // its children have groups of their own
	Until(p.t, "Postgres", func() bool { return p.DB.Ping() == nil })
}

// Stop ends the server and its sessions at once.
func (p *Postgres) Stop() { p.process.Stop(syscall.SIGINT) }

// URL is the database's, for a client that reaches the server at the given host.
func (p *Postgres) URL(host string) string {
	return fmt.Sprintf("postgres://postgres:%s@%s:%d/postgres?sslmode=disable", Password, host, p.Port)
}

// Count runs a query for one number.
func (p *Postgres) Count(query string, args ...any) (n int) {
	p.t.Helper()
	Check(p.t, p.DB.QueryRow(query, args...).Scan(&n))
	return n
}
