package relay

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pion/ice/v4"
	"github.com/pion/logging"
	"github.com/pion/stun/v4"

	"jinglesip/internal/base/packetpipe"
	"jinglesip/mapping"
	"jinglesip/relay/internal/udpio"
)

// connectTimeout is how long ICE, and then DTLS, may take.
const connectTimeout = 20 * time.Second

const keepAliveInterval = 15 * time.Second

// maxICEAddresses bounds the addresses from which one party may run checks.
const maxICEAddresses = 64

// quiet keeps pion's own logs, which are for its developers, out of the gateway's.
var quiet = &logging.DefaultLoggerFactory{Writer: io.Discard, DefaultLogLevel: logging.LogLevelDisabled}

// iceAgent runs pion's agent on the STUN packets of a path. Media goes around it.
type iceAgent struct {
	agent *ice.Agent
	pipe  familyPipes
	ufrag string

	// These are under the session's lock.
	remoteUfrag string
	added       []netip.AddrPort
	startedAt   instant
	keptAliveAt instant

	heardAt atomic.Int64
	mu      sync.Mutex // the agent's loop must not wait for the session, which waits for the loop
	checked []netip.AddrPort
}

type familyPipes [2]*packetpipe.Pipe

func (pipes familyPipes) deliver(d udpio.Datagram) {
	if p := pipes[family(d.From.Addr())]; p != nil {
		p.Deliver(d.Data, d.From)
	}
}

// validated reports whether an authentic check has come from the address.
func (a *iceAgent) validated(from netip.AddrPort) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Contains(a.checked, from)
}

func candidateAddress(c ice.Candidate) netip.AddrPort {
	ip, _ := netip.ParseAddr(c.Address())
	return netip.AddrPortFrom(ip.Unmap(), uint16(c.Port()))
}

func (p *path) component() uint8 {
	if p.rtcp {
		return 2
	}
	return 1
}

func (p *path) applyICE() (err error) {
	spec := &p.link.spec
	if a := p.ice; a != nil && (a.ufrag != spec.Ufrag || a.remoteUfrag != "" && a.remoteUfrag != spec.Remote.Ufrag) {
		p.stopICE() // media keeps to the old address until the new agent has a pair
	}
	if spec.Ufrag == "" {
		return nil
	}
	if p.ice == nil {
		if err := p.startICE(); err != nil {
			return fmt.Errorf("starting ICE: %w", err)
		}
	}
	a := p.ice
	for _, c := range spec.Remote.Candidates {
		p.addRemoteCandidate(c)
	}
	if p.peer.IsValid() && a.remoteUfrag == "" { // a resumed call may have reached the party only by reflexion
		p.addRemoteCandidate(mapping.Candidate{
			Component: p.component(), Protocol: "udp", Priority: 1, Address: p.peer.Addr().String(), Port: p.peer.Port(),
		})
	}
	if a.remoteUfrag == "" && spec.known() {
		a.remoteUfrag, a.startedAt = spec.Remote.Ufrag, p.session.now
		if spec.Controlling {
			_, err = a.agent.StartDial(spec.Remote.Ufrag, spec.Remote.Pwd)
		} else {
			_, err = a.agent.StartAccept(spec.Remote.Ufrag, spec.Remote.Pwd)
		}
	}
	return err
}

func (p *path) addRemoteCandidate(c mapping.Candidate) {
	ip, err := netip.ParseAddr(c.Address) // an mDNS name shows up as a peer-reflexive address instead
	address, a := netip.AddrPortFrom(ip.Unmap().WithZone(""), c.Port), p.ice
	if err != nil || c.Protocol != "udp" || c.Component != p.component() || slices.Contains(a.added, address) ||
		len(a.added) == maxICEAddresses || !p.allowed(address, p.link.spec.Signalling) {
		return
	}
	// The type counts only through the priority, which is the party's own.
	if candidate, err := hostCandidate(address, c); err == nil && a.agent.AddRemoteCandidate(candidate) == nil {
		a.added = append(a.added, address)
	}
}

func hostCandidate(address netip.AddrPort, c mapping.Candidate) (ice.Candidate, error) {
	return ice.NewCandidateHost(&ice.CandidateHostConfig{
		Network: "udp", Address: address.Addr().String(), Port: int(address.Port()),
		Component: uint16(c.Component), Priority: c.Priority, Foundation: c.Foundation,
	})
}

