package negotiate

import (
	"fmt"

	"jinglesip/mapping"
)

// Every SIP party that the gateway calls begins as the successor. The client's leg and codecs never change for it.

// OfferToSuccessor makes the first offer to a party that is to take the SIP party's place. It has ports of its own
// while the present party is live, so that the call goes on meanwhile.
func (m *Media) OfferToSuccessor(policy Policy, kinds []mapping.Kind) (mapping.Session, error) {
	successor := SIPParty{Policy: policy, Party: Party{SSRCs: m.SIP.SSRCs}}
	if !m.SIP.Live {
		successor.Ports = m.SIP.Ports
	}
	trial := m.withSIP(successor)
	offer, err := trial.firstOfferToSIP(kinds)
	if err != nil {
		return offer, err
	}
	m.Successor = &trial.SIP
	return offer, nil
}

// withSIP is a copy of the negotiation with another SIP party, and no successor.
func (m *Media) withSIP(party SIPParty) *Media {
	trial := *m
	trial.SIP = party
	trial.Successor = nil
	trial.followPolicy()
	for _, k := range bothMedia {
		trial.Streams[k].Obstructed = false
	}
	return &trial
}

// Promote makes the successor the SIP party before it has answered. That is for a call that has no live one to lose.
func (m *Media) Promote() { *m = *m.withSIP(*m.Successor) }

// PromoteWithAnswer makes the successor the SIP party if its answer is of use. After an error the call is as it was.
func (m *Media) PromoteWithAnswer(offer, answer mapping.Session, from Sender) error {
	trial := m.withSIP(*m.Successor)
	if err := trial.TakeSIPAnswer(offer, answer, from); err != nil {
		return err
	}
	return m.adopt(trial)
}

// PromoteCaller makes the sender of an INVITE with Replaces the SIP party, and returns the body of its 200. The offer may
// be nil. After an error the call is as it was.
func (m *Media) PromoteCaller(policy Policy, offer *mapping.Session, from Sender) (mapping.Session, error) {
	trial := m.withSIP(SIPParty{Policy: policy, Party: Party{SSRCs: m.SIP.SSRCs}})
	if err := trial.TakeInvite(policy, offer, from); err != nil {
		return mapping.Session{}, err
	}
	reply, err := trial.AnswerInvite()
	if err != nil {
		return mapping.Session{}, err
	}
	return reply, m.adopt(trial)
}

// adopt goes on with another SIP party, unless that would cost the sound.
func (m *Media) adopt(trial *Media) error {
	if m.Streams[audio].Joined && !trial.Streams[audio].Joined {
		return fmt.Errorf("%w: %s", ErrNoCodec, trial.Streams[audio].Why)
	}
	*m = *trial
	return nil
}

// SIPHungUp stops the media of a SIP party that has left before its successor has answered.
func (m *Media) SIPHungUp() { m.SIP.hungUp = true }

// DropSuccessor goes on with the present SIP party.
func (m *Media) DropSuccessor() { m.Successor = nil }
