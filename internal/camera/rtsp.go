package camera

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/bluenviron/gortsplib/v5"
	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/liberrors"
	"github.com/icholy/digest"
	"github.com/pion/rtp"

	"jinglesip/internal/base/fetch"
	"jinglesip/relay"
)

const (
	// requestTimeout bounds each step of connecting.
	requestTimeout = 5 * time.Second
	// silenceTimeout is how long a camera may send no video.
	silenceTimeout = 4 * time.Second
	// keyframeTimeout is how long it may send video that holds no keyframe to start from.
	keyframeTimeout = 20 * time.Second
	teardownTimeout = time.Second
)

// udpPorts lie above the default of media.ports.
var udpPorts = [2]uint16{49152, 65535}

var (
	errLogin      = errors.New("it refuses the login: check the user and the password")
	errRedirect   = errors.New("it redirects, and redirects are not followed")
	errTransport  = errors.New("it refuses to send its video")
	errSilent     = errors.New("it sends no video")
	errNoKeyframe = errors.New("it sends no keyframe: set its keyframe interval to 1 or 2 seconds")
)

// transport is how a camera's packets travel.
type transport uint8

// TCP is tried first, since it loses nothing and needs no open port.
const (
	overTCP transport = iota
	overUDP
)

func (t transport) String() string { return [...]string{overTCP: "TCP", overUDP: "UDP"}[t] }

func (t transport) other() transport { return [...]transport{overTCP: overUDP, overUDP: overTCP}[t] }

func (t transport) protocol() *gortsplib.Protocol {
	if t == overUDP {
		return new(gortsplib.ProtocolUDP)
	}
	return new(gortsplib.ProtocolTCP)
}

// playEither plays over one transport, and changes to the other if the first brings no packet at all.
func playEither(ctx context.Context, address string, over *transport, take func(relay.Picture)) error {
	first := session{over: *over, take: take}
	err := first.play(ctx, address)
	mayBeTheTransport := errors.Is(err, errTransport) || errors.Is(err, errSilent)
	if first.heard || !mayBeTheTransport {
		return err
	}
	*over = over.other()
	second := session{over: *over, take: take}
	secondErr := second.play(ctx, address)
	if second.heard {
		return secondErr
	}
	*over = first.over
	return err
}

// session is one connection to a camera.
type session struct {
	over transport
	// take gets pictures with the camera's own timestamps. It is not called once play has returned.
	take func(relay.Picture)

	login      *url.Userinfo
	conn       net.Conn
	challenge  *digest.Challenge // the last that asked for a qop
	nonceCount int
	heard      bool // A packet of video has come.
}

// play returns when the stream has failed or the context has ended. The connection is closed by then.
func (s *session) play(ctx context.Context, address string) error {
	parsed, err := url.Parse(address)
	if err != nil {
		return errors.New("its URL cannot be read")
	}
	s.login = parsed.User
	client := s.newClient(parsed)
	if err := client.Start(); err != nil {
		return explain(err)
	}
	defer client.Close()

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	context.AfterFunc(ctx, client.Close)

	err = s.start(ctx, client, (*base.URL)(parsed), fail)
	if ctx.Err() == nil {
		return err
	}
	if cause := context.Cause(ctx); !errors.Is(cause, context.DeadlineExceeded) {
		return cause
	}
	return fetch.ErrTimeout
}

func (s *session) newClient(address *url.URL) *gortsplib.Client {
	return &gortsplib.Client{
		Scheme:             address.Scheme,
		Host:               address.Host,
		Protocol:           s.over.protocol(),
		ReadTimeout:        requestTimeout,
		WriteTimeout:       teardownTimeout,
		AnyPortEnable:      true, // Some cameras send from other ports than they name. The address is still checked.
		UDPSourcePortRange: udpPorts,
		UserAgent:          "jinglesip",
		DialContext:        s.dial,
		ListenPacket:       listenUDP,
		OnRequest:          s.authorize,
		OnResponse:         s.noteChallenge,
		// The library would print these. The assembler sees the gaps that they leave.
		OnTransportSwitch: func(error) {},
		OnPacketsLost:     func(uint64) {},
		OnDecodeError:     func(error) {},
	}
}

