// Package consent knows the addresses at which a party has shown its ICE credentials, and asks the party whether it
// still wants media (RFC 7675). Times are on any one monotonic clock.
package consent

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pion/ice/v4"
	"github.com/pion/stun/v4"
)

// Lifetime is how long an answered check allows media to be sent.
const Lifetime = 30 * time.Second

// The bounds of what one party can make a Checker keep.
const (
	mostAddresses = 64
	mostPending   = 16
)

// Interval returns a time between two checks, which is random so that calls do not fall into step.
func Interval() time.Duration { return 4*time.Second + rand.N(2*time.Second) }

// Credentials are those of one ICE session.
type Credentials struct {
	Ufrag, Pwd             string
	RemoteUfrag, RemotePwd string
	Controlling            bool
}

// Checker reads and writes the STUN messages of one path.
type Checker struct {
	Credentials Credentials
	validated   []netip.AddrPort // the newest last
	pending     []check
}

type check struct {
	id [stun.TransactionIDSize]byte
	to netip.AddrPort
	at time.Duration
}

// Validated reports whether an authentic check or answer has come from an address.
func (c *Checker) Validated(address netip.AddrPort) bool {
	return slices.Contains(c.validated, address)
}

func (c *Checker) validate(address netip.AddrPort) {
	if c.Validated(address) {
		return
	}
	if len(c.validated) == mostAddresses {
		c.validated = slices.Delete(c.validated, 0, 1)
	}
	c.validated = append(c.validated, address)
}

// Request returns a check for an address.
func (c *Checker) Request(now time.Duration, to netip.AddrPort) []byte {
	const peerReflexivePriority = 110<<24 | 65535<<8 | 255 // RFC 8445, section 7.1.1
	role := stun.Setter(ice.AttrControlled(rand.Uint64()))
	if c.Credentials.Controlling {
		role = ice.AttrControlling(rand.Uint64())
	}
	request, err := stun.Build(stun.BindingRequest, stun.TransactionID,
		stun.NewUsername(c.Credentials.RemoteUfrag+":"+c.Credentials.Ufrag), role, ice.PriorityAttr(peerReflexivePriority),
		stun.NewShortTermIntegrity(c.Credentials.RemotePwd), stun.Fingerprint)
	if err != nil { // The party's ufrag is too long for STUN.
		return nil
	}
	if len(c.pending) == mostPending {
		c.pending = slices.Delete(c.pending, 0, 1)
	}
	c.pending = append(c.pending, check{id: request.TransactionID, to: to, at: now})
	return request.Raw
}

// Kind says what a STUN message was.
type Kind uint8

// The kinds.
const (
	// Other is a message that is not authentic, or that is none of the Checker's business.
	Other Kind = iota
	// Check is an authentic check of the party's.
	Check
	// Answer is the authentic answer to a Request.
	Answer
)

// Read takes a STUN message. With an Answer, it returns the round trip too.
func (c *Checker) Read(now time.Duration, data []byte, from netip.AddrPort) (Kind, time.Duration) {
	message := &stun.Message{Raw: slices.Clone(data)}
	if message.Decode() != nil {
		return Other, 0
	}
	switch message.Type {
	case stun.BindingRequest:
		return c.readCheck(message, from), 0
	case stun.BindingSuccess:
		i := slices.IndexFunc(c.pending, func(sent check) bool { return sent.id == message.TransactionID && sent.to == from })
		if i < 0 || stun.NewShortTermIntegrity(c.Credentials.RemotePwd).Check(message) != nil {
			return Other, 0
		}
		roundTrip := now - c.pending[i].at
		c.pending = slices.Delete(c.pending, i, i+1)
		c.validate(from)
		return Answer, roundTrip
	}
	return Other, 0
}

func (c *Checker) readCheck(message *stun.Message, from netip.AddrPort) Kind {
	var username stun.Username
	named := username.GetFrom(message) == nil && strings.HasPrefix(username.String(), c.Credentials.Ufrag+":")
	if !named || stun.NewShortTermIntegrity(c.Credentials.Pwd).Check(message) != nil {
		return Other
	}
	c.validate(from)
	return Check
}
