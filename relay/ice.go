package relay

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pion/ice/v4"
	"github.com/pion/logging"
	"github.com/pion/stun/v4"

	"jinglesip/internal/base/packetpipe"
	"jinglesip/mapping"
	"jinglesip/relay/internal/consent"
	"jinglesip/relay/internal/udpio"
)

// connectTimeout is how long ICE, and then DTLS, may take.
const connectTimeout = 20 * time.Second

// maxRemoteCandidates bounds the addresses that one party may have checked.
const maxRemoteCandidates = 64

// quiet keeps pion's own logs, which are for its developers, out of the gateway's.
var quiet = &logging.DefaultLoggerFactory{Writer: io.Discard, DefaultLogLevel: logging.LogLevelDisabled}

// iceAgent runs pion's agent on the STUN packets of a path, to find the first pair. Media goes around it.
type iceAgent struct {
	agent *ice.Agent
	pipes [2]*packetpipe.Pipe // by family
	added []netip.AddrPort
	// startedAt is when the checks began. It is zero before that, and once their failure has been reported.
	startedAt instant

	consent                          consent.Checker
	grantedAt, checkDueAt, checkedAt instant
	// newSource has sent authentic media, and has been sent a check.
	newSource netip.AddrPort
}

// started reports whether the party's credentials are known.
func (a *iceAgent) started() bool { return a.consent.Credentials.RemoteUfrag != "" }

func (a *iceAgent) deliver(d udpio.Datagram) {
	if pipe := a.pipes[family(d.From.Addr())]; pipe != nil {
		pipe.Deliver(d.Data, d.From)
	}
}

