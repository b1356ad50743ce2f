package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"jinglesip/internal/config"
)

// ErrNotRunning says that nothing listens at the gateway's HTTP address.
var ErrNotRunning = errors.New("the gateway is not running")

// Ask calls the API of the gateway that runs with these settings on this machine.
func Ask[T any](ctx context.Context, settings config.HTTP, method, path string) (result T, err error) {
	address := dialAddress(settings.Listen)
	request, err := http.NewRequestWithContext(ctx, method, "http://"+address+path, nil)
	if err != nil {
		return result, err
	}
	request.Header.Set("Authorization", "Bearer "+settings.Token)

	// A transport of its own ignores any proxy in the environment, which must not see the token.
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	response, err := client.Do(request)
	if isDialError(err) {
		return result, fmt.Errorf("%w: nothing listens at %s", ErrNotRunning, address)
	}
	if err != nil {
		return result, err
	}
	defer response.Body.Close()

	if response.StatusCode != http.StatusOK {
		return result, refusalIn(response)
	}
	if err := json.NewDecoder(response.Body).Decode(&result); err != nil {
		return result, fmt.Errorf("what answers at %s is not jinglesip", address)
	}
	return result, nil
}

// dialAddress is where a listener can be reached from its own machine.
func dialAddress(listen string) string {
	host, port, _ := net.SplitHostPort(listen) // loading the settings has checked it
	ip, _ := netip.ParseAddr(host)             // invalid for a name
	if host == "" || ip.IsUnspecified() {
		host = "localhost"
	}
	return net.JoinHostPort(host, port)
}

func isDialError(err error) bool {
	var failure *net.OpError
	return errors.As(err, &failure) && failure.Op == "dial"
}

// refusalIn turns the body of an error response back into an error.
func refusalIn(response *http.Response) error {
	const longest = 300
	body, _ := io.ReadAll(io.LimitReader(response.Body, longest)) // a part of the text is better than none
	text := strings.TrimSpace(string(body))
	if text == ErrStandby.Error() {
		return ErrStandby
	}
	return errors.New(text)
}
