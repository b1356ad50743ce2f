package transcode

import (
	"errors"
	"net"
	"os"
)

func datagramPair() (net.Conn, *os.File, error) { return nil, nil, errors.ErrUnsupported }
