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
	"jinglesip/internal/report"
	"jinglesip/store"
)

// ErrNotRunning says that nothing listens at the gateway's HTTP address.
var ErrNotRunning = errors.New("the gateway is not running")

// Ask calls the API of the gateway that runs with these settings on this machine.
func Ask[T any](ctx context.Context, settings config.HTTP, method, path string) (result T, err error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	body, err := open(ctx, settings, method, path)
	if err != nil {
		return result, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&result); err != nil {
		return result, errNotJinglesip(settings)
	}
	return result, nil
}

// AskCalls asks for a list, and hands it to use, which gets the calls as they arrive.
func AskCalls(ctx context.Context, settings config.HTTP, query report.Query, use func(report.Calls) error) error {
	body, err := open(ctx, settings, "GET", "/api/calls?"+query.Values().Encode())
	if err != nil {
		return err
	}
	defer body.Close()
	decoder := json.NewDecoder(body)
	if start, _ := decoder.Token(); start != json.Delim('[') {
		return errNotJinglesip(settings)
	}
	const brokeOff = "the gateway has broken the list off: %w"
	return use(func(yield func(store.Record, error) bool) {
		for decoder.More() {
			var r store.Record
			if err := decoder.Decode(&r); err != nil {
				yield(r, fmt.Errorf(brokeOff, err))
				return
			}
			if !yield(r, nil) {
				return
			}
		}
		if _, err := decoder.Token(); err != nil {
			yield(store.Record{}, fmt.Errorf(brokeOff, err))
		}
	})
}

func errNotJinglesip(settings config.HTTP) error {
	return fmt.Errorf("what answers at %s is not jinglesip", dialAddress(settings.Listen))
}

const answerTimeout = time.Minute

// open makes a request, and returns the body of a response that reports success. The caller closes it.
func open(ctx context.Context, settings config.HTTP, method, path string) (io.ReadCloser, error) {
	address := dialAddress(settings.Listen)
	request, err := http.NewRequestWithContext(ctx, method, "http://"+address+path, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+settings.Token)

	// A transport of its own ignores any proxy in the environment, which must not see the token.
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, ResponseHeaderTimeout: answerTimeout}}
	response, err := client.Do(request)
	if isDialError(err) {
		return nil, fmt.Errorf("%w: nothing listens at %s", ErrNotRunning, address)
	}
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		return nil, refusalIn(response)
	}
	return response.Body, nil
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
