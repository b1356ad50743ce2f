// Package locate finds the servers of a SIP URI in DNS (RFC 3263).
package locate

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// MaxServers bounds the records of each kind that are followed.
const MaxServers = 8

// Resolver is safe for concurrent use.
type Resolver struct {
	names  *net.Resolver
	server netip.AddrPort
}

// New makes a resolver that asks the given name server, or the system's if that is invalid.
func New(server netip.AddrPort) Resolver {
	if !server.IsValid() {
		return Resolver{names: net.DefaultResolver}
	}
	dial := func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, server.String())
	}
	return Resolver{server: server, names: &net.Resolver{PreferGo: true, Dial: dial}}
}

// Literal returns the flow of a URI that needs no look-up, since its target is an address.
func Literal(uri syntax.URI) (flow transport.Flow, ok bool) {
	protocol := cmp.Or(uri.Transport(), transport.UDP)
	socket := uri.Socket(protocol)
	return flowTo(uri, protocol, socket), socket.IsValid()
}

func flowTo(uri syntax.URI, protocol string, server netip.AddrPort) transport.Flow {
	flow := transport.Flow{Transport: protocol, Remote: server}
	// The certificate is for the SIP domain, not for the server that DNS or maddr gave (RFC 5922).
	if protocol == transport.TLS && uri.Host() != server.Addr().String() {
		flow.Name = uri.Host()
	}
	return flow
}

// Lookup returns the flows to try for a URI whose target is a name, in order. It blocks until the context ends at most.
func (r Resolver) Lookup(ctx context.Context, uri syntax.URI) ([]transport.Flow, error) {
	if uri.Port() == 0 {
		if flows := r.lookupServices(ctx, uri); len(flows) > 0 {
			return flows, nil
		}
	}
	protocol := cmp.Or(uri.Transport(), transport.UDP)
	flows := r.lookupHost(ctx, uri, protocol, uri.Target(), uri.Socket(protocol).Port())
	if len(flows) == 0 {
		return nil, fmt.Errorf("the name %s cannot be looked up", uri.Target())
	}
	return flows, nil
}

func (r Resolver) lookupServices(ctx context.Context, uri syntax.URI) []transport.Flow {
	var flows []transport.Flow
	for _, service := range r.services(ctx, uri.Target(), uri.Transport()) {
		_, records, _ := r.names.LookupSRV(ctx, "", "", service.name) // they come in order of priority and weight
		for _, record := range records[:min(len(records), MaxServers)] {
			flows = append(flows, r.lookupHost(ctx, uri, service.protocol, record.Target, record.Port)...)
		}
	}
	return flows
}

func (r Resolver) lookupHost(ctx context.Context, uri syntax.URI, protocol, host string, port uint16) []transport.Flow {
	ips, _ := r.names.LookupNetIP(ctx, "ip", host) // a failure leaves no address
	var flows []transport.Flow
	for _, ip := range ips {
		flows = append(flows, flowTo(uri, protocol, netip.AddrPortFrom(ip.Unmap(), port)))
	}
	return flows
}

// service is the name of SRV records, and the transport that they are for.
type service struct{ protocol, name string }

var naptrProtocols = map[string]string{"SIP+D2U": transport.UDP, "SIP+D2T": transport.TCP, "SIPS+D2T": transport.TLS}

// services lists the SRV names to ask for: that of the demanded transport, those that NAPTR gives, or else the usual ones.
func (r Resolver) services(ctx context.Context, domain, demanded string) []service {
	usual := []service{
		{transport.UDP, "_sip._udp." + domain},
		{transport.TCP, "_sip._tcp." + domain},
		{transport.TLS, "_sips._tcp." + domain},
	}
	if demanded != "" {
		return slices.DeleteFunc(usual, func(s service) bool { return s.protocol != demanded })
	}
	var listed []service
	for _, record := range r.lookupNAPTR(ctx, domain) {
		protocol, known := naptrProtocols[strings.ToUpper(record.Service)]
		if known && strings.EqualFold(record.Flags, "s") {
			listed = append(listed, service{protocol, record.Replacement})
		}
	}
	if len(listed) == 0 {
		return usual
	}
	return listed[:min(len(listed), MaxServers)]
}

// lookupNAPTR asks a name server itself, since Go's resolver lacks the type.
func (r Resolver) lookupNAPTR(ctx context.Context, domain string) []*dns.NAPTR {
	const largestReply = 1232 // what every path carries without fragments
	server, ok := r.nameServer()
	if !ok {
		return nil
	}
	question := new(dns.Msg).SetQuestion(dns.Fqdn(domain), dns.TypeNAPTR).SetEdns0(largestReply, false)
	client := dns.Client{Timeout: time.Second}
	reply, _, err := client.ExchangeContext(ctx, question, server)
	if err != nil {
		return nil
	}
	var records []*dns.NAPTR
	for _, answer := range reply.Answer {
		if record, ok := answer.(*dns.NAPTR); ok {
			records = append(records, record)
		}
	}
	slices.SortStableFunc(records, func(a, b *dns.NAPTR) int {
		return cmp.Or(cmp.Compare(a.Order, b.Order), cmp.Compare(a.Preference, b.Preference))
	})
	return records
}

func (r Resolver) nameServer() (address string, ok bool) {
	if r.server.IsValid() {
		return r.server.String(), true
	}
	config, err := dns.ClientConfigFromFile("/etc/resolv.conf")
	if err != nil || len(config.Servers) == 0 {
		return "", false
	}
	return net.JoinHostPort(config.Servers[0], config.Port), true
}