// restartedBy reports whether either side has new credentials.
func (a *iceAgent) restartedBy(spec *Link) bool {
	c := a.consent.Credentials
	return c.Ufrag != spec.Ufrag || (a.started() && c.RemoteUfrag != spec.Remote.Ufrag)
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

func (p *path) applyICE() error {
	spec := &p.link.spec
	if p.ice != nil && p.ice.restartedBy(spec) {
		p.stopICE() // Media keeps to the old address until the new agent has a pair.
	}
	if spec.Ufrag == "" {
		return nil
	}
	if p.ice == nil {
		if err := p.startICE(); err != nil {
			return fmt.Errorf("starting ICE: %w", err)
		}
	}
	for _, c := range spec.Remote.Candidates {
		p.addRemoteCandidate(c)
	}
	if p.ice.started() {
		return nil
	}
	if p.peer.IsValid() { // A resumed call may have reached the party only by reflexion.
		p.addRemoteCandidate(mapping.Candidate{
			Component: p.component(), Protocol: "udp", Priority: 1, Address: p.peer.Addr().String(), Port: p.peer.Port(),
		})
	}
	if !spec.known() {
		return nil
	}
	return p.startChecks()
}

func (p *path) startChecks() (err error) {
	a, spec := p.ice, &p.link.spec
	credentials := &a.consent.Credentials
	credentials.RemoteUfrag, credentials.RemotePwd = spec.Remote.Ufrag, spec.Remote.Pwd
	credentials.Controlling = spec.Controlling
	a.startedAt = p.session.now
	a.grantConsent(p.session.now)
	if spec.Controlling {
		_, err = a.agent.StartDial(spec.Remote.Ufrag, spec.Remote.Pwd)
	} else {
		_, err = a.agent.StartAccept(spec.Remote.Ufrag, spec.Remote.Pwd)
	}
	return err
}

func (p *path) addRemoteCandidate(c mapping.Candidate) {
	ip, err := netip.ParseAddr(c.Address) // An mDNS name shows up as a peer-reflexive address instead.
	if err != nil || c.Protocol != "udp" || c.Component != p.component() {
		return
	}
	a, address := p.ice, netip.AddrPortFrom(ip.Unmap().WithZone(""), c.Port)
	if slices.Contains(a.added, address) || len(a.added) == maxRemoteCandidates || !p.allowed(address) {
		return
	}
	// The type counts only through the priority, which is the party's own.
	candidate, err := hostCandidate(address, c)
	if err == nil {
		err = a.agent.AddRemoteCandidate(candidate)
	}
	if err == nil {
		a.added = append(a.added, address)
	}
}

func hostCandidate(address netip.AddrPort, c mapping.Candidate) (ice.Candidate, error) {
	return ice.NewCandidateHost(&ice.CandidateHostConfig{
		Network: "udp", Address: address.Addr().String(), Port: int(address.Port()),
		Component: uint16(c.Component), Priority: c.Priority, Foundation: c.Foundation,
	})
}

func (p *path) startICE() error {
	spec := &p.link.spec
	agent, err := p.newAgent()
	if err != nil {
		return err
	}
	a := &iceAgent{agent: agent}
	a.consent.Credentials = consent.Credentials{Ufrag: spec.Ufrag, Pwd: spec.Pwd}
	p.ice = a
	for _, c := range p.session.relay.Candidates(spec.Port, true) {
		if err := p.addLocalCandidate(c); err != nil {
			return err
		}
	}
	return agent.OnSelectedCandidatePairChange(func(_, remote ice.Candidate) {
		p.session.do(func() {
			to := candidateAddress(remote)
			if p.ice == a && (to != p.peer || p.consentLost) && p.allowed(to) {
				p.moveTo(to)
			}
		})
	})
}

func (p *path) newAgent() (*ice.Agent, error) {
	spec, resumeAt := p.link.spec, p.peer
	// The party of a resumed call will not nominate a second time, so its first check selects the pair.
	var resumed atomic.Bool
	selectsPair := func(_ *stun.Message, _, remote ice.Candidate, _ *ice.CandidatePair) bool {
		return !spec.Controlling && candidateAddress(remote) == resumeAt && !resumed.Swap(true)
	}
	return ice.NewAgentWithOptions(
		ice.WithLocalCredentials(spec.Ufrag, spec.Pwd), ice.WithNet(p.session.relay.network), ice.WithLoggerFactory(quiet),
		ice.WithNetworkTypes([]ice.NetworkType{ice.NetworkTypeUDP4, ice.NetworkTypeUDP6}),
		ice.WithCandidateTypes([]ice.CandidateType{ice.CandidateTypeHost}), ice.WithMulticastDNSMode(ice.MulticastDNSModeDisabled),
		ice.WithBindingRequestHandler(selectsPair),
		// The first pair that works is nominated: every wait here is a wait for the picture.
		ice.WithHostAcceptanceMinWait(0), ice.WithPrflxAcceptanceMinWait(0),
		ice.WithCheckInterval(50*time.Millisecond), ice.WithMaxBindingRequests(100),
		// The call judges silence, since the agent sees no media and a client may yet restart.
		ice.WithDisconnectedTimeout(0), ice.WithFailedTimeout(0),
		// pion's would be a check every 2 s, whatever the interval, and only on the pair that it has selected.
		ice.WithKeepaliveInterval(0),
	)
}

// addLocalCandidate gives the agent one candidate of each family, since one socket serves all addresses of a family.
func (p *path) addLocalCandidate(c mapping.Candidate) error {
	address := netip.AddrPortFrom(netip.MustParseAddr(c.Address), c.Port)
	pipe := &p.ice.pipes[family(address.Addr())]
	if c.Component != p.component() || *pipe != nil {
		return nil
	}
	relay, signalling := p.session.relay, p.link.spec.Signalling
	*pipe = packetpipe.New(address, func(data []byte, to netip.AddrPort) {
		if relay.checkTarget(to, signalling) == nil {
			p.sendNow(data, to)
		}
	})
	candidate, err := hostCandidate(address, c)
	if err != nil {
		return err
	}
	return p.ice.agent.AddVirtualCandidate(candidate, *pipe)
}

// checkICE reports a first connection that has not come about in time.
func (p *path) checkICE() {
	a := p.ice
	connecting := !p.rtcp && !p.peer.IsValid() && a.startedAt != 0
	if connecting && p.session.reached(a.startedAt+connectTimeout) {
		a.startedAt = 0
		p.fail("ice", fmt.Sprintf("ICE found no path to port %d: is UDP let through to the media address and ports?", p.port))
	}
}

func (p *path) stopICE() {
	if a := p.ice; a != nil {
		p.ice = nil
		p.session.spawn(func() { _ = a.agent.GracefulClose() })
	}
}
