package component

import (
	"strings"
	"testing"
	"testing/synctest"

	peer "jinglesip/internal/testpeer"
	"jinglesip/mapping"
)

func TestTapHasTheWholeCallAndNoSecrets(t *testing.T) {
	for _, dialect := range []mapping.Dialect{mapping.Current, mapping.SDPContent} {
		withRig(t, func(t *testing.T, r *rig) {
			u := r.device(alice + "/one")
			session := u.Propose(door, "audio")
			session.Dialect = dialect
			l := r.nextCall().leg
			l.Proceed()
			var tapped peer.Inbox[Stanza]
			l.Tap(tapped.Put)

			offer := description("client", mapping.Audio)
			offer.Media[0].Crypto = []mapping.Crypto{{Tag: 1, Suite: mapping.SuiteCM80, KeyParams: "inline:c2VjcmV0"}}
			session.Send(mapping.SessionInitiate, offer)
			l.Accept(description("gateway", mapping.Audio))
			synctest.Wait()
			session.Inform(mapping.Info{Name: mapping.InfoDTMF, Tone: mapping.Tone{Key: '#'}})
			chat(u, "1", "#", "<html xmlns='http://jabber.org/protocol/xhtml-im'><p>#</p></html>")
			u.Sync()
			u.NewJingle(door).AskXML("session-info", "")
			l.End(hangUp)
			pass(tapLinger)
			session.AskXML("session-info", "")

			var summaries, all []string
			for _, s := range tapped.Drain() {
				arrow := "<"
				if s.Outgoing {
					arrow = ">"
				}
				summaries, all = append(summaries, arrow+s.Summary), append(all, s.XML)
			}
			const want = "<propose >proceed <session-initiate >result >session-accept <result <session-info >result <chat >session-terminate >finish <result"
			expect(t, "the stanzas", strings.Join(summaries, " "), want)
			text := strings.Join(all, "")
			for part, want := range map[string]bool{"-secret": false, "c2VjcmV0": false, "#": false, "ufrag='client'": true, mapping.SuiteCM80: true} {
				expect(t, part+" being in the trace", strings.Contains(text, part), want)
			}
			r.component.loop.Wait(func() { expect(t, "the taps that remain", len(r.component.taps), 0) })
		})
	}
}
