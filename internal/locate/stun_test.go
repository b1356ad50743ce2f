package locate

import (
	"fmt"
	"net"
	"testing"
	"testing/synctest"

	"github.com/pion/stun/v4"
)

func TestBindingTransaction(t *testing.T) {
	current := &stun.XORMappedAddress{IP: net.IPv4(203, 0, 113, 7), Port: 4000}
	classic := &stun.MappedAddress{IP: net.IPv4(203, 0, 113, 8), Port: 4000}
	for name, c := range map[string]struct {
		lost   int
		answer []stun.Setter
		want   string
	}{
		"an answer":              {0, []stun.Setter{stun.BindingSuccess, classic, current}, "203.0.113.7 <nil>"},
		"a server of RFC 3489":   {0, []stun.Setter{stun.BindingSuccess, classic}, "203.0.113.8 <nil>"},
		"two lost requests":      {2, []stun.Setter{stun.BindingSuccess, current}, "203.0.113.7 <nil>"},
		"silence":                {9, nil, "invalid IP it does not answer"},
		"another's answer":       {0, []stun.Setter{stun.TransactionID, stun.BindingSuccess, current}, "invalid IP it does not answer"},
		"a refusal":              {0, []stun.Setter{stun.BindingError, stun.CodeUnauthorized}, "invalid IP it refuses with error 401"},
		"an answer without news": {0, []stun.Setter{stun.BindingSuccess}, "invalid IP its answer has no address"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, server := net.Pipe()
				defer client.Close()
				go serveSTUN(server, c.lost, c.answer)
				if got := fmt.Sprint(bind(client)); got != c.want {
					t.Errorf("got %q, not %q", got, c.want)
				}
			})
		})
	}
}

// serveSTUN ignores the first requests, and sends a stray packet before each answer.
func serveSTUN(conn net.Conn, lost int, answer []stun.Setter) {
	packet := make([]byte, 1500)
	for count := 0; ; count++ {
		n, err := conn.Read(packet)
		request := new(stun.Message)
		if err != nil || stun.Decode(packet[:n], request) != nil {
			return
		}
		if count >= lost {
			_, _ = conn.Write([]byte("not STUN"))
			_, _ = conn.Write(stun.MustBuild(append([]stun.Setter{request}, answer...)...).Raw)
		}
	}
}
