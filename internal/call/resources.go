package call

import (
	"net/netip"

	"jinglesip/internal/base/netguard"
	"jinglesip/mapping"
)

// resources is the gateway as the call's negotiation sees it.
type resources struct{ call *call }

func (r resources) Open(rtcp bool) (uint16, error) { return r.call.session.Open(rtcp) }

func (r resources) Fingerprint() mapping.Fingerprint { return r.call.session.Fingerprint() }

func (r resources) AddressFor(peer netip.Addr) netip.Addr {
	config := &r.call.manager.config
	if config.AddressFor != nil && peer.IsValid() {
		if address := config.AddressFor(peer); address.IsValid() {
			return address
		}
	}
	return netguard.SameFamily(config.Relay.Addresses(), peer)
}

func (r resources) Candidates(port uint16, rtcp bool) []mapping.Candidate {
	return r.call.manager.config.Relay.Candidates(port, rtcp)
}

func (r resources) CheckTarget(target netip.AddrPort, signalling netip.Addr) error {
	return r.call.manager.config.Relay.CheckTarget(target, signalling)
}

func (r resources) CheckConversion() error { return r.call.conversion.check() }

func (r resources) ReserveConversion() error {
	if r.call.releaseCodecConversion != nil {
		return nil
	}
	release, err := r.call.conversion.reserve()
	r.call.releaseCodecConversion = release
	return err
}
