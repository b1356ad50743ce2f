package relay

import (
	"errors"
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"jinglesip/internal/base/transcode"
	"jinglesip/relay/internal/adapt"
	"jinglesip/relay/internal/budget"
	"jinglesip/relay/internal/packet"
)

// adaptation sets a videoOut's mode and pace from its budget.
//
//	forwarding -> converting     the codecs differ, the link is too narrow, or the party needs a keyframe
//	forwarding -> keyframesOnly  the link is too narrow, and no conversion can be had
//	keyframesOnly -> converting  a conversion has become free
//	converting -> forwarding     at the sender's next keyframe, once no reason is left
//	keyframesOnly -> forwarding  as soon as the sender fits
type adaptation struct {
	out          *videoOut
	policy       adapt.Policy
	planConverts bool
	// steppedDown says that the present mode is due to the link, and that the timeline knows.
	steppedDown bool
	gauge       prometheus.Gauge // the one that counts this stream now, or nil

	retryAt instant // of a conversion that could not be had
	// brokenUntil is when FFmpeg is tried again after it has kept failing.
	brokenUntil instant
	sampledAt   instant
	// replayUntil is when a replay will have left the pacer, whose queue is long on purpose until then.
	replayUntil instant
}

// beforePacket makes the changes that a packet's codec, or its being a keyframe, calls for.
func (a *adaptation) beforePacket(p packet.Packet, r *route) {
	v := a.out
	if c := v.conversion; c != nil && (c.format != r.format || (c.purpose == forCodec) != (r.action == convert)) {
		v.enter(forwarding) // The sender has changed its codec.
	}
	switch {
	case r.action == convert && v.conversion == nil:
		v.convertCodec(r, !p.Key)
	case r.action == forward && v.mode == converting && p.Key && !a.policy.Narrow():
		a.forward()
	}
}

func (a *adaptation) observe() adapt.Observation {
	in, now := a.out.source(), a.out.end.session.now
	o := adapt.Observation{KeyframeBits: in.meter.KeyframeBits(), Steerable: in.rate.steerable(), Room: a.out.link.budget.Room()}
	o.Rate, o.Lately = in.meter.Rate(now)
	return o
}

// wantedRoom is the rate for which the link is worth probing.
func (a *adaptation) wantedRoom(o adapt.Observation) float64 {
	const bestConversion = 1_500_000
	switch {
	case a.out.route.action == convert:
		return bestConversion
	case o.Steerable: // It sends no more than it is told, so its own rate shows no need.
		return max(o.Wanted(), min(2*o.Rate, highestRate))
	}
	return o.Wanted()
}

// update runs after each report of the party's, and on ticks while anything is undecided.
func (a *adaptation) update() {
	v, link := a.out, &a.out.link
	s := v.end.session
	if !v.end.sending {
		v.source().rate.passOnCut()
		return
	}
	link.measureSound()
	o := a.observe()
	wanted := a.wantedRoom(o)
	link.budget.Tick(s.now, wanted)
	o.Room = link.budget.Room() // The tick may have changed it.
	if a.mayStepDown() {
		a.policy.Update(s.now, o)
	} else {
		a.policy = adapt.Policy{}
	}
	a.boundQueue(o)
	a.followPolicy(o)
	if v.conversion != nil {
		v.conversion.stream.SetLimit(link.budget.Target())
	}
	v.source().rate.passOnCut()
	link.setPace()
	link.run()
	a.sample()
	if !a.policy.Settled() || o.Room < wanted || !link.pacer.Idle() || link.budget.Undecided() {
		s.wake()
	}
}

// mayStepDown reports whether the sender's video passes as it is, in a codec whose keyframes the relay can find.
func (a *adaptation) mayStepDown() bool {
	return a.out.route.action == forward && a.out.route.format != packet.Opaque
}

// boundQueue gives up video that has waited too long to be worth seeing.
func (a *adaptation) boundQueue(o adapt.Observation) {
	const longestWait = 1200 * time.Millisecond
	v, now := a.out, a.out.end.session.now
	if v.mode == keyframesOnly || now < a.replayUntil || v.link.pacer.Waited(now) < longestWait {
		return
	}
	v.skipToKeyframe()
	if a.mayStepDown() && !o.Steerable {
		a.policy.StepDown(now)
	}
}

