package fetch

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
)

// The faults that callers tell apart.
var (
	// ErrUnreachable says that there was no connection, so the server cannot have acted.
	ErrUnreachable = errors.New("it cannot be reached")
	ErrTimeout     = errors.New("it did not answer in time")
)

var errChallenge = errors.New("it asks for a kind of login that the gateway lacks: set it to plain digest, or to basic")

// Explain puts a fault of a connection in words that are safe to show. A library's own words may quote the URL, or an
// answer that echoes it.
func Explain(err error) error {
	if status, ok := errors.AsType[StatusError](err); ok {
		return status
	}
	if errors.Is(err, errChallenge) {
		return errChallenge
	}
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		return fmt.Errorf("%w: its name cannot be looked up", ErrUnreachable)
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("%w: its certificate has expired, is for another name, or is not trusted", ErrUnreachable)
	}
	failure, isNetwork := errors.AsType[*net.OpError](err)
	switch {
	case isNetwork && failure.Op == "dial":
		return fmt.Errorf("%w (%w)", ErrUnreachable, failure.Err)
	case errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded):
		return ErrTimeout
	case errors.Is(err, context.Canceled):
		return errors.New("the gateway is stopping")
	case isNetwork || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("it broke the connection off")
	}
	return errors.New("its answer cannot be understood: check the scheme and the port of its URL")
}
