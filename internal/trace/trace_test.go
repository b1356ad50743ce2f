package trace

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"jinglesip/component"
	"jinglesip/sipside"
)

func newRecorder(t *testing.T) *Recorder {
	r := New(Config{Logger: slog.New(slog.DiscardHandler)})
	t.Cleanup(r.Close)
	return r
}

func packet(summary, text string) sipside.Packet {
	return sipside.Packet{
		At:        time.Now(),
		Transport: "udp",
		Local:     netip.MustParseAddrPort("192.0.2.10:5060"),
		Remote:    netip.MustParseAddrPort("192.0.2.7:5062"),
		Summary:   summary,
		Text:      text,
	}
}

func TestTextHasBothLegsInTheOrderOfTime(t *testing.T) {
	r := newRecorder(t)
	start := time.Date(2026, 3, 1, 10, 15, 2, 0, time.UTC)
	r.XMPP("a")(component.Stanza{At: start.Add(time.Millisecond), Outgoing: true, From: "door@sip", To: "alice@example.org", Summary: "propose", XML: "<message/>"})
	invite := packet("INVITE", "INVITE sip:100@gw SIP/2.0\r\nSubject: \x1b[2J\r\n\r\nv=0\r\n")
	invite.At = start
	r.SIP("a")(invite)
	r.SIP("b")(packet("BYE", "of another call"))

	var text strings.Builder
	if err := WriteText(&text, r.Messages("a")); err != nil {
		t.Fatal(err)
	}
	const want = `2026-03-01 10:15:02.000 SIP INVITE from udp://192.0.2.7:5062
    INVITE sip:100@gw SIP/2.0
    Subject:  [2J

    v=0

2026-03-01 10:15:02.001 XMPP propose to alice@example.org
    <message/>

`
	if text.String() != want {
		t.Errorf("the text is:\n%s", &text)
	}
}

func TestLongCallKeepsItsStartAndItsEnd(t *testing.T) {
	r := newRecorder(t)
	const sent = 1000
	for i := range sent {
		r.SIP("a")(packet(fmt.Sprint(i), strings.Repeat("x", 1000)))
	}
	next := 0
	for _, m := range r.Messages("a") {
		next += m.OmittedBefore
		if m.Summary != fmt.Sprint(next) {
			t.Fatalf("message %s stands where %d should", m.Summary, next)
		}
		next++
	}
	if next != sent || r.size() > maxCallBytes || r.size() < maxCallBytes*9/10 {
		t.Errorf("%d messages are accounted for, in %d bytes", next, r.size())
	}
}

func TestQuietestTraceMakesRoom(t *testing.T) {
	r := newRecorder(t)
	large := packet("INVITE", strings.Repeat("x", 2*maxText))
	for i := range 2 * maxBytes / maxText {
		r.SIP(fmt.Sprint(i))(large)
		r.SIP("busy")(packet("INFO", ""))
	}
	if r.size() > maxBytes || r.Messages("0") != nil || r.Messages("busy")[0].Summary != "INFO" {
		t.Errorf("the traces take %d bytes, and the first has %d messages", r.size(), len(r.Messages("0")))
	}
}

func TestTraceExpiresADayAfterItsLastMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRecorder(t)
		r.SIP("a")(packet("INVITE", ""))
		r.SIP("b")(packet("INVITE", ""))
		time.Sleep(time.Hour)
		r.SIP("a")(packet("BYE", ""))
		time.Sleep(lifetime - time.Minute)
		if len(r.Messages("a")) != 2 || r.Messages("b") != nil {
			t.Errorf("the traces have %d and %d messages", len(r.Messages("a")), len(r.Messages("b")))
		}
		time.Sleep(2 * time.Minute)
		if r.Messages("a") != nil || r.size() != 0 {
			t.Errorf("%d bytes are left", r.size())
		}
	})
}

func TestCollectorThatHangsHoldsNobodyUp(t *testing.T) {
	r := newRecorder(t)
	packets := prometheus.NewCounterVec(prometheus.CounterOpts{Name: "packets"}, []string{"result"})
	r.collector = &collector{packets: packets, queue: make(chan queued, maxQueued), cancel: func() {}} // nothing empties the queue
	for range maxQueued + 3 {
		r.SIP("a")(packet("INFO", ""))
	}
	if dropped := testutil.ToFloat64(packets.WithLabelValues(resultDropped)); dropped != 3 {
		t.Errorf("%v messages are counted as dropped", dropped)
	}
}
