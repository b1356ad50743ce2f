package sipside

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/miekg/dns"
)

const (
	lookupTimeout = 8 * time.Second
	maxHops       = 8
)

// resolver finds the servers of a URI by RFC 3263.
type resolver struct {
	names  *net.Resolver
	server netip.AddrPort // invalid for the system's
}

func newResolver(server netip.AddrPort) resolver {
	if !server.IsValid() {
		return resolver{names: net.DefaultResolver}
	}
	return resolver{server: server, names: &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, server.String())
	}}}
}

// resolve calls back on the loop with the flows to try, in order. Only a host that the operator has named may be on
// this machine's loopback.
func (s *Server) resolve(uri sip.Uri, configured bool, then func([]flow, error)) {
	finish := func(flows []flow, err error) {
		flows = slices.DeleteFunc(flows, func(f flow) bool {
			var source netip.Addr
			if configured {
				source = f.Remote.Addr()
			}
			refusal := s.guard.Check(f.Remote, source)
			if refusal != nil {
				err = fmt.Errorf("%s may not be called: %w", f.Remote, refusal)
			}
			return refusal != nil
		})
		if len(flows) > 0 {
			err = nil
		}
		s.loop.Post(func() { then(flows[:min(len(flows), maxHops)], err) })
	}
	transport := cmp.Or(transportOf(uri), udp)
	if at := socketOf(uri, transport); at.IsValid() {
		finish([]flow{{Transport: transport, Remote: at}}, nil)
		return
	}
	s.lookups.Go(func() {
		ctx, cancel := context.WithTimeout(s.ctx, lookupTimeout)
		defer cancel()
		finish(s.resolver.lookup(ctx, uri))
	})
}

type service struct{ transport, name string }

func (r resolver) lookup(ctx context.Context, uri sip.Uri) (flows []flow, err error) {
	host, transport := hostOf(uri), transportOf(uri)
	if uri.Port == 0 {
		for _, service := range r.services(ctx, host, transport) {
			_, records, _ := r.names.LookupSRV(ctx, "", "", service.name) // in order of priority and weight
			for _, record := range records[:min(len(records), maxHops)] {
				found, _ := r.addresses(ctx, record.Target, record.Port, service.transport, host)
				flows = append(flows, found...)
			}
		}
	}
	if len(flows) > 0 {
		return flows, nil
	}
	transport = cmp.Or(transport, udp)
	return r.addresses(ctx, host, socketOf(uri, transport).Port(), transport, host)
}

func (r resolver) addresses(ctx context.Context, host string, port uint16, transport, domain string) (flows []flow, err error) {
	ips, err := r.names.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, fmt.Errorf("the name %s cannot be looked up", host)
	}
	for _, ip := range ips {
		f := flow{Transport: transport, Remote: netip.AddrPortFrom(ip.Unmap(), port)}
		if transport == tlsOverTCP {
			f.Name = domain // the certificate is for the SIP domain, not the server that DNS gave (RFC 5922)
		}
		flows = append(flows, f)
	}
	return flows, nil
}

// services lists the SRV names to ask for: those that NAPTR gives, or else the usual ones.
func (r resolver) services(ctx context.Context, host, transport string) (list []service) {
	usual := []service{{udp, "_sip._udp." + host}, {tcp, "_sip._tcp." + host}, {tlsOverTCP, "_sips._tcp." + host}}
	if transport != "" {
		return slices.DeleteFunc(usual, func(s service) bool { return s.transport != transport })
	}
	transports := map[string]string{"SIP+D2U": udp, "SIP+D2T": tcp, "SIPS+D2T": tlsOverTCP}
	for _, record := range r.naptr(ctx, host) {
		if transport, known := transports[strings.ToUpper(record.Service)]; known && strings.EqualFold(record.Flags, "s") && len(list) < maxHops {
			list = append(list, service{transport, record.Replacement})
		}
	}
	if len(list) == 0 {
		return usual
	}
	return list
}

// naptr asks a name server itself, since Go's resolver lacks the type.
func (r resolver) naptr(ctx context.Context, host string) (records []*dns.NAPTR) {
	server := r.server.String()
	if !r.server.IsValid() {
		config, err := dns.ClientConfigFromFile("/etc/resolv.conf")
		if err != nil || len(config.Servers) == 0 {
			return nil
		}
		server = net.JoinHostPort(config.Servers[0], config.Port)
	}
	question := new(dns.Msg).SetQuestion(dns.Fqdn(host), dns.TypeNAPTR).SetEdns0(1232, false)
	reply, _, err := (&dns.Client{Timeout: time.Second}).ExchangeContext(ctx, question, server)
	if err != nil {
		return nil
	}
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
