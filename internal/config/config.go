// Package config reads the gateway's settings from a TOML file and the environment.
package config

import (
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"jinglesip/mapping"
	"jinglesip/sipside"
)

// Config is all settings. docs/configuration.md says what each does.
type Config struct {
	DataDir    string              `key:"data_dir"`
	XMPP       XMPP                `key:"xmpp"`
	Media      Media               `key:"media"`
	Store      Store               `key:"store"`
	HTTP       HTTP                `key:"http"`
	Log        Log                 `key:"log"`
	Calls      Calls               `key:"calls"`
	SIP        SIP                 `key:"sip"`
	Events     Events              `key:"events"`
	Trace      Trace               `key:"trace"`
	Extensions map[string][]string `key:"extensions"`

	// File is the content of the file that the settings were last read from.
	File []byte
}

// XMPP is the [xmpp] table.
type XMPP struct {
	Server      string   `key:"server"`
	Domain      string   `key:"domain"`
	Secret      string   `key:"secret"`
	UserDomains []string `key:"user_domains"`
	// Upload is the domain of an XEP-0363 service. If it is empty, the service is discovered on the user's server.
	Upload string `key:"upload"`
}

// Media is the [media] table.
type Media struct {
	Address           Host           `key:"address"`
	STUN              string         `key:"stun"`
	LocalNetworks     []netip.Prefix `key:"local_networks"` // nil: the machine's own networks
	Address6          netip.Addr     `key:"address6"`
	Floating          bool           `key:"floating"`
	Ports             PortRange      `key:"ports"`
	RequireEncryption bool           `key:"require_encryption"`
	Timeout           time.Duration  `key:"timeout"`
	FFmpeg            string         `key:"ffmpeg"`
	MaxConversions    int            `key:"max_conversions"`
	MaxBufferMB       int            `key:"max_buffer_mb"`
}

// Host is an IP address or a name. The zero value is neither.
type Host struct {
	IP   netip.Addr
	Name string
}

// PortRange holds its first and last port.
type PortRange [2]uint16

// First is the lowest port.
func (r PortRange) First() uint16 { return r[0] }

// Last is the highest port.
func (r PortRange) Last() uint16 { return r[1] }

func (r PortRange) contains(port uint16) bool { return r.First() <= port && port <= r.Last() }

// Store is the [store] table.
type Store struct {
	URL       string        `key:"url"`
	Key       string        `key:"key"`
	Retention time.Duration `key:"retention"`
}

// HTTP is the [http] table.
type HTTP struct {
	Listen string `key:"listen"`
	Token  string `key:"token"`
}

// Log is the [log] table.
type Log struct {
	Level  slog.Level `key:"level"`
	Format string     `key:"format"`
}

// Calls is the [calls] table.
type Calls struct {
	RingTimeout  time.Duration `key:"ring_timeout"`
	Echo         bool          `key:"echo"`
	Max          int           `key:"max"`
	MaxPerUser   int           `key:"max_per_user"`
	MaxPerSource int           `key:"max_per_source"`
}

// Events is the [events] table.
type Events struct {
	// Webhook is an HTTP or HTTPS URL, which may hold a password.
	Webhook string `key:"webhook"`
	// Secret signs each event, if it is not empty.
	Secret string `key:"secret"`
}

// Trace is the [trace] table.
type Trace struct {
	// HEP is the host and UDP port of a collector.
	HEP string `key:"hep"`
}

// SIP is the [sip] table.
type SIP struct {
	Listen            []sipside.Listener `key:"listen"`
	AllowedHosts      []string           `key:"allowed_hosts"`
	AllowSIPS         bool               `key:"allow_sips"`
	DigestSHA256      bool               `key:"digest_sha256"`
	DNSServer         netip.AddrPort     `key:"dns_server"`
	TLSCertificate    string             `key:"tls_certificate"`
	TLSKey            string             `key:"tls_key"`
	TLSCA             string             `key:"tls_ca"`
	RequestsPerSecond int                `key:"max_requests_per_second"`
	FailedLogins      int                `key:"max_failed_logins"`
	Connections       int                `key:"max_connections_per_source"`
	Phones            []Phone            `key:"phones"`
	Trunks            []Trunk            `key:"trunks"`
}

