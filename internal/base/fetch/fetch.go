// Package fetch makes HTTP requests to URLs that are secret. A device may take its password in the user part, the path or
// the query, so no error of this package quotes the URL or anything that the server has said.
package fetch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"

	"github.com/icholy/digest"
)

const maxHeaderBytes = 64 << 10

// transport uses no proxy and follows no redirect, so a request goes only where its URL says. It keeps no connection,
// since net/http would repeat a request whose kept connection breaks, and that could open a door twice.
var transport = &http.Transport{DisableKeepAlives: true, MaxResponseHeaderBytes: maxHeaderBytes}

// Request is one HTTP request.
type Request struct {
	Method string
	// URL may have a user and a password, which answer a challenge of the basic or the digest scheme.
	URL    string
	Header http.Header
	Body   []byte
	// BasicAtOnce sends the password without waiting for a challenge. That suits servers which make none.
	BasicAtOnce bool
}

// StatusError is an answer other than 2xx.
type StatusError struct{ Status int }

func (e StatusError) Error() string {
	text := fmt.Sprintf("it answers %d %s", e.Status, http.StatusText(e.Status))
	switch {
	case e.Status == http.StatusUnauthorized || e.Status == http.StatusForbidden:
		return text + ": check the user and the password"
	case e.Status >= http.StatusMultipleChoices && e.Status < http.StatusBadRequest:
		return text + ", and redirects are not followed"
	}
	return text
}

// Do makes a request, and returns the response if that is a 2xx. The caller closes its body. The request is sent a second
// time only to answer a 401. The context bounds all of it, the reading of the body too.
func Do(ctx context.Context, r Request) (*http.Response, error) {
	target, err := url.Parse(r.URL)
	if err != nil {
		return nil, errors.New("its URL cannot be read")
	}
	login := target.User
	target.User = nil

	request, err := r.build(ctx, target)
	if err != nil {
		return nil, err
	}
	if login != nil && r.BasicAtOnce {
		setBasic(request, login)
	}
	response, err := transport.RoundTrip(request)
	if err == nil && response.StatusCode == http.StatusUnauthorized && login != nil {
		_ = response.Body.Close()
		response, err = r.answer(ctx, target, login, response.Header)
	}
	if err != nil {
		return nil, Explain(err)
	}
	if response.StatusCode < http.StatusOK || response.StatusCode >= http.StatusMultipleChoices {
		_ = response.Body.Close()
		return nil, StatusError{Status: response.StatusCode}
	}
	return response, nil
}

// Send is Do for a request whose status is all that matters.
func Send(ctx context.Context, r Request) error {
	response, err := Do(ctx, r)
	if err == nil {
		_ = response.Body.Close()
	}
	return err
}

func (r Request) build(ctx context.Context, target *url.URL) (*http.Request, error) {
	request, err := http.NewRequestWithContext(ctx, r.Method, target.String(), bytes.NewReader(r.Body))
	if err != nil {
		return nil, errors.New("its URL cannot be used")
	}
	request.Header.Set("User-Agent", "jinglesip")
	maps.Copy(request.Header, r.Header)
	return request, nil
}

// answer sends the request again with a login. It prefers the digest scheme, which does not give the password away.
func (r Request) answer(ctx context.Context, target *url.URL, login *url.Userinfo, challenges http.Header) (*http.Response, error) {
	request, err := r.build(ctx, target)
	if err != nil {
		return nil, err
	}
	challenge, err := digest.FindChallenge(challenges)
	switch {
	case err != nil && !takesBasic(challenges):
		return nil, errChallenge
	case err != nil && r.BasicAtOnce:
		return nil, StatusError{Status: http.StatusUnauthorized}
	case err != nil:
		setBasic(request, login)
		return transport.RoundTrip(request)
	}
	password, _ := login.Password()
	credentials, err := digest.Digest(challenge, digest.Options{
		Method:   r.Method,
		URI:      target.RequestURI(),
		GetBody:  request.GetBody,
		Count:    1,
		Username: login.Username(),
		Password: password,
	})
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", credentials.String())
	return transport.RoundTrip(request)
}

// takesBasic reports whether a 401 names the basic scheme, or none.
func takesBasic(header http.Header) bool {
	challenges := header.Values("WWW-Authenticate")
	return len(challenges) == 0 || slices.ContainsFunc(challenges, basicChallenge.MatchString)
}

var basicChallenge = regexp.MustCompile(`(?i)(^|,)\s*basic(\s|$)`)

func setBasic(request *http.Request, login *url.Userinfo) {
	password, _ := login.Password()
	request.SetBasicAuth(login.Username(), password)
}
