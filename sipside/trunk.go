package sipside

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/emiago/sipgo/sip"

	"jinglesip/internal/base/mailbox"
	"jinglesip/internal/base/metric"
	"jinglesip/mapping"
)

const (
	// hopPatience is how long a server may stay silent before the next is tried.
	hopPatience       = 4 * time.Second
	registerSeconds   = 300
	longestRetry      = 2 * time.Minute
	tcpRefusalLasts   = 5 * time.Minute
	largestUDPRequest = 1300 // RFC 3261, section 18.1.1
)

// TrunkStatus says whether a trunk is thought to work.
type TrunkStatus struct {
	Name       string
	Registered bool
	// Fault is why the last probe or registration failed, or "".
	Fault string
}

type trunk struct {
	Trunk
	server *Server
	uri    sip.Uri

	stopped              bool
	probing, registering mailbox.Timer
	probeFault, regFault string
	seenAt               []netip.Addr // where its URI has led
	registrar            flow         // where it is registered
	registeredUntil      time.Time
	callID, tag          string
	cseq                 uint32
	seconds              int
	retry                time.Duration
	udpOnlyUntil         time.Time
}

func (t Trunk) trusts(ip netip.Addr) bool {
	return slices.ContainsFunc(t.Trust, func(network netip.Prefix) bool { return network.Contains(ip) })
}

func (t *trunk) owns(ip netip.Addr) bool { return t.trusts(ip) || t.registrar.Remote.Addr() == ip }

func (s *Server) trunkAt(ip netip.Addr) *trunk {
	return s.findTrunk(func(t *trunk) bool { return t.owns(ip) })
}

func (s *Server) trunkNamed(name string) *trunk {
	return s.findTrunk(func(t *trunk) bool { return t.Name == name })
}

func (s *Server) findTrunk(wanted func(*trunk) bool) *trunk {
	if i := slices.IndexFunc(s.trunks, wanted); i >= 0 {
		return s.trunks[i]
	}
	return nil
}

// Trunks reports on each trunk, in the configured order.
func (s *Server) Trunks() (list []TrunkStatus) {
	s.loop.Wait(func() {
		for _, t := range s.trunks {
			list = append(list, TrunkStatus{Name: t.Name, Registered: t.registrar.Remote.IsValid(), Fault: cmp.Or(t.regFault, t.probeFault)})
		}
	})
	return list
}

