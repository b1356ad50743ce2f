package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"jinglesip/internal/base/netguard"
)

// carrierNAT is the range of RFC 6598, from which a provider gives addresses that the Internet cannot reach.
var carrierNAT = netip.MustParsePrefix("100.64.0.0/10")

// addresses looks the public address up as the gateway does, and says which address each kind of peer is told.
func (d doctor) addresses(ctx context.Context) {
	view := d.locator.Refresh(ctx)
	if !view.Known() {
		d.say(Failure, "address", "%v; the gateway waits until this is mended", view.Fault)
		return
	}
	if view.StandsIn() {
		d.say(Warning, "address", "%s gives no answer, so media.address is used until it does: check media.stun", d.settings.Media.STUN)
	}
	for _, ip := range view.Public() {
		d.publicAddress(ip)
	}
	for _, line := range view.Explain() {
		d.say(OK, "address", "%s", line)
	}
}

func (d doctor) publicAddress(ip netip.Addr) {
	media := d.settings.Media
	isWritten := ip == media.Address.IP || ip == media.Address6
	isHeld := netguard.Holds(ip)
	isPrivate := ip.IsPrivate() || carrierNAT.Contains(ip)
	switch {
	case ip.IsLoopback():
		d.say(Warning, "address", "%s reaches only this machine: set media.address to one that phones and clients can reach", ip)
	case media.Floating:
		d.say(OK, "address", "%s floats (on this machine now: %t)", ip, isHeld)
	case isHeld && isPrivate:
		d.say(Warning, "address", "%s is private, so clients outside this network get no media: "+
			"for them, forward media.ports, and set media.address to the public address or its name, or set media.stun", ip)
	case isHeld:
		d.say(OK, "address", "%s is this machine's", ip)
	case isWritten:
		d.say(Warning, "address", "%s is not this machine's: that is right only if a router or a 1:1 NAT has it, and forwards %s; "+
			"else correct media.address", ip, d.portsToForward())
	case isPrivate:
		d.say(Warning, "address", "%s is not a public address, so clients outside need a TURN server", ip)
	default:
		d.say(OK, "address", "%s is a router's, which must forward %s", ip, d.portsToForward())
	}
}

func (d doctor) portsToForward() string {
	var sip []string
	for _, listener := range d.settings.SIP.Listen {
		if port := fmt.Sprint(listener.Address.Port()); !slices.Contains(sip, port) {
			sip = append(sip, port)
		}
	}
	media := d.settings.Media.Ports
	return fmt.Sprintf("UDP %d-%d to this machine, and for phones outside also SIP on %s", media.First(), media.Last(), strings.Join(sip, " and "))
}
