package sipside

import (
	"time"

	"jinglesip/internal/base/mailbox"
)

// pongTimeout is how long a registrar has to show that its connection is alive (RFC 5626, section 4.4.1).
const pongTimeout = 10 * time.Second

// keepAlive keeps the NAT in front of the gateway open for a registrar's calls, and notices a connection that has gone
// silent. A registrar need not answer pings. One that never has is asked by OPTIONS, and at last by REGISTER.
type keepAlive struct {
	registration *registration
	timer        mailbox.Timer
}

func (k *keepAlive) server() *Server { return k.registration.trunk.server }

func (k *keepAlive) stop() { k.timer.Stop() }

func (k *keepAlive) restart() { k.timer.Set(k.server().loop, keepAliveInterval, k.ping) }

func (k *keepAlive) ping() {
	layer := k.server().transport
	flow := k.registration.flow
	switch {
	case !flow.IsStream():
		k.restart()
	case layer.AnswersPings(flow):
		k.unlessHeard(k.giveUp)
	default:
		k.unlessHeard(k.askByOptions)
	}
	layer.Ping(flow)
}

func (k *keepAlive) askByOptions() {
	k.unlessHeard(k.askByRegister)
	flow := k.registration.flow
	options := k.registration.trunk.optionsRequest(flow)
	options.Seq = 1
	k.server().send(options, flow, func(outcome) {})
}

func (k *keepAlive) askByRegister() {
	k.unlessHeard(k.giveUp)
	k.registration.verify()
}

func (k *keepAlive) giveUp() { k.server().transport.Disconnect(k.registration.flow, errSilent) }

// unlessHeard takes the next step if nothing comes over the connection in time.
func (k *keepAlive) unlessHeard(next func()) {
	s := k.server()
	asked := time.Now()
	k.timer.Set(s.loop, pongTimeout, func() {
		if s.transport.HeardSince(k.registration.flow, asked) {
			k.timer.Set(s.loop, keepAliveInterval-pongTimeout, k.ping)
		} else {
			next()
		}
	})
}
