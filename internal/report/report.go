// Package report puts calls and phones into words, for the commands and the status page alike.
package report

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"jinglesip/store"
)

// State is a past call's outcome, or how far a live one has got.
func State(r store.Record) string {
	switch {
	case r.Outcome != "":
		return r.Outcome
	case r.Answered.IsZero():
		return "ringing"
	}
	return "up"
}

// Duration is the time from the answer to the end, or to now for a live call.
func Duration(r store.Record) time.Duration {
	switch {
	case r.Answered.IsZero():
		return 0
	case r.Ended.IsZero():
		return time.Since(r.Answered).Round(time.Second)
	}
	return max(r.Ended.Sub(r.Answered), 0).Round(time.Second)
}

// Codecs is such as "opus, VP8/H264", with the XMPP end's codec first where the gateway converts.
func Codecs(r store.Record) string {
	var list []string
	for _, s := range r.Streams {
		switch {
		case s.Path == "none":
			list = append(list, "no "+s.Media)
		case s.XMPP.Codec == "" || s.SIP.Codec == "":
			list = append(list, cmp.Or(s.XMPP.Codec, s.SIP.Codec))
		case s.XMPP.Codec == s.SIP.Codec:
			list = append(list, s.XMPP.Codec)
		default:
			list = append(list, s.XMPP.Codec+"/"+s.SIP.Codec)
		}
	}
	return strings.Join(list, ", ")
}

func percent(part, whole uint64) float64 { return 100 * float64(part) / float64(max(whole, 1)) }

// lossIn is the percentage of a party's packets that did not reach the gateway.
func lossIn(leg store.StreamLeg) float64 { return percent(leg.Lost, leg.Lost+leg.Received) }

// lossOut is the percentage of the gateway's packets that a party reports as lost.
func lossOut(leg store.StreamLeg) float64 { return percent(leg.RemoteLost, leg.Sent) }

// Quality is the worst loss, jitter and round trip of any stream on either leg. It is "" for a call without packets.
func Quality(r store.Record) string {
	var loss, jitter, roundTrip float64
	var packets uint64
	for _, s := range r.Streams {
		for _, leg := range []store.StreamLeg{s.XMPP, s.SIP} {
			loss = max(loss, lossIn(leg), lossOut(leg))
			jitter = max(jitter, leg.JitterMS)
			roundTrip = max(roundTrip, leg.RoundTripMS)
			packets += leg.Received
		}
	}
	if packets == 0 {
		return ""
	}
	return fmt.Sprintf("loss %.1f%%, jitter %.0f ms, round trip %.0f ms", loss, jitter, roundTrip)
}

// Leg describes one medium on one leg.
func Leg(leg store.StreamLeg) string {
	if leg.Codec == "" {
		return "not used"
	}
	roundTrip := "unknown"
	if leg.RoundTripMS > 0 {
		roundTrip = fmt.Sprintf("%.1f ms", leg.RoundTripMS)
	}
	return fmt.Sprintf("%s, encryption %s; %d packets in (%.1f%% lost), %d out (%.1f%% lost); jitter %.1f ms, round trip %s",
		leg.Codec, leg.Encryption, leg.Received, lossIn(leg), leg.Sent, lossOut(leg), leg.JitterMS, roundTrip)
}

// Offset is the seconds from the start of a call to a moment. The message that began the call comes just before, and gets 0.
func Offset(r store.Record, at time.Time) string {
	return fmt.Sprintf("%.3f", max(at.Sub(r.Started), 0).Seconds())
}

// Time is a moment in the machine's time zone.
func Time(t time.Time) string { return t.Local().Format(time.DateTime) }
