package testpeer

import (
	"bytes"
	"image"
	"image/color"
	"image/draw"
	"image/jpeg"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/icholy/digest"
)

// Site is the web server of a door phone, or the receiver of a webhook, on loopback.
type Site struct {
	// URL has a login, and no path.
	URL string
	// Requests are those that were let in.
	Requests Inbox[SiteRequest]
}

// SiteRequest is one request to a Site.
type SiteRequest struct {
	Method, URI, Body string
	Header            http.Header
}

// Scheme is how a Site wants its login.
type Scheme uint8

// The schemes.
const (
	NoLogin Scheme = iota
	BasicLogin
	DigestLogin
)

// StartSite starts a server that passes each request which has the login to answer. If that is nil, it answers 200.
func StartSite(t T, scheme Scheme, answer http.HandlerFunc) *Site {
	s := new(Site)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if !scheme.admits(w, r) {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		s.Requests.Put(SiteRequest{Method: r.Method, URI: r.RequestURI, Body: string(body), Header: r.Header})
		if answer != nil {
			answer(w, r)
		}
	}))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	s.URL = strings.Replace(server.URL, "://", "://admin:"+Password+"@", 1)
	return s
}

func (scheme Scheme) admits(w http.ResponseWriter, r *http.Request) bool {
	switch scheme {
	case BasicLogin:
		w.Header().Set("WWW-Authenticate", `Basic realm="door"`)
		user, password, _ := r.BasicAuth()
		return user == "admin" && password == Password
	case DigestLogin:
		challenge := &digest.Challenge{Realm: "door", Nonce: "4e6f6e6365", QOP: []string{"auth"}}
		w.Header().Set("WWW-Authenticate", challenge.String())
		given, err := digest.ParseCredentials(r.Header.Get("Authorization"))
		if err != nil {
			return false
		}
		right, err := digest.Digest(challenge, digest.Options{
			Method: r.Method, URI: r.RequestURI, Count: given.Nc, Cnonce: given.Cnonce, Username: "admin", Password: Password,
		})
		return err == nil && given.Response == right.Response
	}
	return true
}

// Hang is a Site's answer that never comes.
func Hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// Serve is a Site's answer with a fixed body.
func Serve(body []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(body) }
}

// RedJPEG is a red picture of 640x480.
func RedJPEG(t T) []byte {
	picture := image.NewRGBA(image.Rect(0, 0, 640, 480))
	draw.Draw(picture, picture.Bounds(), image.NewUniform(color.RGBA{R: 0xff, A: 0xff}), image.Point{}, draw.Src)
	var encoded bytes.Buffer
	Check(t, jpeg.Encode(&encoded, picture, nil))
	return encoded.Bytes()
}

// UploadService is the domain of the service that ProsodyUpload adds.
const UploadService = "upload." + UserDomain

// ProsodyUpload is a value of ProsodyOptions.Component that also has an upload service, open to the given domains.
func ProsodyUpload(host string, access ...string) string {
	return `Component "` + Domain + `"
		component_secret = "` + Secret + `"
		component_conflict_resolve = "kick_old"
		Component "` + UploadService + `" "http_file_share"
		http_host = "` + host + `"
		http_file_share_access = { "` + strings.Join(access, `", "`) + `" }
		`
}
