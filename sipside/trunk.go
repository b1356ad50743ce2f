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
	"jinglesip/sipside/internal/auth"
	"jinglesip/sipside/internal/syntax"
	"jinglesip/sipside/internal/transport"
)

// TrunkStatus says whether a trunk is thought to work.
type TrunkStatus struct {
	Name       string
	Registered bool
	// Fault is why the last probe, registration or look-up failed, or "".
	Fault string
}

// trunk is a Trunk at work. It belongs to the loop.
type trunk struct {
	Trunk
	server *Server
	uri    syntax.URI
	proxy  syntax.URI // zero without one

	registration *registration
	probeTimer   mailbox.Timer
	probe        *exchange // the periodic one that is under way, or nil
	probeFault   string
	// lookupFault and lookupTimer are for a trunk that does not register, whose name nothing else would check.
	lookupFault string
	lookupTimer mailbox.Timer
	loggedFault string
	stopped     bool

	seenAt []netip.Addr // where its name has led
	// udpOnlyUntil follows a large INVITE for which it took no connection.
	udpOnlyUntil time.Time
}

func newTrunk(s *Server, config Trunk) *trunk {
	t := &trunk{Trunk: config, server: s, uri: syntax.URIOf(config.URI), proxy: syntax.URIOf(config.Proxy)}
	if t.proxy.IsValid() && t.uri.Transport() != "" {
		t.proxy = t.proxy.WithParam("transport", t.uri.Transport())
	}
	t.registration = newRegistration(t)
	return t
}

// Trunks reports on each trunk, in the configured order.
func (s *Server) Trunks() (list []TrunkStatus) {
	s.loop.Wait(func() {
		for _, t := range s.trunks {
			list = append(list, TrunkStatus{Name: t.Name, Registered: t.registration.isUsable(), Fault: t.fault()})
		}
	})
	return list
}

