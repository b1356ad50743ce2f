package locate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/pion/stun/v4"
)

// firstRetransmission is the RTO of RFC 8489, section 6.2.1. It doubles with each try.
const firstRetransmission = 500 * time.Millisecond

// mappedAddress asks a STUN server from which address it sees this machine.
func (system) mappedAddress(ctx context.Context, server string) (netip.Addr, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", server)
	if err != nil {
		return netip.Addr{}, err
	}
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer stop()
	return bind(conn)
}

// bind runs a Binding transaction.
func bind(conn net.Conn) (netip.Addr, error) {
	request, err := stun.Build(stun.TransactionID, stun.BindingRequest, stun.Fingerprint)
	if err != nil {
		return netip.Addr{}, err
	}
	for wait := firstRetransmission; wait < lookupTimeout; wait *= 2 {
		if err := conn.SetDeadline(time.Now().Add(wait)); err != nil {
			return netip.Addr{}, err
		}
		if _, err := conn.Write(request.Raw); err != nil {
			return netip.Addr{}, err
		}
		response, err := awaitResponse(conn, request)
		if err == nil {
			return addressIn(response)
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return netip.Addr{}, err
		}
	}
	return netip.Addr{}, errors.New("it does not answer")
}

// awaitResponse skips whatever does not belong to the request.
func awaitResponse(conn net.Conn, request *stun.Message) (*stun.Message, error) {
	packet := make([]byte, 1500)
	for {
		n, err := conn.Read(packet)
		if err != nil {
			return nil, err
		}
		response := new(stun.Message)
		if stun.Decode(packet[:n], response) == nil && response.TransactionID == request.TransactionID {
			return response, nil
		}
	}
}

func addressIn(response *stun.Message) (netip.Addr, error) {
	if response.Type != stun.BindingSuccess {
		var refusal stun.ErrorCodeAttribute
		_ = refusal.GetFrom(response) // without one, the code reads 0
		return netip.Addr{}, fmt.Errorf("it refuses with error %d", refusal.Code)
	}
	var mapped net.IP
	var current stun.XORMappedAddress
	var classic stun.MappedAddress // from servers that follow RFC 3489, as those of many SIP providers do
	if current.GetFrom(response) == nil {
		mapped = current.IP
	} else if classic.GetFrom(response) == nil {
		mapped = classic.IP
	}
	ip, ok := netip.AddrFromSlice(mapped)
	if !ok {
		return netip.Addr{}, errors.New("its answer has no address")
	}
	return ip.Unmap(), nil
}
