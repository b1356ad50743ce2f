package fetch_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"jinglesip/internal/base/fetch"
	. "jinglesip/internal/testpeer"
)

func TestLoginAnswersTheChallengeAndTheRequestActsOnce(t *testing.T) {
	for name, scheme := range map[string]Scheme{"none": NoLogin, "basic": BasicLogin, "digest": DigestLogin} {
		t.Run(name, func(t *testing.T) {
			site := StartSite(t, scheme, nil)
			Check(t, fetch.Send(t.Context(), fetch.Request{Method: http.MethodPut, URL: site.URL + "/door?n=1", Body: []byte("<open/>")}))
			requests := site.Requests.Drain()
			if len(requests) != 1 || requests[0].URI != "/door?n=1" || requests[0].Body != "<open/>" {
				t.Fatalf("the device got %+v", requests)
			}
			if sentBasic := strings.HasPrefix(requests[0].Header.Get("Authorization"), "Basic"); sentBasic != (scheme == BasicLogin) {
				t.Errorf("the password went in the clear: %v", sentBasic)
			}
		})
	}
}

func TestPasswordGoesInTheClearOnlyWhereThatIsAskedFor(t *testing.T) {
	const unsupported = `Digest realm="basic door", nonce="1", algorithm=MD5-sess`
	for challenge, wantBasic := range map[string]bool{unsupported: false, "Negotiate": false, unsupported + `, basic realm="door"`: true} {
		site := StartSite(t, NoLogin, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("WWW-Authenticate", challenge)
			w.WriteHeader(http.StatusUnauthorized)
		})
		err := fetch.Send(t.Context(), fetch.Request{Method: http.MethodGet, URL: site.URL})
		sentBasic := site.Requests.Has(func(r SiteRequest) bool { return strings.HasPrefix(r.Header.Get("Authorization"), "Basic") })
		if sentBasic != wantBasic || strings.Contains(fmt.Sprint(err), "kind of login") == wantBasic {
			t.Errorf("%s: basic was sent: %v, and the result is: %v", challenge, sentBasic, err)
		}
	}
}

func TestRedirectIsNotFollowed(t *testing.T) {
	elsewhere := StartSite(t, NoLogin, nil)
	site := StartSite(t, NoLogin, http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect).ServeHTTP)
	err := fetch.Send(t.Context(), fetch.Request{Method: http.MethodGet, URL: site.URL})
	if !errors.Is(err, fetch.StatusError{Status: http.StatusTemporaryRedirect}) || elsewhere.Requests.Has(nil) {
		t.Errorf("the redirect was followed, with the result %v", err)
	}
}

// raw answers with bytes of its own making, and closes the connection.
func raw(text func(*http.Request) string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		_, _ = conn.Write([]byte(text(r)))
		_ = conn.Close()
	}
}

func TestRequestOnABrokenConnectionIsNotRepeated(t *testing.T) {
	site := StartSite(t, NoLogin, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/open" {
			raw(func(*http.Request) string { return "" })(w, r)
		}
	})
	// The first would leave a connection to keep.
	Check(t, fetch.Send(t.Context(), fetch.Request{Method: http.MethodGet, URL: site.URL + "/light"}))
	err := fetch.Send(t.Context(), fetch.Request{Method: http.MethodGet, URL: site.URL + "/open"})
	if requests := site.Requests.Drain(); err == nil || len(requests) != 2 {
		t.Errorf("the result is %v, after %d requests", err, len(requests))
	}
}

func TestErrorsNameTheCauseAndQuoteNoSecret(t *testing.T) {
	untrusted := httptest.NewTLSServer(nil)
	defer untrusted.Close()
	closed := httptest.NewServer(nil)
	closed.Close()
	echo := func(format string) string {
		return StartSite(t, NoLogin, raw(func(r *http.Request) string { return fmt.Sprintf(format, r.RequestURI) })).URL
	}
	for want, url := range map[string]string{
		"401 Unauthorized: check the user": strings.Replace(StartSite(t, DigestLogin, nil).URL, "admin", "guest", 1),
		"connection refused":               closed.URL,
		"did not answer in time":           StartSite(t, NoLogin, Hang).URL,
		"certificate":                      untrusted.URL,
		"cannot be understood":             echo("%s\r\n\r\n"),
		"404 Not Found":                    echo("HTTP/1.0 404 No %s here\r\n\r\n"),
	} {
		patience := Patience
		if strings.Contains(want, "in time") {
			patience = 50 * time.Millisecond
		}
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		err := fetch.Send(ctx, fetch.Request{Method: http.MethodGet, URL: url + "/picture?password=" + Password})
		cancel()
		if text := fmt.Sprint(err); !strings.Contains(text, want) || strings.Contains(text, Password) {
			t.Errorf("wanted %q and no password, and got: %v", want, err)
		}
	}
}