func (p *path) startICE() (err error) {
	r, spec := p.session.relay, p.link.spec
	a := &iceAgent{ufrag: spec.Ufrag}
	resumeAt := p.peer
	onCheck := func(_ *stun.Message, _, remote ice.Candidate, _ *ice.CandidatePair) (selectPair bool) {
		from := candidateAddress(remote)
		a.heardAt.Store(int64(r.now()))
		a.mu.Lock()
		defer a.mu.Unlock()
		if slices.Contains(a.checked, from) || len(a.checked) == maxICEAddresses {
			return false
		}
		a.checked = append(a.checked, from)
		return from == resumeAt && !spec.Controlling // the party will not nominate a second time
	}
	a.agent, err = ice.NewAgentWithOptions(
		ice.WithLocalCredentials(spec.Ufrag, spec.Pwd), ice.WithNet(r.network), ice.WithLoggerFactory(quiet),
		ice.WithNetworkTypes([]ice.NetworkType{ice.NetworkTypeUDP4, ice.NetworkTypeUDP6}),
		ice.WithCandidateTypes([]ice.CandidateType{ice.CandidateTypeHost}), ice.WithMulticastDNSMode(ice.MulticastDNSModeDisabled),
		ice.WithBindingRequestHandler(onCheck),
		// The first pair that works is nominated: every wait here is a wait for the picture.
		ice.WithHostAcceptanceMinWait(0), ice.WithPrflxAcceptanceMinWait(0),
		ice.WithCheckInterval(50*time.Millisecond), ice.WithMaxBindingRequests(100),
		// The call judges silence, since the agent sees no media and a client may yet restart.
		ice.WithDisconnectedTimeout(0), ice.WithFailedTimeout(0),
		ice.WithKeepaliveInterval(0), // pion's would be a check every 2 s, whatever the interval
	)
	if err != nil {
		return err
	}
	p.ice = a
	for _, c := range r.Candidates(spec.Port, true) {
		address := netip.AddrPortFrom(netip.MustParseAddr(c.Address), c.Port)
		if c.Component != p.component() || a.pipe[family(address.Addr())] != nil { // one socket serves all addresses of a family
			continue
		}
		a.pipe[family(address.Addr())] = packetpipe.New(address, func(data []byte, to netip.AddrPort) {
			if p.allowed(to, spec.Signalling) {
				p.sendNow(data, to)
			}
		})
		candidate, err := hostCandidate(address, c)
		if err == nil {
			err = a.agent.AddVirtualCandidate(candidate, a.pipe[family(address.Addr())])
		}
		if err != nil {
			return err
		}
	}
	return a.agent.OnSelectedCandidatePairChange(func(_, remote ice.Candidate) {
		p.session.do(func() {
			if to := candidateAddress(remote); p.ice == a && p.allowed(to, spec.Signalling) {
				if to != p.peer {
					p.moveTo(to)
				}
			}
		})
	})
}

// checkICE reports a first connection that has not come about in time.
func (p *path) checkICE() {
	if a := p.ice; !p.rtcp && !p.peer.IsValid() && a.startedAt != 0 && p.session.reached(a.startedAt+connectTimeout) {
		a.startedAt = 0
		p.fail("ice", fmt.Sprintf("ICE found no path to port %d: is UDP let through to the media address and ports?", p.port))
	}
}

// keepAlive holds a NAT's mapping open (RFC 8445, section 11).
func (p *path) keepAlive() {
	if a := p.ice; p.peer.IsValid() && p.session.now-a.keptAliveAt >= keepAliveInterval {
		a.keptAliveAt = p.session.now
		indication := stun.MustBuild(stun.TransactionID, stun.NewType(stun.MethodBinding, stun.ClassIndication), stun.Fingerprint)
		p.queue(append(p.session.out.Space(), indication.Raw...))
	}
}

// noteChecks takes the party's last check as a sign of life.
func (p *path) noteChecks() {
	if p.ice != nil {
		if at := instant(p.ice.heardAt.Load()); at > p.session.sides[p.link.side].heardAt {
			p.heard(at)
		}
	}
}

func (p *path) stopICE() {
	if a := p.ice; a != nil {
		p.noteChecks()
		p.ice = nil
		p.session.relay.running.Go(func() { _ = a.agent.GracefulClose() })
	}
}