func (a *adaptation) followPolicy(o adapt.Observation) {
	v, now := a.out, a.out.end.session.now
	switch narrow := a.policy.Narrow(); {
	case narrow && v.mode == forwarding:
		v.link.abandon()
		a.stepDown(o)
	case narrow && v.mode == converting && !a.steppedDown: // A converter that was started for a keyframe now stays.
		a.noteStepDown(o, "so it is converted")
	case narrow && v.mode == keyframesOnly:
		if now >= a.retryAt {
			a.stepDown(o)
		}
		if v.mode == keyframesOnly && v.link.pacer.Idle() && !v.source().keyframes.ignored {
			v.source().keyframes.want()
		}
	case !narrow && v.mode == keyframesOnly:
		a.forward()
		v.skipToKeyframe()
	case !narrow && v.mode == converting && v.conversion.purpose != forCodec:
		v.source().keyframes.want()
	}
}

// stepDown converts if it can, and else leaves the party the keyframes.
func (a *adaptation) stepDown(o adapt.Observation) {
	const retryInterval, recent = 2 * time.Second, 3 * time.Second
	v, now := a.out, a.out.end.session.now
	err := a.convert(&a.out.route)
	if err == nil {
		a.noteStepDown(o, "so it is converted")
		return
	}
	a.retryAt = now + retryInterval
	if v.mode == keyframesOnly {
		return
	}
	v.enter(keyframesOnly)
	a.noteStepDown(o, "so only keyframes are sent: "+err.Error())
	v.link.setPace()
	if v.source().cache.Age(now) < recent || !v.recovery.sawKeyframe {
		v.recovery.serve()
	}
}

// convert starts a conversion that the codecs do not need, or says why it cannot.
func (a *adaptation) convert(r *route) error {
	v := a.out
	s, from := v.end.session, v.end.origin
	current := int(r.accepted) < len(from.spec.Accept) && from.routes[from.codecOf(r).ID] == *r
	switch {
	case !current:
		return errors.New("the codec is changing")
	case !transcode.Possible(from.codecOf(r), v.end.spec.Codec):
		return fmt.Errorf("%s cannot be converted", v.end.spec.Codec.Name)
	case s.now < a.brokenUntil:
		return errors.New("the last conversion has failed")
	}
	release, err := s.takeConversion(a.planConverts)
	if err == nil {
		v.startConversion(forLink, r, true, release)
	}
	return err
}

// conversionFailed falls back on what needs no converter, for a while.
func (a *adaptation) conversionFailed() {
	const rest = 30 * time.Second
	v := a.out
	a.brokenUntil = v.end.session.now + rest
	v.enter(forwarding)
	v.skipToKeyframe()
	a.update()
}

// forward ends the stepping down.
func (a *adaptation) forward() {
	v := a.out
	wasSteppedDown := a.steppedDown
	v.enter(forwarding)
	if wasSteppedDown {
		a.noteStep(fmt.Sprintf("the video fits the link again (%s), and passes as it is", a.describeBudget()))
	}
}

func (a *adaptation) noteStepDown(o adapt.Observation, consequence string) {
	a.steppedDown = true
	a.count()
	a.noteStep(fmt.Sprintf("the video's %.0f kbit/s do not fit the link (%s), %s", o.Rate/1000, a.describeBudget(), consequence))
}

func (a *adaptation) noteStep(text string) {
	e := a.out.end
	e.session.relay.metrics.steps.WithLabelValues(e.side.String(), modeNames[a.out.mode]).Inc()
	e.notify(Adapted, text)
}

func (a *adaptation) describeBudget() string {
	b := &a.out.link.budget
	limit := "no limit"
	if b.Target() != budget.Unlimited {
		limit = fmt.Sprintf("a budget of %.0f kbit/s", b.Target()/1000)
	}
	return fmt.Sprintf("%s, %.0f%% loss, a round trip of %d ms", limit, 100*b.Loss(), b.RoundTrip().Milliseconds())
}

// count keeps the gauge of stepped-down streams true after a change of mode.
func (a *adaptation) count() {
	v := a.out
	if a.gauge != nil {
		a.gauge.Dec()
		a.gauge = nil
	}
	a.steppedDown = a.steppedDown && v.mode != forwarding
	if a.steppedDown {
		a.gauge = v.end.session.relay.metrics.steppedDown.WithLabelValues(v.end.side.String(), modeNames[v.mode])
		a.gauge.Inc()
	}
}

// sample gives the metrics a limited link's budget, once a second.
func (a *adaptation) sample() {
	e := a.out.end
	if target := a.out.link.budget.Target(); target != budget.Unlimited && e.session.now-a.sampledAt >= time.Second {
		a.sampledAt = e.session.now
		e.session.relay.metrics.budget.WithLabelValues(e.side.String()).Observe(target / 8)
	}
}