// start asks for the video, and waits for its end.
func (s *session) start(ctx context.Context, client *gortsplib.Client, address *base.URL, fail context.CancelCauseFunc) error {
	description, _, err := client.Describe(address)
	if err != nil {
		return explain(err)
	}
	track, err := chooseTrack(description)
	if err != nil {
		return err
	}
	if _, err := client.Setup(description.BaseURL, track.media, 0, 0); err != nil {
		return explainSetup(err)
	}

	silence := time.AfterFunc(silenceTimeout, func() { fail(errSilent) })
	defer silence.Stop()
	noKeyframe := time.AfterFunc(keyframeTimeout, func() { fail(errNoKeyframe) })
	defer noKeyframe.Stop()
	pictures := assembler{codec: track.codec, lossy: s.over == overUDP, emit: func(picture relay.Picture) {
		noKeyframe.Stop()
		s.take(picture)
	}}
	client.OnPacketRTP(track.media, track.format, func(packet *rtp.Packet) {
		if ctx.Err() != nil {
			return
		}
		s.heard = true
		silence.Reset(silenceTimeout)
		if err := pictures.add(packet); err != nil {
			fail(err)
		}
	})
	if _, err := client.Play(nil); err != nil {
		return explain(err)
	}
	return explain(client.Wait())
}

// dial connects once. The library dials again only to follow a redirect, which would take the password to a place that
// the operator has not named.
func (s *session) dial(ctx context.Context, network, address string) (net.Conn, error) {
	if s.conn != nil {
		return nil, errRedirect
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	s.conn = conn
	return conn, err
}

// listenUDP makes room for a keyframe that comes in one burst, as far as the system allows.
func listenUDP(network, address string) (net.PacketConn, error) {
	const buffer = 2 << 20
	conn, err := net.ListenPacket(network, address)
	if udp, ok := conn.(*net.UDPConn); ok {
		_ = udp.SetReadBuffer(buffer)
	}
	return conn, err
}

// noteChallenge and authorize answer a digest challenge with a qop. The library answers only those without.
func (s *session) noteChallenge(response *base.Response) {
	challenge, err := digest.FindChallenge(http.Header{"Www-Authenticate": response.Header["WWW-Authenticate"]})
	if err == nil && len(challenge.QOP) > 0 {
		s.challenge = challenge
		s.nonceCount = 0
	}
}

func (s *session) authorize(request *base.Request) {
	if s.challenge == nil || s.login == nil {
		return
	}
	s.nonceCount++
	password, _ := s.login.Password()
	credentials, err := digest.Digest(s.challenge, digest.Options{
		Method:   string(request.Method),
		URI:      request.URL.CloneWithoutCredentials().String(),
		Count:    s.nonceCount,
		Username: s.login.Username(),
		Password: password,
	})
	if err == nil {
		request.Header["Authorization"] = base.HeaderValue{credentials.String()}
	}
}

// explain puts a fault in words that quote neither the URL nor the camera.
func explain(err error) error {
	refusal, isRefusal := errors.AsType[liberrors.ErrClientBadStatusCode](err)
	_, isBadSDP := errors.AsType[liberrors.ErrClientSDPInvalid](err)
	switch {
	case isRefusal && (refusal.Code == base.StatusUnauthorized || refusal.Code == base.StatusForbidden):
		return errLogin
	case isRefusal && refusal.Code == base.StatusNotFound:
		return errors.New("it has no such stream: check the path of its URL")
	case isRefusal:
		return fmt.Errorf("it answers %d %s", refusal.Code, base.StatusMessages[refusal.Code])
	case isBadSDP:
		return errors.New("its description of the stream cannot be read")
	case errors.Is(err, errRedirect):
		return errRedirect
	case errors.Is(err, liberrors.ErrClientRequestTimedOut{}):
		return fetch.ErrTimeout
	case errors.Is(err, liberrors.ErrClientTCPTimeout{}) || errors.Is(err, liberrors.ErrClientUDPTimeout{}):
		return errSilent
	}
	return fetch.Explain(err)
}

// explainSetup blames the transport for any fault but the login, since cameras refuse one in many ways.
func explainSetup(err error) error {
	err = explain(err)
	if errors.Is(err, errLogin) {
		return err
	}
	return fmt.Errorf("%w (%w)", errTransport, err)
}
