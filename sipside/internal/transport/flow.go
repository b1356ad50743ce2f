package transport

import (
	"cmp"
	"net/netip"
)

// The transports.
const (
	UDP = "udp"
	TCP = "tcp"
	TLS = "tls"
)

// Flow is a way to a peer. Its JSON form is part of the stored state of a call.
type Flow struct {
	Transport string         `json:"transport"`
	Remote    netip.AddrPort `json:"remote"`
	// Local is the gateway's address that the peer has sent to. It is unset where the gateway spoke first.
	Local netip.AddrPort `json:"local,omitzero"`
	// Redial is where the peer listens, for when a connection that it opened has gone.
	Redial netip.AddrPort `json:"redial,omitzero"`
	// Name is what the peer's certificate must show, where that is not its address.
	Name string `json:"name,omitempty"`
	// Trial marks TCP that is tried only because a message is large. The peer may well not listen for it.
	Trial bool `json:"-"`
}

// String names the far end.
func (f Flow) String() string { return f.Transport + "://" + f.Remote.String() }

// IsStream reports whether the flow needs a connection.
func (f Flow) IsStream() bool { return f.Transport != UDP }

// Uses reports whether messages on the flow may take the connection that has the other flow.
func (f Flow) Uses(connection Flow) bool {
	return f.key() == connection.key() || f.redialled().key() == connection.key()
}

// redialled is the flow that stands in for one whose connection has gone.
func (f Flow) redialled() Flow {
	f.Remote = cmp.Or(f.Redial, f.Remote)
	return f
}

// canDial reports whether the gateway knows where the peer takes connections.
func (f Flow) canDial() bool { return !f.Local.IsValid() || f.Redial.IsValid() }

type connectionKey struct {
	transport, name string
	remote          netip.AddrPort
}

func (f Flow) key() connectionKey { return connectionKey{f.Transport, f.Name, f.Remote} }

// SourceOf is what a limit for each source counts by. An IPv6 network is one source, since each host has a whole one
// to choose from.
func SourceOf(ip netip.Addr) netip.Prefix {
	const ipv6Network = 64
	prefix, _ := ip.Prefix(min(ip.BitLen(), ipv6Network)) // the length is valid
	return prefix
}
