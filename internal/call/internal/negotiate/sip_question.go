package negotiate

import (
	"slices"

	"jinglesip/mapping"
	"jinglesip/relay"
)

// An answer need not show all that a phone has. This file decides when to ask it again, and with which codecs.

// AskSIP makes an offer due for each medium that would otherwise be converted or given up, unless the SIP party has
// shown that it has nothing better. Both parties must have described themselves.
func (m *Media) AskSIP() {
	// An offer lists all that its author has, and an early answer is not the party's last word.
	if !m.SIP.RemoteIsAnswer || !m.SIP.Live {
		return
	}
	for _, k := range bothMedia {
		ask := &m.SIP.Exchange.Next.Ask[k]
		*ask = max(*ask, m.questionAbout(k))
	}
}

func (m *Media) questionAbout(k medium) question {
	clients := m.clientCandidates(k)
	phones := m.sipCandidates(k)
	if m.Streams[k].Source != OtherLeg || len(clients) == 0 || anyMatch(clients, phones) {
		return noQuestion
	}
	// Sound is asked about without the phone's own codec, or a phone with a favourite would answer with that again.
	// Video is not, since a phone would then close its line, and many a door never opens it again.
	q := allCodecs
	hasOwn := len(m.SIP.Policy.arrange(k, clients)) > 0
	if k == audio && len(phones) > 0 && hasOwn {
		q = clientsCodecs
	}

	var offered []mapping.Codec
	if line := m.SIP.local(k); line != nil {
		offered = line.Codecs
	}
	hasNews := slices.ContainsFunc(primary(m.codecsToAsk(k, q)), func(c mapping.Codec) bool {
		return !recognisable(c, offered) && !matchesAny(c, phones)
	})
	// pjsip answers with the first codec that it has, and in a blind offer the client's may have come later.
	mayHaveMore := hasOwn && m.SIP.offeredBlind && len(names(phones)) == 1
	if hasNews || mayHaveMore {
		return q
	}
	return noQuestion
}

// codecsToAsk is the codec list of a line that asks a question. The client's codecs come first, in its order and with
// its numbers, and the usual ones stand for them while they are unknown. The list is empty if the policy allows none.
func (m *Media) codecsToAsk(k medium, q question) []mapping.Codec {
	if q == noQuestion {
		return nil
	}
	codecs := usual[k]
	var known []mapping.Codec
	if line := m.remote(relay.XMPP, k); line != nil {
		codecs = m.clientCandidates(k)
		known = line.Codecs
	}
	if q == allCodecs {
		codecs = m.withAlternatives(codecs, m.poolForSIP(k))
	}
	codecs = m.SIP.Policy.arrange(k, codecs)

	// The codec in use comes last, so that the phone need not refuse.
	phones := m.sipCandidates(k)
	if q == allCodecs && len(phones) > 0 && !matchesAny(phones[0], codecs) {
		codecs = append(slices.Clip(codecs), phones[0].Towards(phones[0]))
	}
	return numberingOf(m.remote(relay.SIP, k), m.SIP.local(k)).number(withTones(k, codecs, known))
}

// poolForSIP is what the SIP party may be offered beside the client's codecs.
func (m *Media) poolForSIP(k medium) []mapping.Codec {
	hasTakenNone := m.SIP.Described() && len(m.sipCandidates(k)) == 0
	switch {
	case k == video && hasTakenNone:
		return slices.Concat(usual[video], higherProfiles)
	case k == video:
		return usual[video]
	case hasTakenNone || m.SIP.Policy.restricts(audio):
		return slices.Concat(usual[audio], speex, rareSound)
	}
	return slices.Concat(usual[audio], speex)
}
