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
	host, port, _ := net.SplitHostPort(settings.Listen) // the config has checked it
	if ip, _ := netip.ParseAddr(host); host == "" || ip.IsUnspecified() {
		host = "localhost"
	}
	request, err := http.NewRequestWithContext(ctx, method, "http://"+net.JoinHostPort(host, port)+path, nil)
	if err != nil {
		return result, err
	}
	request.Header.Set("Authorization", "Bearer "+settings.Token)
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute} // no proxy may see the token
	response, err := client.Do(request)
	if dial := new(net.OpError); errors.As(err, &dial) && dial.Op == "dial" {
		return result, fmt.Errorf("%w: nothing listens at %s", ErrNotRunning, request.URL.Host)
	} else if err != nil {
		return result, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 300))
		if strings.TrimSpace(string(text)) == ErrStandby.Error() {
			return result, ErrStandby
		}
		return result, errors.New(strings.TrimSpace(string(text)))
	}
	if err := json.NewDecoder(response.Body).Decode(&result); err != nil {
		return result, fmt.Errorf("what answers at %s is not jinglesip", request.URL.Host)
	}
	return result, nil
}
