package sipside

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// Config is what a Server needs for its lifetime.
type Config struct {
	Listen []Listener
	// Addresses are announced in Via and Contact by listeners that have no address of their own, or that are behind a
	// 1:1 NAT: one, or one of each family.
	Addresses []netip.Addr
	// AddressFor, if set, chooses the address that a peer is told in Via, Contact and SDP. It must not block. Where it
	// returns no valid address, Addresses apply.
	AddressFor func(peer netip.Addr) netip.Addr
	// Floating says that the addresses move between machines, and so are not those of a NAT while they are elsewhere.
	Floating bool
	// Realm is that of digest challenges.
	Realm string
	// SHA256 adds a second challenge, at which some phones give up.
	SHA256 bool
	// AllowSIPS lets calls to sips: URIs through, although XMPP cannot promise TLS on every hop (RFC 7247).
	AllowSIPS bool
	// DNS is the name server to ask in place of the system's, if valid.
	DNS netip.AddrPort
	// MediaPorts is the range at which no peer may aim SIP.
	MediaPorts [2]uint16
	Limits     Limits
	Peers      Peers

	// Registrations are those that an earlier run has stored.
	Registrations []Registration
	// Registered reports all of a phone's registrations after a change. It must not block.
	Registered func(user string, all []Registration)
	// Incoming takes a call from a phone or a trunk, and returns where its events go. Neither function may block.
	Incoming func(*Leg, Invite) func(Event)
	// Message, if set, takes a text from a phone or a trunk. It must not block. respond may be called from any goroutine,
	// once and within 30 s.
	Message func(m Message, respond func(status int, why string))
	// Watch, if set, lets peers subscribe to presence. It reports the callee's presence to notify, once at the start
	// and then on each change, until stop is called. It returns nil if the callee is nobody, and must not block.
	Watch func(w Watcher, notify func(Presence)) (stop func())
	// SaveSubscription, if set, stores the state of a subscription, or with "" deletes it. It must not block.
	SaveSubscription func(id, state string)

	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Limits hold for each source that is not a trunk. Behind a trunk, FailedLogins holds for each user name.
type Limits struct {
	RequestsPerSecond int // outside calls
	FailedLogins      int // in ten minutes
	Connections       int // over TCP and TLS
}

// Listener is a transport ("udp", "tcp" or "tls") and the address that it binds.
type Listener struct {
	Transport string
	Address   netip.AddrPort
}

// ParseListener reads a listener such as "udp://0.0.0.0:5060".
func ParseListener(text string) (Listener, error) {
	protocol, rest, _ := strings.Cut(strings.ToLower(text), "://")
	address, err := netip.ParseAddrPort(rest)
	if err != nil || !isTransport(protocol) {
		return Listener{}, fmt.Errorf(`%q is not udp://, tcp:// or tls:// and an IP address and port, such as "udp://0.0.0.0:5060"`, text)
	}
	return Listener{protocol, address}, nil
}

func isTransport(name string) bool {
	return name == transport.UDP || name == transport.TCP || name == transport.TLS
}

// String is the form that ParseListener reads.
func (l Listener) String() string { return l.Transport + "://" + l.Address.String() }

// Peers is what can change while a Server runs.
type Peers struct {
	Phones []Phone
	Trunks []Trunk
	// Certificate serves the TLS listeners, and is shown to servers that ask for one.
	Certificate *tls.Certificate
	// Roots verify the servers that the gateway connects to. Nil stands for the system's.
	Roots *x509.CertPool
}

// Phone is an account that registers here.
type Phone struct {
	User, Password string
	// AuthUsername is the user of its digests, where that is not User.
	AuthUsername string
}

// Trunk is a PBX, a proxy or a provider.
type Trunk struct {
	Name string
	URI  string
	// Trust lists the networks whose calls count as this trunk's. So do those from where it has registered.
	Trust              []netip.Prefix
	Username, Password string
	Register           bool
	// CallerID replaces the caller's name in the From URI.
	CallerID string
	// Probe is the time between OPTIONS requests, or zero for none.
	Probe time.Duration
	// AuthUsername is the user of its digests, where that is not Username.
	AuthUsername string
	// Proxy is the URI of an outbound proxy. With one, URI only names the domain. TrunkHost checks it too.
	Proxy string
}

// TrunkHost checks a trunk's URI, and returns its host with any port.
func TrunkHost(uri string) (string, error) {
	parsed, err := syntax.ParseURI(uri)
	if err != nil || !parsed.IsSIP() || strings.ContainsAny(uri, " \t\r\n<>") {
		return "", errors.New(`it is not a SIP URI such as "sip:pbx.example.org" or "sip:192.0.2.5:5060;transport=tcp"`)
	}
	if protocol := parsed.Transport(); protocol != "" && !isTransport(protocol) {
		return "", fmt.Errorf("the transport %q is not udp, tcp or tls", protocol)
	}
	return parsed.HostPort(), nil
}

// Peer names the phone or the trunk at the other end of a call. A host that was dialled directly has neither.
type Peer struct {
	Phone string `json:"phone,omitempty"`
	Trunk string `json:"trunk,omitempty"`
}