// Probe sends OPTIONS to a trunk, and says why it failed.
func (s *Server) Probe(ctx context.Context, name string) error {
	result := make(chan error, 1)
	s.loop.Post(func() {
		t := s.trunkNamed(name)
		if t == nil {
			result <- fmt.Errorf("there is no trunk %q", name)
			return
		}
		t.findServers(t.newProbe(func(err error) { result <- err }).start)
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
	var trunks, added []*trunk
	for _, config := range wanted {
		t := s.findTrunk(func(t *trunk) bool { return reflect.DeepEqual(t.Trunk, config) })
		if t == nil {
			t = newTrunk(s, config)
			added = append(added, t)
		}
		trunks = append(trunks, t)
	}
	for _, t := range s.trunks {
		if !slices.Contains(trunks, t) {
			t.stop()
			s.metrics.trunkUp.DeleteLabelValues(t.Name)
		}
	}
	s.trunks = trunks
	for _, t := range added {
		t.start()
	}
}

func (s *Server) findTrunk(wanted func(*trunk) bool) *trunk {
	if i := slices.IndexFunc(s.trunks, wanted); i >= 0 {
		return s.trunks[i]
	}
	return nil
}

func (s *Server) trunkNamed(name string) *trunk {
	return s.findTrunk(func(t *trunk) bool { return t.Name == name })
}

func (s *Server) trunkAt(ip netip.Addr) *trunk {
	return s.findTrunk(func(t *trunk) bool { return t.owns(ip) })
}

// callingTrunk tells apart trunks at one address: accounts by the user that each has registered, and others by port.
func (s *Server) callingTrunk(r *incoming) *trunk {
	ip := r.from.Remote.Addr()
	byAccount := func(t *trunk) bool { return t.owns(ip) && t.hasRegistered(r.URI) }
	byPort := func(t *trunk) bool { return t.owns(ip) && t.firstHop().Socket(r.from.Transport) == r.from.Remote }
	return cmp.Or(s.findTrunk(byAccount), s.findTrunk(byPort), s.trunkAt(ip))
}

// owns reports whether requests from an address count as the trunk's.
func (t *trunk) owns(ip netip.Addr) bool {
	trusted := slices.ContainsFunc(t.Trust, func(network netip.Prefix) bool { return network.Contains(ip) })
	return trusted || t.registration.isHeldAt(ip)
}

// hasRegistered reports whether a URI is the trunk's registered Contact, whose host a NAT or a proxy may have changed.
func (t *trunk) hasRegistered(uri syntax.URI) bool {
	return t.Register && uri.Address().User == t.Username
}

func (t *trunk) start() {
	if t.Register {
		t.registration.register()
	} else {
		t.checkName()
	}
	if t.Probe > 0 {
		t.probeTimer.Set(t.server.loop, t.Probe, t.probeNow)
	}
	t.reportHealth()
}

// checkName looks the trunk up until that works. It also fills seenAt.
func (t *trunk) checkName() {
	const retryInterval = 10 * time.Second
	t.resolve(func(_ []transport.Flow, err error) {
		if t.stopped {
			return
		}
		t.lookupFault = ""
		if err != nil {
			t.lookupFault = err.Error()
			t.lookupTimer.Set(t.server.loop, retryInterval, t.checkName)
		}
		t.reportHealth()
	})
}

func (t *trunk) stop() {
	t.stopped = true
	t.lookupTimer.Stop()
	t.registration.stop()
	t.probeTimer.Stop()
	if t.probe != nil {
		t.probe.cancel()
	}
}

func (t *trunk) fault() string { return cmp.Or(t.registration.fault, t.probeFault, t.lookupFault) }

// reportHealth brings the metric and the log up to date.
func (t *trunk) reportHealth() {
	fault := t.fault()
	up := fault == "" && (!t.Register || t.registration.isUsable())
	t.server.metrics.trunkUp.WithLabelValues(t.Name).Set(float64(metric.Bit(up)))
	switch fault {
	case t.loggedFault:
	case "":
		t.server.log.Info("a trunk is up again", "trunk", t.Name)
	default:
		t.server.log.Warn("a trunk is down", "trunk", t.Name, "cause", fault)
	}
	t.loggedFault = fault
}

func (t *trunk) login() auth.Login {
	return auth.Login{Username: cmp.Or(t.AuthUsername, t.Username), Password: t.Password}
}

// firstHop is where requests outside a dialog go.
func (t *trunk) firstHop() syntax.URI {
	if t.proxy.IsValid() {
		return t.proxy
	}
	return t.uri
}

// routes is the route set of requests outside a dialog (RFC 3261, section 8.1.2).
func (t *trunk) routes() []string {
	if !t.proxy.IsValid() {
		return nil
	}
	return []string{"<" + t.proxy.WithParam("lr", "").String() + ">"}
}

// uriFor is the Request-URI for a user of the trunk's, or with "" for the trunk itself.
func (t *trunk) uriFor(user string) string { return t.uri.WithUser(user).String() }

// addressOf is a user in the trunk's domain, as From and To have it.
func (t *trunk) addressOf(user string) string {
	return fmt.Sprintf("<sip:%s@%s>", mapping.EscapeUser(user), t.uri.Domain())
}

// resolve looks the trunk's servers up.
func (t *trunk) resolve(then resolved) {
	t.server.resolve(t.firstHop(), true, func(flows []transport.Flow, err error) {
		for _, f := range flows {
			t.rememberAddress(f.Remote.Addr())
		}
		then(flows, err)
	})
}

func (t *trunk) rememberAddress(ip netip.Addr) {
	const remembered = 256
	if slices.Contains(t.seenAt, ip) {
		return
	}
	if len(t.seenAt) == remembered {
		t.seenAt = t.seenAt[1:]
	}
	t.seenAt = append(t.seenAt, ip)
}

// findServers is resolve, except that a trunk which is registered keeps to its registrar, and needs no look-up.
func (t *trunk) findServers(then resolved) {
	if t.registration.isUsable() {
		then(t.registration.servers(), nil)
	} else {
		t.resolve(then)
	}
}

// newProbe prepares an OPTIONS request. Any answer but 503 is a sign of life, even a refusal.
func (t *trunk) newProbe(done func(error)) *exchange {
	return &exchange{
		server:   t.server,
		build:    t.optionsRequest,
		patience: serverPatience,
		done: func(o outcome) {
			if o.isServerFailure() {
				done(errors.New(o.text))
			} else {
				done(nil)
			}
		},
	}
}

// optionsRequest comes from the account, if there is one. Asterisk logs a request from any other as an attack.
func (t *trunk) optionsRequest(f transport.Flow) syntax.Request {
	from := fmt.Sprintf("<sip:%s@%s>", syntax.Product, t.server.announced(f))
	if t.Username != "" {
		from = t.addressOf(t.Username)
	}
	request := syntax.Request{Method: sip.OPTIONS, URI: t.uriFor(""), Headers: routeHeaders(t.routes())}
	return request.With(
		"From: "+withTag(from, newToken()),
		"To: <sip:"+t.uri.HostPort()+">",
		"Call-ID: "+newToken(),
		"Accept: "+typeSDP,
	)
}

func (t *trunk) probeNow() {
	t.probe = t.newProbe(t.probed)
	t.findServers(t.probe.start)
}

func (t *trunk) probed(err error) {
	wasUp := t.probeFault == ""
	t.probe = nil
	t.probeFault = ""
	if err != nil {
		t.probeFault = err.Error()
	}
	if err != nil && wasUp {
		t.registration.verify()
	}
	t.reportHealth()
	t.probeTimer.Set(t.server.loop, t.Probe, t.probeNow)
}