// Peer holds the settings that phones and trunks share.
type Peer struct {
	Users      []string           `key:"users"`
	Encryption mapping.Encryption `key:"encryption"`
	RTCPMux    bool               `key:"rtcp_mux"`
	DTMF       string             `key:"dtmf"`
	// AuthUsername is the user name in digests. If it is empty, the account's name is used.
	AuthUsername string `key:"auth_username"`
	// DefaultCallee is dialled for a call from this peer that names nobody. It is written as the user part of a SIP URI
	// would be: an extension, a user's name, a bare JID or "echo".
	DefaultCallee string `key:"default_callee"`
	// Codecs are what the peer is offered, in order, each as "name" or "name/rate". Nil leaves the offer as it is.
	Codecs []string `key:"codecs"`
	// Screen is false for a peer that shows no video. Nil counts as true.
	Screen *bool `key:"screen"`
	// Transfer lets the peer transfer a user to wherever that user may call.
	Transfer bool `key:"transfer"`
	// Snapshot is an HTTP or HTTPS URL, SnapshotFromEarlyVideo or SnapshotFromCamera. A URL may hold a password.
	Snapshot string `key:"snapshot"`
	// Camera is an RTSP or RTSPS URL, which may hold a password.
	Camera string `key:"camera"`
	// Commands are found by their chat word, which is in lower case and NFC.
	Commands map[string]Command `key:"commands"`
}

// ShowsVideo reports whether the peer is to be sent video.
func (p Peer) ShowsVideo() bool { return p.Screen == nil || *p.Screen }

// DTMFByInfo is the value of Peer.DTMF for a peer that takes keys only by SIP INFO.
const DTMFByInfo = "info"

// Phone is one [[sip.phones]] table.
type Phone struct {
	User     string `key:"user"`
	Password string `key:"password"`
	Name     string `key:"name"` // what clients show; may be empty
	Peer
}

// Trunk is one [[sip.trunks]] table.
type Trunk struct {
	Name       string         `key:"name"`
	URI        string         `key:"uri"`
	Proxy      string         `key:"proxy"`
	Trust      []netip.Prefix `key:"trust"`
	Username   string         `key:"username"`
	Password   string         `key:"password"`
	Register   bool           `key:"register"`
	CallerID   string         `key:"caller_id"`
	Patterns   []string       `key:"patterns"`
	Probe      *time.Duration `key:"probe"` // nil: defaultProbe
	EarlyMedia bool           `key:"early_media"`
	Peer
}

// defaultProbe is the time between OPTIONS requests to a trunk.
const defaultProbe = 30 * time.Second

// defaults is the settings before any are read. Those that depend on other settings are filled in afterwards.
func defaults() Config {
	everywhere := netip.AddrPortFrom(netip.IPv4Unspecified(), 5060)
	return Config{
		Media: Media{
			Ports:          PortRange{20000, 29999},
			Timeout:        30 * time.Second,
			FFmpeg:         "ffmpeg",
			MaxConversions: defaultConversions(),
			MaxBufferMB:    1024,
		},
		Store: Store{Retention: 90 * 24 * time.Hour},
		HTTP:  HTTP{Listen: "127.0.0.1:9471"},
		Log:   Log{Level: slog.LevelInfo, Format: "text"},
		Calls: Calls{RingTimeout: time.Minute, Echo: true, Max: 2000, MaxPerUser: 8, MaxPerSource: 1000},
		SIP: SIP{
			Listen:            []sipside.Listener{{Transport: "udp", Address: everywhere}, {Transport: "tcp", Address: everywhere}},
			RequestsPerSecond: 50,
			FailedLogins:      10,
			Connections:       64,
		},
	}
}

// defaultConversions is two for each core that the process may use, and at least four.
func defaultConversions() int { return max(4, 2*usableCores) }

// usableCores is read at the start, before the server raises GOMAXPROCS for its media workers. The runtime has by then
// applied the process's CPU affinity and its cgroup's limit.
var usableCores = runtime.GOMAXPROCS(0)

// defaultDataDir is systemd's state directory, or the XDG one.
func defaultDataDir() string {
	if dir, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":"); dir != "" {
		return dir
	}
	if dir := os.Getenv("XDG_STATE_HOME"); dir != "" {
		return filepath.Join(dir, "jinglesip")
	}
	home, _ := os.UserHomeDir() // without one, the folder is below the working directory
	return filepath.Join(home, ".local", "state", "jinglesip")
}