// Probe sends OPTIONS to a trunk, and says why it failed.
func (s *Server) Probe(ctx context.Context, name string) error {
	result := make(chan error, 1)
	s.loop.Post(func() {
		if t := s.trunkNamed(name); t != nil {
			t.options(func(err error) { result <- err })
		} else {
			result <- fmt.Errorf("there is no trunk %q", name)
		}
	})
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// setTrunks keeps the state of each trunk that has not changed.
func (s *Server) setTrunks(wanted []Trunk) {
	var kept []*trunk
	for _, config := range wanted {
		kept = append(kept, cmp.Or(s.findTrunk(func(t *trunk) bool { return reflect.DeepEqual(t.Trunk, config) }),
			&trunk{Trunk: config, server: s, uri: uriOf(config.URI), callID: newToken(), tag: newToken(), seconds: registerSeconds}))
	}
	for _, t := range s.trunks {
		if !slices.Contains(kept, t) {
			t.stop()
			s.metrics.trunkUp.DeleteLabelValues(t.Name)
		}
	}
	for _, t := range kept {
		if !slices.Contains(s.trunks, t) {
			t.start()
		}
	}
	s.trunks = kept
}

func (t *trunk) start() {
	t.server.metrics.trunkUp.WithLabelValues(t.Name).Set(1)
	if t.Register {
		t.register()
	} else {
		t.resolve(func([]flow, error) {}) // for seenAt
	}
	if t.Probe > 0 {
		t.probing.Set(t.server.loop, t.Probe, t.probe)
	}
}

func (t *trunk) stop() {
	t.stopped = true
	t.probing.Stop()
	t.registering.Stop()
}

func (t *trunk) setFault(fault *string, err error) {
	before := cmp.Or(t.regFault, t.probeFault)
	if *fault = ""; err != nil {
		*fault = err.Error()
	}
	now := cmp.Or(t.regFault, t.probeFault)
	t.server.metrics.trunkUp.WithLabelValues(t.Name).Set(float64(metric.Bit(now == "")))
	if now != before && now != "" {
		t.server.log.Warn("a trunk is down", "trunk", t.Name, "cause", now)
	} else if now != before {
		t.server.log.Info("a trunk is up again", "trunk", t.Name)
	}
}

func (t *trunk) resolve(then func([]flow, error)) {
	const remembered = 256
	t.server.resolve(t.uri, true, func(flows []flow, err error) {
		for _, f := range flows {
			if !slices.Contains(t.seenAt, f.Remote.Addr()) {
				t.seenAt = append(t.seenAt[max(len(t.seenAt)-remembered+1, 0):], f.Remote.Addr())
			}
		}
		then(flows, err)
	})
}

// exchange asks the trunk's servers in turn, until one gives an answer other than 503.
func (t *trunk) exchange(build func(flow) draft, l login, then func(outcome)) {
	var try func([]flow)
	try = func(flows []flow) {
		var patience mailbox.Timer
		settled := false
		settle := func(_ draft, o outcome) {
			if patience.Stop(); settled || t.stopped {
				return
			}
			if settled = true; len(flows) > 1 && (o.response == nil || o.status == sip.StatusServiceUnavailable) {
				try(flows[1:])
			} else {
				o.from = flows[0]
				then(o)
			}
		}
		patience.Set(t.server.loop, hopPatience, func() {
			settle(draft{}, outcome{status: sip.StatusRequestTimeout, text: flows[0].String() + " does not answer"})
		})
		t.server.ask(build(flows[0]), flows[0], l, func() uint32 { t.cseq++; return t.cseq }, settle)
	}
	t.resolve(func(flows []flow, err error) {
		switch {
		case t.stopped:
		case err != nil:
			then(outcome{status: sip.StatusServiceUnavailable, text: err.Error()})
		default:
			try(flows)
		}
	})
}

// uriFor is the trunk's URI with a user, or with none.
func (t *trunk) uriFor(user string) string {
	uri := *t.uri.Clone()
	uri.User, uri.Password = mapping.EscapeUser(user), ""
	return uri.String()
}

func (t *trunk) options(then func(error)) {
	t.exchange(func(f flow) draft {
		return draft{method: sip.OPTIONS, uri: t.uriFor(""), headers: []string{
			fmt.Sprintf("From: <sip:%s@%s>;tag=%s", product, t.server.transport.announced(f), t.tag),
			"To: <" + t.uriFor("") + ">", "Call-ID: " + newToken(), "Accept: " + typeSDP,
		}}
	}, login{}, func(o outcome) {
		if o.response == nil || o.status == sip.StatusServiceUnavailable { // any other refusal is a sign of life
			then(errors.New(o.text))
		} else {
			then(nil)
		}
	})
}

func (t *trunk) probe() {
	t.options(func(err error) {
		t.setFault(&t.probeFault, err)
		t.probing.Set(t.server.loop, t.Probe, t.probe)
	})
}

func (t *trunk) register() {
	var contact string
	t.exchange(func(f flow) draft {
		contact = t.server.contactURI(f, t.Username)
		record := fmt.Sprintf("<sip:%s@%s>", mapping.EscapeUser(t.Username), bracketed(hostOf(t.uri)))
		return draft{method: sip.REGISTER, uri: t.uriFor(""), headers: []string{
			"From: " + record + ";tag=" + t.tag, "To: " + record, "Call-ID: " + t.callID,
			"Contact: <" + contact + ">", fmt.Sprint("Expires: ", t.seconds), allow,
		}}
	}, t.login(), func(o outcome) {
		var err error
		var wait time.Duration
		switch {
		case o.status < 300:
			lasts := time.Duration(granted(o.response, contact, t.seconds)) * time.Second
			t.registrar, t.registeredUntil, t.retry, wait = o.from, time.Now().Add(lasts), 0, lasts*4/5
		case o.status == sip.StatusIntervalToBrief && leadingNumber(value(o.response, "Min-Expires")) > t.seconds:
			t.seconds, t.retry, wait = leadingNumber(value(o.response, "Min-Expires")), time.Second, min(t.retry, time.Second)
		default:
			t.retry = min(max(2*t.retry, time.Second), longestRetry)
			if wait, err = t.retry, errors.New("registering failed: "+o.text); time.Now().After(t.registeredUntil) {
				t.registrar = flow{} // until then the provider still sends calls
			}
		}
		t.setFault(&t.regFault, err)
		t.registering.Set(t.server.loop, wait, t.register)
	})
}

// granted is the number of seconds for which a registrar keeps a contact.
func granted(r *sip.Response, contact string, asked int) int {
	seconds := leadingNumber(value(r, "Expires"))
	for _, c := range contacts(r) {
		if n := leadingNumber(param(c.Params, "expires")); n >= 0 && (seconds < 0 || hostPort(c.Address) == hostPort(uriOf(contact))) {
			seconds = n
		}
	}
	if seconds <= 0 {
		return asked
	}
	return min(seconds, asked)
}

// keepRegistered keeps the NAT in front of the gateway open for the provider's calls.
func (t *trunk) keepRegistered() {
	if t.registrar.Remote.IsValid() {
		_ = t.server.transport.write(t.registrar, []byte("\r\n\r\n")) // a registration that has gone is renewed in time
	}
}
