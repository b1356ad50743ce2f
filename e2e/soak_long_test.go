//go:build soak

package e2e

import (
	"strings"
	"testing"
	"time"

	. "jinglesip/internal/testpeer"
)

// The other tests hang up before the timers of a call's first minute have run out: those of connecting, of silence,
// of ICE consent and of a DTLS association.
func TestSoakRealCallOutlastsItsTimers(t *testing.T) {
	const length = 50 * time.Second
	for name, start := range map[string]func(*stage){
		"from XMPP": func(s *stage) { s.browserCalls(door) },
		"from SIP":  func(s *stage) { s.phoneCalls(aliceURI) },
	} {
		t.Run(name, func(t *testing.T) {
			onStage(t, ";mediaenc=dtls_srtp", ClientOptions{}, func(_ *testing.T, s *stage) {
				start(s)
				s.expectSeenAndHeard("VP8")
				for began := time.Now(); time.Since(began) < length; { // the phone's test card ends sooner, and its tone goes on
					s.phone.AwaitFrames(30)
					before := s.browser.Stats().Energy
					s.browser.Await("more of the phone's tone", func(b BrowserStats) bool { return b.Energy > before+0.02 })
				}
				s.browserHangsUp()
			}, strings.Replace(onePhone, "}", `, encryption = "dtls"}`, 1))
		})
	}
}
